"""The engine's two tasks: to search a signal for components, and to measure given ones in it."""

import numpy as np
from numpy.typing import NDArray

from p2xn._engine import shapes
from p2xn._engine.background import Background
from p2xn._engine.components import CLEAR, POSITIONS, TINY, Components, Peaks
from p2xn._engine.coupled import resolved
from p2xn._engine.decide import DETECTED, decide, decided
from p2xn._engine.find import adopt, candidates_in
from p2xn._engine.measure import Measures, ion_factors, measure
from p2xn._engine.overlaps import Overlaps, overlaps_of
from p2xn._engine.resolve import Solver
from p2xn._engine.signal import Signal

# The most searches of the residual, and the closing rounds: from nothing, and with known peaks.
_FIRST_ROUNDS, _LATER_ROUNDS = (5, 2), (2, 1)
_FEWEST_SEARCHES = 3  # until the scatter has come down, a search may find nothing
# The errors by which a sweep may still move the volumes, and the most sweeps: while compounds are
# still being found, and for the last decisions.
_ROUGHLY, _CLOSELY = (1.0, 3), (0.3, 8)


def search(signal: Signal, known: Components, n_fixed: int) -> Components:
    """The `known` components, and those that the signal holds besides, each with its parent.

    The first `n_fixed` keep their spectra.
    """
    n_searches, n_closings = _LATER_ROUNDS if len(known.places) else _FIRST_ROUNDS
    fit = _Fit(signal, known, n_fixed)
    for number in range(n_searches):
        # What the last decision dropped is not yet in the residual, and may have to be born again.
        has_dropped = len(fit.is_vacant) < len(fit.solver.spectra)
        n_born = fit.find(with_new=True)
        if not (n_born or has_dropped or fit.has_new_clusters) and number >= _FEWEST_SEARCHES:
            break
        # A tail is its own peak's, if that has the first claim.
        for _ in range(0 if number else 2):
            fit.resolve_profiles(1)
        fit.resolve(*_ROUGHLY, with_clusters=number % 2 == 1)
        fit.decide(keeps_parts=number >= n_searches - 2)
    else:
        fit.follow_background()
    for left in reversed(range(n_closings)):
        fit.resolve(*_CLOSELY)
        fit.decide(keeps_parts=True, is_last=not left)
    return fit.final_components()


def quantify(signal: Signal, components: Components) -> Measures:
    """Measure the components. The result depends on nothing but them and the signal."""
    fit = _Fit(signal, components, len(components.places))
    fit.find(with_new=False)
    fit.resolve_profiles(1)
    fit.resolve_profiles(2)
    overlaps = overlaps_of(fit.solver)
    fit.is_vacant = overlaps.volumes < DETECTED * overlaps.errors
    fit.find(with_new=False)
    fit.resolve_profiles(2)
    fit.follow_background()
    fit.resolve_profiles(2)
    return measure(fit.solver)


class _Fit:
    """The state of a fit between its steps."""

    def __init__(self, signal: Signal, known: Components, n_fixed: int) -> None:
        self.signal, self.background, self._known = signal, Background(signal), (known, n_fixed)
        self.peaks = Peaks.absent(known, len(signal.values))
        self.is_vacant: NDArray[np.bool_] = np.ones(self.peaks.parameters.shape[:2], bool)
        self._is_fitted = self.has_new_clusters = False
        self._priors = shapes.priors(signal.n_axes)
        self._priors[2, POSITIONS] = (signal.drift.scatter / signal.widths)[: signal.n_axes]
        self.solver = Solver(self.background, self.peaks, self._priors, known, n_fixed)

    def follow_background(self) -> None:
        for _ in self.background.update(self.solver.paintings(), self._is_fitted):
            pass

    def find(self, with_new: bool) -> int:
        """Follow the background, and adopt the residual's peaks. Gives the number born."""
        residuals = self.background.update(self.solver.paintings(), self._is_fitted)
        candidates = [found for each in residuals for found in candidates_in(self.background, each)]
        typical, n_before = self._priors[0] if with_new else None, len(self.is_vacant)
        self.peaks = adopt(
            self.peaks, self.is_vacant, candidates, self.signal, typical, self._is_fitted
        )
        return len(self.peaks.parameters) - n_before

    def resolve_profiles(self, n_sweeps: int) -> None:
        self._renew_solver()
        for _ in range(n_sweeps):
            self.solver.sweep(with_spectra=False)
        self.peaks = self.solver.result()

    def resolve(self, tolerance: float, most_sweeps: int, with_clusters: bool = False) -> None:
        self._renew_solver()
        self.solver.sweep(with_spectra=True)
        if with_clusters:
            peaks, n_known = self.solver.result(), len(self._known[0].places)
            self.peaks = resolved(self.solver, peaks, self._priors[0], n_known)
            self.has_new_clusters = self.peaks is not peaks
            if self.has_new_clusters:
                self._renew_solver()
        self.solver.converge(tolerance, most_sweeps)
        self.peaks = self.solver.result()

    def decide(self, keeps_parts: bool, is_last: bool = False) -> None:
        overlaps = overlaps_of(self.solver)
        decision = decide(self.peaks.components, overlaps, self.background.instrument.scatter)
        if is_last:  # the heirs of a part would have no sweeps left to take its shape
            decision = decision._replace(heirs=0 * decision.heirs)
        self._learn_typical_shape(overlaps)
        self.peaks, self.is_vacant = decided(
            self.peaks, overlaps, decision, self.signal, keeps_parts
        )

    def final_components(self) -> Components:
        """Those that are real, with their parents and their weak ions."""
        self._renew_solver()
        self.solver.sweep(with_spectra=True)
        scatter = self.background.instrument.scatter
        decision = decide(self.solver.result().components, overlaps_of(self.solver), scatter)
        self.solver.keep_weak_ions()
        components = self.solver.result().components._replace(parents=decision.parents)
        known, n_fixed = self._known[0].errors, self._known[1]
        free = components.spectra[n_fixed:]
        free *= ion_factors(self.solver)[n_fixed:]
        free /= free.sum(axis=1, keepdims=True) + TINY
        components.errors[: len(known)] = components.errors[: len(known)].clip(max=known)
        return components.select(decision.is_real)

    def _renew_solver(self) -> None:
        """Cover the peaks as they are now."""
        del self.solver  # its arrays are as large as the next one's
        self.solver = Solver(self.background, self.peaks, self._priors, *self._known)
        self._is_fitted = True

    def _learn_typical_shape(self, overlaps: Overlaps) -> None:
        """A smooth median (Weiszfeld) of the clear components' shapes and the shape so far."""
        trust = ((overlaps.volumes / overlaps.errors).max(axis=1) / CLEAR - 1).clip(0, 1)
        typical = self._priors[0]
        usual, weights = np.vstack([self.peaks.components.shapes, typical]), np.append(trust, 2)
        for _ in range(10):
            nearness = weights[:, None] / np.hypot(usual - typical, 0.1)
            typical = (nearness * usual).sum(axis=0) / nearness.sum(axis=0)
        typical[POSITIONS] = 0
        self._priors[0] = typical
