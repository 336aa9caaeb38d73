"""The shape that a peak is expected to have: height · exp(−q), with q summed over the axes.

Along one axis, x is the distance from the apex in units of that side's width. Before the apex
q = x²/2. After it, with a tail parameter b from 0 to 2 and α = 2 − b,

    q = b/α · ((1 + x²/b)^(α/2) − 1)

which runs from a Gaussian (b = 0) over an exponential tail (b = 1) to a power law (Barron, CVPR
2019). The apex along rt2 may move from one modulation to the next, by the slant.

A peak's parameters are the height; for each axis the position, the logarithms of the width and of
the asymmetry, and the logit of the tail; and the slant. Lengths are in typical σ.
"""

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.plane import Floats

AXES, SLANT = (slice(2, 5), slice(6, 9)), 9  # each axis's width, asymmetry and tail
FOOT = 6.0  # the q at which a peak's asymmetry is taken

# fmt: off
_AXIS = [
    # usual  between  within  step  lowest  highest
    [0.0,    3.0,     0.0,    1.0,  -60.0,  60.0],  # position: within is the study's own
    [0.0,    0.3,     0.06,   0.4,  -0.7,   3.0],   # width
    [0.1,    0.15,    0.05,   0.3,  -1.0,   1.5],   # asymmetry
    [-0.7,   1.0,     0.3,    1.0,  -4.0,   2.5],   # tail
]
_HEIGHT = [0.0, np.inf, np.inf, np.inf, 0.0, np.inf]
_SLANT = [0.0, 0.3, 0.08, 0.5, -6.0, 6.0]
# fmt: on


def priors(n_axes: int) -> Floats:
    """(6, parameters): the usual value; its σ between compounds, and between the runs of one
    compound; the longest step; and the bounds."""
    return np.array([_HEIGHT, *_AXIS * n_axes, *[_SLANT] * (n_axes - 1)]).T


def exponents(parameters: Tensor, where: Tensor, with_slopes: bool) -> tuple[Tensor, list[Tensor]]:
    """q at the places `where` (axes, n), each with its own `parameters` (…, n).

    Also −∂q with respect to each parameter after the height, if that is wanted.
    """
    along = where[0] - parameters[1]
    q, slopes = _side(along, parameters[AXES[0]], with_slopes)
    if len(where) == 1:
        return q, slopes
    across = where[1] - parameters[5] - parameters[SLANT] * along
    more, others = _side(across, parameters[AXES[1]], with_slopes)
    if with_slopes:
        slopes[0] = slopes[0] - parameters[SLANT] * others[0]
        slopes += [*others, along * others[0]]
    return q + more, slopes


def reach(axis: Tensor, q: Tensor | float) -> tuple[Tensor, Tensor]:
    """How far before and after its apex an `axis` (width, asymmetry, tail) reaches `q`."""
    width, asymmetry, tail = axis
    b = 2 * tail.sigmoid()
    after = (b * ((1 + (2 - b) * q / b) ** (2 / (2 - b)) - 1)).sqrt()
    return (2 * q) ** 0.5 * (width - asymmetry).exp(), after * (width + asymmetry).exp()


def _side(distance: Tensor, axis: Tensor, with_slopes: bool) -> tuple[Tensor, list[Tensor]]:
    """One axis's q, and −∂q with respect to its position, width, asymmetry and tail."""
    width, asymmetry, tail = axis
    is_after, sign = distance > 0, distance.sign()
    inverse = (-width - sign * asymmetry).exp()
    x, b = distance * inverse, 2 * tail.sigmoid()
    square, alpha = x.square(), 2 - b
    ratio = square / b
    log = ratio.log1p()
    power = (alpha / 2 * log).exp()
    q = torch.where(is_after, b / alpha * (power - 1), square / 2)
    if not with_slopes:
        return q, []
    steepness = torch.where(is_after, power / (1 + ratio), 1.0)
    by_tail = q - b / 2 * (b / 2 * power * log + alpha / 2 * steepness * ratio)
    by_width = square * steepness
    return q, [x * steepness * inverse, by_width, sign * by_width, -by_tail * is_after]
