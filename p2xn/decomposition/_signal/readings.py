"""The data as the regressions read it: whole samples, a few at a time, with the scans binned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from p2xn._solver.data import Data
from p2xn.decomposition._signal.baseline import baseline_terms
from p2xn.decomposition._signal.instrument import Response
from p2xn.kernels import bin_sums

# A chunk and its temporaries then stay in a CPU's cache.
_CHUNK_BYTES = 2**22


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
    def n_values(self) -> int:
        return len(self.samples) * prod(self.grid) * self.data.n_channels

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
        has_room = self.n_values * self.data.weights.element_size() < self.data.budget // 8
        # Picking a few samples first saves the work of deskewing or marking the others.
        is_few = len(self.samples) < self.data.shape[1]
        is_costly = self.response.threshold or self.response.delays is not None or self.marks
        by_sample = self.data.has_samples_outside or (is_few and is_costly)
        return list(self._read() if by_sample else self._read_at_once()) if has_room else []

    def _read(self) -> Iterator[Chunk]:
        """Sample by sample, which takes little memory."""
        first, marks = 0, self.marks.by_sample(self.samples) if self.marks else None
        for block in self.data.by_sample(self.samples):
            parts = self._binned(block, next(marks) if marks else None, slice(None))
            some = slice(first, first := first + block.shape[1])
            parts = [None if each is None else each.contiguous() for each in parts]
            del block
            yield _chunk(some, parts)

    def _read_at_once(self) -> Iterator[Chunk]:
        """In the order of the memory, where the samples often vary fastest."""
        data, samples, wholes = self.data, self.samples, None
        chosen = None if len(samples) == data.shape[1] else torch.tensor(samples, device="cpu")
        size, is_skewed = self.n_binned, self.response.delays is not None
        for index, block in data.whole_traces() if is_skewed else data.blocks(size):
            if block.shape[-1] < size:
                continue
            first = (index[-1].start or 0) // size
            place = *index[1:-1], slice(first, first + block.shape[-1] // size), index[0]
            parts = self._binned(block, self.marks.read(index) if self.marks else None, index[0])
            shape = len(samples), *self.grid, data.n_channels
            wholes = wholes or [None if each is None else each.new_empty(shape) for each in parts]
            for whole, part in zip(wholes, parts, strict=True):
                if whole is not None and part is not None:
                    part = part if chosen is None else part.index_select(0, chosen.to(part.device))
                    whole[place] = part
        assert wholes and wholes[0] is not None  # noqa: PT018
        most = _CHUNK_BYTES if data.weights.is_cpu else data.block_bytes
        step = max(1, most * len(samples) // wholes[0].nbytes)
        for first in range(0, len(samples), step):
            some = slice(first, min(first + step, len(samples)))
            yield _chunk(some, [None if each is None else each[some] for each in wholes])

    def _binned(self, block: Tensor, marks: Tensor | None, channels: slice) -> list[Tensor | None]:
        """From a block (J, l, …): the values, and the observed and dropped shares, as (l, …, J)."""
        response, dropped = self.response, None
        if response.threshold:
            dropped = (block == 0).to(block.dtype)
        if response.delays is not None:
            own = replace(response, delays=response.delays[channels])
            moved = own.deskewed(block.movedim(0, -1)).movedim(-1, 0)
            block = moved * (block != 0) if response.threshold else moved
        size, parts = self.n_binned, ((block, self.data.gain), (marks, 1.0), (dropped, 1.0))
        return [
            None if each is None else bin_sums(each, size, -1, gain / size).movedim(0, -1)
            for each, gain in parts
        ]


def _chunk(samples: slice, parts: list[Any]) -> Chunk:
    values, observed, dropped = (None if each is None else each.flatten(1, -2) for each in parts)
    assert values is not None
    return Chunk(samples, values, observed, dropped)


def binned(values: Tensor, size: int, axis: int = -1) -> Tensor:
    """The means of groups of `size` along `axis`, without what is left over."""
    if size == 1:
        return values
    n_groups = values.shape[axis] // size
    groups = values.narrow(axis, 0, n_groups * size).unflatten(axis, (n_groups, size))
    return torch.sum(groups, axis).div_(size)
