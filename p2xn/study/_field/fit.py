"""From a field to its sources, in rounds: seed from the residual, fit, review."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2xn.study._field import shapes
from p2xn.study._field.measure import DETECTED, Measures, Tally, measure, tally
from p2xn.study._field.placing import Placing
from p2xn.study._field.review import Verdict, review
from p2xn.study._field.seeds import adopt, sight
from p2xn.study._field.solver import Solver
from p2xn.study._field.sources import Peaks
from p2xn.study._field.tidy import led_by_the_tallest, tidied
from p2xn.study._survey.plane import Floats

_SWEEPS = 2  # a round
_FEWEST_SEARCHES = 4  # until the scatter has come down, a search may find nothing
_OPENING_ROUNDS = 2  # in which maps grow, with the spectra as they were sighted
_CLOSING_ROUNDS = 2  # without a search, in which the latest sources settle
_TELLING = 20.0  # errors by which a peak must stand out to have a say in the typical shape


class Fitted(NamedTuple):
    """The sources of a field, with their parents settled, and what they measure there."""

    peaks: Peaks
    measures: Measures
    tally: Tally


class Fit:
    """The fit of one group of runs. The first `n_fixed` sources keep their spectra."""

    def __init__(self, placing: Placing, n_fixed: int) -> None:
        field = placing.field
        self.field, self.placing, self._n_fixed = field, placing, n_fixed
        self._priors = shapes.priors(field.n_axes).numpy().astype(float)
        self._priors[2, shapes.POSITIONS] = placing.scatter[: field.n_axes]
        self._solver: Solver | None = None

    def run(self, peaks: Peaks, n_searches: int) -> Fitted:
        """Fit `peaks`, and search the residual for further sources at most so many times."""
        is_vacant, n_own = peaks.rows[..., 0] <= 0, 0
        self._fit(peaks, 0)
        self._settle(is_fitted=not is_vacant.all())
        for number in range(max(n_searches, 1)):
            seen = self.field.settle(self._current.painted(), is_fitted=number > 0)
            sightings = [sight(self.field, run, each) for run, each in enumerate(seen)]
            typical = self._priors[0] if n_searches else None
            peaks = adopt(peaks, is_vacant, sightings, self.placing, typical)
            # A tail is its own peak's, if that has the first claim.
            for _ in range(_OPENING_ROUNDS * (number == 0 and n_searches > 0)):
                peaks = self._fit(peaks, 1, with_spectra=False)
            peaks = self._fit(peaks, _SWEEPS)
            measures, verdict = self._reviewed(peaks)
            n_before, n_own = n_own, int(np.sum(verdict.parents == np.arange(len(peaks.rows))))
            is_last = number + 1 >= min(
                _FEWEST_SEARCHES if n_own <= n_before else np.inf, n_searches
            )
            # A part that comes back after every search is more than its parent's shape can hold.
            peaks, is_vacant = self._tidied(peaks, measures, verdict, keeps_parts=is_last)
            if is_last:
                break
        for _ in range(_CLOSING_ROUNDS if n_searches else 1):
            self._settle(is_fitted=True)
            peaks = self._fit(peaks, _SWEEPS)
            peaks, _ = self._tidied(peaks, *self._reviewed(peaks), keeps_parts=True)
        # The spectra stay as the last review purified them.
        peaks = self._fit(peaks, 1, with_spectra=False)
        measures, (parents, _) = self._reviewed(peaks)
        peaks = peaks._replace(sources=peaks.sources._replace(parents=parents))
        return Fitted(peaks, measures, tally(self._current))

    @property
    def _current(self) -> Solver:
        assert self._solver
        return self._solver

    def _settle(self, is_fitted: bool) -> None:
        for _ in self.field.settle(self._current.painted(), is_fitted):
            pass

    def _fit(self, peaks: Peaks, n_sweeps: int, with_spectra: bool = True) -> Peaks:
        self._solver = None  # its arrays are as large as the next one's
        anchors = self.placing.anchors(peaks.sources.places)
        self._solver = solver = Solver(self.field, peaks, anchors, self._priors, self._n_fixed)
        for _ in range(n_sweeps if len(solver.maps) else 0):
            solver.sweep(with_spectra and self._n_fixed < len(anchors))
        return solver.result()

    def _reviewed(self, peaks: Peaks) -> tuple[Measures, Verdict]:
        measures = measure(self._current)
        verdict = review(peaks.sources, measures, self.field.noise)
        return measures, verdict._replace(parents=led_by_the_tallest(peaks, verdict.parents))

    def _tidied(
        self, peaks: Peaks, measures: Measures, verdict: Verdict, keeps_parts: bool
    ) -> tuple[Peaks, NDArray[np.bool_]]:
        """The sources that stay, and the runs in which each is not detected."""
        peaks, clearness = tidied(peaks, measures, verdict, self.placing, keeps_parts)
        self._priors[0] = self._typical(peaks.sources.shapes[clearness.max(axis=1) > _TELLING])
        return peaks, clearness < DETECTED

    def _typical(self, rows: Floats) -> Floats:
        typical = np.median(np.vstack([rows, self._priors[[0, 0]]]), axis=0)
        typical[shapes.POSITIONS] = 0
        return typical
