"""The region's values, read in blocks so that the tensor is never copied whole unasked.

Inside the decomposition every array has its axes in one order, whatever lies in memory: channels
or components first, then samples, then the drifting modes from the last to the first. For GC×GC
the data is (J, L, K, I). An array of this layout with one entry a component is called *maps*.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from math import prod

import tensorly as tl
import torch
from torch import Tensor

from p2xn.kernels import mode_gram, mode_product, threads_for

Index = tuple[slice, ...]

# On a CPU, blocks this small keep temporaries out of the peak memory and cost no speed.
_CPU_BLOCK_BYTES = 32 * 2**20
# A block this large keeps a GPU busy for far longer than its launch takes.
_GPU_BLOCK_BYTES = 256 * 2**20
# A pass over a value of the data costs about this many times less than a step on a map's.
CHEAP_PASS = 4
# Beyond this, squares of float32 values overflow or vanish.
_SAFE_SCALE = 1e12


@dataclass(frozen=True)
class Compressed:
    """Data as `scores` (C, L, …) on a few orthonormal spectral directions, `basis` (C, J).

    `energies` (L, …) are the full data's sums of squares at each position.
    """

    scores: Tensor
    basis: Tensor
    energies: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the full data, (J, L, …)."""
        return self.basis.shape[1], *self.scores.shape[1:]

    def maps(self, spectra: Tensor) -> Tensor:
        """X·A: spectra (S, R, J) give maps (S, R, L, …)."""
        maps = tl.tenalg.mode_dot(self.scores, spectra.flatten(0, 1) @ self.basis.T, 0)
        return maps.unflatten(0, spectra.shape[:2])


@dataclass(frozen=True)
class Data:
    """The full data, as ``gain · weights[j] · read(index)``.

    Attributes
    ----------
    read : callable
        Gives a block on the device. It may be a view of the caller's tensor: never write to it.
    order : tuple of int
        The axes from the outermost in memory to the innermost.
    gain, weights
        Applied to the small side of each product, so that scaling costs no copy.
    budget : int
        Bytes that copies and temporaries may take on the device.
    """

    read: Callable[[Index], Tensor]
    shape: tuple[int, ...]
    order: tuple[int, ...]
    gain: float
    weights: Tensor
    budget: int

    @property
    def n_channels(self) -> int:
        return self.shape[0]

    @property
    def grid(self) -> tuple[int, ...]:
        """The sizes of the drifting modes, the scans last."""
        return self.shape[2:]

    @property
    def n_bytes(self) -> int:
        return prod(self.shape) * self.weights.element_size()

    @property
    def has_safe_squares(self) -> bool:
        """Whether the unscaled values can be squared in float32."""
        return 1 / _SAFE_SCALE < self.gain < _SAFE_SCALE

    @property
    def has_samples_outside(self) -> bool:
        """Whether `blocks` or `whole_traces` cut the data between samples."""
        return 1 in (self._outermost(but=0), self._outermost(but=len(self.shape) - 1))

    @property
    def block_bytes(self) -> int:
        return min(self.budget // 8, _CPU_BLOCK_BYTES if self.weights.is_cpu else _GPU_BLOCK_BYTES)

    def passing(self) -> AbstractContextManager[None]:
        """The threads for one pass over the data."""
        return threads_for(prod(self.shape) // CHEAP_PASS)

    def blocks(self, scan_multiple: int = 1) -> Iterator[tuple[Index, Tensor]]:
        """Unscaled slices along the outermost axis that is not the channels, with their place."""
        axis = self._outermost(but=0)
        return self._slices(axis, scan_multiple if axis == len(self.shape) - 1 else 1)

    def whole_traces(self) -> Iterator[tuple[Index, Tensor]]:
        """The same along the outermost axis that is not the scans."""
        return self._slices(self._outermost(but=len(self.shape) - 1), 1)

    def by_sample(self, samples: Sequence[int]) -> Iterator[Tensor]:
        """Unscaled blocks of whole `samples`, as many at a time as a block may hold."""
        step = max(1, self.shape[1] * self.block_bytes // self.n_bytes)
        for start in range(0, len(samples), step):
            some = samples[start : start + step]
            if isinstance(some, range):
                yield self._samples(some[0], some[-1] + 1)
            else:
                yield torch.cat([self._samples(each, each + 1) for each in some], dim=1)

    def mapped(self, change: Callable[[Index, Tensor], Tensor]) -> "Data":
        """The data with each unscaled block changed, kept on the device if there is room."""
        dtype = self.weights.dtype
        return replace(self, read=lambda index: change(index, self.read(index)).to(dtype)).kept()

    def kept(self, share: float = 0.5) -> "Data":
        """The same data, read once and kept if that takes no more than a `share` of the budget."""
        if self.n_bytes > share * self.budget:
            return self
        values = self.empty(self.shape)
        for index, block in self.blocks():
            values[index] = block
        left = self.budget - self.n_bytes * (2 * self.n_bytes > self.budget)
        return replace(self, read=values.__getitem__, budget=left)

    def project(self, spectra: Tensor) -> Tensor:
        """X·A: spectra (R, J) give maps (R, L, …)."""
        maps = self.weights.new_empty((len(spectra), *self.shape[1:]))
        matrix = spectra * self.weights * self.gain
        with self.passing():
            for index, block in self.blocks():
                maps[index] = mode_product(block, matrix, 0)
        return maps

    def accumulate(self, maps: Tensor) -> Tensor:
        """Fᵀ·X: maps (R, L, …) give spectra (R, J)."""
        total = self.weights.new_zeros((self.n_channels, len(maps)))
        maps = torch.mul(maps, self.gain, out=self.empty(tuple(maps.shape)))
        with self.passing():
            for index, block in self.blocks():
                total += mode_gram(block, maps[index])
        return total.T * self.weights

    def expander(self, maps: Tensor, spectra: Tensor) -> Callable[[Index], Tensor]:
        """A function that gives blocks of F·Aᵀ, which lie in memory as the data's blocks do."""
        arranged = self.empty(tuple(maps.shape)).copy_(maps)
        return lambda index: mode_product(arranged[:, *index[1:]], spectra.T[index[0]], 0)

    def energies(self) -> Tensor:
        """The sum of squares at each position, (L, …)."""
        energies = self.weights.new_empty((1, *self.shape[1:]))
        for index, block in self.blocks():
            energies[index] = mode_product(
                (block * self.gain).square_(), self.weights[None] ** 2, 0
            )
        return energies[0]

    def total_energy(self) -> Tensor:
        """The sum of squares, without the weights, in float64."""
        total = self.weights.new_zeros((), dtype=torch.float64)
        is_safe = self.has_safe_squares
        for _, block in self.blocks():
            ordered = (block if is_safe else block * self.gain).permute(self.order)
            # Short sums in the working precision, then one long sum in float64.
            total += torch.linalg.vector_norm(ordered, dim=(-2, -1)).double().square().sum()
        return total * self.gain**2 if is_safe else total

    def empty(self, shape: tuple[int, ...]) -> Tensor:
        """An unset array that lies in memory as the data does."""
        values = self.weights.new_empty([shape[axis] for axis in self.order])
        return values.permute([self.order.index(axis) for axis in range(len(shape))])

    def _outermost(self, but: int) -> int:
        return next((axis for axis in self.order if axis != but and self.shape[axis] > 1), 1)

    def _slices(self, axis: int, multiple: int) -> Iterator[tuple[Index, Tensor]]:
        step = multiple * max(1, self.shape[axis] * self.block_bytes // (self.n_bytes * multiple))
        for start in range(0, self.shape[axis], step):
            index = [slice(None)] * len(self.shape)
            index[axis] = slice(start, start + step)
            yield tuple(index), self.read(tuple(index))

    def _samples(self, first: int, last: int) -> Tensor:
        return self.read((slice(None), slice(first, last), *[slice(None)] * len(self.grid)))


def along_first(vector: Tensor, like: Tensor) -> Tensor:
    """`vector`, shaped to broadcast along the first axis of `like`."""
    return vector.view(-1, *[1] * (like.ndim - 1))
