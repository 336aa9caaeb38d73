"""Driving the solver and the refinement, and deciding when to stop.

Iterations only queue work on the device. The host looks at the result every few of them.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from p2xn._solver.settings import Settings
from p2xn._solver.solver import Solver
from p2xn.decomposition._arguments.request import Callback

_CHECK_EVERY = 5
_MOST_ROUNDS = 6


@dataclass
class Progress:
    """Counts the iterations, reports them, and remembers whether the caller asked to stop."""

    settings: Settings
    callback: Callback | None = None
    verbose: bool = False
    n_refinements: int = 0
    converged: bool = True
    is_refined: bool = True
    is_stopped: bool = False
    _n_reported: int = 0
    _loss: float = 1.0

    @property
    def message(self) -> str:
        if self.is_stopped:
            return "Stopped by the callback."
        if self.converged and not self.is_refined:
            return (
                f"The spectra were still changing after {self.n_refinements} refinements. The rank "
                "may be too high: try a lower one."
            )
        if self.converged:
            return f"Converged: the relative change fell below tol={self.settings.tol:g}."
        return (
            f"Stopped at n_iter_max={self.settings.n_iter_max}, with the relative change still "
            f"above tol={self.settings.tol:g}. Raise one of them."
        )

    def race(self, solver: Solver) -> NDArray[np.float64]:
        """Advance all starts alike, and return their residuals."""
        n_iter = min(self.settings.n_iter_init, self.settings.n_iter_max)
        for done in range(0, n_iter, _CHECK_EVERY):
            n_new = min(_CHECK_EVERY, n_iter - done)
            for _ in range(n_new):
                solver.step()
            if self.report(n_new, solver.losses[-1]):
                break
        return solver.residuals.numpy(force=True)

    def converge(self, solver: Solver, is_new_data: bool = False) -> None:
        """Iterate until the loss settles. On new data, the losses so far say nothing."""
        self.converged = not (is_new_data or self.is_stopped) and self._is_settled(solver)
        for done in range(1, 1 + self.settings.n_iter_max - len(solver.losses)):
            if self.is_stopped or self.converged:
                return
            solver.step()
            if done % _CHECK_EVERY == 0 and not self.report(_CHECK_EVERY, solver.losses[-1]):
                self.converged = self._is_settled(solver)

    def refined(self, change: float) -> bool:
        """Count a round of the refinement, which moved by `change`; say whether it is the last."""
        self.n_refinements += 1
        self.is_refined = change < self.settings.tol or change <= 0
        limit = min(self.settings.n_iter_max, _MOST_ROUNDS)
        return self.is_stopped or self.report(1) or self.is_refined or self.n_refinements >= limit

    def _is_settled(self, solver: Solver) -> bool:
        """Whether the last few iterations, since the μ stopped growing, changed the loss little."""
        recent, tol = (
            solver.losses[self.settings.n_iter_growth - 1 :][-_CHECK_EVERY:],
            self.settings.tol,
        )
        if len(recent) < 2:
            return False
        old, *_, new = torch.cat(recent).tolist()
        # On clean data the loss falls by a steady factor for ever, so a change can also be too
        # small to matter beside the data itself.
        negligible = torch.finfo(solver.spectra.dtype).eps + tol**2 / 10
        return abs(old - new) < (len(recent) - 1) * tol * old + negligible

    def report(self, n_new: int, losses: Tensor | None = None) -> bool:
        """Count some iterations, tell the caller, and say whether to stop."""
        self._n_reported += n_new
        if self.callback or self.verbose:
            self._loss = self._loss if losses is None else float(losses.min())
            if self.verbose:
                print(f"iteration {self._n_reported}: loss {self._loss:.6g}")
            if self.callback and self.callback(self._n_reported, self._loss) in (True,):
                self.is_stopped, self.converged = True, False
        return self.is_stopped
