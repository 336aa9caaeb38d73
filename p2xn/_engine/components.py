"""Components: whatever has a spectrum and a peak, be it a compound, a part of one or background."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2xn._engine.plane import Floats, Integers, distance

_N_PARAMETERS = {True: 10, False: 5}  # of a shape, in folded runs and in others
POSITIONS, WIDTHS = slice(1, 9, 4), slice(2, 9, 4)  # among those: see `shapes`
NEW, BACKGROUND = -1, -2  # in place of a parent: not yet judged, and no part of any compound
CLEAR = 20.0  # errors of its volume, from which a peak shows a shape of its own
TINY = 1e-30


class Components(NamedTuple):
    """R components, in no particular run."""

    places: Floats  # (R, 2) the anchors of their positions, in the reference run's seconds
    shapes: Floats  # (R, parameters) their usual shapes
    spectra: Floats  # (R, J), each with a sum of 1
    errors: Floats  # (R, J)
    parents: Integers  # (R,) itself, or the component that it is a part of

    @property
    def is_settled(self) -> NDArray[np.bool_]:
        """Whether each was judged in earlier runs. It then stays, with its place and shape."""
        return self.parents != NEW

    @property
    def is_compound(self) -> NDArray[np.bool_]:
        return self.parents == np.arange(len(self.parents))

    def families(self, heads: Integers) -> NDArray[np.bool_]:
        """Which components (n, R) are each of the `heads`, or a part of it."""
        return (self.parents == heads[:, None]) | (np.arange(len(self.parents)) == heads[:, None])

    def usual_places(self, widths: Floats) -> Floats:
        """Their apexes (R, 2), where a typical σ is `widths`."""
        return self.places + self._along_axes(POSITIONS) * widths

    def gaps(self, places: Floats, limits: Floats, widths: Floats, period: float) -> Floats:
        """How far (R, n) each is from some places, in `limits`, which a broad peak widens."""
        broader = np.expm1(self._along_axes(WIDTHS)).clip(0) * widths
        limits = np.hypot(limits, 2 * broader)[:, None]
        return distance(self.usual_places(widths)[:, None], places, limits, period)

    def _along_axes(self, columns: slice) -> Floats:
        values, both = self.shapes[:, columns], np.zeros_like(self.places)
        both[:, : values.shape[1]] = values
        return both

    def select(self, which: NDArray[np.bool_]) -> "Components":
        """A copy of some of them. The parent of each must be among these."""
        chosen = Components._make(column[which] for column in self)
        numbers = np.cumsum(which) - 1
        parents = np.where(chosen.parents >= 0, numbers[chosen.parents.clip(0)], chosen.parents)
        return chosen._replace(parents=parents)

    @classmethod
    def none(cls, is_folded: bool, n_channels: int) -> "Components":
        """No components."""
        places, shapes = np.empty((0, 2)), np.empty((0, _N_PARAMETERS[is_folded]))
        spectra = np.empty((0, n_channels))
        return cls(places, shapes, spectra, spectra, np.empty(0, np.intp))


class Peaks(NamedTuple):
    """Components, and their peaks in L runs."""

    components: Components
    parameters: Floats  # (R, L, parameters) of `shapes`

    @classmethod
    def absent(cls, components: Components, n_runs: int) -> "Peaks":
        """The components with their usual shapes, whose height is 0."""
        return cls(components, np.repeat(components.shapes[:, None], n_runs, axis=1))

    def select(self, which: NDArray[np.bool_]) -> "Peaks":
        """A copy of some of the components."""
        return Peaks(self.components.select(which), self.parameters[which])

    def copy(self) -> "Peaks":
        return self.select(np.ones(len(self.parameters), bool))

    def joined(self, other: "Peaks") -> "Peaks":
        """These, and then the others, which have no parents."""
        columns = map(np.concatenate, zip(self.components, other.components, strict=True))
        return Peaks(Components._make(columns), np.concatenate([self.parameters, other.parameters]))
