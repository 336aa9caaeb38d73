"""The plain model X_s ≈ P_s·B*·D_s·Aᵀ for S starts at once, and the data as its updates see it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from p2xn._solver.data import along_first
from p2xn._solver.settings import Constraints

ROUNDING = 1e-14  # of a Gram matrix's trace
RESOLUTION = 1e-13  # of a loss, as a share of the data's sum of squares
TINY = 1e-150


class Limits(NamedTuple):
    """The constraints on one unfolding."""

    non_negative_weights: bool
    non_negative_profiles: bool
    unimodal_profiles: bool
    inside: Tensor | None = None  # (slabs, n, 1), false where a short slab is padded

    @classmethod
    def of(cls, constraints: Constraints, mode: int, inside: Tensor) -> Self:
        """A slab's weights stand for the sample and for the other drifting modes."""
        signs = list(constraints.non_negative_profiles)
        own = signs.pop(mode)
        weights = constraints.non_negative_amounts and all(signs)
        return cls(weights, own, constraints.unimodal_profiles[mode], inside)

    @property
    def binds_profiles(self) -> bool:
        return self.non_negative_profiles or self.unimodal_profiles


@dataclass(frozen=True)
class Problem:
    """The data on K orthonormal spectral directions, in double precision.

    Attributes
    ----------
    scores : list of (slabs, n, K)
        For each unfolding. Unless its profiles are constrained, any matrix with the same Gram
        matrix serves as well as the slab, so n is at most K.
    basis : (K, J)
    energy : float
        The full data's sum of squares, over all unfoldings.
    n_fixed : int
        The first spectra are held.
    pull : float
        How firmly constrained profiles are held to their copies, beside the data's 1.
    """

    scores: list[Tensor]
    basis: Tensor
    energy: float
    limits: list[Limits]
    non_negative_spectra: bool
    n_fixed: int
    pull: float = 0.0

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
        Where profiles are constrained, the copy of B_s·D_s that meets the constraint, plus its
        multipliers.
        Elsewhere n is 0.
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
