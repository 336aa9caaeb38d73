"""What changes slowly along rt1: background, column bleed and streaks."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

_KNOT_SPACING = {True: 14.0, False: 30.0}  # σ, folded and not: first columns tail for longer
_BROAD = 3.0  # bins: the σ over which a faint band of bleed is pooled
_CLEAR = 3.0  # errors by which a band or a streak must differ from its surroundings
_SAG = 2  # bins by which a streak may move either way round a knot
_STEADY = 1.5  # a streak's mean over its lowest there. Crowded peaks vary much more
_WAVER = 0.3  # bins by which a streak may miss its broken line
_BORROWED = 0.01  # of a neighbouring knot's weight, for a knot that peaks cover


@dataclass
class Baseline:
    """A broken line along rt1 for each run, bin and channel."""

    hats: Tensor  # (rows, knots)
    knots: Tensor  # (L, knots, bins, J)
    is_streak: Tensor  # the same: only there may it vary from bin to bin
    kernels: Tensor  # (scales, bins, bins), from the whole modulation down to one bin

    @classmethod
    def flat(cls, values: Tensor, n_bins: int, sigma: float) -> Self:
        """Zero, for `values` (L, T, J) whose peaks have a σ of `sigma` rows."""
        n_runs, n_pixels, n_channels = values.shape
        n_rows, device = n_pixels // n_bins, values.device
        n_knots = min(round(n_rows / (_KNOT_SPACING[n_bins > 1] * sigma)) + 1, n_rows)
        progress = torch.linspace(0, n_knots - 1, n_rows, dtype=values.dtype, device=device)
        hats = (1 - (progress[:, None] - torch.arange(n_knots, device=device)).abs()).clamp_min(0)
        bins = torch.arange(n_bins, dtype=values.dtype, device=device)
        gaps = (bins[:, None] - bins).abs()
        gaps = torch.minimum(gaps, n_bins - gaps)
        kernels = torch.stack([gaps * 0 + 1, (-0.5 * (gaps / _BROAD) ** 2).exp(), gaps == 0])
        knots = values.new_zeros((n_runs, n_knots, n_bins, n_channels))
        return cls(hats, knots, knots > 0, kernels if n_bins > 1 else kernels[:1])

    def of_run(self, run: int) -> Tensor:
        """(T, J)."""
        return (self.hats @ self.knots[run].flatten(1)).view(-1, self.knots.shape[-1])

    def add_doubts(self, run: int, variances: Tensor) -> None:
        """Add to `variances` (T, J) for streaks, which sag and waver between the knots."""
        knots = self.knots[run]
        if knots.shape[1] > 1:
            slopes = _dilated((knots - knots.roll(1, 1)).abs_())
            squares = slopes.maximum(slopes.roll(-1, 1)).square_().mul_(self.is_streak[run])
            variances.view(len(self.hats), -1).addmm_(
                self.hats, squares.flatten(1), alpha=_WAVER**2
            )

    def start_beneath(self, run: int, smoothed: Tensor, is_measured: Tensor) -> None:
        """Begin at the lowest of the `smoothed` values (T, J) round each knot, or on a streak."""
        rows = smoothed.masked_fill(~is_measured[:, None], torch.inf)
        rows = rows.view(len(self.hats), *self.knots.shape[2:])
        crests = rows
        for _ in range(_SAG if rows.shape[1] > 1 else 0):
            crests = _dilated(crests)
        length = -(-len(rows) // max(self.hats.shape[1] - 1, 1))
        for knot in range(self.hats.shape[1]):
            first = min(max(knot * length - length // 2, 0), len(rows) - length)
            near = slice(first, first + length)
            lowest, mean, lasting = rows[near].amin(0), rows[near].mean(0), crests[near].amin(0)
            is_streak = (crests[near].mean(0) < _STEADY * lasting) & (rows.shape[1] > 1)
            self.knots[run, knot] = torch.where(is_streak, mean, lowest).nan_to_num_(posinf=0)
            self.is_streak[run, knot] = is_streak

    def update(self, run: int, residual: Tensor, weights: Tensor) -> None:
        """Move towards the `residual` (T, J). Its `weights`, inverse variances, are spent."""
        shape, tiny = self.knots.shape[1:], torch.finfo(weights.dtype).tiny
        precision = (self.hats.T @ weights.view(len(self.hats), -1)).view(shape)
        moment = (self.hats.T @ weights.mul_(residual).view(len(self.hats), -1)).view(shape)
        moment += precision * self.knots[run]
        for sums in (precision, moment):
            own = sums.clone()
            sums[1:] += _BORROWED * own[:-1]
            sums[:-1] += _BORROWED * own[1:]
        # Coarse to fine, each scale adds what is clear of its error.
        level = torch.zeros_like(moment)
        for scale, kernel in enumerate(self.kernels):
            total, gap = kernel @ precision + tiny, kernel @ (moment - precision * level)
            if scale:
                doubt = _CLEAR**2 * (kernel.square() @ precision) / (gap.square() + tiny)
                gap *= self.is_streak[run]
                gap *= (1 - doubt.square()).clamp_min(0)
            level += gap / total
        self.knots[run] = level.clamp_min(self.knots[run].clamp_max(0))


def _dilated(image: Tensor) -> Tensor:
    """The highest of each bin and its two neighbours, in (…, bins, J)."""
    return torch.maximum(image.roll(1, -2), image.roll(-1, -2)).clamp_min_(image)
