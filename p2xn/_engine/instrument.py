"""What the instrument adds to a signal and takes from it."""

from dataclasses import dataclass, replace
from math import inf
from typing import Self

import numpy as np
from torch import Tensor

from p2xn._engine.candidates import HIGHEST_GAIN
from p2xn._engine.components import TINY
from p2xn.kernels import Limits, NoiseLaw

# A residual of more than so many errors loses weight: a spike, a lost reading, or a compound that
# is not yet found.
OUTLIER = 3.0

# The ions of one compound usually stray from its profile by this share, however strong they are:
# isotopes elute a little apart, and some ions tail more than others.
ION_SCATTER = 0.03
_SMOOTH = 0.3  # roughness: mass spectra lie near 1, and UV spectra far below

# In a study the scatter is learnt, within these limits. It starts at the highest, so that large
# compounds settle before their misfit can be taken for small ones. Only the survey can raise it
# further, or a poor fit would excuse itself.
LEAST_SCATTER, FIRST_SCATTER = 0.005, 0.06
_PIXEL_SCATTER = 0.01  # what a single pixel strays besides, which averages out over a peak
_LEAST_DOUBT = 0.25  # the share that any detector may lose at the highest value of a study
_AT_CEILING = 0.9  # for a pixel, of whose scans some may lie below it
_CLIPPED_SQUARE = 0.92  # the mean of min(z², 4) for normal noise
_MANY = 5.0  # counts, from which their noise is about normal
_STEPS = 3


def roughness(spectra: np.ndarray) -> float:
    """The share of their channels that spectra (R, J) count as: 1 for mass spectra, less for UV.

    The channels of a smooth spectrum are read together, so they stray as much less from each other.
    """
    energies = np.square(spectra).sum(1).clip(np.finfo(float).tiny)
    squares = np.square(np.diff(spectra)).sum(1) / energies
    return float(np.clip(squares.mean() ** 0.5, 1 / spectra.shape[1], 1))


def are_bands(spectra: np.ndarray) -> bool:
    """Whether spectra are so smooth that they have no selective channel."""
    return roughness(spectra) < _SMOOTH


def straying_of(spectra: np.ndarray) -> float:
    """How far their channels stray from each other, beside ions: 1, but less for bands."""
    return roughness(spectra) if are_bands(spectra) else 1.0


@dataclass(frozen=True)
class Instrument:
    """The variance of the mean of n scans in channel j, with peaks a on a baseline b, is

        (φ · (floors[j] + gain·b) + gain·a) / n + scatter² · envelope² + (doubt·a)² · a²

    where φ ≥ 1 is the background's local excess of noise. The envelope is √(top · a), since a
    flank is reproduced less well than a top. Intensities are in units of the survey's gain.

    Attributes
    ----------
    least
        The lowest floors. In sparse data most residuals are 0, and a lone ion must not be a peak.
    delays, skew
        The pixels by which each channel is read late, and their range.
    ceiling, clips
        The highest value of the study, and whether values are cut off there.
    compression
        The share that the detector lost there, which is already restored.
    lowest, dropped
        The lowest value that is recorded, and the highest that is recorded as zero.
    hidden
        The background that lies below that threshold.
    least_gain, flicker
        The least gain and scatter, which the survey saw without any model.
    """

    floors: Tensor
    least: Tensor
    delays: Tensor
    skew: float
    ceiling: float
    compression: float
    clips: bool
    lowest: float
    dropped: float
    hidden: float
    least_gain: float
    flicker: float
    scatter: float
    gain: float = 1.0

    def background_variances(self, baseline: Tensor) -> Tensor:
        """Of one scan without peaks, before any local excess."""
        return baseline.clamp_min(0).mul_(min(self.gain, 1)).add_(self.floors)

    def noise_law(self, n_scans: float, is_pixel: bool) -> NoiseLaw:
        """What peaks add to the background's variance, in a pixel or over a peak's width."""
        doubt = max(self.compression, _LEAST_DOUBT) / self.ceiling
        scatter = self.scatter**2 + is_pixel * _PIXEL_SCATTER**2
        return NoiseLaw(self.gain / n_scans, 0.0, doubt**2, scatter)

    def limits(self, outlier: float = OUTLIER) -> Limits:
        """Where the readings are cut off and dropped."""
        # Close to E[x | x ≤ dropped] for Poisson counts, and exact if only ones are dropped.
        bend = 2 * max(self.lowest / self.dropped - 1, 0) ** 1.5 if self.dropped > 0 else 0.0
        return Limits(
            _AT_CEILING * self.ceiling if self.clips else inf, self.dropped, bend, outlier
        )

    def learnt(self, probes: Tensor, n_scans: float, is_fitted: bool) -> Self:
        """With the noise of residuals that are means of `n_scans`, and 0 where nothing counts.

        `probes` (4, n, J) are those, and the peaks, their squared envelope and the baseline there.
        Each term of the variance moves by the mean of z² where it has a share (Fisher scoring).
        Until the peaks are fitted, only the floors can be told.
        """
        residuals, peaks, envelopes, baseline = probes
        squares, strays = residuals.square().mul_(n_scans), envelopes * n_scans
        is_normal = (peaks / _MANY).clamp_max_(1)
        now = self
        for _ in range(_STEPS):
            background, counted = now.background_variances(baseline), peaks * now.gain
            inverse = (background + counted).add_(strays, alpha=now.scatter**2).reciprocal_()
            scores = (squares * inverse).clamp_max_(4).div_(_CLIPPED_SQUARE).sub_(1)
            weights = background.mul_(inverse).square_().mul_(inverse)
            change = (scores * weights).sum(0) / (weights.mul_(inverse).sum(0) + TINY)
            now = replace(now, floors=(now.floors + change).maximum(self.least))
            if is_fitted:
                gain = now.gain * _factor(scores, counted.mul_(inverse).mul_(is_normal))
                scatter = (
                    now.scatter * _factor(scores, inverse.mul_(strays) * now.scatter**2) ** 0.5
                )
                gain = max(min(gain, HIGHEST_GAIN), self.least_gain)
                scatter = max(min(scatter, FIRST_SCATTER), LEAST_SCATTER, self.flicker)
                now = replace(now, gain=gain, scatter=scatter)
        return now


def _factor(scores: Tensor, shares: Tensor) -> float:
    """By which a term grows, from z² − 1 where it has most of the variance; 1 if nowhere."""
    weights = shares.square_().square_()
    return 1 + float((scores * weights).sum() / (weights.sum() + 1))
