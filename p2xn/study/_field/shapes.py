"""The shape that a peak is expected to have: height · exp(−q), with q summed over the axes.

Along one axis, x is the distance from the apex in units of that side's width. Before the apex
q = x²/2. After it, with a tail parameter b from 0 to 2 and α = 2 − b,

    q = b/α · ((1 + x²/b)^(α/2) − 1)

which runs from a Gaussian (b = 0) over an exponential tail (b = 1) to a power law (Barron, CVPR
2019). The apex along rt2 may move from one modulation to the next, by the slant.

A row of parameters is the height; for each axis the position, the logarithms of the width and of
the asymmetry, and the logit of the tail; and the slant. Lengths are in the field's typical σ.
"""

import numpy as np
import torch
from torch import Tensor

from p2xn.study._survey.plane import Floats

SLANT = 9
POSITIONS, WIDTHS = slice(1, 9, 4), slice(2, 9, 4)

# fmt: off
_AXIS = [
    # usual  between  within  step  lowest  highest
    [0.0,    3.0,     0.0,    1.0,  -60.0,  60.0],  # position: within is the study's own
    [0.0,    0.3,     0.06,   0.4,  -0.7,   3.0],   # width
    [0.1,    0.15,    0.05,   0.3,  -1.0,   1.5],   # asymmetry
    [-0.7,   1.0,     0.3,    1.0,  -4.0,   2.5],   # tail
]
_HEIGHT = [0.0, torch.inf, torch.inf, torch.inf, 0.0, torch.inf]
_SLANT = [0.0, 0.3, 0.08, 0.5, -6.0, 6.0]
# fmt: on


def priors(n_axes: int) -> Tensor:
    """(6, parameters): the usual value; its σ between compounds, and between the runs of one
    compound; the longest step; and the bounds."""
    return torch.tensor([_HEIGHT, *_AXIS * n_axes, *[_SLANT] * (n_axes - 1)]).T


def usual_places(places: Floats, rows: Floats, widths: Floats) -> Floats:
    """Anchors (R, 2) in seconds, moved by the positions in `rows` (R, parameters)."""
    offsets = rows[:, POSITIONS]
    return places + np.pad(offsets, ((0, 0), (0, 2 - offsets.shape[1]))) * widths


def exponents(rows: Tensor, where: Tensor) -> tuple[Tensor, Tensor]:
    """q at the places `where` (axes, n), each with its own row (parameters, n), and −∂q/∂row."""
    along = where[0] - rows[1]
    q, slopes = _side(along, *rows[2:5])
    if len(where) == 1:
        return q, torch.stack([torch.zeros_like(q), *slopes])
    more, others = _side(where[1] - rows[5] - rows[SLANT] * along, *rows[6:9])
    slopes[0] = slopes[0] - rows[SLANT] * others[0]
    return q + more, torch.stack([torch.zeros_like(q), *slopes, *others, along * others[0]])


def reach(axis: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """How far before and after its apex an `axis` (width, asymmetry, tail) reaches `q`."""
    width, asymmetry, tail = axis
    b = 2 * tail.sigmoid()
    after = (b * ((1 + (2 - b) * q / b) ** (2 / (2 - b)) - 1)).sqrt()
    return (2 * q).sqrt() * (width - asymmetry).exp(), after * (width + asymmetry).exp()


def _side(
    distance: Tensor, width: Tensor, asymmetry: Tensor, tail: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """One axis's q, and −∂q with respect to its four parameters."""
    is_after, sign = distance > 0, distance.sign()
    inverse = (-width - sign * asymmetry).exp()
    x, b = distance * inverse, 2 * tail.sigmoid()
    square, alpha = x.square(), 2 - b
    ratio = square / b
    log = ratio.log1p()
    power = (alpha / 2 * log).exp()
    q = torch.where(is_after, b / alpha * (power - 1), square / 2)
    steepness = torch.where(is_after, power / (1 + ratio), 1.0)
    by_tail = q - b / 2 * (b / 2 * power * log + alpha / 2 * steepness * ratio)
    by_width = square * steepness
    return q, [x * steepness * inverse, by_width, sign * by_width, -by_tail * is_after]
