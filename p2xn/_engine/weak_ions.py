"""Taking the noise out of spectra, so that their sums, and with them the areas, stay right.

Clipping at zero would leave the positive half of the noise, and a threshold would take the weak
ions too. Arrays are (R, J).
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn._engine.candidates import MINOR_ION
from p2xn._engine.components import TINY

_BISECTIONS = 16
_LEAST_CUT, _CLEAR = 0.5, 4.0  # errors, for the garrotte
_DOUBTED = 4.0  # times the mean negative score
_LIKEST, _ABSENT = 16, 0.2  # spectra give a shared ion's prior, and an empty one has this weight
_HOPELESS = 50.0  # the log odds against a value, beyond which their exponential is slow


def denoised(
    plain: Tensor, errors: Tensor, is_alone: Tensor, spectra: Tensor, has_threshold: bool
) -> Tensor:
    """Non-negative spectra, from `plain` estimates of either sign and the `spectra` so far.

    An ion `is_alone` by a share, which falls as a neighbour or the background has more of it.
    """
    own = _with_their_sum(plain / errors, is_alone, has_threshold) * errors
    return _likeliest_ions(plain, errors, spectra).lerp(own, is_alone)


def _with_their_sum(scores: Tensor, weights: Tensor, has_threshold: bool) -> Tensor:
    """Each score z is shrunk to z − c²/z or to zero (Breiman's garrotte).

    A spectrum's c is such that as much positive noise goes as there is negative.
    """
    # A baseline that is a little off gives all empty channels small, false scores. The negative
    # ones show how large those are, but not behind a threshold.
    least = _DOUBTED * (-scores).clamp(0, _LEAST_CUT).mean(1, keepdim=True)
    least = least.clamp(_LEAST_CUT * has_threshold, _LEAST_CUT)
    signed = _garrotte(scores, least) - _garrotte(-scores.clamp_min(-_CLEAR), least)
    wanted, cut = (signed * weights).sum(1, keepdim=True), least + 1
    for number in range(1, _BISECTIONS):
        total = (_garrotte(scores, cut) * weights).sum(1, keepdim=True)
        cut += (total - wanted).sign() / 2**number
    return _garrotte(scores, cut)


def _likeliest_ions(plain: Tensor, errors: Tensor, spectra: Tensor) -> Tensor:
    """The posterior means of ions, from their `plain` estimates (empirical Bayes).

    A large neighbour can hide an ion altogether. Beforehand, that ion is most likely what it is in
    like spectra, or else absent. The larger any other value is, the less likely it is.
    """
    own, base_peaks = plain.clamp_min(0), spectra.amax(1, keepdim=True) + TINY
    totals = (own / base_peaks).clamp_max_(_HOPELESS / 2).neg_().exp_()
    totals /= 1 + errors / (MINOR_ION * base_peaks)
    sums = totals * own
    for prior, values in _like_spectra(spectra):
        misfits = ((plain - values) / errors).square_().div_(2)
        odds = misfits.clamp_max_(_HOPELESS).neg_().exp_().mul_(prior)
        totals += odds
        sums.addcmul_(odds, values)
    return sums / (totals + TINY)


def _like_spectra(spectra: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The likest other spectra and an empty one, each with its probability (R, 1)."""
    roots, count = spectra.sqrt(), min(_LIKEST, len(spectra))
    likeness = (roots @ roots.T).square_().fill_diagonal_(0)
    likeness, likest = pad(likeness, (0, 1)).sort(descending=True, stable=True)
    weights = likeness[:, :count] - likeness[:, count, None]  # so that none comes suddenly
    totals = weights.sum(1, keepdim=True) + _ABSENT
    yield _ABSENT / totals, torch.zeros_like(spectra)
    for rank in range(count):
        yield weights[:, rank, None] / totals, spectra[likest[:, rank]]


def _garrotte(scores: Tensor, cut: Tensor) -> Tensor:
    return (scores - cut.square() / scores.clamp_min(TINY)).clamp_min(0)
