"""Mass channels other than the nominal masses.

A binned run reports each ion's channel as its m/z, so that regions and studies work on whole
numbers whatever the binning.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np

from p2xn._errors import InputError
from p2xn.io._formats.source import Points, Source
from p2xn.io._nominal import USUAL_EDGE, nominal_mass

_FINEST = 1e-4


@dataclass(frozen=True)
class Binning:
    """Channel n holds the m/z up to (n + edge) · step. By default, the nominal masses."""

    mz_step: float | None = None
    mz_edge: float | None = None

    def __post_init__(self) -> None:
        step, edge = self.mz_step, self.mz_edge
        if step is not None and not (isinstance(step, Real) and _FINEST <= step <= 1):
            raise InputError(f"mz_step is a channel's width, from {_FINEST:g} to 1, not {step!r}.")
        if edge is not None and not (isinstance(edge, Real) and 0 <= edge < 1):
            raise InputError(
                f"mz_edge is the fraction from 0 to 1 above which an m/z rounds up, not {edge!r}."
            )

    @property
    def step(self) -> float:
        return self.mz_step or 1

    @property
    def is_fine(self) -> bool:
        return self.step != 1

    @property
    def is_usual(self) -> bool:
        return not self.is_fine and self.mz_edge is None

    def channels(self, mz: np.ndarray) -> np.ndarray:
        """The channel of each m/z, as floats."""
        usual = 0.5 if self.is_fine else USUAL_EDGE
        edge = usual if self.mz_edge is None else self.mz_edge
        return nominal_mass(np.divide(mz, self.step, dtype=float), edge)

    def labels(self, channels: np.ndarray) -> np.ndarray:
        """The m/z by which channels are known."""
        return np.round(channels * self.step, 8) if self.is_fine else channels

    def limits(self, mz: tuple[float, float]) -> tuple[float, float]:
        """Limits of m/z as limits of channels."""
        low, high = (end if math.isinf(end) else round(end / self.step, 6) for end in mz)
        return low, high

    def excluded(self, masses: Iterable[float]) -> list[float]:
        """The channels of these masses. A whole number stands for all of its nominal mass."""
        channels: list[float] = []
        for mass in masses:
            if self.is_fine and mass % 1 == 0:
                low, high = self.limits((mass + USUAL_EDGE - 1, mass + USUAL_EDGE))
                channels += range(math.floor(low) + 1, math.floor(high) + 1)
            else:
                channels += self.channels(np.array([mass])).tolist()
        return channels


@dataclass(eq=False, kw_only=True)
class Binned(Source):
    """A run with channel numbers for masses."""

    own: Source
    binning: Binning

    @classmethod
    def of(cls, own: Source, lost: np.ndarray, binning: Binning) -> "Binned":
        stated = own.stated_mz and tuple(binning.channels(np.array(own.stated_mz)))
        return cls(own.path, own.times, own.counts, lost, stated, own=own, binning=binning)

    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        for counts, mz, intensity in self.own.points(blocks):
            yield Points(counts, self.binning.channels(mz), intensity)

    def stated_tic(self) -> np.ndarray | None:
        return self.own.stated_tic()
