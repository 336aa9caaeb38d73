"""One stretch of several runs, as the engine takes it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from p2xn._engine.candidates import SMOOTHING
from p2xn._engine.instrument import Instrument
from p2xn._engine.plane import Floats
from p2xn.kernels import Links

# In a batch of runs, on a CPU and elsewhere: its cache holds them, or they keep a GPU busy.
_BATCH_VALUES = {True: 2**19, False: 2**24}


class Batch(NamedTuple):
    """Some `runs`, and the flat numbers of their values that were not read."""

    runs: slice
    unwatched: Tensor


class Drift(Protocol):
    """Where a place of the reference run lies in each run, and how surely. Pairs are seconds."""

    @property
    def period(self) -> float: ...

    @property
    def scatter(self) -> Floats:
        """The σ of a peak's position between runs."""

    @property
    def tolerance(self) -> Floats:
        """How far from its place a compound is expected."""

    @property
    def reach(self) -> Floats:
        """How far it is still recognised, if nothing else is like it."""

    def anchors(self, places: Floats) -> Floats:
        """Places (R, 2) as the pixels (R, L, 2) of each run."""

    def places(self, run: int, pixels: Floats) -> Floats:
        """The inverse, for one run."""


@dataclass(frozen=True)
class Signal:
    """L runs of T = rows × bins pixels each, in J channels. In time order, the fold is no edge.

    A one-dimensional run has a single bin. A value is the mean of a pixel's scans.
    """

    values: Tensor  # (L, T, J)
    zeros: Tensor | None  # the share of their scans that read zero, in 255ths, if any are dropped
    is_watched: Tensor  # (L, T, J)
    n_scans: float  # in a pixel
    n_bins: int
    widths: Floats  # (2,) a typical peak's σ in seconds
    sigmas: Floats  # (L, 2) the same in each run's pixels
    instrument: Instrument
    drift: Drift

    @property
    def n_axes(self) -> int:
        """The number of drifting modes."""
        return 1 + (self.n_bins > 1)

    @cached_property
    def batches(self) -> list[Batch]:
        """The runs that are taken at once where every pixel counts."""
        size = max(_BATCH_VALUES[self.values.is_cpu] // self.values[0].numel(), 1)
        runs = [slice(first, first + size) for first in range(0, len(self.values), size)]
        return [Batch(some, (~self.is_watched[some]).view(-1).nonzero()[:, 0]) for some in runs]

    @cached_property
    def tallest(self) -> Tensor:
        """The highest total of all ions in a pixel."""
        return self.values.sum(2).amax()

    def smooth(self, images: Tensor) -> tuple[Tensor, float]:
        """Blur (l, T, J) to a peak's width. Also gives the share of variance that is left."""
        rows, (filters, left) = images.flatten(0, 1), self._filters
        for (starts, columns), weights in filters:
            n_links = len(columns) * len(rows) // (len(starts) - 1)  # the last batch is smaller
            rows = Links(starts[: len(rows) + 1], columns[:n_links]).sums(weights[:n_links], rows)
        return rows.view(images.shape), left

    @cached_property
    def _filters(self) -> tuple[list[tuple[Links, Tensor]], float]:
        """Along each axis, the links between the pixels of a whole batch and their weights."""
        (n_runs, n_pixels, _), filters, left = self.values[self.batches[0].runs].shape, [], 1.0
        for stride, sigma in zip((self.n_bins, 1), self.sigmas[0, : self.n_axes], strict=False):
            matrix, kernel = _blur(n_pixels, stride, (SMOOTHING * sigma) ** 2)
            matrix = sparse.block_diag([matrix] * n_runs, "csr")
            links = (
                self.values.new_tensor(each, dtype=torch.int64)
                for each in (matrix.indptr, matrix.indices)
            )
            filters.append((Links(*links), self.values.new_tensor(matrix.data)))
            left *= float(kernel @ kernel)
        return filters, left


def _blur(n_pixels: int, stride: int, variance: float) -> tuple[sparse.csr_array, Floats]:
    """Passes of a three-point filter as one matrix, and its kernel away from the ends.

    At an end, a pixel stands in for the neighbour that it lacks.
    """
    passes = int(np.ceil(variance / 0.6))  # more than 0.6 a pass would no longer be a bell
    side, pixels = variance / passes / 2, np.arange(n_pixels)
    taps, near = np.array([side, 1 - 2 * side, side]), pixels[:, None] + [-stride, 0, stride]
    near = np.where((near >= 0) & (near < n_pixels), near, pixels[:, None])
    one = sparse.csr_array((np.tile(taps, n_pixels), (pixels.repeat(3), near.ravel())))
    matrix, kernel = sparse.eye_array(n_pixels, format="csr"), np.ones(1)
    for _ in range(passes if n_pixels > 2 * stride else 0):
        matrix, kernel = one @ matrix, np.convolve(kernel, taps)
    return matrix, kernel
