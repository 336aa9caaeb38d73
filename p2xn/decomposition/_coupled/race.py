"""The coupled fit: race the starts, then take the best one to convergence."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from p2xn._solver.data import Compressed, Data
from p2xn._solver.slabs import FullSlabs
from p2xn._solver.solver import Problem, Solver
from p2xn._solver.starts import random_start, start_from_spectra
from p2xn.decomposition._arguments.request import Request, weighted
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._coupled.spectra import purest_spectra, reseeded
from p2xn.kernels import normalise

# Before a refinement, a later start must fit this much better than the first to win: the purest
# channels are the best guess among solutions that fit alike.
_CLEARLY_BETTER = 0.02
# Starts within this share of the winner's residual are its rivals.
_AS_GOOD = 0.05
_MAX_RESEEDS = 3


@dataclass(frozen=True)
class Outcome:
    """The winner's `solver`, each start's residual, and the rivals' plain spectra (·, R, J)."""

    solver: Solver
    start_losses: NDArray[np.float64]
    rivals: Tensor


def coupled_fit(
    rows: Compressed,
    rank: int,
    weights: Tensor,
    request: Request,
    progress: Progress,
    full: Data | None = None,
) -> Outcome:
    """Fit `rank` components to `rows`, and finish on the `full` data if that is given."""
    settings, fixed = request.settings, weighted(request.fixed, weights)
    problem = Problem(rows, settings, request.constraints, len(fixed))
    starts = _begin(problem, rows, rank, weights, request)
    losses = progress.race(starts)
    handicaps = 1 + _CLEARLY_BETTER * (np.arange(len(losses)) > 0) * settings.refine
    best = int(np.argmin(losses * handicaps))
    rivals = starts.mean_spectra().cpu()[losses <= (1 + _AS_GOOD) * losses[best]]
    solver = starts.of_start(best)
    progress.converge(solver)

    for _ in range(_MAX_RESEEDS if settings.starts == "purest" and progress.converged else 0):
        spectra = reseeded(rows, solver.mean_spectra()[0], len(fixed))
        if spectra is None:
            break
        retry, was = start_from_spectra(problem, spectra[None], fixed), progress.converged
        progress.converge(retry)
        if retry.residuals > (1 - _CLEARLY_BETTER) * solver.residuals or not progress.converged:
            progress.converged = was and not progress.is_stopped
            break
        solver, rivals = retry, rivals[:0]

    if full is not None and len(rows.basis) < full.n_channels and progress.converged:
        problem.slabs = FullSlabs(full)
        progress.converge(solver, is_new_data=True)
    return Outcome(solver, losses, normalise(rivals / weights.cpu(), -1)[0])


def _begin(
    problem: Problem, rows: Compressed, rank: int, weights: Tensor, request: Request
) -> Solver:
    fixed, settings = weighted(request.fixed, weights), request.settings
    if rank == len(fixed):
        spectra = fixed[None]
    elif request.init is not None:
        spectra = weighted(request.init, weights)[None]
    elif settings.starts == "random":
        return random_start(problem, rank, fixed, request.rng)
    else:
        spectra = purest_spectra(rows, rank, settings.n_init, request.rng)
    return start_from_spectra(problem, spectra, fixed)
