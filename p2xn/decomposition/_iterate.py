"""Driving the solver and the refinement, and deciding when to stop.

Iterations only queue work on the device. The host looks at the result every few of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from p2xn.decomposition._refine import Refiner
from p2xn.decomposition._settings import Settings
from p2xn.decomposition._solver import Solver

Callback = Callable[[int, float], object]

_CHECK_EVERY = 5
_MAX_REFINEMENTS = 40


@dataclass
class Progress:
    """Counts the iterations, reports them, and remembers whether the caller asked to stop."""

    settings: Settings
    callback: Callback | None = None
    verbose: bool = False
    losses: list[Tensor] = field(default_factory=list)
    n_refinements: int = 0
    converged: bool = True
    is_stopped: bool = False
    _reported: int = 0

    @property
    def message(self) -> str:
        if self.is_stopped:
            return "Stopped by the callback."
        if self.converged:
            return f"Converged: the relative change fell below tol={self.settings.tol:g}."
        if self.n_refinements >= _MAX_REFINEMENTS:
            return (
                f"The spectra were still changing after {_MAX_REFINEMENTS} refinements. The rank "
                "may be too high: try a lower one."
            )
        return (
            f"Stopped at n_iter_max={self.settings.n_iter_max}, with the relative change still "
            f"above tol={self.settings.tol:g}. Raise one of them."
        )

    def race(self, solver: Solver) -> Tensor:
        """Advance all starts alike, and return their residuals as a share of the energy."""
        self.losses = []
        for _ in range(min(self.settings.n_iter_init, self.settings.n_iter_max)):
            self._step(solver)
            if solver.iteration % _CHECK_EVERY == 0 and self._report(_CHECK_EVERY):
                break
        return solver.residuals / solver.problem.total_energy

    def keep(self, start: int) -> None:
        """Forget the other starts' losses."""
        self.losses = [loss[start : start + 1] for loss in self.losses]

    def converge(self, solver: Solver) -> None:
        """Iterate until the loss settles."""
        limit, first = self.settings.n_iter_max, solver.iteration
        # On clean data the loss falls by a steady factor for ever, so a change can also be too
        # small to matter beside the data itself.
        negligible = torch.finfo(solver.spectra.dtype).eps + self.settings.tol**2 / 10
        while solver.iteration < limit and not self.is_stopped:
            self.converged = False
            self._step(solver)
            if (solver.iteration - first) % _CHECK_EVERY == 0:
                self._report(_CHECK_EVERY)
                old, *_, new = torch.cat(self.losses[-_CHECK_EVERY:]).tolist()
                allowed = (_CHECK_EVERY - 1) * self.settings.tol * old + negligible
                is_growing = solver.iteration - _CHECK_EVERY < self.settings.n_iter_growth
                if abs(old - new) < allowed and not is_growing:
                    self.converged = True
                    return
        self.converged &= solver.iteration > first and not self.is_stopped

    def refine(self, refiner: Refiner) -> None:
        """Refine until the spectra settle."""
        was_converged, self.converged, self.n_refinements = self.converged, False, 0
        limit = min(self.settings.n_iter_max, _MAX_REFINEMENTS)
        while True:
            refiner.step()
            self.n_refinements += 1
            if self.n_refinements % 2 == 0:
                self.converged = float(refiner.change) < self.settings.tol
                self._report(2)
            if self.converged or self.is_stopped or self.n_refinements >= limit:
                self.converged &= was_converged
                return

    def _step(self, solver: Solver) -> None:
        solver.step()
        self.losses.append(solver.loss / solver.problem.total_energy)

    def _report(self, n_new: int) -> bool:
        self._reported += n_new
        if self.losses and (self.callback or self.verbose):
            loss = float(self.losses[-1].min())
            if self.verbose:
                print(f"iteration {self._reported}: loss {loss:.6g}")
            if self.callback and self.callback(self._reported, loss) is True:
                self.is_stopped, self.converged = True, False
        return self.is_stopped
