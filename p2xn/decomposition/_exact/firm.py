"""The flexible coupling when it is firm: the paper's iterations, from the exact model.

Those take P_s from B_s, and then pull B_s towards P_s·B*. So the firmer the pull, the less a
profile can move in an iteration, and from any other start the fit would stall where it began.
"""

from dataclasses import replace

import torch
from torch import Tensor

from p2xn._solver.data import Compressed, Data, along_first
from p2xn._solver.settings import METHODS
from p2xn._solver.slabs import FullSlabs
from p2xn._solver.solver import Problem
from p2xn._solver.starts import solver_of
from p2xn._solver.strength import from_scale
from p2xn._solver.unfolding import Unfolding
from p2xn.decomposition._arguments.request import Request, weighted
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._coupled.race import Outcome
from p2xn.decomposition._exact.fit import exact_fit
from p2xn.decomposition._exact.subspace import Subspace


def firm_fit(full: Data, inside: Tensor, request: Request, progress: Progress) -> Outcome:
    """Fit the weighted data in double precision, which the weakest directions of B* need."""
    settings, weights = request.settings, full.weights.double()
    scales = along_first(weights, weights.expand(*full.shape[1:], -1))
    data = replace(full, weights=torch.ones_like(weights))
    data = data.mapped(lambda at, block: (block * scales[at[0]]).where(inside[at[1:]], 0))
    fixed = weighted(request.fixed, weights.cpu())
    init = None if request.init is None else weighted(request.init, weights.cpu())
    exact = replace(request, settings=METHODS["exact"], fixed=fixed, init=init)
    first = exact_fit(Subspace(data, data, inside, exact), exact, Progress(exact.settings))

    (factors, profiles), unfoldings = first.winner.result(), []
    for mode, (reference, own) in enumerate(zip(*factors[1:3], strict=True)):
        slab_weights = own[:, :, 0].contiguous()
        rows = profiles[mode].mT[None].contiguous()
        unfolding = Unfolding(mode, rows, slab_weights, reference, slab_weights[..., 0])
        unfolding.coupling = from_scale(unfolding, float(settings.coupling_strength))
        unfoldings.append(unfolding)
    basis = first.winner.space.problem.basis
    compressed = Compressed(data.project(basis), basis, data.energies())
    problem = Problem(compressed, settings, request.constraints, len(request.fixed))
    problem.slabs = FullSlabs(data)
    solver = solver_of(problem, unfoldings, factors.spectra)
    progress.converge(solver, is_new_data=True)
    return Outcome(solver, first.start_losses, factors.spectra[:0].cpu())
