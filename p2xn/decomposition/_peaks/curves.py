"""The curve of a peak along one mode: a Gaussian, plus shares of the ways in which peaks depart.

    curve(u) = gaussian(u) + Σ_m shares[m] · departure_m(u)

u is the distance from the apex in σ. All are tabulated over u / (|u| + 3), which reaches any tail.
"""

from functools import cache

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

N_DEPARTURES = 6
_NEAR, _N_POINTS = 3.0, 501


class Curves:
    """Evaluates curves and their derivatives on the device of `like`."""

    def __init__(self, like: Tensor) -> None:
        self._table = torch.from_numpy(_table()).to(like)

    def __call__(self, u: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At `u` (R, L, n), for `shares` (R, L, M): the values, slopes and table's index."""
        own = (self._table[0] + shares @ self._table[1:]).clamp_min_(0)
        spans = u.abs().add_(_NEAR)
        place = (u / spans).add_(1).mul_((_N_POINTS - 1) / 2)
        index = place.nan_to_num_(0).clamp_(0, _N_POINTS - 2).long()
        left = own.gather(2, index)
        rise = own[..., 1:].gather(2, index).sub_(left)
        values = torch.addcmul(left, rise, place.frac_())
        return values, rise.mul_(_NEAR * (_N_POINTS - 1) / 2).div_(spans.square_()), index

    def departures(self, index: Tensor) -> Tensor:
        """The derivatives (M, R, L, n) by the shares."""
        return self._table[1:].index_select(1, index.flatten()).view(-1, *index.shape)


@cache
def _table() -> np.ndarray:
    squeezed = np.linspace(-1, 1, _N_POINTS)
    u = _NEAR * squeezed / (1 - np.abs(squeezed)).clip(1e-3)
    gaussian = np.exp(-(u**2) / 2)
    flat_top = np.exp(-(u**4) / (8 * np.log(2)))
    others = [_tailing(u, 1.0), _tailing(u, 4.0), _tailing(-u, 1.5), flat_top]
    far = [0.1 * (1 - gaussian) * (side * u > 0) * np.exp(-np.abs(u) / 2) for side in (1, -1)]
    return np.array([gaussian, *(each - gaussian for each in others), *far])


def _tailing(u: np.ndarray, tau: float) -> np.ndarray:
    """An exponentially modified Gaussian with the Gaussian's apex, height and half width."""
    x = np.linspace(-40, 400, 88_001)
    curve = np.exp(log_ndtr(x - 1 / tau) - x / tau)
    curve /= curve.max()
    half_width = np.ptp(x[curve > 0.5]) / np.sqrt(8 * np.log(2))
    return np.interp(x[curve.argmax()] + u * half_width, x, curve)
