"""Whole real runs through `run_study`, against what can be read off the raw signal."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, signal

import p2xn
from benchmarks.real.cases import IMPURE, folder, run, windows
from p2xn.chemistry import PeakTable, is_background

_NOTABLE = 0.05  # of a window's area: a second row this large means that the peak was split
_CLEAR = 30.0  # times an ion's noise, for its peak to be clear
_SAME_TIME = 3.0  # seconds by which a peak may move between replicates
_LEEWAY = 0.02  # by which a relative standard deviation may exceed that of the ion

# Apexes (rt1, rt2) of selective ions in the reference run and the target run.
REAL_COMPOUNDS = {
    254: [(1009, 1.92), (961, 1.51)],
    241: [(1033, 2.42), (985, 2.07)],
    250: [(1050, 2.62), (1001, 2.22)],
    257: [(1534, 2.72), (1413, 2.47)],
    310: [(1582, 2.17), (1445, 2.07)],
    285: [(1776, 2.77), (1623, 2.57)],
}
# Their base peak, their stretch of rt1 in each run, and of rt2 in both.
REAL_ISOMERS = 308, [(1437, 1566), (1324, 1453)], (2.4, 3.4)
REAL_NEAR = (17, 0.3)  # two modulations and six scans
# The propellants' main ingredients, each plainly one compound, and the end of their solvent.
INGREDIENTS, SOLVENT_ENDS = (1282, 1560, 1641, 1891), 270


class Replicated(NamedTuple):
    """A clear peak in five replicates."""

    time: float
    mz: int
    n_rows: int  # that are detected in all five
    spread: float  # the relative standard deviation of the row's areas
    ion_spread: float  # and of its base ion, integrated directly

    @property
    def is_steady(self) -> bool:
        return self.n_rows == 1 and self.spread <= self.ion_spread + _LEEWAY


@cache
def table_of(pattern: str) -> PeakTable:
    """The runs that match, with no option."""
    return p2xn.run_study(folder() / pattern)


def real_matches(table: PeakTable) -> dict[int, pd.Index]:
    """The peaks with each listed base peak that lie at its place in either of the real runs."""
    rt1, rt2, detected = (table.wide(column) for column in ("rt1_s", "rt2_s", "detected"))
    base_mz, matches = table.compounds["base_mz"], {}
    for mz, places in REAL_COMPOUNDS.items():
        first, second = np.transpose(places)[..., None]
        near = (abs(rt1 - first) <= REAL_NEAR[0]) & (abs(rt2 - second) <= REAL_NEAR[1])
        matches[mz] = base_mz.index[(near & detected).any() & (base_mz == mz)]
    mz, spans, (low, high) = REAL_ISOMERS
    start, stop = np.transpose(spans)[..., None]
    inside = (rt1 >= start) & (rt1 <= stop) & (rt2 >= low) & (rt2 <= high)
    matches[mz] = base_mz.index[(inside & detected).any() & (base_mz == mz)]
    return matches


def analytes(table: PeakTable) -> pd.DataFrame:
    """The compounds that are not flagged as background."""
    return table.compounds[~is_background(table.compounds)]


def ingredient(table: PeakTable, time: float) -> tuple[float, int]:
    """The largest row's share of the area within 4 s, and the other rows made of its ions."""
    near = table.compounds.index[(table.compounds["rt1_s"] - time).abs() <= 4]
    areas = table.areas[near].sum()
    spectra = table.spectra.loc[near].div(table.spectra.loc[near].sum(axis=1), axis=0)
    main = spectra.loc[areas.idxmax()]
    borrowed = spectra.loc[:, main > 0.01 * main.max()].sum(axis=1)
    return areas.max() / areas.sum(), int((borrowed > 0.8).sum()) - 1


def isolated_peaks(names: tuple[str, ...] = ()) -> pd.DataFrame:
    """For each isolated peak: its number of `rows`, and the `error` of the largest one's area."""
    results = {}
    for number, (name, start, stop, _, area) in windows().iterrows():
        if not names or name in names:
            peaks = table_of(name).peaks
            areas = peaks.loc[peaks["rt1_s"].between(start, stop), "area"].to_numpy()
            error = areas.max(initial=0) / area - 1
            results[number] = (
                Path(name).stem,
                np.sum(areas > _NOTABLE * area),
                error,
                number in IMPURE,
            )
    return pd.DataFrame(results.values(), list(results), ["run", "rows", "error", "is_impure"])


def standards() -> pd.Series:
    """For each standard of the volatiles, the rows that could be taken for it.

    The file keeps only the standards' base ions where they elute, so those have to tell. A row
    counts if it has the base ion, and lies at the standard's time or is a hundredth of its size.
    """
    compounds = table_of("volatiles/*.CDF").compounds
    listing = pd.read_csv(folder() / "volatiles/ion_library.csv", index_col=0)
    gaps = np.abs(compounds["rt1_s"].to_numpy()[:, None] - 60 * listing["RT"].to_numpy())
    has_ion = compounds["base_mz"].to_numpy()[:, None] == listing["ref_ion1"].to_numpy()
    at_home, areas = has_ion & (gaps < _SAME_TIME), compounds["max_area"].to_numpy()[:, None]
    is_large = areas > (areas * at_home).max(axis=0) / 100
    is_stray = has_ion & is_large & ~at_home.any(axis=1, keepdims=True)
    return pd.Series((at_home | is_stray).sum(axis=0), listing.index)


def replicates(group: str) -> Iterator[Replicated]:
    """The clear peaks of one propellant, found and integrated in the raw signal alone."""
    table, names = table_of(f"propellants/{group}_*"), range(1, 6)
    runs = [run(f"propellants/{group}_{number}.cdf") for number in names]
    masses, times = table.spectra.columns.to_numpy(), runs[0].times
    scans = np.array([each.scans(slice(len(times)), masses) for each in runs], float)
    mean = scans.mean(axis=0)
    above = mean - ndimage.median_filter(mean, (41, 1))
    for apex in signal.find_peaks(above.sum(axis=1), distance=4)[0]:
        if not 20 <= apex < len(times) - 20:
            continue
        ion = above[apex].argmax()
        traces = scans[:, apex - 20 : apex + 21, ion]
        integrals = [_integral(trace) for trace in traces]
        if above[apex, ion] < above[apex - 3 : apex + 4, ion].max() / 1.5 or None in integrals:
            continue
        near = (abs(table.wide("rt1_s") - times[apex]) <= _SAME_TIME).all()
        share = table.spectra.iloc[:, ion] / table.spectra.sum(axis=1)
        held = (table.areas * share).loc[:, near].mean() / np.mean(integrals)
        rows = held.index[held > 0.15]
        whole = rows[table.wide("detected")[rows].all()]
        areas = table.areas[held.idxmax()] if len(rows) else np.full(5, np.nan)
        n_rows = len(rows) if len(whole) else 0
        yield Replicated(times[apex], masses[ion], n_rows, _spread(areas), _spread(integrals))


def _integral(trace: np.ndarray) -> float | None:
    """The area of the peak in the middle above a straight line; None unless it is clear."""
    top = 18 + trace[18:23].argmax()
    base = np.quantile(trace, 0.3)
    noise = max(1.05 * np.median(np.abs(np.diff(trace))), np.sqrt(base), 1.0)
    is_low = trace - base < 0.03 * (trace[top] - base)
    before, after = np.flatnonzero(is_low[:top]), top + np.flatnonzero(is_low[top:])
    if trace[top] - base < _CLEAR * noise or not (len(before) and len(after)):
        return None
    peak = trace[before[-1] : after[0] + 1]
    if len(signal.find_peaks(peak, prominence=0.03 * trace[top])[0]) != 1:
        return None
    return float((peak - base).sum())


def _spread(values: object) -> float:
    array = np.asarray(values, float)
    return float(array.std(ddof=1) / array.mean())
