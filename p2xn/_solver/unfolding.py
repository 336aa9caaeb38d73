"""One unfolding's slabs and their updates, for all slabs and all starts at once.

In the paper's symbols, for S starts and slabs of n positions:

=================  ==============  ====================
name               symbol          shape
=================  ==============  ====================
``profiles``       B_s, as rows    (S, slabs, R, n)
``slab_weights``   diag(D_s)       (S, slabs, R)
``reference``      B*              (S, 1, R, R)
``coupling``       μ_s             (S, slabs)
=================  ==============  ====================
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from p2xn import kernels
from p2xn.kernels import (
    inverse_sqrt,
    nnls,
    normalise,
    solve,
    tiny,
    unimodal_regression,
    whole_inverse_sqrt,
)


@dataclass
class Unfolding:
    """The state of one unfolding. Each method is one step of the paper's Algorithm 1."""

    mode: int
    profiles: Tensor
    slab_weights: Tensor
    reference: Tensor
    coupling: Tensor
    grams: Tensor = field(init=False)  # B_sᵀB_s, which every step needs
    model_grams: Tensor = field(init=False)  # D_s·B_sᵀB_s·D_s
    _turned: Tensor = field(init=False)  # the B* that P_s was made from
    _crossed: Tensor = field(init=False)  # that B* times B_sᵀB_s
    _roots: Tensor = field(init=False)  # Z_s
    overlaps: Tensor = field(init=False)  # diag(B_sᵀX_sA)
    gaps: Tensor = field(init=False)  # ‖B_s − P_s·B*‖²

    def __post_init__(self) -> None:
        self.grams = self.profiles @ self.profiles.mT
        self.update_model_grams()

    def of_starts(self, starts: slice) -> "Unfolding":
        """The state of some of the starts."""
        state = (self.profiles, self.slab_weights, self.reference, self.coupling)
        return Unfolding(self.mode, *(each[starts].clone() for each in state))

    def update_projections(self, is_firm: bool = False) -> None:
        """P_s, the polar factor of B_s·B*ᵀ. It is B_s·B*ᵀ·Z_s, and only the R×R Z_s is formed."""
        self._turned = self.reference
        self._crossed = _times(self.grams, self.reference.mT).mT.contiguous()
        # A firm pull would erase the directions that `inverse_sqrt` cuts.
        root = whole_inverse_sqrt if is_firm else inverse_sqrt
        self._roots = root(_times(self._crossed, self.reference.mT))

    def update_reference(self) -> None:
        """B* = Σ μ_s·P_sᵀB_s, with unit columns."""
        weighted = self._roots * self.coupling[..., None, None]
        total = weighted.flatten(1, 2).mT @ self._crossed.flatten(1, 2)
        self.reference = normalise(total, dim=-2)[0][:, None]

    def update_profiles(
        self, projected: Tensor, spectral_gram: Tensor, non_negative: bool, unimodal: bool
    ) -> None:
        """B_s, given X_s·A (S, slabs, R, n) and AᵀA (S, 1, R, R), pulled towards P_s·B*."""
        turns = _times(_times(self._roots, self.reference).mT, self._turned)
        problem = (spectral_gram, projected, self.slab_weights, self.coupling)
        if non_negative and not unimodal:
            fit = kernels.pulled_nnls(*problem, turns, self.profiles)
        else:
            targets = turns @ self.profiles
            system, rhs = kernels.pulled_system(*problem, targets)
            free = (
                _unimodal_sweep(system, rhs, self.profiles, non_negative)
                if unimodal
                else solve(system, rhs)
            )
            fit = kernels.summed(free, projected, targets)
        self.profiles, self.grams, self.gaps, self.overlaps = fit

    def update_slab_weights(self, spectral_gram: Tensor, non_negative: bool) -> None:
        """D_s, from ((B_sᵀB_s) ∘ (AᵀA))·d = diag(B_sᵀX_sA)."""
        solver = nnls if non_negative else solve
        systems = self.grams * spectral_gram
        if systems.shape[1] == 1:  # it is the same for all slabs
            self.slab_weights = solver(systems[:, 0], self.overlaps.mT).mT
        else:
            self.slab_weights = solver(systems, self.overlaps[..., None])[..., 0]
        self.update_model_grams()

    def update_model_grams(self) -> None:
        """After a change of B_s or D_s."""
        self.model_grams = self.grams * _outer(self.slab_weights)

    def scale(self, factors: Tensor) -> None:
        """Make up for spectra that were divided by these `factors` (S, R)."""
        self.slab_weights = self.slab_weights * factors[:, None]

    def model_energies(self, spectral_gram: Tensor) -> Tensor:
        """‖B_s·D_s·Aᵀ‖² for each slab."""
        return (self.model_grams.flatten(2) @ spectral_gram.flatten(2).mT)[..., 0]

    def residuals(self, energies: Tensor, spectral_gram: Tensor) -> Tensor:
        """‖X_s − B_s·D_s·Aᵀ‖² from Gram matrices, in float64 because the terms nearly cancel."""
        shared = (self.overlaps * self.slab_weights).sum(-1)
        left = torch.sub(energies, shared, alpha=2)
        return left.add_(self.model_energies(spectral_gram)).clamp_min_(0)


def _times(slabs: Tensor, shared: Tensor) -> Tensor:
    """Each slab's R×R matrix times its start's (S, 1, R, R), as one tall product."""
    return torch.bmm(slabs.flatten(1, 2), shared[:, 0]).view(slabs.shape)


def _outer(vectors: Tensor) -> Tensor:
    return vectors[..., :, None] * vectors[..., None, :]


def _unimodal_sweep(gram: Tensor, rhs: Tensor, profiles: Tensor, non_negative: bool) -> Tensor:
    """Update one component at a time, for which unimodal regression is the exact solution."""
    profiles = profiles.clone()
    for component in range(profiles.shape[-2]):
        row = gram[..., component : component + 1, :]
        step = rhs[..., component, :] - (row @ profiles)[..., 0, :]
        free = profiles[..., component, :] + step / row[..., component].clamp_min(tiny(gram))
        profiles[..., component, :] = unimodal_regression(free, non_negative)
    return profiles
