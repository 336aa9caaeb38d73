"""Taking the noise out of spectra, so that their sums, and with them the areas, stay right.

Clipping at zero would leave the positive half of the noise, and a threshold would take the weak
ions too. Arrays are (R, J).
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn._engine.candidates import MINOR_ION
from p2xn._engine.components import TINY

_BISECTIONS = 16
_LEAST_CUT, _CLEAR = 0.5, 4.0  # errors, for the garrotte
_DOUBTED = 4.0  # times the mean negative score
_LIKEST, _ABSENT = 16, 0.2  # spectra give a shared ion's prior, and an empty one has this weight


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
    roots = spectra.sqrt()
    likeness = (roots @ roots.T).square_().fill_diagonal_(0)
    likeness, likest = pad(likeness, (0, 1)).sort(descending=True, stable=True)
    count = min(_LIKEST, len(spectra))
    priors = likeness[:, :count] - likeness[:, count, None]  # so that none comes suddenly
    priors = pad(priors, (0, 1), value=_ABSENT)
    values = pad(spectra[likest[:, :count]], (0, 0, 0, 1))
    misfits = ((plain[:, None] - values) / errors[:, None]).square_()
    odds = (priors / priors.sum(1, keepdim=True)).log()[..., None] - misfits / 2

    own, base_peaks = plain.clamp_min(0), spectra.amax(1, keepdim=True) + TINY
    own_odds = -own / base_peaks - (errors / (MINOR_ION * base_peaks)).log1p()
    shares = torch.cat([odds, own_odds[:, None]], 1).softmax(1)
    return (shares * torch.cat([values, own[:, None]], 1)).sum(1)


def _garrotte(scores: Tensor, cut: Tensor) -> Tensor:
    return (scores - cut.square() / scores.clamp_min(TINY)).clamp_min(0)
