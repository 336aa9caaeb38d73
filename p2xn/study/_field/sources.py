"""Sources: whatever has a spectrum and a peak, before it is known to be a compound."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2xn.study._survey.plane import Floats, Integers

ION = 2.5  # errors by which an ion must stand out to be in a spectrum
_LONE_ION = 2.5
_N_PARAMETERS = {True: 10, False: 5}  # in a row of `shapes`, for folded runs and for others
NEW, BACKGROUND = -1, -2  # in place of a parent: not yet judged, and no part of any compound


class Sources(NamedTuple):
    """R sources, in no particular run."""

    places: Floats  # (R, 2) the anchors of their positions, in the reference run's seconds
    shapes: Floats  # (R, parameters) the usual row of `shapes`
    spectra: Floats  # (R, J), each with a sum of 1
    errors: Floats  # (R, J)
    parents: Integers  # (R,) itself, or the source that it is a part of

    @property
    def is_settled(self) -> NDArray[np.bool_]:
        """Whether each was judged in earlier runs. It then stays, with its place and shape."""
        return self.parents != NEW

    @property
    def evidence(self) -> Floats:
        """By how many errors each stands out in all runs together.

        An ion counts for its excess over what picked it. The clearest counts for less, since a
        single ion may be a spike, or the end of the noise's long tail.
        """
        scores = np.sort(self.spectra / self.errors, axis=1)
        scores[:, -1] = np.maximum(scores[:, -1] / _LONE_ION, scores[:, -2:].min(axis=1))
        return np.sqrt(np.sum((scores**2 - ION**2).clip(0), axis=1))

    @classmethod
    def none(cls, is_folded: bool, n_channels: int) -> "Sources":
        """No sources."""
        places, shapes = np.empty((0, 2)), np.empty((0, _N_PARAMETERS[is_folded]))
        spectra = np.empty((0, n_channels))
        return cls(places, shapes, spectra, spectra, np.empty(0, np.intp))


class Peaks(NamedTuple):
    """Sources, and their peaks in L runs."""

    sources: Sources
    rows: Floats  # (R, L, parameters) of `shapes`

    @classmethod
    def absent(cls, sources: Sources, n_runs: int) -> "Peaks":
        """The sources with their usual shapes, whose height is 0."""
        return cls(sources, np.repeat(sources.shapes[:, None], n_runs, axis=1))

    def select(self, which: NDArray[np.bool_] | Integers) -> "Peaks":
        """A copy of some of the sources."""
        return Peaks(Sources._make(column[which] for column in self.sources), self.rows[which])

    def joined(self, other: "Peaks") -> "Peaks":
        """These, and then the others."""
        sources = map(np.concatenate, zip(self.sources, other.sources, strict=True))
        return Peaks(Sources._make(sources), np.concatenate([self.rows, other.rows]))
