"""One stretch of several runs, as the engine takes it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from torch import Tensor

from p2xn._engine.instrument import Instrument
from p2xn._engine.plane import Floats
from p2xn._engine.summits import smoothed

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

    @property
    def is_all_watched(self) -> bool:
        """Whether every value was read."""
        return not any(len(batch.unwatched) for batch in self.batches)

    @cached_property
    def tallest(self) -> Tensor:
        """The highest total of all ions in a pixel."""
        return self.values.sum(2).amax()

    def smooth(self, images: Tensor) -> tuple[Tensor, float]:
        """Images (l, T, J) for finding peaks, and the share of their variance that is left."""
        return smoothed(images, self.n_bins, self.sigmas[0])
