"""Peaks of single ions in a stretch of one run.

An ion has a peak where its smoothed signal stands clear of the noise on all sides. Bleed and
streaks do not fall on all, and a faint compound's own ions do even beside a large compound.
"""

from itertools import product

import numpy as np

from p2xn._engine.candidates import HALF_WIDTH, MIN_SCORE, SMOOTHING, IonPeaks
from p2xn._engine.plane import Floats, Integers
from p2xn.study._survey.raster import Cube
from p2xn.study._survey.smoothing import understatement
from p2xn.study._survey.widths import NARROWEST, fall_distance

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
    # As one time axis, the next bin is one row on and the next modulation `n_bins` rows: no fold.
    rows = cube.reshape(-1, n_channels)
    unit = max(float(rows.max()), float(-rows.min())) or 1.0
    rows /= np.float32(unit)  # so that squares stay within single precision
    strides, axes = (n_bins, 1), range(1 + (n_bins > 1))
    image, gain, typical_gain = _smooth_and_gain(rows, n_bins, SMOOTHING * widths, correlated)
    background = np.median(np.abs(rows[:: max(len(rows) // _NOISE_ROWS, 1) | 1]), axis=0)

    def score(top: Cube, base: Cube, channel: Integers) -> Floats:
        # Counts scatter more upwards than downwards, which Bernstein's third allows for.
        level = np.maximum(base, background[channel]) + (top - base) / 3
        return (top - base) / np.sqrt(gain[channel] * level + np.finfo(np.float32).tiny) - _DIP

    row, channel = _summits(image, n_bins)
    near = np.ceil(_NEAR * widths).astype(int) + 1
    for axis, sign in product(reversed(axes), (-1, 1)):
        trace = _walk(image, row, channel, sign * strides[axis], near[axis])
        clear = score(trace[:, 0], trace.min(axis=1), channel) > MIN_SCORE
        row, channel = row[clear], channel[clear]

    top = image[row, channel]
    lengths = np.ceil(REACH * widths).astype(int) + 1
    sideways = (int(n_bins > 1), n_bins)
    descents = [
        [
            _descent(_ridge(image, row, channel, sign * strides[n], sideways[n], lengths[n]))
            for sign in (-1, 1)
        ]
        for n in axes
    ]
    feet = np.array([[side[:, -1] for side in sides] for sides in descents])
    heights = top - feet.max(axis=(0, 1))
    scores = score(top, top - heights, channel)

    levels = (top + feet) / 2
    falls = [list(map(fall_distance, *pair)) for pair in zip(descents, levels, strict=True)]
    # Without what the smoothing added.
    spreads = np.square(np.array(falls) / HALF_WIDTH).T - np.square(SMOOTHING * widths[axes])
    places = np.column_stack(np.divmod(row, n_bins)).astype(float)
    sigmas = np.full(places.shape, _NO_WIDTH)
    sigmas[:, axes] = np.sqrt(np.maximum(spreads, NARROWEST**2)).mean(axis=1)
    for n in axes:
        places[:, n] += _vertex(*(_walk(image, row, channel, s * strides[n], 2) for s in (-1, 1)))
    peaks = IonPeaks(places, channel, unit * heights.astype(float), scores.astype(float), sigmas)
    return peaks.select(scores > MIN_SCORE), unit * typical_gain


def _smooth_and_gain(
    rows: Cube, n_bins: int, sigmas: Floats, correlated: float
) -> tuple[Cube, Floats, float]:
    """The smoothed rows, their variance for a unit of signal in each channel, and the usual gain.

    For ion counts that gain is the size of one count. A lone spike gives its own height, so the
    spikes of sparse data never look like peaks.
    """
    gains, filled = _roughness(rows)
    gains *= understatement(rows.__getitem__, len(rows), correlated, order=4)
    # A channel that is seldom filled shows its peaks, not its noise: it takes the typical gain.
    typical = np.median(np.repeat(gains, np.ceil(100 * filled).astype(int))) if filled.any() else 0
    least = max(float(typical), _RESOLUTION)
    image, variance_left = _smooth(rows, 1, sigmas[int(n_bins > 1)])
    gains = variance_left * np.maximum(gains * (filled > 1 / 4), least)
    if n_bins == 1:
        return image, gains, least
    image, variance_left = _smooth(image, n_bins, sigmas[0])
    return image, variance_left * gains, least


def _smooth(rows: Cube, stride: int, sigma: float) -> tuple[Cube, float]:
    """Blur by passes of three-point filters. Also gives the share of the noise's variance left."""
    passes = int(np.ceil(sigma**2 / 0.6))  # more than 0.6 a pass would no longer be a bell
    side, kernel = np.float32(sigma**2 / passes / 2), np.ones(1)
    for _ in range(passes if len(rows) > 2 * stride else 0):
        blurred = rows * ((1 - 2 * side) / side)
        blurred[stride:] += rows[:-stride]
        blurred[:-stride] += rows[stride:]
        blurred[:stride] += rows[:stride]
        blurred[-stride:] += rows[-stride:]
        rows = np.multiply(blurred, side, out=blurred)
        kernel = np.convolve(kernel, [side, 1 - 2 * side, side])
    return rows, float(kernel @ kernel)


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


def _summits(image: Cube, n_bins: int) -> tuple[Integers, Integers]:
    """Rows and channels that are positive and above their neighbours; one of a plateau."""
    is_top = image > 0
    for lag in (1, n_bins - 1, n_bins, n_bins + 1) if n_bins > 1 else (1,):
        rises = image[lag:] > image[:-lag]
        is_top[lag:] &= rises
        is_top[:-lag] &= np.logical_not(rises, out=rises)
    return np.divmod(np.flatnonzero(is_top), image.shape[1])


def _walk(image: Cube, row: Integers, channel: Integers, stride: int, length: int) -> Cube:
    """Values (n, length) along a line from each start. Beyond the run they repeat its last."""
    room = (len(image) - 1 - row if stride > 0 else row) // abs(stride)
    rows = row[:, None] + stride * np.minimum(np.arange(length), room[:, None])
    return image.ravel().take(rows * image.shape[1] + channel[:, None])


def _ridge(
    image: Cube, row: Integers, channel: Integers, stride: int, sideways: int, length: int
) -> Cube:
    """As `_walk`, but keeping to the crest of a slanted peak or a sagging streak."""
    crest = np.empty((len(row), length), np.float32)
    crest[:, 0] = image[row, channel]
    every = np.arange(len(row))
    for position in range(1, length):
        ahead = row[:, None] + stride + sideways * np.array([0, -1, 1])
        ahead = np.where((ahead >= 0) & (ahead < len(image)), ahead, row[:, None])
        values = image[ahead, channel[:, None]]
        best = values.argmax(axis=1)
        row, crest[:, position] = ahead[every, best], values[every, best]
    return crest


def _descent(traces: Cube) -> Cube:
    """The lowest value so far along each trace, up to where it meets something taller."""
    blocked = np.logical_or.accumulate(traces > traces[:, :1], axis=1)
    return np.minimum.accumulate(np.where(blocked, traces[:, :1], traces), axis=1)


def _vertex(backward: Cube, forward: Cube) -> Floats:
    """The offset of the top of a parabola through the first steps of two walks."""
    (top, before), (_, after) = backward.T, forward.T
    curvature = 2 * top - before - after
    return (after - before) / np.where(curvature > 0, 2 * curvature, np.inf).astype(float)
