"""One pass over a run, to see where compounds are: ions that peak together are a sighting."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from p2xn._errors import InputError
from p2xn.io import Folding, Grid, Run
from p2xn.io._masses import mass_axis
from p2xn.study._ions import MIN_SCORE, REACH, Cube, IonPeaks, find_ion_peaks, select
from p2xn.study._plane import Floats, Integers, Neighbours, distance
from p2xn.study._widths import peak_widths

_BINS_A_SIGMA = 1.1  # along the second dimension; coarser bins would merge neighbours
_BLOCK_CELLS = 1 << 19  # read at a time: they stay in the cache until they are binned
_STRETCH_CELLS = 1 << 23  # searched at a time, which bounds the memory for a run of any length
_TOGETHER = 0.6  # σ within which the ions of one compound peak, given no noise
_APEX_ERROR = 3.0  # σ over its score: how far noise may move an ion's apex
_MIN_SIGHTING = 5.5  # noise σ; a few among ten million values of noise reach it
_MIN_SCANS = 8  # a modulation with fewer cannot show a peak and its foot
_TYPICAL_OF = 50  # the clearest sightings, which give a run's typical widths
_TYPICAL_SHARE = 0.4  # below their median, since streaks and neighbours can only widen them


class Survey(NamedTuple):
    """The sightings in one run. Places and lengths are (rt1, rt2) in that run's seconds."""

    places: Floats  # (n, 2), clearest first
    scores: Floats  # (n,) in noise σ, all ions together
    extents: Floats  # (n, 2, 2) how far each reaches before and after its place
    ions: Floats  # (3, m) the sighting's number, m/z and height of each ion
    widths: Floats  # (2,) the typical σ
    steps: Floats  # (2,) the period and the time between scans
    span: Floats  # (2,) the starts of the first and the last modulation
    mz_range: Integers  # (2,)

    def spectra(self, n_masses: int) -> sparse.csr_array:
        """Square roots of the spectra, as rows of unit norm whose columns are m/z from 0."""
        owner, mz = self.ions[:2].astype(int)
        totals = np.bincount(owner, self.ions[2], len(self.places))
        values = np.sqrt(self.ions[2] / totals[owner])
        return sparse.csr_array((values, (owner, mz)), shape=(len(self.places), n_masses))


def survey_run(
    run: Run,
    folding: Folding,
    mz: tuple[float | None, float | None] | None = None,
    exclude_mz: tuple[float, ...] = (),
) -> Survey:
    """Read a whole run once, and list what looks like a compound."""
    grid = checked_grid(run, folding)
    index = grid.index.T
    steps = np.array([grid.period, grid.rt2[1]])
    (low, high), (first, last) = run.mz_range, mz or (None, None)
    first, last = max(low, first or low), min(high, last or high)
    if last < first:
        raise InputError(f"Its masses, {low}:{high}, lie outside the range given. Widen that.")
    masses = mass_axis([], (first, last), exclude_mz)

    tic = run.tic[index]
    widths = peak_widths(np.where(index >= 0, tic, np.median(tic)))
    n_bins = int(np.clip(_BINS_A_SIGMA * index.shape[1] / widths[1], _MIN_SCANS, index.shape[1]))
    cell = np.array([1, index.shape[1] / n_bins])  # in modulations and scans
    parts = list(_search(run, index, masses, n_bins, widths / cell))
    peaks = IonPeaks._make(map(np.concatenate, zip(*parts, strict=True)))

    modulations = peaks.places[:, 0]
    nearest = modulations.round().astype(int).clip(0, len(index) - 1)
    rt1 = grid.rt1[nearest] + (modulations - nearest) * grid.period
    rt2 = ((peaks.places[:, 1] + 0.5) * cell[1] - 0.5) * steps[1]
    seconds = cell * steps
    peaks = peaks._replace(
        places=np.column_stack([rt1, rt2]),
        widths=peaks.widths * seconds,
        extents=peaks.extents * seconds[:, None],
    )
    peaks = select(peaks, np.argsort(-peaks.scores, kind="stable"))
    leads, owner = _gather(peaks, widths * steps, grid.period)

    # What each further ion adds is its excess over what noise can give.
    scores = np.sqrt(np.bincount(owner, peaks.scores**2 - MIN_SCORE**2, len(leads)) + MIN_SCORE**2)
    order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores >= _MIN_SIGHTING)]
    number = np.full(len(leads), -1)
    number[order] = np.arange(len(order))
    ions = np.array([number[owner], masses[peaks.channels], peaks.heights], float)
    sightings = select(peaks, leads[order])
    measured = sightings.widths[:_TYPICAL_OF] if len(order) else [widths * steps]
    return Survey(
        places=sightings.places,
        scores=scores[order],
        extents=sightings.extents,
        ions=ions[:, ions[0] >= 0],
        widths=np.quantile(measured, _TYPICAL_SHARE, axis=0, method="lower"),
        steps=steps,
        span=grid.rt1[[0, -1]],
        mz_range=masses[[0, -1]],
    )


def checked_grid(run: Run, folding: Folding) -> Grid:
    """Fold a run, or say why it cannot be searched."""
    run.scans([0], [1])  # refuses a file without spectra
    grid = folding.grid(run)
    if len(grid.rt2) < _MIN_SCANS:
        raise InputError(
            f"A modulation of {run.path} would have {len(grid.rt2)} scans, and finding peaks takes "
            f"at least {_MIN_SCANS}. Check the period, which is in seconds."
        )
    return grid


def _search(
    run: Run, index: Integers, masses: Integers, n_bins: int, widths: Floats
) -> Iterator[IonPeaks]:
    """Find the ions' peaks a stretch at a time. Stretches overlap, so that no peak is cut."""
    overlap = int(REACH * widths[0]) + 2
    length = max(_STRETCH_CELLS // (n_bins * len(masses)), 4 * overlap)
    for start in range(0, len(index), length):
        first = max(start - overlap, 0)
        cube = _binned(run, index[first : start + length + overlap], masses, n_bins)
        peaks = find_ion_peaks(cube, widths)
        peaks.places[:, 0] += first
        modulation = peaks.places[:, 0].round()
        yield select(peaks, (modulation >= start) & (modulation < start + length))


def _binned(run: Run, index: Integers, masses: Integers, n_bins: int) -> Cube:
    """The mean of the scans in each bin, (modulations, bins, channels)."""
    n_scans = index.shape[1]
    bins = np.arange(n_scans) * n_bins // n_scans
    weights = (1 / np.bincount(bins)[bins]).astype(np.float32)
    # A hole takes the same scan of the nearest modulation that has it: zeros would make edges.
    rows = np.arange(len(index))[:, None]
    before = np.maximum.accumulate(np.where(index >= 0, rows, -1), axis=0)
    index = np.take_along_axis(index, np.where(before < 0, (index >= 0).argmax(axis=0), before), 0)

    at_once = max(_BLOCK_CELLS // (n_scans * len(masses)), 1)
    targets = (bins + n_bins * np.arange(at_once)[:, None]).ravel()
    averaging = sparse.csr_array((np.tile(weights, at_once), (targets, np.arange(len(targets)))))
    cube = np.empty((len(index), n_bins, len(masses)), np.float32)
    for start in range(0, len(index), at_once):
        block = index[start : start + at_once]
        if len(block) < at_once:
            averaging = averaging[: len(block) * n_bins, : block.size]
        means = averaging @ run.scans(block.ravel(), masses)
        cube[start : start + at_once] = means.reshape(len(block), n_bins, -1)
    return np.nan_to_num(cube, copy=False, posinf=0, neginf=0) if np.isinf(cube).any() else cube


def _gather(peaks: IonPeaks, widths: Floats, period: float) -> tuple[Integers, Integers]:
    """Group ions round the clearest. Gives each group's lead ion, and each ion's group."""
    neighbours = Neighbours(peaks.places, widths, period)
    tolerance = _TOGETHER + _APEX_ERROR / peaks.scores
    owner, leads = np.full(len(peaks.scores), -1), list[int]()
    for lead, place in enumerate(peaks.places):
        if owner[lead] >= 0:
            continue
        # The ions of a broad or flat-topped peak scatter more.
        own = np.maximum(peaks.widths[lead], widths)
        near = neighbours.within(place, (own / widths).max() * tolerance[-1])
        near = near[owner[near] < 0]
        near = near[distance(place, peaks.places[near], own, period) <= tolerance[near]]
        owner[near] = owner[lead] = len(leads)
        leads.append(lead)
    return np.array(leads, np.intp), owner
