"""What changes slowly along rt1: the background's level, with bleed and streaks, and its noise."""

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.components import TINY
from p2xn._engine.instrument import Instrument
from p2xn._engine.plane import Floats
from p2xn._engine.signal import Batch, Signal
from p2xn._engine.spline import BORROWED, Spline, fitted

_KNOT_SPACING = {True: 14.0, False: 30.0}  # σ, folded and not: first columns tail for longer
_BROAD = 3.0  # bins: the σ over which a faint band of bleed is pooled
_CLEAR = 3.0  # errors by which a band or a streak must differ from its surroundings
_SAG = 2  # bins by which a streak may move either way round a knot
_STEADY = 1.5  # a streak's mean over its lowest there. Crowded peaks vary much more
# For normal noise of variance φ > 3, the geometric mean of 1 + z² is close to 2.2 + φ / 3.
_INTERCEPT, _SLOPE = 2.2, 3.0
# The fourth difference of a peak stays below this share of its height. For noise, the square of the
# mean root of what exceeds that is about a sixth of its σ.
_SHARPEST, _TO_SIGMA = 0.35, 6.0
_NOTHING = 1e-16  # stands for 0, whose root is slow


class Baseline:
    """Splines along rt1 for each run, bin and channel. They start beneath the signal.

    Attributes
    ----------
    levels, excess : (L, knots, bins, J)
        The baseline, and the factor by which its variance exceeds the instrument's.
    spline : Spline
    """

    def __init__(self, signal: Signal) -> None:
        n_runs, n_pixels, n_channels = signal.values.shape
        n_bins, n_rows = signal.n_bins, n_pixels // signal.n_bins
        spacing = _KNOT_SPACING[n_bins > 1] * signal.sigmas[0, 0]
        self.spline = Spline(n_rows, n_bins, spacing, signal.values)
        n_knots = len(self.spline.windows)
        self._n_pixels = n_pixels
        self._band = signal.values.new_tensor(_band(n_bins))
        self.levels = signal.values.new_zeros((n_runs, n_knots, n_bins, n_channels))
        self._streaks = torch.zeros_like(self.levels)  # 1 where it may vary from bin to bin
        self._rough = torch.empty_like(self.levels)
        for batch in signal.batches:
            self._start(batch, signal.smooth(signal.values[batch.runs])[0])
            self._rough[batch.runs] = self._roughness(signal.values[batch.runs]) * signal.n_scans
        if signal.instrument.hidden:
            self.levels.clamp_min_(signal.instrument.hidden)
        # What all bins share. As their mean, it would rise with a streak and call that noise.
        self._common = self.levels.sort(2).values[:, :, n_bins // 2].clone()
        self.excess = self._least_excess(slice(None), signal.instrument)

    def sampled(self, runs: slice, step: int) -> Tensor:
        """Their baseline (l, ·, J) at every so many pixels."""
        levels = self.levels[runs]
        pixels = torch.arange(len(levels) * self._n_pixels, device=levels.device)
        knots, shares = self.spline.knots_of(pixels.view(len(levels), -1)[:, ::step].flatten())
        return knots.sums(shares, levels.flatten(0, 2)).unflatten(0, (len(levels), -1))

    def update(self, runs: slice, residual: Tensor, weights: Tensor) -> None:
        """Move the levels towards the `residual` (l, T, J). Its `weights` are spent."""
        spline, grams = self.spline, self.spline.grams(weights)
        precision = spline.sums(weights) if len(self._band) > 1 else None
        pulls = spline.sums(weights.mul_(residual))
        self._common[runs] = fitted(self._common[runs], grams, pulls.sum(2))
        level = self._common[runs, :, None]
        if precision is not None:
            gaps = pulls.addcmul_(precision, self.levels[runs] - level)
            level = level + self._of_streaks(gaps, precision, self._streaks[runs])
        self.levels[runs] = level

    def update_excess(self, runs: slice, squared_scores: Tensor, instrument: Instrument) -> None:
        """From the z² (l, T, J) of a residual, which is spent. Its few peaks hardly count."""
        excess = _SLOPE * (self._means(squared_scores.add_(1).log_()).exp() - _INTERCEPT)
        self.excess[runs] = excess.maximum(self._least_excess(runs, instrument))

    def _of_streaks(self, gaps: Tensor, precision: Tensor, streaks: Tensor) -> Tensor:
        """A band of bins, and then each bin, adds what is clear of its error. Spends its input."""
        for sums in (precision, gaps):
            own = sums * BORROWED
            sums[:, 1:] += own[:, :-1]
            sums[:, :-1] += own[:, 1:]
        band = self._band
        bands = streaks * _clear_part(band @ gaps, band @ precision, band.square() @ precision)
        return bands + streaks * _clear_part(gaps - precision * bands, precision, precision)

    def _least_excess(self, runs: slice, instrument: Instrument) -> Tensor:
        return (self._rough[runs] / instrument.background_variances(self.levels[runs])).clamp_min(1)

    def _roughness(self, values: Tensor) -> Tensor:
        """The variance at the knots of what jumps faster than any peak.

        It is taken from the raw values, since a fit could explain such noise by many components.
        """
        jumps = torch.zeros_like(values)
        if values.shape[1] > 4:
            middle = values[:, 2:-2]
            near, far = (values[:, 1:-3], values[:, 3:-1]), (values[:, :-4], values[:, 4:])
            differences = torch.add(*far).add_(torch.add(*near), alpha=-4).add_(middle, alpha=6)
            heights = torch.maximum(*near).clamp_min_(middle).abs_()
            jumps[:, 2:-2] = differences.abs_().mul_(70**-0.5).sub_(heights, alpha=_SHARPEST)
        roots = jumps.clamp_min_(_NOTHING).sqrt_()
        return (_TO_SIGMA * self._means(roots).square()).square()

    def _means(self, images: Tensor) -> Tensor:
        """Round each knot and bin."""
        means = self.spline.means(images)
        return (means.roll(1, 2) + 2 * means + means.roll(-1, 2)) / 4

    def _start(self, batch: Batch, smoothed: Tensor) -> None:
        """Begin at the lowest value round each knot, or on a streak."""
        n_bins, windows = self.levels.shape[2], self.spline.windows
        rows = smoothed.flatten().index_fill(0, batch.unwatched, torch.nan)
        crests = rows = rows.view(len(smoothed), -1, *self.levels.shape[2:])
        for _ in range(_SAG if n_bins > 1 else 0):
            crests = torch.maximum(crests.roll(1, 2), crests.roll(-1, 2)).clamp_min_(crests)
        for knot, window in enumerate(windows):
            near, tops = rows[:, window], crests[:, window]
            level = near.nan_to_num(torch.inf).amin(1)
            if n_bins > 1:
                lowest = tops.nan_to_num(torch.inf).amin(1)
                steadiness = _STEADY * lowest.clamp_min(0) / tops.nanmean(1)
                streak = (10 * (steadiness - 1) + 0.5).nan_to_num_(0, 0, 0).clamp_(0, 1)
                level = level + (streak * (near.nanmean(1) - level)).nan_to_num_(0, 0, 0)
                self._streaks[batch.runs, knot] = streak
            self.levels[batch.runs, knot] = level.nan_to_num_(posinf=0)
        # On a slope the lowest value lies far to one side, so what is left is taken likewise.
        levels, no_streak = self.levels[batch.runs], 1 - self._streaks[batch.runs]
        for _ in range(2):
            left = (rows - self.spline.curves(levels).view_as(rows)).nan_to_num_(torch.inf)
            lowest = torch.stack([left[:, window].amin(1) for window in windows], 1)
            levels += lowest.nan_to_num_(posinf=0) * no_streak


def _band(n_bins: int) -> Floats:
    """The weights (bins, bins) with which a band of bleed is pooled."""
    gaps = np.abs(np.arange(n_bins)[:, None] - np.arange(n_bins))
    gaps = np.minimum(gaps, n_bins - gaps)
    weights = np.exp(-0.5 * (gaps / _BROAD) ** 2)
    return weights * (weights > 1e-6)  # denormal numbers are slow


def _clear_part(gap: Tensor, precision: Tensor, variance: Tensor) -> Tensor:
    """The step gap ÷ precision, as far as a `gap` with this `variance` is clear of its error."""
    doubt = _CLEAR**2 * variance / (gap.square() + TINY)
    return (1 - doubt.square_()).clamp_min_(0).mul_(gap).div_(precision + TINY)
