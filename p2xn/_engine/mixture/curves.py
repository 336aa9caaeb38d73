"""The curve of a peak along one mode: a Gaussian, plus shares of the ways in which peaks depart.

    curve(u) = gaussian(u) + Σ_m shares[m] · departure_m(u)

u is the distance from the apex in σ. All are tabulated over u / (|u| + 3), which reaches any tail.
"""

from functools import cache

import numpy as np
from scipy.special import log_ndtr

from p2xn.kernels import NEAR

N_DEPARTURES = 6
_N_POINTS = 501


@cache
def curve_table() -> np.ndarray:
    """The Gaussian and its departures, (1 + N_DEPARTURES, points)."""
    squeezed = np.linspace(-1, 1, _N_POINTS)
    u = NEAR * squeezed / (1 - np.abs(squeezed)).clip(1e-3)
    gaussian = np.exp(-(u**2) / 2)
    flat_top = np.exp(-(u**4) / (8 * np.log(2)))
    others = [_tailing(u, 1.0), _tailing(u, 4.0), _tailing(-u, 1.5), flat_top]
    far = [0.1 * (1 - gaussian) * (side * u > 0) * np.exp(-np.abs(u) / 2) for side in (1, -1)]
    table = np.array([gaussian, *(each - gaussian for each in others), *far])
    return table * (np.abs(table) > 1e-30)  # products of smaller ones would be subnormal, and slow


def _tailing(u: np.ndarray, tau: float) -> np.ndarray:
    """An exponentially modified Gaussian with the Gaussian's apex, height and half width."""
    x = np.linspace(-40, 400, 88_001)
    curve = np.exp(log_ndtr(x - 1 / tau) - x / tau)
    curve /= curve.max()
    half_width = np.ptp(x[curve > 0.5]) / np.sqrt(8 * np.log(2))
    return np.interp(x[curve.argmax()] + u * half_width, x, curve)
