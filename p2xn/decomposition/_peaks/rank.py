"""How many compounds the data holds, and in which spectral directions."""

from dataclasses import dataclass
from math import prod

import torch
from torch import Tensor

from p2xn.decomposition._arguments.request import Request, weighted
from p2xn.decomposition._diagnostics import RankEvidence
from p2xn.decomposition._peaks.artefacts import STRONGEST_ARTEFACT, dropout_energy, echo_share
from p2xn.decomposition._peaks.peaks import DETECTABLE, matched_snr
from p2xn.decomposition._peaks.refine import Refiner
from p2xn.decomposition._signal.reduce import Reduced, reduce
from p2xn.decomposition._signal.subspace import Subspace, find_subspace
from p2xn.decomposition._signal.survey import Survey
from p2xn.kernels import normalise, threads_for

# Directions kept beyond the rank: room for the spectra to move, and for what the model lacks.
_SPARE = 4
# Noise is as strong in the wiggles as in the means; even a peak one scan wide is much weaker there.
_SMOOTHNESS = 1.5
# The noise's top eigenvalues scatter by about the gaps between them, which are wide when a few
# channels or spikes dominate. A compound must clear the edge by a margin and by such gaps.
_MARGIN = 1.15
_GAPS = 3.0
_EDGE, _BELOW_EDGE, _BULK = 2, 8, 24
# This far above the bulk, the costly look at the wiggles' eigenvalues would change nothing.
_OBVIOUS = 100.0
# Amplitudes below about a three-thousandth of the largest are rounding or detector artefacts.
_DYNAMIC_RANGE = 1e-7
# So are those of this size in every value, beside a largest value of 1.
_ROUNDING = 3e-7
# With a given rank, a direction this much stronger than the last spare one is signal in any case.
_CLEAR_GAP = 3.0
# Candidates looked at, and shown, beyond the rank.
_N_FURTHER = 10
# A direction is another compound's echo if that one predicts this share of it. Near the threshold
# much of it is noise, which nothing predicts.
_ECHO, _MARGINAL_ECHO, _MARGINAL = 0.6, 0.4, 5.0
# A peak rises this many times further above its baseline than anything dips below.
_LOPSIDED = 2.0
# From this signal-to-noise ratio it is a peak anyway, and the dip is some other compound's trace.
_UNMISTAKABLE = 15.0
# Spectra this alike are one compound if their peaks overlap; and the same in any case.
_ALIKE, _SAME, _OVERLAP = 0.985, 0.998, 0.3


@dataclass(frozen=True)
class Count:
    """The data `reduced` to its directions, of which the first `n_compounds` hold compounds.

    Known spectra are among those. `n_found` also counts the compounds beyond a given rank,
    and `signal` (·, J), on the host, holds all of their directions.
    """

    reduced: Reduced
    n_compounds: int
    n_found: int
    signal: Tensor
    evidence: RankEvidence


def count_compounds(seen: Survey, request: Request) -> Count:
    """Find the directions that stand above the noise and are no artefacts, up to any given rank."""
    rank, settings, n_fixed = request.rank, request.settings, len(request.fixed)
    limit = max(0, (settings.max_rank if rank is None else rank) - n_fixed)
    with threads_for(seen.smooth.numel()):
        subspace = find_subspace(seen, weighted(request.fixed, seen.data.weights.cpu().double()))
        passed, threshold = _above_noise(subspace, limit + _N_FURTHER, seen.n_groups)
    n_known, strengths = len(subspace.known), subspace.strengths
    strongest = float(strengths[:1].sum()) + subspace.known_strength

    # Artefacts matter only where they compete with compounds for a place.
    is_screened = rank is None or (settings.refine and int(passed.sum()) > limit)
    if is_screened and (strengths[passed] < STRONGEST_ARTEFACT * strongest).any():
        threshold = max(threshold, min(dropout_energy(seen.data), STRONGEST_ARTEFACT * strongest))
        passed &= strengths > threshold
    rounding = _ROUNDING**2 * prod(seen.data.shape)
    n_passed = int((passed & (strengths > rounding)).sum())
    if rank is not None and limit:  # a given rank is believed, unless it reaches into plain noise
        passed[:limit] |= strengths[:limit] > _CLEAR_GAP * strengths[: limit + _SPARE][-1]
        passed[:limit] |= len(strengths) < limit + 2 or not settings.refine
    passed &= strengths > rounding

    # Compress to the candidates, which come first, and a few spare directions.
    order = (~passed).argsort(stable=True)
    n_candidates = n_known + min(int(passed.sum()), limit + (_SPARE if rank else _N_FURTHER))
    size = max(n_candidates, rank or 0) + _SPARE if settings.compression else seen.data.n_channels
    basis = torch.cat([subspace.known, subspace.others[order[: max(0, size - n_known)]]])
    reduced = reduce(seen, basis.to(seen.data.weights), n_candidates, shrink=settings.refine)

    artefacts: list[int] = []
    if is_screened:
        sizes = strengths[order[: n_candidates - n_known]].tolist()
        artefacts = _echoes(reduced, sizes, n_known, n_known + limit, strongest, threshold)
    n_free = min(n_candidates - n_known - len(artefacts), limit)
    if settings.compression:  # the fit must not be tempted by the echoes' directions
        kept = [each for each in range(len(basis)) if each not in artefacts] + artefacts
        reduced = reduced.along(kept[: max(n_known + n_free, rank or 0) + _SPARE])
    signal = torch.cat([subspace.known, subspace.others[order[: max(n_free, n_passed)]]])
    shown = strengths[: n_candidates + _N_FURTHER].numpy().copy()
    evidence = RankEvidence(shown, threshold, n_fixed + n_free)
    return Count(reduced, n_fixed + n_free, n_fixed + n_passed - len(artefacts), signal, evidence)


def separate_compounds(refiner: Refiner) -> list[int]:
    """The refined components that are compounds of their own."""
    peaks, spectra, n_fixed = refiner.peaks, refiner.spectra, refiner.n_fixed
    smooth = peaks.blur(peaks.raw).flatten(1)
    # A ripple of the baseline, or noise that the instrument smoothed, dips as far as it rises.
    is_lopsided = smooth.amax(1) > -_LOPSIDED * smooth.amin(1)
    strengths = matched_snr(peaks.raw, refiner.variances, peaks.blur).amax(1)
    is_peak = (strengths > torch.where(is_lopsided, DETECTABLE, _UNMISTAKABLE)).tolist()
    maps, sizes = normalise(smooth.clamp_min(0), -1)
    cosines = (spectra @ spectra.T).cpu()
    are_twins = (cosines > _SAME) | (cosines > _ALIKE) & ((maps @ maps.T).cpu() > _OVERLAP)
    kept = list(range(n_fixed))
    for index in sizes.argsort(descending=True).tolist():
        if index >= n_fixed and not are_twins[index, kept].any():
            has_twin = int(are_twins[index].sum()) > 1
            kept += [index] if is_peak[index] or has_twin else []
    return sorted(kept)


def _echoes(
    reduced: Reduced,
    strengths: list[float],
    n_known: int,
    most: int,
    strongest: float,
    threshold: float,
) -> list[int]:
    """The candidates, which follow the known directions, that stronger ones account for."""
    scores, basis = reduced.rows.scores.cpu().double(), reduced.rows.basis.cpu().double()
    accepted = list(range(n_known))
    echoes: list[int] = []
    for index, strength in enumerate(strengths, start=n_known):
        is_doubtful = 0 < len(accepted) <= most and strength < STRONGEST_ARTEFACT * strongest
        needed = _ECHO if strength > _MARGINAL * threshold else _MARGINAL_ECHO
        is_echo = is_doubtful and echo_share(scores, basis, accepted, index) > needed
        (echoes if is_echo else accepted).append(index)
    return echoes


def _above_noise(subspace: Subspace, most: int, n_groups: int) -> tuple[Tensor, float]:
    """Which directions hold more than their wiggles do, and more than noise would put in any."""
    strengths, first = subspace.strengths, subspace.others[:most]
    passed = torch.zeros_like(strengths, dtype=torch.bool)
    passed[:most] = strengths[:most] > _SMOOTHNESS * (first @ subspace.rough * first).sum(1)
    threshold = _DYNAMIC_RANGE * float(strengths[:1].sum() + subspace.known_strength)
    has_bulk = most <= _BULK and min(len(strengths), n_groups // 2) > 2 * _BULK
    if has_bulk:  # whatever the noise's colour, its eigenvalues rise smoothly to their edge
        middle, lower = strengths[[_BULK, 2 * _BULK]].tolist()
        threshold = max(threshold, middle + _GAPS * (middle - lower))
    is_marginal = (strengths > threshold) & (strengths < _OBVIOUS * threshold)
    if not passed.all() and (not has_bulk or (passed & is_marginal).any()):
        # Narrow peaks leak into the wiggles, so the noise is judged without the candidates.
        rest = subspace.others[~passed]
        wiggles = rest @ subspace.rough @ rest.T
        edge = _edge(wiggles, len(passed), n_groups) * _redness(wiggles, strengths[~passed], rest)
        threshold = max(threshold, edge)
    return passed & (strengths > threshold), threshold


def _edge(wiggles: Tensor, n_directions: int, n_groups: int) -> float:
    """The most that noise puts in a direction. The very largest are lone spikes, not smooth."""
    values = torch.linalg.eigvalsh(wiggles).flip(0).clamp_min(0)
    top, lower = values[: _EDGE + 1][-1], values[: _BELOW_EDGE + 1][-1]
    # The Marchenko-Pastur law says how much higher the edge is with all of the directions.
    growth = (n_groups**0.5 + n_directions**0.5) / (n_groups**0.5 + len(values) ** 0.5)
    return float(top * _MARGIN + _GAPS * (top - lower)) * growth**2


def _redness(wiggles: Tensor, strengths: Tensor, directions: Tensor) -> float:
    """An instrument that smooths its scans leaves more noise in the means, in every channel."""
    in_means = strengths @ directions.square()
    in_wiggles = (wiggles @ directions * directions).sum(0)
    ratios = (in_means / in_wiggles)[in_wiggles > 1e-3 * in_wiggles.mean()]
    return max(1.0, float(ratios.median())) if len(ratios) else 1.0
