"""The plain model X_s ≈ P_s·B*·D_s·Aᵀ for S starts at once, and the data as its updates see it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from p2xn._solver.data import along_first
from p2xn._solver.exact import Limits, Pull
from p2xn._solver.settings import METHODS, Constraints
from p2xn._solver.slabs import Stacks
from p2xn._solver.solver import Problem

ROUNDING = 1e-14  # of a Gram matrix's trace
RESOLUTION = 1e-13  # of a loss, as a share of the data's sum of squares
TINY = 1e-150


@dataclass(frozen=True)
class Reduced(Stacks):
    """The data on K orthonormal spectral directions, in double precision, with its constraints.

    Unless an unfolding's profiles are constrained, the roots of its slabs' Gram matrices stand for
    them, so n is at most K. The `energy` is that of the full data, over all unfoldings.

    Attributes
    ----------
    n_fixed : int
        The first spectra are held.
    pull : float
        How firmly constrained profiles are held to their copies, beside the data's 1.
    """

    limits: list[Limits]
    non_negative_spectra: bool
    n_fixed: int
    pull: float = 0.0

    @cached_property
    def for_solver(self) -> Problem:
        """Each unfolding heeds its own limits there."""
        free = (False,) * len(self.scores)
        constraints = Constraints(self.non_negative_spectra, False, free, free)
        return Problem(self, METHODS["exact"].changed({}, len(free)), constraints, self.n_fixed)

    def pull_on(self, factors: "Factors", mode: int) -> Pull:
        """On one unfolding's profiles."""
        return Pull.of(self.pull, factors.splits[mode], factors.weights[mode], self.limits[mode])

    def strengths(self) -> np.ndarray:
        """Each unfolding's shares (N, K) of the sum of squares, from the leading direction down."""
        grams = torch.stack([each.flatten(0, 1).T @ each.flatten(0, 1) for each in self.scores])
        return np.linalg.eigvalsh(grams.numpy(force=True))[:, ::-1] / self.energy


class Factors(NamedTuple):
    """Lists run over the unfoldings.

    Attributes
    ----------
    spectra : (S, R, J)
        A, as rows of unit norm.
    references : list of (S, 1, R, R)
        B*, with columns of unit norm.
    weights : list of (S, slabs, 1, R)
        The diagonals of the D_s.
    splits : list of (S, slabs, n, R)
        As in `Pull`, where profiles are constrained. Elsewhere n is 0.
    """

    spectra: Tensor
    references: list[Tensor]
    weights: list[Tensor]
    splits: list[Tensor]

    def arrays(self) -> list[Tensor]:
        return [self.spectra, *self.references, *self.weights, *self.splits]

    @classmethod
    def combined(cls, function: Callable[..., Tensor], *several: "Factors") -> "Factors":
        """Apply a function to the corresponding arrays of several."""
        spectra, *rest = map(function, *(each.arrays() for each in several))
        n_modes = len(rest) // 3
        return cls(spectra, rest[:n_modes], rest[n_modes:-n_modes], rest[-n_modes:])

    @classmethod
    def joined(cls, batches: Sequence["Factors"]) -> "Factors":
        return cls.combined(lambda *arrays: torch.cat(arrays), *batches)

    def of_starts(self, starts: Sequence[int]) -> "Factors":
        index = torch.tensor(starts, dtype=torch.int64, device=self.spectra.device)
        return self.combined(lambda each: each.index_select(0, index), self)

    def where(self, is_chosen: Tensor, other: "Factors") -> "Factors":
        """These in the starts (S,) that are chosen, and the other's in the rest."""
        return self.combined(lambda a, b: a.where(along_first(is_chosen, a), b), self, other)


def total(parts: Iterable[Tensor]) -> Tensor:
    """The sum over the unfoldings."""
    return reduce(torch.add, parts)


def roots_of(grams: Tensor) -> Tensor:
    """Triangular matrices whose columns have these Gram matrices, which may be singular."""
    diagonals = grams.diagonal(dim1=-2, dim2=-1)
    ridges = ROUNDING * diagonals.sum(-1, keepdim=True) + TINY
    return torch.linalg.cholesky_ex(grams + ridges.expand_as(diagonals).diag_embed()).L.mT
