"""What the detector adds to a signal and takes from it."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from p2xn.study._survey.scale import Scale

# An ion strays from its compound's profile by a share that is measured, within these limits.
_SCATTER = (0.005, 0.3)
# It starts high and falls by at most this factor a round, so that large compounds are settled
# before their misfit can be taken for small ones.
_FIRST_SCATTER, _EASING = 0.06, 2.5
# The share that a detector may lose at the highest value of a study. Nothing assumes that it does:
# values up there merely count for less.
_COMPRESSION = 0.5
# Quantiles of the squared residuals, and their values for normal noise. While peaks are unfitted
# only the median is safe. It makes too little of single ions, whose sizes have a long tail.
_QUANTILES = {False: (0.5, 0.455), True: (0.8, 1.642)}
_VISIBLE = 0.02  # the scatter is measured where counting noise is below this share
_HIGHEST_GAIN = 2.0  # times the survey's, which no misfit can have raised
_AT_CEILING = 0.9  # for a pixel, of whose scans some may lie below it
_ENOUGH = 30  # values to take a quantile of


@dataclass(frozen=True)
class Noise:
    """The variance of the mean of n scans, at a signal m in channel j:

        (floors[j] + gain·m) / n + (scatter² + (m / 2·ceiling)²) · (m − offsets[j])²

    Attributes
    ----------
    least
        The lowest floors. In sparse data most residuals are 0, and a lone ion must not be a peak.
    offsets
        What every value holds, and so cannot stray.
    clips
        Whether values are cut off at the ceiling, which is otherwise just the highest.
    lowest, dropped
        The lowest value that is recorded, and the highest that is recorded as zero.
    flicker
        The least scatter, which the survey saw without any model.
    """

    floors: Tensor
    least: Tensor
    offsets: Tensor
    gain: float
    ceiling: float
    clips: bool
    lowest: float
    dropped: float
    flicker: float
    scatter: float = _FIRST_SCATTER

    def variances(self, signal: Tensor, n_scans: Tensor | float, scatter: float = 0) -> Tensor:
        """At `signal` (…, J), which is not negative; with at least that `scatter`."""
        above = (signal - self.offsets).clamp_min_(0).square_()
        relative = (signal * (_COMPRESSION / self.ceiling)).square_()
        relative.add_(max(self.scatter, scatter) ** 2).mul_(above)
        return relative.add_(
            torch.add(self.floors, signal, alpha=self.gain, out=above).div_(n_scans)
        )

    def unclipped(self, values: Tensor, signal: Tensor) -> Tensor:
        """A value at the ceiling only says that the signal was at least so high."""
        if not self.clips:
            return values
        return torch.where(values < _AT_CEILING * self.ceiling, values, values.maximum(signal))

    def behind_zero(self, signal: Tensor) -> Tensor:
        """The mean of the counts that are recorded as zero, where `signal` is expected."""
        # Close to E[x | x ≤ dropped] for Poisson counts, and exact if only ones are dropped.
        bend = 2 * (self.lowest / self.dropped - 1) ** 1.5
        ratio = signal / self.dropped
        return (ratio + bend).mul_(ratio).add_(1).rsqrt_().mul_(signal)

    def learnt(self, residuals: Tensor, signal: Tensor, n_scans: float, is_fitted: bool) -> Self:
        """The noise in `residuals` (J, n). Each term is a quantile of what its values imply."""
        share, usual = _QUANTILES[is_fitted]
        # A few thousand pixels are selected from, by masks and by rank: work for the host.
        residuals, signal, offsets, least = (
            each.cpu() for each in (residuals, signal, self.offsets, self.least)
        )

        def quantile(values: Tensor) -> Tensor:
            return values.kthvalue(1 + int(share * (values.shape[-1] - 1))).values

        squares = residuals.square() * (n_scans / usual)
        above = (signal - offsets[:, None]).clamp_min(0)
        counted, strayed = self.gain * signal, n_scans * (self.scatter * above).square()
        floors = quantile(squares - counted - strayed).clamp_min(least)
        if not is_fitted:
            return replace(self, floors=floors.to(self.floors))
        gain, scatter, squares = self.gain, self.scatter, squares - floors[:, None]
        # Counting noise shows in the middle of the range, and scatter at its top.
        is_high = n_scans * (_VISIBLE * above).square() > floors[:, None] + counted
        if (telling := (counted > floors[:, None]) & ~is_high).sum() > _ENOUGH:
            implied = float(quantile((squares / signal)[telling]))
            gain = min(max(implied, gain / 4), _HIGHEST_GAIN)
        if is_high.sum() > _ENOUGH:
            implied = float(quantile(((squares - gain * signal) / above.square())[is_high]))
            scatter = max(implied / n_scans, (scatter / _EASING) ** 2) ** 0.5
        else:
            scatter = max(scatter / _EASING, _VISIBLE)
        scatter = max(min(scatter, _SCATTER[1]), _SCATTER[0], self.flicker)
        return replace(self, floors=floors.to(self.floors), gain=gain, scatter=scatter)

    @classmethod
    def guess(cls, scale: Scale, unit: float, n_scans: float, like: Tensor) -> Self:
        """From the survey, for values in `unit` that are means of `n_scans`."""
        (lowest, dropped), flicker = (scale.dropped / unit).tolist(), scale.flicker / n_scans**0.5
        least = (like.new_tensor(scale.spikes / unit).clamp_min(max(1 / 4, lowest)) / 2) ** 2
        ceiling, scatter = scale.ceiling / unit or 1.0, max(flicker, _FIRST_SCATTER)
        return cls(
            least, least, 0 * least, 1.0, ceiling, scale.clips, lowest, dropped, flicker, scatter
        )
