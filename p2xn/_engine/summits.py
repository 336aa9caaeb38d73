"""The peaks of single ions, in a run's raw signal or in a fit's residual.

Images are (l, T, J). Their T pixels are in time order, so the next modulation lies `n_bins` pixels
on, and the fold is no edge. A *cell* is a number in the flattened images.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.candidates import HALF_WIDTH, SMOOTHING, fall_distances
from p2xn._engine.plane import Floats

_WIDEST_PASS = 0.6  # the variance of a three-point filter that is still a bell


def smoothed(images: Tensor, n_bins: int, sigmas: Floats) -> tuple[Tensor, float]:
    """For peaks that are `sigmas` pixels wide. Also gives the share of variance that is left."""
    left = 1.0
    for stride, sigma in zip(_strides(n_bins), sigmas, strict=False):
        variance = (SMOOTHING * sigma) ** 2
        passes = int(np.ceil(variance / _WIDEST_PASS))
        side, kernel = variance / passes / 2, np.ones(1)
        for _ in range(passes if images.shape[1] > 2 * stride else 0):
            images = _beside(images, stride).mul_(side).add_(images, alpha=1 - 2 * side)
            kernel = np.convolve(kernel, [side, 1 - 2 * side, side])
        left *= float(kernel @ kernel)
    return images, left


class Summits(NamedTuple):
    """The `cells` of smoothed `images` that lie above those around them."""

    images: Tensor
    n_bins: int
    cells: Tensor

    @classmethod
    def of(cls, images: Tensor, n_bins: int, least: Tensor | float) -> Self:
        """Those above the `least` height. A plateau has one."""
        is_top = images > least
        for lag in (1, n_bins - 1, n_bins, n_bins + 1) if n_bins > 1 else (1,):
            rises = images[:, lag:] > images[:, :-lag]
            is_top[:, lag:] &= rises
            is_top[:, :-lag] &= rises.logical_not_()
        return cls(images, n_bins, is_top.view(-1).nonzero()[:, 0])

    @property
    def tops(self) -> Tensor:
        return self.images.take(self.cells)

    @property
    def channels(self) -> Tensor:
        return self.cells % self.images.shape[2]

    def select(self, is_kept: Tensor) -> Self:
        return self._replace(cells=self.cells[is_kept])

    def walk(self, axis: int, length: int) -> Tensor:
        """The values (2, n, 1 + length) from each summit on, forwards and backwards."""
        steps = _strides(self.n_bins)[axis] * torch.arange(length + 1, device=self.cells.device)
        return self.images.take(self._moved(self.cells, torch.stack([steps, -steps])[:, None]))

    def crest(self, axis: int, length: int) -> Tensor:
        """As `walk`, but keeping to the crest of a slanted peak or a sagging streak."""
        if self.n_bins == 1:
            return self.walk(axis, length)
        ahead, across = self.n_bins, 1
        ahead, across = (across, ahead) if axis else (ahead, across)
        steps = self.cells.new_tensor([ahead, ahead - across, ahead + across])
        steps, path = torch.stack([steps, -steps])[:, None], [self.cells.expand(2, -1)]
        for _ in range(length):
            cells = self._moved(path[-1], steps)
            path.append(cells.gather(2, self.images.take(cells).argmax(2, keepdim=True))[..., 0])
        return self.images.take(torch.stack(path, 2))

    def neighbours(self) -> Tensor:
        """The values (2, axes, n) after and before each summit."""
        axes = range(len(_strides(self.n_bins)))
        return torch.stack([self.walk(axis, 1)[..., 1] for axis in axes], 1)

    def apexes(self) -> Tensor:
        """The row and the bin (2, n) at which a parabola through each summit is highest."""
        (after, before), pixels = self.neighbours(), self.cells // self.images.shape[2]
        offsets = (after - before) / (2 * (2 * self.tops - before - after))
        pixels = pixels % self.images.shape[1]
        apexes = torch.stack([pixels // self.n_bins, pixels % self.n_bins]).double()
        apexes[: len(offsets)] += offsets.nan_to_num_(0, 0, 0)
        return apexes

    def _moved(self, cells: Tensor, steps: Tensor) -> Tensor:
        """Each cell after each of the last axis's `steps`. It stops at the ends of its run."""
        _, n_pixels, n_channels = self.images.shape
        cells = cells[..., None]
        first = cells - cells % (n_pixels * n_channels) + cells % n_channels
        return (cells + n_channels * steps).clamp_(first, first + (n_pixels - 1) * n_channels)


def descent(walk: Tensor) -> Tensor:
    """The lowest value so far along a walk, up to where it meets something taller."""
    is_blocked = (walk > walk[..., :1]).cumsum(-1) > 0
    return torch.where(is_blocked, walk[..., :1], walk).cummin(-1).values


def variances_of(descents: Tensor, feet: Tensor, sigma: Tensor | float) -> Tensor:
    """The σ² in pixels of peaks that fall to their `feet`, before they were `smoothed` for σ."""
    half_widths = fall_distances(descents, (descents[..., 0] + feet) / 2)
    return (half_widths / HALF_WIDTH).square() - (SMOOTHING * sigma) ** 2


def _strides(n_bins: int) -> tuple[int, ...]:
    return (n_bins, 1) if n_bins > 1 else (1,)


def _beside(images: Tensor, stride: int) -> Tensor:
    """The sum of each pixel's two neighbours. At an end, it stands in for the one that it lacks."""
    sums = torch.empty_like(images)
    torch.add(images[:, : -2 * stride], images[:, 2 * stride :], out=sums[:, stride:-stride])
    sums[:, :stride] = images[:, :stride] + images[:, stride : 2 * stride]
    sums[:, -stride:] = images[:, -stride:] + images[:, -2 * stride : -stride]
    return sums
