"""Peaks of single ions in a stretch of one run.

An ion has a peak where its smoothed signal stands clear of the noise on all sides. Bleed and
streaks do not fall on all, and a faint compound's own ions do even beside a large compound.
"""

from math import ceil

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.candidates import MIN_SCORE, IonPeaks
from p2xn._engine.components import TINY
from p2xn._engine.plane import Floats
from p2xn._engine.summits import Summits, descent, smoothed, variances_of
from p2xn._solver.host import to_host
from p2xn.kernels import threads_for
from p2xn.study._survey.raster import Cube
from p2xn.study._survey.smoothing import understatement
from p2xn.study._survey.widths import NARROWEST

REACH = 12.0  # σ that are searched for a peak's foot; tailing and overloaded peaks need as many

_NEAR = 4.0  # σ within which a peak has to fall
_DIP = 1.0  # noise σ by which the lowest of a few points is expected to lie below their mean
_NO_WIDTH = 1e-3  # stands for σ along the rt2 that a one-dimensional run lacks
_NOISE_ROWS = 1500  # sampled to measure the noise
_MEDIAN_SQUARE = 0.455  # of normal noise with unit variance
_RESOLUTION = 1e-10  # of the tallest value: the least gain that is believed
_DIFFERENCE = np.array([1, -4, 6, -4, 1], np.float32) / np.sqrt(np.float32(70))  # blind to peaks


def find_ion_peaks(cube: Cube, widths: Floats, correlated: float) -> tuple[IonPeaks, float]:
    """The peaks in `cube`, which is spent, and its gain. Lengths are in (rows, bins).

    Its noise is `correlated` over so many pixels.
    """
    _, n_bins, n_channels = cube.shape
    rows = cube.reshape(-1, n_channels)
    unit = max(float(rows.max()), float(-rows.min())) or 1.0
    rows /= np.float32(unit)  # so that squares stay within single precision
    gains, usual_gain = _gains(rows, correlated)
    background = np.median(np.abs(rows[:: max(len(rows) // _NOISE_ROWS, 1) | 1]), axis=0)
    with threads_for(0):
        images, left = smoothed(torch.from_numpy(rows)[None], n_bins, widths)
        noise = images.new_tensor(np.array([left * gains, background]))
        peaks = _measured(Summits.of(images, n_bins, 0.0), widths[: 1 + (n_bins > 1)], noise)
    peaks = peaks._replace(heights=unit * peaks.heights)
    return peaks.select(peaks.scores > MIN_SCORE), unit * usual_gain


def _measured(summits: Summits, widths: Floats, noise: Tensor) -> IonPeaks:
    """Those that fall clearly nearby. `noise` is each channel's gain and its background."""
    for axis, width in reversed(list(enumerate(widths))):
        valleys = summits.walk(axis, ceil(_NEAR * width)).amin(2).amax(0)
        summits = summits.select(_scores(summits, valleys, noise) > MIN_SCORE)

    valleys = torch.full_like(summits.tops, -torch.inf)
    sigmas = valleys.new_full((2, len(valleys)), _NO_WIDTH)
    for axis, width in enumerate(widths):
        descents = descent(summits.crest(axis, ceil(REACH * width)))
        feet = descents[..., -1]
        valleys = valleys.maximum(feet.amax(0))
        sigmas[axis] = variances_of(descents, feet, width).clamp_min_(NARROWEST**2).sqrt_().mean(0)
    heights, scores = summits.tops - valleys, _scores(summits, valleys, noise)
    columns = summits.apexes().T, summits.channels, heights, scores, sigmas.T
    return IonPeaks._make(map(to_host, columns))


def _scores(summits: Summits, valleys: Tensor, noise: Tensor) -> Tensor:
    """Counts scatter more upwards than downwards, which Bernstein's third allows for."""
    (gains, background), heights = noise[:, summits.channels], summits.tops - valleys
    levels = valleys.maximum(background) + heights / 3
    return heights / (gains * levels + TINY).sqrt() - _DIP


def _gains(rows: Cube, correlated: float) -> tuple[Floats, float]:
    """The variance for a unit of signal in each channel, and the usual one.

    For ion counts that gain is the size of one count. A lone spike gives its own height, so the
    spikes of sparse data never look like peaks.
    """
    gains, filled = _roughness(rows)
    gains *= understatement(rows.__getitem__, len(rows), correlated, order=4)
    # A channel that is seldom filled shows its peaks, not its noise: it takes the typical gain.
    typical = np.median(np.repeat(gains, np.ceil(100 * filled).astype(int))) if filled.any() else 0
    least = max(float(typical), _RESOLUTION)
    return np.maximum(gains * (filled > 1 / 4), least), least


def _roughness(rows: Cube) -> tuple[Floats, Floats]:
    """Each channel's typical squared difference over its level, and how often it has a level."""
    room = len(rows) - len(_DIFFERENCE) + 1
    if room <= 0:
        return np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
    starts = np.linspace(0, room - 1, min(room, _NOISE_ROWS)).astype(int)
    picked = starts + np.arange(len(_DIFFERENCE))[:, None]
    rough = np.square(np.tensordot(_DIFFERENCE, rows[picked], 1)).T
    level = np.tensordot(_DIFFERENCE**2, np.abs(rows[picked]), 1).T
    ratios = np.divide(rough, level, out=np.full(rough.shape, np.inf, np.float32), where=level > 0)
    counts = np.count_nonzero(level, axis=1)
    medians = np.sort(ratios)[np.arange(len(ratios)), counts // 2] / _MEDIAN_SQUARE
    return np.where(counts > 0, medians, 0), counts / len(starts)
