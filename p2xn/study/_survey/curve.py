"""A smooth shift over the plane, fitted to landmarks of which some are wrong."""

from itertools import product

import numpy as np

from p2xn._engine.plane import Floats

_KNOTS = 10
# Penalties that are tried, against one landmark's weight: on bends along rt1, and on the wave.
_STIFFNESS = (0.03, 0.3, 3.0, 30.0, 1e3)
_FLATNESS = (0.1, 10.0, 1e3)
# Keeps a few close landmarks from tilting the whole run.
_TILT = 0.02
# The least stiffness in each round. A supple curve would bend to a group of wrong landmarks, so a
# stiff one first finds the majority, by least absolute errors.
_RELEASE = (30.0,) * 6 + (3.0, 0.3, 0.0, 0.0)
_MEDIAN_ROUNDS = 4
_OUTLIER = 4.7  # robust σ at which a landmark's weight all but vanishes (Tukey's constant)
_CLOSE = 0.5  # peak σ, within which no landmark is an outlier


def curve_basis(places: Floats, span: Floats, period: float) -> Floats:
    """A broken line along rt1, and one wave round the fold whose size may change along the run."""
    progress = ((places[:, :1] - span[0]) / (span[1] - span[0] + period)).clip(0, 1)
    hats = np.maximum(1 - np.abs(progress * (_KNOTS - 1) - np.arange(_KNOTS)), 0)
    angle = 2 * np.pi * places[:, 1:] / period
    wave = np.hstack([np.cos(angle), np.sin(angle)])
    return np.hstack([hats, wave, wave * (progress - 0.5)])


def fit_curve(basis: Floats, moves: Floats, trust: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Coefficients (basis functions, 2), and by how much each landmark is missed if left out."""
    hats = np.eye(basis.shape[1])[:_KNOTS]
    bends, slopes = np.diff(hats, 2, axis=0), np.diff(hats, 1, axis=0)
    wave = np.eye(basis.shape[1]) - hats.T @ hats
    choices = np.array(list(product(_STIFFNESS, _FLATNESS)))
    penalties = np.array(
        [
            stiffness * bends.T @ bends + flatness * wave + _TILT * slopes.T @ slopes
            for stiffness, flatness in choices
        ]
    )
    coefficients, missed = np.zeros((basis.shape[1], 2)), np.zeros_like(moves)
    weights = trust = trust / trust.mean()
    for number, least in enumerate(_RELEASE):
        weighted = basis * weights[:, None]
        normal = basis.T @ weighted + penalties[choices[:, 0] >= least]
        solvers = np.linalg.inv(normal) @ weighted.T
        leverage = np.einsum("nb,pbn->pn", basis, solvers)[..., None]
        left_out = (moves - basis @ (solvers @ moves)) / np.maximum(1 - leverage, 1e-6)
        # Take the stiffest curve that predicts left-out landmarks about as well as any.
        errors = weights @ np.abs(left_out)
        good = errors <= (1 + 0.5 / np.sqrt(len(moves))) * errors.min(axis=0) + 1e-3 * widths
        for axis, best in enumerate(len(good) - 1 - good[::-1].argmax(axis=0)):
            coefficients[:, axis] = solvers[best] @ moves[:, axis]
            missed[:, axis] = left_out[best, :, axis]
        outlying = np.abs(missed / np.maximum(spread(missed), _CLOSE * widths)).max(axis=1)
        if number < _MEDIAN_ROUNDS:
            weights = trust / np.maximum(outlying, 1)
        else:
            weights = trust * np.square(np.maximum(1 - np.square(outlying / _OUTLIER), 0.01))
    return coefficients, missed


def spread(missed: Floats) -> Floats:
    """A σ along each axis that outliers do not inflate."""
    return 1.48 * np.median(np.abs(missed), axis=0)
