"""Geometry on the folded plane.

A place is (rt1, rt2) in seconds. The plane is really a cylinder: (rt1, rt2) and
(rt1 + period, rt2 − period) are the same moment, and everything here treats them so. In a
one-dimensional run, rt2 is 0.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]


def step(start: Floats, end: Floats, period: float) -> Floats:
    """The shortest move from `start` to `end`, across the fold if need be. Arrays broadcast."""
    move = np.subtract(end, start, dtype=float)
    folds = np.rint(move[..., 1] / period) * period
    move[..., 0] += folds
    move[..., 1] -= folds
    return move


def distance(start: Floats, end: Floats, widths: Floats, period: float) -> Floats:
    """The length of the shortest move, in units of `widths`."""
    squares = np.square(step(start, end, period) / widths)
    return np.sqrt(squares[..., 0] + squares[..., 1])


def unwrap(places: Floats, period: float) -> Floats:
    """The same places, with rt2 from 0 to the period."""
    turns = np.floor(places[..., 1:] / period)
    return places + turns * [period, -period]
