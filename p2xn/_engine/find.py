"""New peaks from the residual: of a component that was thought absent in a run, or of a new one."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from p2xn._engine.background import Background, Residual
from p2xn._engine.candidates import (
    ALIKE,
    PRICE,
    SAME_SPECTRUM,
    Candidates,
    IonPeaks,
    evidence_of,
    gather,
    reverse_matches,
)
from p2xn._engine.components import NEW, POSITIONS, TINY, WIDTHS, Components, Peaks
from p2xn._engine.isomers import put_in_order
from p2xn._engine.plane import Floats, Integers, distance, step
from p2xn._engine.signal import Signal
from p2xn._engine.summits import Summits, descent, variances_of
from p2xn._solver.host import to_host

_APART = 1.0  # σ between new components of one round: what lies closer may be a blend of two
_LEAST, _CLEAR = 3.0, 6.0  # noise σ, for an ion to count and for a candidate to start a component
_WIDENED = 0.3  # of the logarithm of a candidate's width may be due to its neighbours
_REACH = {1: 30.0, 2: 8.0}  # σ that are searched for a peak's foot, by the number of axes
_UNSMOOTHED = 1.2  # a peak's height over that of the smoothed peak, for each axis


def candidates_in(background: Background, residual: Residual) -> list[Candidates]:
    """The ions that peak together in each run's residual, at their places in the reference run."""
    signal, instrument, image = background.signal, background.instrument, residual.values
    summits = Summits.of(image, signal.n_bins, residual.variances.sqrt().mul_(_LEAST))
    tops, runs = summits.tops, summits.cells // image[0].numel()
    lengths = (
        np.ceil(_REACH[signal.n_axes] * signal.sigmas[0, : signal.n_axes]).astype(int).tolist()
    )
    descents = [descent(summits.walk(axis, length)) for axis, length in enumerate(lengths)]

    # A ripple on a broader peak does not fall clearly before it meets something taller.
    valleys = torch.stack([each[..., -1] for each in descents]).amax((0, 1)).clamp_min_(0)
    # Smoothing brings in the noise of a flank's higher side. And counts scatter more upwards than
    # downwards, which Bernstein's third allows for.
    fitted = summits._replace(images=residual.peaks)
    nearby = (fitted.neighbours().mean((0, 1)) - fitted.tops).clamp_min_(0)
    variances = residual.variances.take(summits.cells)
    variances += instrument.gain / residual.n_scans * (nearby + valleys + tops / 3)
    variances += instrument.scatter**2 * (nearby.square() + valleys.square())
    scores = (tops - valleys) / variances.sqrt()

    apexes, spreads = summits.apexes(), tops.new_ones((2, len(tops)))
    apexes[signal.n_axes - 1] += instrument.delays[summits.channels]
    sigmas = tops.new_tensor(signal.sigmas[residual.runs, : signal.n_axes])[runs].T
    for axis, sigma in enumerate(sigmas):  # by the steeper side
        spreads[axis] = variances_of(descents[axis], valleys, sigma).amin(0) / sigma**2
    heights = tops * _UNSMOOTHED**signal.n_axes
    heights *= (2 * (scores - _LEAST)).clamp_(0, 1)  # so that no ion comes suddenly
    columns = apexes, summits.channels, heights, scores, spreads.clamp_min_(1).sqrt_(), runs
    clear = (scores > _LEAST).nonzero()[:, 0]
    *fields, owners = (to_host(each[..., clear]).T for each in columns)

    found, in_pixels = [], IonPeaks._make(fields)
    for run in range(len(image)):
        ions = in_pixels.select(owners == run)
        places = signal.drift.places(residual.runs.start + run, ions.places)
        ions = ions._replace(places=places, widths=ions.widths * signal.widths)
        found.append(gather(ions, signal.widths, signal.drift.period, _LEAST))
    return found


def adopt(
    peaks: Peaks,
    is_vacant: NDArray[np.bool_],
    candidates: Sequence[Candidates],
    signal: Signal,
    typical: Floats | None,
    is_fitted: bool,
) -> Peaks:
    """Give each run's candidates to the components that are vacant there, richest run first.

    The others start new components of the `typical` shape, if that is given. With `is_fitted`, the
    candidates are only what the peaks have left.
    """
    period, (n_old, n_channels) = signal.drift.period, peaks.components.spectra.shape
    peaks, is_confirmed = peaks.copy(), peaks.components.is_compound | ~peaks.components.is_settled
    is_seen = ~is_vacant
    sums = np.empty((0, 2, n_channels))  # of the new components' heights and squared scores
    for run in np.argsort([-each.scores.sum() for each in candidates], kind="stable"):
        places, heights = candidates[run].places, candidates[run].heights(n_channels)
        squares = candidates[run].by_channel(candidates[run].ions.scores ** 2, n_channels)
        ions = np.stack([heights, squares], axis=1)
        totals = heights.sum(axis=1) + TINY
        spectra = heights / totals[:, None]
        vacant = np.append(is_vacant[:, run], np.ones(len(sums), bool))
        missed = vacant & np.append(is_confirmed, np.zeros(len(sums), bool))
        found = places, spectra
        owners, taken = _matches(peaks.components, vacant, missed, *found, signal, is_fitted)
        moves = step(peaks.components.places[owners], places[taken], period) / signal.widths
        peaks.parameters[owners, run, POSITIONS] = moves[:, : signal.n_axes]
        peaks.parameters[owners, run, 0] = totals[taken]
        is_seen[owners[owners < n_old], run] = True
        sums[owners[owners >= n_old] - n_old] += ions[taken[owners >= n_old]]
        peaks.components.spectra[n_old:] = sums[:, 0] / (sums[:, :1].sum(axis=2) + TINY)
        if typical is None:
            continue

        widths = candidates[run].widths
        is_near = distance(places[:, None], places, widths, period) < _APART
        is_new = ~np.tril(is_near, -1).any(axis=1) & (candidates[run].scores >= _CLEAR)
        is_new[taken] = False
        usual, errors = np.tile(typical, (is_new.sum(), 1)), np.ones_like(spectra[is_new])
        broader = np.log(widths[is_new] / signal.widths)[:, : signal.n_axes]
        usual[:, WIDTHS] += (broader - _WIDENED).clip(0)
        new = Components(places[is_new], usual, spectra[is_new], errors, np.full(len(usual), NEW))
        added = Peaks.absent(new, len(candidates))
        added.parameters[:, run, 0] = totals[is_new]
        peaks, sums = peaks.joined(added), np.concatenate([sums, ions[is_new]])
    put_in_order(peaks, np.pad(is_seen, ((0, len(sums)), (0, 0))), signal)
    is_promising = evidence_of(np.sqrt(sums[:, 1])) > PRICE / 2
    return peaks.select(np.append(np.ones(n_old, bool), is_promising))


def _matches(
    components: Components,
    is_vacant: np.ndarray,
    is_missed: np.ndarray,
    places: Floats,
    spectra: Floats,
    signal: Signal,
    is_fitted: bool,
) -> tuple[Integers, Integers]:
    """Pair components with candidates. Missed ones are sought further."""
    roots, scales = np.sqrt(components.spectra), (signal.widths, signal.drift.period)
    likeness = roots @ np.sqrt(spectra).T
    gaps = components.gaps(places, signal.drift.tolerance, *scales)
    is_possible = is_vacant[:, None] & (gaps < 1) & (likeness > ALIKE)
    worth = is_possible * (likeness - ALIKE / 2 * gaps**2)
    # A compound that is known may have strayed further, if nothing else claims the candidate.
    strays = components.gaps(places, signal.drift.reach, *scales)
    likeness = reverse_matches(components.spectra, spectra) if is_fitted else likeness
    as_stray = is_missed[:, None] * (strays < 1) * (likeness > SAME_SPECTRUM) * (2 - strays)
    worth = np.maximum(worth, ALIKE / 4 * as_stray)
    owners, taken = linear_sum_assignment(worth, maximize=True)
    is_match = worth[owners, taken] > 0
    owners, taken = owners[is_match], taken[is_match]
    # Unlike compounds may share a candidate, which is then their blend.
    as_stray[:, taken] *= roots @ roots[owners].T < ALIKE
    if_shared = ALIKE / 4 * as_stray[owners][:, taken].max(axis=1, initial=0)
    stays = is_possible[owners, taken] | (worth[owners, taken] >= if_shared)
    owners, taken = owners[stays], taken[stays]
    as_stray[owners] = 0
    sharers = np.flatnonzero(as_stray.any(axis=1))
    shared = [as_stray[sharer].argmax() for sharer in sharers]
    return np.append(owners, sharers), np.append(taken, shared).astype(np.intp)
