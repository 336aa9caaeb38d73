"""The runs' total signals as compact data, which the page draws and zooms."""

from typing import Any

import numpy as np
import pandas as pd

from p2xn.chemistry import Chromatogram, Fits, PeakTable, chromatograms
from p2xn.report._packing import numbers, packed

# Each is read whole, and takes up to 100 kB of the page, or 1 MB if it is folded.
_MOST_RUNS, _MOST_FOLDED = 24, 4
_MOST_POINTS, _MOST_PIXELS = 16_000, (160, 1100)
_LEVELS = 2**16 - 2  # of the square root; one more stands for no scan


def chromatogram_data(table: PeakTable, fits: Fits, runs: pd.DataFrame) -> list[dict[str, Any]]:
    """What `drawChromatogram` needs of some runs, among them a typical one of every group."""
    most = _MOST_FOLDED if table.peaks["rt2_s"].notna().any() else _MOST_RUNS
    about = runs.assign(group=runs.get("group", ""), role=runs.get("role", "sample"))
    totals = runs["total_area"].groupby([about["group"], about["role"]])
    oddness = (totals.rank(method="first") - (totals.transform("size") + 1) / 2).abs()
    turns = oddness.groupby([about["group"], about["role"]]).rank(method="first")
    ranked = about.assign(turn=turns, is_other=about["role"] != "sample")
    samples = list(ranked.sort_values(["turn", "is_other"], kind="stable").index[:most])
    return [_compact(each) for each in chromatograms(fits, list(table.spectra.index), samples)]


def _compact(chromatogram: Chromatogram) -> dict[str, Any]:
    sample, rt1, rt2, measured, explained = chromatogram
    signals = np.stack([measured, explained])
    if rt2 is None:  # the page takes the scans to be evenly spaced
        even = np.linspace(rt1[0], rt1[-1], len(rt1))
        signals = np.array([[np.interp(even, rt1, each[0])] for each in signals])
    axes, ranges = [np.zeros(1) if rt2 is None else rt2, rt1], []
    for axis, most in enumerate((1, _MOST_POINTS) if rt2 is None else _MOST_PIXELS):
        length, ends = len(axes[axis]), axes[axis][[0, -1]]
        starts = np.linspace(0, length, min(length, most), endpoint=False).round().astype(int)
        counts = np.diff(starts, append=length).reshape(-1, *[1] * (1 - axis))
        signals = np.add.reduceat(signals, starts, axis + 1) / counts
        half = np.ptp(ends) / max(length - 1, 1) / 2
        ranges.append(numbers(np.add(ends, [-half, half])))
    top = float(np.nanmax(signals, initial=0)) or 1.0
    levels = np.nan_to_num(np.rint(_LEVELS * np.sqrt(signals.clip(0) / top)), nan=_LEVELS + 1)
    return {
        "sample": sample,
        "rt1": ranges[1],
        "rt2": None if rt2 is None else ranges[0],
        "shape": signals.shape[1:],
        "top": top,
        "levels": packed(levels, "<u2"),
    }
