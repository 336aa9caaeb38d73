"""Where a place of the reference run lies in each run of a field, and how surely."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2xn.study._field.field import Field
from p2xn.study._survey.plane import Floats
from p2xn.study._survey.scale import Scale
from p2xn.study._survey.shifts import Shifts, to_run

_SAME_PLACE = 1.5  # σ within which sightings are one compound, before allowing for drift
_DRIFT = 3.5  # times the scatter about the smooth shift: as far as one compound usually strays
_LEAST_SCATTER = 0.3  # σ
_STRAY = 1.5  # times the runs' drift along rt2: how much further a wrapped compound may drift
_FARTHEST_STRAY = 0.15  # of the period


@dataclass(frozen=True)
class Placing:
    """`runs` are the numbers of the field's runs in the study. Pairs are along (rt1, rt2)."""

    field: Field
    runs: Sequence[int]
    shifts: Shifts
    scale: Scale

    @property
    def period(self) -> float:
        return self.field.rasters[0].period

    @property
    def scatter(self) -> Floats:
        """The σ of a peak's position between runs, in typical σ."""
        return np.hypot(self.scale.scatter / self.field.widths, _LEAST_SCATTER)

    @property
    def tolerance(self) -> Floats:
        """The seconds within which a compound is expected."""
        return np.hypot(_SAME_PLACE * self.field.widths, _DRIFT * self.scale.scatter)

    @property
    def reach(self) -> Floats:
        """The seconds within which it is still recognised, if nothing else is like it."""
        further = min(_STRAY * self.scale.drift[1], _FARTHEST_STRAY * self.scale.period)
        return 2 * self.tolerance + [0, further]

    def anchors(self, places: Floats) -> Floats:
        """Places (R, 2) as the pixels (R, L, 2) of each run."""
        pixels = [
            raster.pixels(to_run(self.shifts, run, places), self.field.n_bins)
            for run, raster in zip(self.runs, self.field.rasters, strict=True)
        ]
        return np.stack(pixels, axis=1)

    def to_reference(self, run: int, places: Floats) -> Floats:
        """Where places in the seconds of one of the field's runs lie in the reference run."""
        return self.shifts.to_reference(self.runs[run], places)
