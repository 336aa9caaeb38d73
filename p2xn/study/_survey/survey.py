"""One pass over a run, for its clearest compounds and for what its detector does."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from p2xn._engine.candidates import MIN_SCORE, IonPeaks, gather
from p2xn._engine.components import TINY
from p2xn._engine.plane import Floats, Integers
from p2xn._errors import InputError
from p2xn.io import Folding, Run, mass_axis
from p2xn.study._survey.detector import (
    ROUNDING,
    compare_scans,
    find_skews,
    find_threshold,
    hidden_level,
    probe,
    remove_spikes,
    spike_sizes,
)
from p2xn.study._survey.raster import Cube, Raster, is_folded, raster_of, read_blocks
from p2xn.study._survey.response import ratios_along
from p2xn.study._survey.smoothing import correlation_length, understatement
from p2xn.study._survey.widths import line_width, peak_widths

_SUSPECT = 0.01  # of a one-dimensional run: a larger σ may be that of the background's swells
_BINS_A_SIGMA = 1.1  # along the second dimension; coarser bins would merge neighbours
_ROWS_A_SIGMA = 1.5  # of a one-dimensional run
SURVEY_BYTES, _BYTES_A_CELL = 2e8, 48  # a stretch at a time, whatever the length of the run
_MIN_SCANS = 8  # a modulation with fewer cannot show a peak and its foot
_TYPICAL_OF = 50  # the clearest candidates, which give a run's typical widths
TYPICAL_SHARE = 0.4  # below their median, since streaks and neighbours can only widen them
_COUNTED = 4.0  # times the threshold or the gain, from which a value is well measured
_WELL_ABOVE = 5.0  # times that, from which the threshold does not bend the ratios of ions


class Survey(NamedTuple):
    """What one run shows. Places and lengths are (rt1, rt2) in that run's seconds."""

    places: Floats  # (n, 2) of the candidates, clearest first
    scores: Floats  # (n,) in noise σ, all ions together
    spreads: Floats  # (n, 2) their σ
    ions: Floats  # (3, m) the candidate's number, m/z and height of each ion
    widths: Floats  # (2,) the typical σ
    steps: Floats  # (2,) the time between rows, and between scans
    span: Floats  # (2,) the times of the first and the last row
    mz_range: Integers  # (2,)
    gain: float  # the variance of a scan's value, for a unit of signal
    peak_gain: float  # the same from the ions' ratios in clear peaks, or 0
    dropped: Floats  # (2,) the lowest value that is recorded, and the highest that is not
    hidden: float  # the background that lies below that
    spikes: Floats  # for each m/z from 0, the size of a value that stands alone
    scatters: Floats  # for some clear candidates, the relative noise of an ion in one scan
    top: float  # the highest value
    n_top: int  # how often it occurs
    ratios: Floats  # of the ions along its tallest peaks: see `ratios_along`
    skews: Floats  # for each clear candidate, the scans by which one more m/z is read later

    @property
    def fingerprint(self) -> tuple[float, float]:
        """What tells this run from others, whatever its file is called."""
        return self.top, float(self.scores[:_TYPICAL_OF].sum())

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
    exclude_mz: Sequence[float] = (),
    max_memory: float | None = None,
) -> Survey:
    """Read a whole run once, and list what looks like a compound."""
    raster = checked_raster(run, folding)
    (low, high), (first, last) = run.mz_range, mz or (None, None)
    first, last = max(low, first or low), min(high, last or high)
    if last < first:
        raise InputError(f"Its masses, {low}:{high}, lie outside the range given. Widen that.")
    masses = mass_axis([], (first, last), exclude_mz)
    read = partial(run.scans, mz=masses)
    length = correlation_length(read, len(run))
    probes = probe(run, masses, reach=round(length / 2 + 0.7))  # beyond a smoothed spike's foot

    tic = np.where(raster.scans >= 0, run.tic[raster.scans], np.median(run.tic))
    if raster.is_folded:
        widths, n_scans = peak_widths(tic) * [raster.period, raster.interval], tic.shape[1]
        n_bins = int(np.clip(_BINS_A_SIGMA * raster.period / widths[1], _MIN_SCANS, n_scans))
    else:
        width = line_width(tic[:, 0])
        if width > _SUSPECT * len(tic):
            quiet = _of_quiet_ions(run, raster, masses, probes)
            width = min(line_width(quiet, n_full_votes=1), width)
        widths, n_bins = np.full(2, width * raster.interval), 1
        raster = raster_of(run, folding, None, widths[0] / _ROWS_A_SIGMA)

    n_cells = int(min(max_memory or np.inf, SURVEY_BYTES) / _BYTES_A_CELL)
    sigmas, a_pixel = widths / raster.steps(n_bins), raster.scans.shape[1] / n_bins
    in_pixels = np.sqrt(1 + (length**2 - 1) / a_pixel**2)
    spikes = length * spike_sizes(probes)
    binned = partial(_binned, run, masses, n_bins, spikes.max())
    n_rows = n_cells // (n_bins * len(masses))
    peaks, gain, tops = _search(binned, raster, sigmas, in_pixels, n_rows)
    peaks = peaks._replace(
        places=raster.places(peaks.places, n_bins), widths=peaks.widths * raster.steps(n_bins)
    )
    candidates = gather(peaks, widths, raster.period, MIN_SCORE)
    gain *= a_pixel
    # A folded peak is highest in the modulation nearest to its apex.
    pixels = raster.pixels(candidates.places, n_bins)
    pixels[:, 0] = pixels[:, 0].round() if raster.is_folded else pixels[:, 0]
    top = max(tops)
    dropped = find_threshold(probes)
    times = raster.places(pixels, n_bins).sum(axis=1)
    least = _COUNTED * max(dropped[0], gain)
    count, scatters = compare_scans(run, masses, times, least, gain)
    understated = understatement(read, len(run), length, order=3)  # by comparing four scans
    tallest = np.argsort(-candidates.heights(len(masses)).max(axis=1), kind="stable")
    n_top = sum(n for value, n in tops.items() if value >= top * (1 - ROUNDING))
    sigma = widths[int(raster.is_folded)] / raster.interval
    highest = top * (1 - ROUNDING) if n_top > 2 else np.inf
    measured = candidates.widths[:_TYPICAL_OF] if len(candidates.scores) else [widths]
    return Survey(
        places=candidates.places,
        scores=candidates.scores,
        spreads=candidates.widths,
        ions=np.array(
            [candidates.owners, masses[candidates.ions.channels], candidates.ions.heights], float
        ),
        widths=np.quantile(measured, TYPICAL_SHARE, axis=0, method="lower"),
        steps=np.array([raster.period, raster.interval]),
        span=raster.rt1[[0, -1]],
        mz_range=masses[[0, -1]],
        gain=gain,
        peak_gain=count * understated,
        dropped=dropped,
        hidden=hidden_level(probes, dropped, count),
        spikes=np.bincount(masses, spikes).astype(float),
        scatters=scatters * understated**0.5,
        top=top,
        n_top=n_top,
        ratios=ratios_along(run, masses, times[tallest], sigma, _WELL_ABOVE * least, highest),
        skews=find_skews(candidates, masses, raster),
    )


def checked_raster(run: Run, folding: Folding) -> Raster:
    """All of a run, or an error that says why it cannot be searched."""
    run.scans([0], [1])  # refuses a file without spectra
    if is_folded(folding) and (n_scans := len(folding.grid(run).rt2)) < _MIN_SCANS:
        raise InputError(
            f"A modulation of {run.path} would have {n_scans} scans, and finding peaks takes "
            f"at least {_MIN_SCANS}. Check the period, which is in seconds."
        )
    if len(run) < _MIN_SCANS:
        raise InputError(
            f"{run.path} has {len(run)} scans, and finding peaks takes at least {_MIN_SCANS}. "
            "Export the whole run."
        )
    return raster_of(run, folding)


def _of_quiet_ions(run: Run, raster: Raster, masses: Integers, probes: Cube) -> Floats:
    """A total of the `masses` in each scan, in which those with a high background count little."""
    sizes = np.abs(probes).mean(axis=1, dtype=float)
    levels = np.quantile(sizes, 0.75, axis=0) + sizes.mean() / 100 + TINY
    blocks = read_blocks(run, raster.scans, masses, 1)
    totals = np.concatenate([scans @ (levels.min() / levels) for _, _, scans in blocks])
    return np.where(raster.scans[:, 0] >= 0, totals, np.median(totals)).astype(float)


def _search(
    binned: Callable[[Integers], tuple[Cube, Counter[float]]],
    raster: Raster,
    widths: Floats,
    correlated: float,
    n_rows: int,
) -> tuple[IonPeaks, float, Counter[float]]:
    """The ions' peaks, the gain, and high values. Stretches overlap, so that no peak is cut.

    The noise is `correlated` over so many pixels.
    """
    from p2xn.study._survey.ions import REACH, find_ion_peaks  # it loads PyTorch

    overlap = int(REACH * widths[0]) + 2
    length = max(n_rows, 4 * overlap)
    parts, gains, tops = [], [], Counter[float]()
    for start in range(0, len(raster.scans), length):
        first = max(start - overlap, 0)
        cube, highest = binned(raster.scans[first : start + length + overlap])
        peaks, gain = find_ion_peaks(cube, widths, correlated)
        peaks.places[:, 0] += first
        row = peaks.places[:, 0].round()
        parts.append(peaks.select((row >= start) & (row < start + length)))
        gains += [gain] * (max(highest) > 0)
        tops |= highest
    peaks = IonPeaks._make(map(np.concatenate, zip(*parts, strict=True)))
    return peaks, float(np.median(gains or [0])), tops


def _binned(
    run: Run, masses: Integers, n_bins: int, usual_spike: float, index: Integers
) -> tuple[Cube, Counter[float]]:
    """The mean of the scans in each pixel, and how often the highest values of scans occur."""
    # A hole takes the same scan of the nearest row that has it: zeros would make edges.
    rows = np.arange(len(index))[:, None]
    before = np.maximum.accumulate(np.where(index >= 0, rows, -1), axis=0)
    index = np.take_along_axis(index, np.where(before < 0, (index >= 0).argmax(axis=0), before), 0)
    cube, tops = np.empty((len(index), n_bins, len(masses)), np.float32), Counter[float]()
    for part, averaging, scans in read_blocks(run, index, masses, n_bins):
        remove_spikes(scans, usual_spike)  # they would outvote the peaks on the width
        cube[part] = (averaging @ scans).reshape(-1, n_bins, len(masses))
        highest = scans.max(axis=1)
        tops[float(highest.max())] += int(np.sum(highest >= highest.max() * (1 - ROUNDING)))
    return cube, tops
