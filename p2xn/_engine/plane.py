"""Geometry on the folded plane.

A place is (rt1, rt2) in seconds. The plane is really a cylinder: (rt1, rt2) and
(rt1 + period, rt2 − period) are the same moment, and everything here treats them so. In a
one-dimensional run, rt2 is 0.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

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


class Neighbours:
    """Finds the places near a place, with distances in units of `widths`."""

    def __init__(self, places: Floats, widths: Floats, period: float) -> None:
        # A place near the fold is entered on both sides of it.
        self._places, self._widths, self._period = unwrap(places, period), widths, period
        copies = [self._places + turns * np.array([period, -period]) for turns in (0, 1, -1)]
        self._tree = KDTree(np.vstack(copies) / widths)

    def within(self, place: Floats, radius: float) -> Integers:
        """The numbers of the places within `radius`, ascending."""
        hits = self._tree.query_ball_point(unwrap(place, self._period) / self._widths, radius)
        return np.unique(np.array(hits, np.intp) % max(len(self._places), 1))

    def pairs(self, radius: float) -> Integers:
        """Every two places within `radius` of each other, (pairs, 2), the lower number first."""
        pairs = self._tree.query_pairs(radius, output_type="ndarray") % max(len(self._places), 1)
        return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
