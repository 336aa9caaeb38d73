"""An unfolding whose coupling is a constraint, B_s = P_s·B* (Kiers, ten Berge and Bro, 1999).

A further constraint on the profiles is met by the alternating direction method of multipliers, as
in Roald et al. (2022). But here B_s·D_s keeps its exact form, and is pulled towards a copy that is
non-negative or unimodal. A *split* is that copy plus its multipliers, (S, slabs, n, R).
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from p2xn._solver.settings import Constraints
from p2xn._solver.unfolding import Unfolding
from p2xn.kernels import normalise, polar, solve, tiny, unimodal_regression

# Multipliers can circle for ever between sets that are not convex. From this pull, there are none.
_PENALTY = 100.0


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

    def feasible(self, slabs: Tensor, weights: Tensor) -> Tensor:
        """The nearest B_s·D_s (…, n, R) whose profiles meet them, for `weights` (…, 1, R)."""
        if not (self.binds_profiles and slabs.numel()):
            return slabs
        if not self.non_negative_weights:
            signs = torch.ones_like(weights).copysign_(weights)
            return signs * self._replace(non_negative_weights=True).feasible(signs * slabs, weights)
        if not self.unimodal_profiles:
            return slabs.clamp_min(0)
        assert self.inside is not None
        padded = slabs.where(self.inside, slabs.amin(-2, keepdim=True))  # so that it binds nothing
        fitted = unimodal_regression(padded.mT.contiguous(), self.non_negative_profiles).mT
        return fitted * self.inside


class Pull(NamedTuple):
    """How firmly profiles are held to the `copy` that meets their limits, beside the data's 1."""

    strength: float
    split: Tensor
    copy: Tensor

    @classmethod
    def of(cls, strength: float, split: Tensor, weights: Tensor, limits: Limits) -> Self:
        """There is none where the split is empty."""
        return cls(strength * bool(split.numel()), split, limits.feasible(split, weights))

    def on_products(self, products: Tensor) -> Tensor:
        """X_s·A (S, slabs, n, R), with the pull."""
        if not self.strength:
            return products
        target = self.split.lerp(self.copy, 2 if self.strength < _PENALTY else 1)
        return products.add(target, alpha=self.strength)

    def on_gram(self, gram: Tensor) -> Tensor:
        """AᵀA, with the pull."""
        return gram + torch.full_like(gram[..., 0], self.strength).diag_embed()

    def after(self, misses: Tensor) -> "Pull":
        """With new multipliers, once the profiles have missed the copy by so much."""
        return self._replace(split=misses + (self.split if self.strength < _PENALTY else self.copy))


class ExactUnfolding(Unfolding):
    """The limit of an ever firmer coupling: P_s and B* follow the data itself, and B_s those."""

    def __init__(
        self,
        mode: int,
        reference: Tensor,
        slab_weights: Tensor,
        products: Tensor,
        spectral_gram: Tensor,
        limits: Limits,
        pull: Pull,
    ) -> None:
        """`products` are X_s·A (S, slabs, n, R), and the `spectral_gram` is AᵀA (S, 1, R, R)."""
        self.mode, self.reference, self.slab_weights = mode, reference, slab_weights
        self.pull, self._limits = pull, limits
        self._products, self._spectral_gram = products, spectral_gram
        self.gaps = torch.zeros_like(slab_weights[..., 0])  # between B_s·D_s and its copy
        self.coupling = self.gaps + pull.strength

    def update_projections(self, is_firm: bool = True) -> None:
        """P_s, the polar factor of X_s·A·D_s·B*ᵀ."""
        self._targets = self.pull.on_products(self._products) * self.slab_weights[:, :, None]
        self._projections = polar(self._targets @ self.reference.mT)

    def update_reference(self) -> None:
        """B*, from B*·Σ D_s·AᵀA·D_s = Σ P_sᵀX_s·A·D_s; and with it every B_s."""
        weights = self.slab_weights
        gram = (weights.mT @ weights)[:, None] * self.pull.on_gram(self._spectral_gram)
        turned = self._projections.flatten(1, 2).mT @ self._targets.flatten(1, 2)
        new, norms = normalise(solve(gram, turned[:, None].mT).mT, 2)
        self.reference = torch.where(norms[..., None, :] > tiny(norms), new, self.reference)
        self.slab_weights = weights * norms
        self.profiles = (self._projections @ self.reference).mT
        self.grams = self.reference.mT @ self.reference
        self.update_model_grams()

    def scale(self, factors: Tensor) -> None:
        super().scale(factors)
        strength, *arrays = self.pull
        self.pull = Pull(strength, *(each * factors[:, None, None] for each in arrays))

    def update_profiles(
        self, projected: Tensor, spectral_gram: Tensor, non_negative: bool, unimodal: bool
    ) -> None:
        """They stay P_s·B*, and only meet the new spectra."""
        self._products, self._spectral_gram = projected.mT, spectral_gram
        self.overlaps = (self.profiles * projected).sum(-1)

    def update_slab_weights(self, spectral_gram: Tensor, non_negative: bool) -> None:
        """D_s, which alone has to be non-negative if the other modes' profiles are."""
        overlaps = self.overlaps
        if self.pull.strength:
            self.overlaps = (self.profiles * self.pull.on_products(self._products).mT).sum(-1)
        gram = self.pull.on_gram(spectral_gram)
        super().update_slab_weights(gram, self._limits.non_negative_weights)
        self.overlaps = overlaps
        if self.pull.strength:
            misses = self.profiles.mT * self.slab_weights[:, :, None] - self.pull.copy
            self.pull, self.gaps = self.pull.after(misses), misses.square().sum((2, 3))
