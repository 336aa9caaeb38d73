"""A region's compounds, as plain arrays that are cheap to send and to keep."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2xn._engine.components import Components
from p2xn._engine.plane import Floats, Integers


class Patch(NamedTuple):
    """One compound's map in one run. Pairs are seconds along (rt1, rt2)."""

    values: NDArray[np.float32]  # (rows, bins)
    corner: Floats  # the first pixel, from the apex
    steps: Floats


class Found(NamedTuple):
    """P compounds in L runs, and the R sources behind them. Pairs are seconds along (rt1, rt2)."""

    sources: Integers  # (P,) which source each compound is
    places: Floats  # (P, 2) in the reference run
    spectra: Floats  # (P, J), each with a sum of 1
    is_clear: NDArray[np.bool_]  # (P,) whether it stands out enough to be listed
    areas: Floats  # (P, L), as are the next four
    errors: Floats
    signal_to_noise: Floats
    detected: NDArray[np.bool_]
    flags: NDArray[np.str_]
    apexes: Floats  # (P, L, 2) as measured in each run
    models: NDArray[np.str_]  # (P,) the name of the saved model that holds it
    components: Integers  # (P,) in that model
    map_shapes: Integers  # (P, 2) of the patch in the run that holds most
    map_axes: Floats  # (P, 2, 2) its corner and steps
    map_values: NDArray[np.float32]  # the patches, end to end
    source_places: Floats  # the fields of `Components`
    source_shapes: Floats
    source_spectra: Floats
    source_errors: Floats
    source_parents: Integers

    def all_sources(self) -> Components:
        """The sources, with those that are parts of compounds or of the background."""
        return Components(*(getattr(self, f"source_{name}") for name in Components._fields))

    def patches(self) -> list[Patch]:
        """Each compound's map in the run that holds most of it."""
        parts = np.split(self.map_values, np.cumsum(self.map_shapes.prod(axis=1)))
        return [
            Patch(values.reshape(shape), *axes)
            for values, shape, axes in zip(parts, self.map_shapes, self.map_axes, strict=False)
        ]


class Known(NamedTuple):
    """What a finished study knows of a region."""

    sources: Components
    spectra: Floats  # (R, J) of the sources that are in its table, and zero for the others
    is_complete: bool = False  # whether the study has searched these very runs


class Detail(NamedTuple):
    """What only the saved models need of a region's compounds."""

    patches: list[list[Patch]]  # [compound][run]
    baselines: NDArray[np.float32]  # (P, L, J)
    energies: Floats  # (P, 2) of the residual and of the data
