"""Real studies with real peaks added at known levels, scored through `run_study` and `parafac2xn`.

The signal, the noise and the neighbours are an instrument's, and yet the answer is known.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate, ndimage

import p2xn
from benchmarks.real.cases import IMPURE, folder, isolated_peak, run, windows
from benchmarks.scenarios import Array
from benchmarks.study.real import REAL_COMPOUNDS
from p2xn.chemistry import PeakTable
from p2xn.io import write_andi

LEVELS = (0.0, 0.1, 0.2, 0.5, 1.0)
# A row is a spike if the square roots of their spectra are this alike, within so many scans.
_ALIKE, _NEAR = 0.7, 3
_WINDOW = 20  # scans on either side, for `parafac2xn`
_BASELINE = 101  # scans, over which the TIC's median is its baseline
_SCANS_A_MODULATION, _PAIRS_MZ = 160, np.arange(200, 349)


class Host(NamedTuple):
    """Runs that take the spikes, and the run whose isolated peaks are added to them."""

    pattern: str
    donor: str
    span: tuple[float, float]  # seconds, over which the spikes are spread
    mz: tuple[int, int]
    sigma: float  # scans, to which the spikes are narrowed or widened
    n_spikes: int


HOSTS = {
    "propellants": Host("propellants/*.cdf", "GC01", (560, 2150), (50, 499), 1.3, 21),
    "reaction screen": Host("agilent/FKB*.D", "GC01", (170, 620), (40, 400), 1.5, 12),
}


class Spiked(NamedTuple):
    """S spikes in L runs. A place is a time in seconds, rt1 + rt2."""

    paths: list[Path]
    period: float
    mz: Array
    spectra: Array  # (S, J), each with a sum of 1
    areas: Array  # (S, L)
    places: Array  # (S, L)
    near: float  # seconds


class Recovery(NamedTuple):
    """One spike that was found. Errors are ‖estimate − truth‖ / ‖truth‖ over the runs."""

    cosine: float
    error: float
    scaled_error: float  # after one factor
    covered: float  # the share of its areas that lie within two standard errors
    width: float  # its standard errors over its misses


def spiked_runs(out: Path, name: str, height: float, seed: int = 0) -> Spiked:
    """One-dimensional runs, in which the top level is `height` times the TIC's baseline."""
    host, rng = HOSTS[name], np.random.default_rng(seed)
    runs = [p2xn.read_run(path) for path in sorted(folder().glob(host.pattern))]
    mz, times = np.arange(host.mz[0], host.mz[1] + 1), runs[0].times
    numbers = np.setdiff1d(np.flatnonzero(windows()["file"].str.contains(host.donor)), IMPURE)
    donors = [isolated_peak(n) for n in np.resize(rng.permutation(numbers), host.n_spikes)]
    interval = float(np.median(np.diff(times)))
    spacing = np.ptp(host.span) / host.n_spikes
    centres = host.span[0] + spacing * (np.arange(len(donors)) + rng.uniform(0.3, 0.7, len(donors)))
    places = centres[:, None] + interval * rng.uniform(-1, 1, (len(donors), len(runs)))
    levels = np.resize(LEVELS[::-1] if len(runs) >= len(LEVELS) else (1.0, 0.5, 0.0), len(runs))
    levels = np.array([rng.permutation(levels) for _ in donors])
    baselines = [np.interp(centres, r.times, ndimage.median_filter(r.tic, _BASELINE)) for r in runs]
    heights = height * levels * np.median(baselines, axis=0)[:, None]

    paths, ions = [], np.zeros((len(donors), len(runs), len(mz)))
    for n, each in enumerate(runs):
        scans = each.scans(slice(None), mz).astype(float)
        for spike, donor in enumerate(donors):
            first = np.searchsorted(each.times, places[spike, n]) - _WINDOW
            gaps = (each.times[first : first + 2 * _WINDOW] - places[spike, n]) / interval
            at = donor.apex + gaps * donor.sigma / host.sigma
            values = _following(donor.values, donor.values.sum(axis=1))[:, mz - donor.first_mz]
            curve = interpolate.PchipInterpolator(np.arange(len(values)), values, extrapolate=False)
            added = np.nan_to_num(curve(at)).clip(0) * heights[spike, n] / values.sum(axis=1).max()
            scans[first : first + 2 * _WINDOW] += added
            ions[spike, n] = added.sum(axis=0)
        paths.append(out / f"{each.name}.cdf")
        write_andi(paths[-1], each.times, mz, np.round(scans))
    return Spiked(paths, 0, mz, _spectra(ions), ions.sum(axis=2), places, _NEAR * interval)


def spiked_pair(out: Path, height: float, seed: int = 0) -> Spiked:
    """Each GC×GC run twice, with its own known peaks moved in time and mass at `height` times
    their size. The peaks drift as they really did."""
    rng, names = np.random.default_rng(seed), ("reference", "target")
    runs = [run(f"gcxgc/Test_{name}_chromatogram.cdf") for name in names]
    period = _SCANS_A_MODULATION * float(np.diff(runs[0].times).mean())
    apexes = np.repeat(np.sum(list(REAL_COMPOUNDS.values()), axis=2), 2, axis=0)
    moves = rng.integers(-6, 7, len(apexes)) * _SCANS_A_MODULATION
    moves += np.resize([-32, 50], len(apexes)) + rng.integers(-4, 5, len(apexes))
    turns = rng.integers(7, len(_PAIRS_MZ) - 7, len(apexes))
    levels = np.array([rng.permutation([0.0, 0.2, 0.5, 1.0]) for _ in apexes])
    paths, places, ions = [], np.zeros(levels.shape), np.zeros((*levels.shape, len(_PAIRS_MZ)))
    for n in range(levels.shape[1]):
        each = runs[n % 2]
        original = each.scans(slice(None), _PAIRS_MZ).astype(float)
        scans = original.copy()
        for spike, base in enumerate(np.repeat(list(REAL_COMPOUNDS), 2)):
            numbers, values = _cut_out(original, each.times, apexes[spike, n % 2], base)
            added = height * levels[spike, n] * np.roll(values, turns[spike], axis=1)
            scans[numbers + moves[spike]] += added
            ions[spike, n] = added.sum(axis=0)
            places[spike, n] = each.times[numbers[values.sum(axis=1).argmax()] + moves[spike]]
        paths.append(out / f"{n}.cdf")
        write_andi(paths[-1], each.times, _PAIRS_MZ, scans)
    return Spiked(paths, period, _PAIRS_MZ, _spectra(ions), ions.sum(axis=2), places, 2.1 * period)


def by_run(spiked: Spiked, table: PeakTable) -> list[Recovery]:
    """The spikes that a study's table holds."""
    places = (table.wide("rt1_s") + table.wide("rt2_s").fillna(0)).to_numpy().T
    spectra = table.spectra.reindex(columns=spiked.mz, fill_value=0).to_numpy()
    rows = spectra, places, table.areas.to_numpy().T, table.wide("area_error").to_numpy().T
    return [found for n in range(len(spiked.areas)) for found in _recovered(spiked, n, *rows)]


def by_fit(spiked: Spiked) -> list[Recovery]:
    """The spikes that `parafac2xn` finds, given a window round each."""
    runs, found = [p2xn.read_run(path) for path in spiked.paths], list[Recovery]()
    half = (_WINDOW + 0.5) * spiked.near / _NEAR
    for spike, centre in enumerate(spiked.places.mean(axis=1)):
        region = p2xn.read_region(runs, rt1=(centre - half, centre + half))
        table = p2xn.peak_table(p2xn.parafac2xn(region))
        spectra = table.spectra.reindex(columns=spiked.mz, fill_value=0).to_numpy()
        columns = (table.wide(name).to_numpy().T for name in ("rt1_s", "area", "area_error"))
        found += _recovered(spiked, spike, spectra, *columns)
    return found


def summary(found: Sequence[Recovery]) -> Recovery:
    """Medians over the spikes, but the mean of the share that is covered."""
    frame = pd.DataFrame(found, columns=Recovery._fields)
    return Recovery(*frame.median())._replace(covered=frame["covered"].mean())


def _recovered(
    spiked: Spiked, spike: int, spectra: Array, places: Array, areas: Array, errors: Array
) -> Iterator[Recovery]:
    """The row that is most like a spike, if any is."""
    spectrum, truth = spiked.spectra[spike], spiked.areas[spike]
    gaps = np.abs(places - spiked.places[spike])[:, truth.argmax()]
    likeness = np.sqrt(spectra.clip(0) / spectra.sum(axis=1, keepdims=True)) @ np.sqrt(spectrum)
    likeness[~(gaps <= spiked.near)] = 0
    if likeness.max(initial=0) < _ALIKE:
        return
    row = likeness.argmax()
    misses, factor = areas[row] - truth, areas[row] @ truth / (areas[row] @ areas[row])
    yield Recovery(
        cosine=spectra[row] @ spectrum / np.linalg.norm(spectra[row]) / np.linalg.norm(spectrum),
        error=np.linalg.norm(misses) / np.linalg.norm(truth),
        scaled_error=np.linalg.norm(factor * areas[row] - truth) / np.linalg.norm(truth),
        covered=np.mean(np.abs(misses) <= 2 * errors[row]),
        width=np.linalg.norm(errors[row]) / np.linalg.norm(misses),
    )


def _cut_out(scans: Array, times: Array, apex: float, base: int) -> tuple[Array, Array]:
    """The scans round a GC×GC peak, and their values in the ions that follow its base peak."""
    modulations = np.arange(-5, 8)[:, None] * _SCANS_A_MODULATION
    numbers = (np.searchsorted(times, apex) + modulations + np.arange(-10, 13)).ravel()
    values = scans[numbers]
    return numbers, _following(values, values[:, base - _PAIRS_MZ[0]])


def _following(values: Array, trace: Array) -> Array:
    """Only the ions that follow a trace."""
    cosines = trace @ values / (np.linalg.norm(values, axis=0) * np.linalg.norm(trace) + 1e-30)
    return values * (cosines > 0.9)


def _spectra(ions: Array) -> Array:
    sums = ions.sum(axis=1).clip(0)
    return sums / sums.sum(axis=1, keepdims=True)
