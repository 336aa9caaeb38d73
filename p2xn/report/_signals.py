"""The raw signal of every peak in a few samples, at about 2 kB each."""

from typing import Any

import numpy as np
import pandas as pd

from p2xn.chemistry import Fits, PeakTable, Trace, telling_samples
from p2xn.plot import trace_axis
from p2xn.report._packing import numbers, packed

_MOST_POINTS = 154  # of an ion: more scans are averaged
_MANY_PEAKS = 1000  # from which each gets two samples, not three
_LEVELS, _MISSING = 254, 255


def signals(table: PeakTable, fits: Fits, groups: pd.Series | None) -> dict[str, list[Any]]:
    """For each peak, what `drawSignal` needs of each of its telling samples."""
    wanted = telling_samples(table, groups, 2 if len(table.spectra) > _MANY_PEAKS else 3)
    found = {(trace.peak, trace.sample): _compact(trace) for trace in fits.traces(wanted)}
    return {peak: [found[peak, sample] for sample in own] for peak, own in wanted.items()}


def _compact(trace: Trace) -> dict[str, Any]:
    n_rows, n_scans = trace.raw.shape[1:]
    edges = np.arange(0, n_scans, -(-n_scans * n_rows // _MOST_POINTS))

    def binned(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, edges, axis=-1) / np.diff(edges, append=n_scans)

    curves = binned(np.stack([trace.raw, trace.total, trace.own], axis=1))
    curves[~np.isfinite(curves)] = np.nan
    flat = np.nan_to_num(curves).reshape(len(curves), -1)
    lows, highs = flat.min(axis=1).clip(max=0), flat.max(axis=1)
    spans = np.where(highs > lows, highs - lows, 1)
    levels = np.rint(_LEVELS * (curves.T - lows) / spans).T
    # A neighbour has one shape in all ions.
    neighbours = []
    for name, values in trace.neighbours.items():
        values = binned(values).clip(0)
        shape = values.sum(axis=0) / (values.sum(axis=0).max() or 1)
        heights = numbers(values.max(axis=(1, 2)))
        neighbours.append([name, packed(np.rint(_LEVELS * shape), "u1"), heights])
    return {
        "sample": trace.sample,
        "mz": numbers(trace.mz),
        "axis": trace_axis(trace),
        "range": numbers(binned(trace.times)[[0, -1]]),
        "starts": numbers(trace.starts),
        "lows": numbers(lows),
        "spans": numbers(spans),
        "levels": packed(np.nan_to_num(levels, nan=_MISSING), "u1"),
        "neighbours": neighbours,
    }
