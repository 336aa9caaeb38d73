"""Where a place of the reference run lies in each run of a region, and how surely."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2xn._engine.plane import Floats
from p2xn.study._regions import Region
from p2xn.study._survey.raster import Raster
from p2xn.study._survey.scale import Scale
from p2xn.study._survey.shifts import Shifts, to_run

_SAME_PLACE = 1.5  # σ within which candidates are one compound, before allowing for drift
_DRIFT = 3.5  # times the scatter about the smooth shift: as far as one compound usually strays
_LEAST_SCATTER = 0.3  # σ
# Times the runs' drift along rt1 and rt2: how much further a compound may drift, as one does that
# lies beyond the last landmark or has wrapped round the fold.
_STRAY = np.array([0.06, 1.5])
_FARTHEST_STRAY = 0.15  # of the period, along rt2


@dataclass(frozen=True)
class RegionDrift:
    """The engine's `Drift`, for the numbered `runs` of a study."""

    runs: Sequence[int]
    rasters: Sequence[Raster]
    region: Region
    shifts: Shifts
    scale: Scale

    @property
    def period(self) -> float:
        return self.rasters[0].period

    @property
    def steps(self) -> Floats:
        """The seconds of each run's pixels, (L, 2)."""
        return np.array([raster.steps(self.region.n_bins) for raster in self.rasters])

    @property
    def scatter(self) -> Floats:
        return np.hypot(self.scale.scatter, _LEAST_SCATTER * self.region.widths)

    @property
    def tolerance(self) -> Floats:
        return np.hypot(_SAME_PLACE * self.region.widths, _DRIFT * self.scale.scatter)

    @property
    def reach(self) -> Floats:
        farthest = np.inf, _FARTHEST_STRAY * self.scale.period
        return 2 * self.tolerance + np.minimum(_STRAY * self.scale.drift, farthest)

    def anchors(self, places: Floats) -> Floats:
        pixels = [
            raster.pixels(to_run(self.shifts, run, places), self.region.n_bins)
            for run, raster in zip(self.runs, self.rasters, strict=True)
        ]
        return np.stack(pixels, axis=1)

    def places(self, run: int, pixels: Floats) -> Floats:
        own = self.rasters[run].places(pixels, self.region.n_bins)
        return self.shifts.to_reference(self.runs[run], own)
