"""Sharing out the overlap of peaks that have one spectrum, by their shapes.

A cut at the valley gives a large peak's tail to its neighbour, and misses a peak that is only a
shoulder. Here each peak is an exponential-Gaussian hybrid along both axes, on a slant. The shapes
only divide the measured signal, so their misfit costs little.
"""

import numpy as np

from p2xn.chemistry._apex import Floats

# A peak's parameters are its height, then in its σ: the apex (2), log widths (2), tails (2), slant.
_START = np.array([0, 0, 0, 0, 0, 0.3, 0.3, 0])
_PLAUSIBLE = np.array([np.inf, 0.5, 0.5, 0.15, 0.15, 0.4, 0.4, 0.4])  # departures from the start
_MISFIT = 0.02  # of the tallest peak: how well such shapes describe real peaks
_LARGEST_STEP = 0.5
_N_STEPS = 12


def fit_shapes(image: Floats, apexes: Floats, widths: Floats) -> Floats:
    """One map (K, I) as peaks (P, K, I) that lie near `apexes` (P, 2), with about these σ."""
    grid = (np.indices(image.shape).reshape(2, 1, -1) - apexes.T[..., None]) / widths[:, None, None]
    target, start = image.ravel() / image.max(), np.tile(_START, (len(apexes), 1))
    start[:, 0] = image[tuple(apexes.round().astype(int).T)] / image.max()
    prior = np.tile(np.square(_MISFIT / _PLAUSIBLE), len(apexes)) * widths.prod()

    values = start
    for _ in range(_N_STEPS):
        peaks, slopes = _evaluate(values, grid)
        normal = slopes @ slopes.T
        normal += np.diag(prior + 0.01 * normal.diagonal() + np.finfo(np.float32).eps)
        pull = slopes @ (target - peaks.sum(axis=0)) - prior * (values - start).ravel()
        step = np.linalg.solve(normal, pull).reshape(values.shape)
        values = values + step / max(np.abs(step).max() / _LARGEST_STEP, 1)
        values[:, 0] = values[:, 0].clip(0)
    return image.max() * _evaluate(values, grid)[0].reshape(-1, *image.shape)


def _evaluate(values: Floats, grid: Floats) -> tuple[Floats, Floats]:
    """The peaks (P, positions) and their derivatives (8 P, positions)."""
    height, centre1, centre2, width1, width2, tail1, tail2, slant = values.T[..., None]
    along = grid[0] - centre1
    first = _hybrid(along, width1, tail1)
    second = _hybrid(grid[1] - centre2 + slant * along, width2, tail2)
    shapes = np.exp(first[0] + second[0])
    by_centres = [-first[1] - slant * second[1], -second[1]]
    by_shape = [first[2], second[2], first[3], second[3], along * second[1]]
    slopes = np.stack([shapes, *(height * shapes * np.array(by_centres + by_shape))], axis=1)
    return height * shapes, slopes.reshape(values.size, -1)


def _hybrid(x: Floats, log_width: Floats, tail: Floats) -> list[Floats]:
    """The logarithm of the shape, and its derivatives by x, the log width and the tail."""
    body = 2 * np.exp(2 * log_width)
    ratio = x / np.maximum(body + tail * x, 0.05 * body)
    return [-x * ratio, ratio * (tail * ratio - 2), 2 * body * ratio**2, x * ratio**2]
