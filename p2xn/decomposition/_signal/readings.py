"""The data as the regressions read it: whole samples, a few at a time, with the scans binned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import torch
from torch import Tensor

from p2xn.decomposition._signal.baseline import baseline_terms
from p2xn.decomposition._signal.data import Data
from p2xn.decomposition._signal.instrument import Response


class Chunk(NamedTuple):
    """Some `samples` as `values` (l, P, J), and each bin's `observed` and `dropped` share."""

    samples: slice
    values: Tensor
    observed: Tensor | None
    dropped: Tensor | None


@dataclass(frozen=True)
class Readings:
    """The `samples` of complete `data`, in means of `n_binned` scans.

    `marks` are 1 where a value was observed, and 0 where it was filled in.
    """

    data: Data
    marks: Data | None
    samples: Sequence[int]
    n_binned: int
    baseline: str | None
    response: Response

    @property
    def grid(self) -> tuple[int, ...]:
        return (*self.data.grid[:-1], self.data.grid[-1] // self.n_binned)

    @property
    def is_plain(self) -> bool:
        """Whether every value of a channel deserves the same weight."""
        return self.response.is_white and self.marks is None

    @cached_property
    def terms(self) -> Tensor:
        """The baseline's orthonormal terms, (Q, …grid)."""
        return baseline_terms(self.baseline, self.grid, self.data.weights)

    def with_noise(self, response: Response) -> "Readings":
        """The same readings, not read again, under another law of the noise."""
        readings = replace(self, response=response)
        vars(readings)["_kept"] = self._kept
        return readings

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self._kept) if self._kept else self._read()

    @cached_property
    def _kept(self) -> list[Chunk]:
        n_values = len(self.samples) * prod(self.grid) * self.data.n_channels
        has_room = n_values * self.data.weights.element_size() < self.data.budget // 8
        return list(self._read()) if has_room else []

    def _read(self) -> Iterator[Chunk]:
        first, response = 0, self.response
        marks = self.marks.by_sample(self.samples) if self.marks else None
        for block in self.data.by_sample(self.samples):
            dropped = self._binned((block == 0).to(block.dtype)) if response.threshold else None
            if response.delays is not None:
                moved = response.deskewed(block.movedim(0, -1)).movedim(-1, 0)
                block = moved * (block != 0) if response.threshold else moved
            values = self._binned(block, self.data.gain)
            part, first = slice(first, first + len(values)), first + len(values)
            yield Chunk(part, values, self._binned(next(marks)) if marks else None, dropped)

    def _binned(self, block: Tensor, gain: float = 1.0) -> Tensor:
        """A block (J, l, …) as (l, P, J). It is read in the order in which it lies in memory."""
        order = sorted(range(block.ndim), key=lambda axis: -block.stride()[axis])
        means = binned(
            block.permute(order), self.n_binned, order.index(block.ndim - 1) - block.ndim
        )
        means = means.permute([order.index(axis) for axis in (*range(1, block.ndim), 0)])
        return torch.mul(means, gain, out=means.new_empty(means.shape)).flatten(1, -2)


def binned(values: Tensor, size: int, axis: int = -1) -> Tensor:
    """The means of groups of `size` along `axis`, without what is left over."""
    if size == 1:
        return values
    n_groups = values.shape[axis] // size
    groups = values.narrow(axis, 0, n_groups * size).unflatten(axis, (n_groups, size))
    return torch.sum(groups, axis).div_(size)
