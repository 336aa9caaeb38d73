"""The mass axis of a region, for runs that may have scanned different mass ranges."""

import math
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from p2xn._errors import DataWarning, InputError
from p2xn.io._limits import MAX_CHANNELS, require_within
from p2xn.io._nominal import nominal_mass
from p2xn.io._runs.run import Run
from p2xn.io._runs.window import Placement, Span

_SURVEY_POINTS = 1 << 19  # read from all over a run to learn its mass range: a few milliseconds
_TOGETHER = 16  # scans in a row, which are one read
# Below this share of every sample's signal, zeros in unscanned masses cannot bias an area
# noticeably, and they fit faster than missing values.
_NOTABLE_SHARE = 0.002
_NARROW = "Narrow it with mz, or if you set mz_step, choose a larger one."


def filled_axis(placements: Sequence[Placement], mz: Span, excluded: Iterable[float]) -> np.ndarray:
    """The channels within `mz` that hold anything in the window: of fine ones, most do not."""
    channels = np.empty(0)
    for placement in placements:
        scans = placement.scans()
        for _, (_, found, intensity) in placement.run._read(scans[scans >= 0]):
            channels = np.union1d(
                channels, found[(intensity != 0) & (found >= mz[0]) & (found <= mz[1])]
            )
    channels = np.setdiff1d(channels, np.fromiter(excluded, float))
    if len(channels) == 0:
        raise InputError("The window is empty: its scans hold no ions. Choose another one.")
    require_within(len(channels), MAX_CHANNELS, "The window", "masses with a signal", _NARROW)
    return channels.astype(np.int64)


def mass_axis(placements: Sequence[Placement], mz: Span, excluded: Iterable[float]) -> np.ndarray:
    """The nominal masses within `mz`; at an open end, as far as the window holds any."""
    low, high = mz
    if math.isinf(low) or math.isinf(high):
        spans = [p.run._mz_span(scans[scans >= 0]) for p in placements for scans in [p.scans()]]
        found = [span for span in spans if span]
        if not found:
            raise InputError("The window is empty: its scans hold no ions. Choose another one.")
        low = min(span[0] for span in found) if math.isinf(low) else low
        high = max(span[1] for span in found) if math.isinf(high) else high
    first, last = max(1, math.ceil(low)), math.floor(high)
    require_within(last - first + 1, MAX_CHANNELS, "The mass range", "masses", _NARROW)
    masses = np.setdiff1d(np.arange(first, last + 1), nominal_mass(np.fromiter(excluded, float)))
    if len(masses) == 0:
        raise InputError(
            f"The window is empty: no masses are left in {low:g}:{high:g}. Widen the mass range or "
            "leave out fewer masses."
        )
    return masses.astype(np.int64)


def unscanned(
    runs: Sequence[Run], masses: np.ndarray, signal: np.ndarray, step: float
) -> np.ndarray:
    """(L, J): the masses that a run did not scan although they matter in another.

    `signal` (L, J) is the size of each mass in each run's window.
    """
    missing = np.zeros(signal.shape, bool)
    if not signal.any():
        ranges = [scanned_range(run) for run in runs]
        if all(masses[-1] < low or masses[0] > high for low, high in ranges):
            raise InputError(
                f"The window is empty: {runs[0].path} has no masses in "
                f"{masses[0] * step:g}:{masses[-1] * step:g}. Choose another mass range."
            )
        return missing

    shares = signal / np.maximum(signal.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    for run, own, row in zip(runs, signal, missing, strict=True):
        seen = masses[own > 0]
        outside = (masses < seen[0]) | (masses > seen[-1]) if len(seen) else np.ones_like(row)
        if (shares @ outside).max() > _NOTABLE_SHARE:
            low, high = scanned_range(run)
            outside &= (masses < low) | (masses > high)
            row[:] = outside & ((shares @ outside).max() > _NOTABLE_SHARE)
    if missing.any():
        names = [run.name for run, row in zip(runs, missing, strict=True) if row.any()]
        shared = masses[~missing.any(axis=0)] * step
        remedy = (
            f" Keep to m/z {shared[0]:g}:{shared[-1]:g} for a faster fit." if len(shared) else ""
        )
        warnings.warn(
            f"The runs differ in mass range. Masses beyond that of {', '.join(names[:5])}"
            f"{' and others' if len(names) > 5 else ''} count as not measured there.{remedy}",
            DataWarning,
            stacklevel=3,
        )
    return missing


def scanned_range(run: Run) -> tuple[float, float]:
    """The range in a survey of the scans, widened to the one that the file states."""
    if "scanned" not in run._facts:
        filled = np.flatnonzero(run._source.counts)
        stride = math.ceil(run._source.counts.sum(dtype=np.int64) / _SURVEY_POINTS)
        is_read = np.arange(len(filled)) // _TOGETHER % max(stride, 1) == 0
        low, high = run._mz_span(filled[is_read]) or (0, math.inf)
        if run._source.stated_mz:
            stated_low, stated_high = nominal_mass(np.array(run._source.stated_mz))
            low, high = min(low, stated_low), max(high, stated_high)
        run._facts["scanned"] = (low, high)
    return run._facts["scanned"]
