"""What a run shows of its detector: a threshold, lone spikes, and masses that are read late."""

import numpy as np
from scipy import special

from p2xn._engine.candidates import HIGHEST_GAIN, MINOR_ION, Candidates
from p2xn._engine.plane import Floats, Integers, step
from p2xn.io import Run
from p2xn.study._survey.raster import Cube, Raster

ROUNDING = 2e-5  # values that differ by no more than this share are the same

_PROBES = 700  # places, spread over the run, at which three scans are read
_LOWEST = 0.005  # of the values, which may have been altered after the threshold was applied
_ALONE = 4.0  # times the sum of its two neighbours. A peak with a σ of half a scan reaches 3.7
_LARGE, _FEW = 0.9, 5  # the quantile of a channel's spikes that is taken, if it has so many
_OUTSTANDING, _MOSTLY = 10.0, 0.9  # times the usual lone value; the share of its scan's jump
_COMPARED = 30  # the clearest peaks
_MEDIAN_SQUARE = 0.455  # of normal noise with unit variance
_MOST_STEPS = 16  # below a threshold, if each is one ion
_SPARSE = 0.1  # of the scans: a channel that is filled less often has only background
_LOCATED = 20.0  # noise σ from which an ion's apex is sharp enough to show a skew


def probe(run: Run, masses: Integers, reach: int) -> Cube:
    """Scans with those `reach` before and after them, (n, 3, J)."""
    middles = np.arange(reach, len(run) - reach, len(run) // _PROBES + 1)
    scans = run.scans((middles[:, None] + [-reach, 0, reach]).ravel(), masses)
    return np.nan_to_num(scans, posinf=0, neginf=0).reshape(len(middles), 3, -1)


def find_threshold(probes: Cube) -> Floats:
    """The lowest value that is recorded, and one step less. Plain counts give (1, 0)."""
    positive = probes[probes > 0]
    if not len(positive) or probes.min() < 0 or len(positive) > (1 - _LOWEST) * probes.size:
        return np.zeros(2)
    lowest = float(np.quantile(positive, _LOWEST, method="lower"))
    following = float(positive[positive > lowest * (1 + ROUNDING)].min(initial=2 * lowest))
    return np.array([lowest, 2 * lowest - following])


def spike_sizes(probes: Cube) -> Floats:
    """For each channel, how large a value may be that no peak is behind."""
    before, values, after = np.abs(probes).transpose(1, 0, 2)
    is_spike = values > _ALONE * (before + after)
    if is_spike.sum() < _FEW:  # a few are accidents, and say nothing of the other values
        return np.zeros(values.shape[1])
    counts, ranked = is_spike.sum(axis=0), -np.sort(-values * is_spike, axis=0)
    own = ranked[np.ceil((1 - _LARGE) * counts).astype(int), np.arange(len(counts))]
    return np.maximum(own * (counts >= _FEW), np.median(values[is_spike])).astype(float)


def remove_spikes(scans: Cube, usual: float) -> None:
    """In (scans, J), level an ion or two that alone jump far beyond `usual`, for one scan."""
    totals, least = scans.sum(axis=1), _OUTSTANDING * usual
    at = np.flatnonzero(totals[1:-1] - np.minimum(totals[:-2], totals[2:]) > least) + 1
    values, means = scans[at], (scans[at - 1] + scans[at + 1]) / 2
    excess = (values - means).clip(0)
    is_lone = (values > 2 * _ALONE * np.abs(means)) & (excess > least)
    is_most = (excess * is_lone).sum(axis=1) > _MOSTLY * excess.sum(axis=1)
    spiked = np.flatnonzero(is_most & (is_lone.sum(axis=1) <= 2))
    scans[at[spiked]] = np.where(is_lone[spiked], means[spiked], values[spiked])


def hidden_level(probes: Cube, threshold: Floats, count: float) -> float:
    """The background below a threshold, from how often an ion of size `count` lifts it over."""
    lowest, dropped = threshold
    if lowest - dropped > lowest / _MOST_STEPS:  # the values are whole counts
        count = lowest - dropped
    quiet = probes[..., (probes > 0).mean(axis=(0, 1)) < _SPARSE]
    n_beside = np.count_nonzero(quiet[:, ::2], axis=(1, 2))
    quiet = quiet[n_beside <= np.median(n_beside)]  # the scans between the peaks
    alone = quiet[:, 1][(quiet[:, 0] == 0) & (quiet[:, 2] == 0)]
    if not (len(alone) and 0 < count < lowest and dropped > 0):
        return 0.0
    return float(count * special.gammaincinv(lowest / count, np.mean(alone > 0)))


def compare_scans(
    run: Run, masses: Integers, times: Floats, least: float, gain: float
) -> tuple[float, Floats]:
    """How the ratios of ions above `least` change from one scan to the next, at some peaks.

    Gives the size of a count, and for each peak the share by which they change besides. A fit
    cannot be left to measure that alone: it would explain the changes by more compounds.
    """
    first = (np.searchsorted(run.times, times[:_COMPARED]) - 2).clip(0, len(run) - 4)
    scans = np.nan_to_num(run.scans((first[:, None] + np.arange(4)).ravel(), masses), posinf=0)
    peaks = []
    for peak in scans.reshape(len(first), 4, len(masses)).clip(0).astype(float):
        totals = peak.sum(axis=1)
        start = np.minimum(totals[:-1], totals[1:]).argmax()
        one, other, *beside = np.roll(peak, -start, axis=0)
        ions = np.flatnonzero(one + other > 2 * least * (1 + ROUNDING))
        if len(ions) >= _FEW and min(totals[start : start + 2]) > 0:
            means = (one + other)[ions] / 2
            # A skew is linear in the mass, and a second compound shows in the other scans too.
            terms = np.column_stack([means, means * ions, *(each[ions] for each in beside)])
            changes = _unexplained((one - other)[ions], terms, means**-0.75) / means
            peaks.append((means, changes**2 / 2))
    if not peaks:
        return 0.0, np.empty(0)
    means, squares = np.hstack(peaks)
    is_weak = means <= np.median(means) * (1 + ROUNDING)
    count = float(np.median((squares * means)[is_weak]) / _MEDIAN_SQUARE)
    counted = min(count, HIGHEST_GAIN * gain)  # a fit takes the rest as flicker
    excesses = [(s - counted / m)[m > MINOR_ION * m.max()] for m, s in peaks]
    # Less half its error, or counting noise would pass for it in a peak with few ions.
    variances = [e.mean() - e.std() / (2 * len(e) ** 0.5) for e in excesses if len(e) >= _FEW]
    return count, np.sqrt(np.clip(variances, 0, None))


def _unexplained(values: Floats, terms: Floats, weights: Floats) -> Floats:
    """What a weighted regression on the `terms` (n, k) leaves, made as large as the noise."""
    coefficients, _, rank, _ = np.linalg.lstsq(terms * weights[:, None], values * weights, None)
    return np.asarray((values - terms @ coefficients) * np.sqrt(len(values) / (len(values) - rank)))


def find_skews(candidates: Candidates, masses: Integers, raster: Raster) -> Floats:
    """A scanning analyser reads some masses late, so that their peaks seem to come early."""
    sharp = candidates.ions.scores >= _LOCATED
    ions, owners = candidates.ions.select(sharp), candidates.owners[sharp]
    lags = step(candidates.places[owners], ions.places, raster.period)
    lags, mz = lags[:, int(raster.is_folded)] / raster.interval, masses[ions.channels]
    counts = np.bincount(owners, minlength=1)
    mz = mz - (np.bincount(owners, mz, 1) / counts.clip(1))[owners]
    squares = np.bincount(owners, mz**2, 1)
    # Only ions that span much of the mass range can tell.
    telling = squares > (np.ptp(masses) / 8) ** 2
    return -np.bincount(owners, mz * lags, 1)[telling] / squares[telling]
