"""One step of the solver, between the steps that speed it up."""

from typing import NamedTuple

import torch
from torch import Tensor

from p2xn._solver.exact import ExactUnfolding
from p2xn._solver.solver import Solver
from p2xn.decomposition._exact.factors import Factors, Reduced, total


class Swept(NamedTuple):
    """New `factors`, with their `losses` (S,) as a share of the data's sum of squares.

    `gaps` (S,) are the squares by which the profiles miss their constraints, in the same units.
    """

    factors: Factors
    losses: Tensor
    gaps: Tensor

    @classmethod
    def joined(cls, batches: list["Swept"]) -> "Swept":
        factors, losses, gaps = zip(*batches, strict=True)
        return cls(Factors.joined(factors), torch.cat(losses), torch.cat(gaps))

    def of_starts(self, starts: list[int]) -> "Swept":
        return Swept(self.factors.of_starts(starts), self.losses[starts], self.gaps[starts])


def sweep(problem: Reduced, factors: Factors) -> Swept:
    """Update P_s and B* in each unfolding, then A, and then the D_s."""
    spectra = factors.spectra
    gram = (spectra @ spectra.mT)[:, None]
    unfoldings = [
        ExactUnfolding(
            mode,
            factors.references[mode],
            factors.weights[mode][:, :, 0],
            problem.products(spectra, mode),
            gram,
            limits,
            problem.pull_on(factors, mode),
        )
        for mode, limits in enumerate(problem.limits)
    ]
    alike = spectra[:, None].expand(-1, len(unfoldings), -1, -1)
    solver = Solver(problem.for_solver, [*unfoldings], alike, torch.zeros_like(gram[:, 0, 0, 0]))
    solver.step()
    updated = Factors(
        solver.spectra[:, 0],
        [each.reference for each in unfoldings],
        [each.slab_weights[:, :, None] for each in unfoldings],
        [each.pull.split for each in unfoldings],
    )
    gaps = total(each.gaps.sum(1) for each in unfoldings)
    return Swept(updated, solver.residuals, gaps / problem.energy)
