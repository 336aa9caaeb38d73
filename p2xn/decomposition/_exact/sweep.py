"""One round of alternating least squares (Kiers, ten Berge and Bro, 1999).

A constraint on the profiles B_s = P_s·B* is met by the alternating direction method of multipliers,
as in Roald et al. (2022). But here B_s·D_s keeps its exact form, and is pulled towards a copy that
is non-negative or unimodal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from p2xn.decomposition._exact.factors import TINY, Factors, Limits, Problem, total
from p2xn.kernels import nnls, normalise, polar, solve, unimodal_regression

# Multipliers can circle for ever between sets that are not convex. From this pull, there are none.
_PENALTY = 100.0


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


class _Unfolding(NamedTuple):
    reference: Tensor
    weights: Tensor
    split: Tensor
    projected: Tensor  # P_sᵀX_s on the basis
    gaps: Tensor


def sweep(problem: Problem, factors: Factors) -> Swept:
    """Update P_s, B* and D_s in each unfolding, and then A."""
    parts = [_updated(problem, factors, mode) for mode in range(len(problem.scores))]
    gram = total(_model_gram(part.reference, part.weights) for part in parts)
    maps = [(part.reference * part.weights).flatten(1, 2) for part in parts]
    products = total(
        m.mT @ part.projected.flatten(1, 2) for m, part in zip(maps, parts, strict=True)
    )
    products = products @ problem.basis
    spectra = _spectra(problem, gram, products, factors.spectra)
    explained = ((2 * products - gram @ spectra) * spectra).sum((1, 2))

    spectra, norms = normalise(spectra, -1)
    spectra = torch.where(norms[..., None] > TINY, spectra, factors.spectra)  # so it can come back
    references, weights, splits, _, gaps = map(list, zip(*parts, strict=True))
    weights, splits = ([each * norms[:, None, None] for each in part] for part in (weights, splits))
    losses = 1 - explained / problem.energy
    return Swept(
        Factors(spectra, references, weights, splits), losses, total(gaps) / problem.energy
    )


def _model_gram(reference: Tensor, weights: Tensor) -> Tensor:
    """Σ D_s·B*ᵀB*·D_s, (S, R, R)."""
    return (reference.mT @ reference)[:, 0] * (weights[:, :, 0].mT @ weights[:, :, 0])


def products_of(problem: Problem, spectra: Tensor, mode: int) -> Tensor:
    """X_s·A, (S, slabs, n, R)."""
    scores = problem.scores[mode]
    return (scores.flatten(0, 1) @ (problem.basis @ spectra.mT)).unflatten(1, scores.shape[:2])


def feasible(slabs: Tensor, weights: Tensor, limits: Limits) -> Tensor:
    """The nearest B_s·D_s (…, n, R) whose profiles meet the constraints, for these `weights`."""
    if not (limits.binds_profiles and slabs.numel()):
        return slabs
    if not limits.non_negative_weights:
        signs = torch.ones_like(weights).copysign_(weights)
        return signs * feasible(signs * slabs, weights, limits._replace(non_negative_weights=True))
    if not limits.unimodal_profiles:
        return slabs.clamp_min(0)
    assert limits.inside is not None
    padded = slabs.where(limits.inside, slabs.amin(-2, keepdim=True))  # so that it binds nothing
    fitted = unimodal_regression(padded.mT.contiguous(), limits.non_negative_profiles).mT
    return fitted * limits.inside


def pulled(problem: Problem, factors: Factors, mode: int, products: Tensor) -> Tensor:
    """Add the pull of the constraints to `products`, X_s·A. Gives the copy that meets them."""
    split = factors.splits[mode]
    copy = feasible(split, factors.weights[mode], problem.limits[mode])
    if split.numel():
        products.add_(split.lerp(copy, 2 if problem.pull < _PENALTY else 1), alpha=problem.pull)
    return copy


def _updated(problem: Problem, factors: Factors, mode: int) -> _Unfolding:
    reference, weights, split = (
        factors.references[mode],
        factors.weights[mode],
        factors.splits[mode],
    )
    products = products_of(problem, factors.spectra, mode)
    copy = pulled(problem, factors, mode, products)
    spectral_gram = (factors.spectra @ factors.spectra.mT)[:, None]
    spectral_gram.diagonal(dim1=2, dim2=3).add_(problem.pull if split.numel() else 0)

    projections = polar(products @ (reference * weights).mT)
    turned = projections.mT @ products
    gram = (weights[:, :, 0].mT @ weights[:, :, 0])[:, None] * spectral_gram
    new, norms = normalise(solve(gram, (turned * weights).sum(1, keepdim=True).mT).mT, 2)
    reference = torch.where(norms[..., None, :] > TINY, new, reference)

    solver = nnls if problem.limits[mode].non_negative_weights else solve
    gram = (reference.mT @ reference * spectral_gram)[:, 0]
    weights = solver(gram, (reference * turned).sum(2).mT).mT[:, :, None]

    misses = (projections @ (reference * weights)).sub_(copy) if split.numel() else split
    projected = projections.mT @ problem.scores[mode]
    split = misses + (split if problem.pull < _PENALTY else copy)
    return _Unfolding(reference, weights, split, projected, misses.square().sum((1, 2, 3)))


def _spectra(problem: Problem, gram: Tensor, products: Tensor, before: Tensor) -> Tensor:
    held = problem.n_fixed
    if held == before.shape[1]:
        return before
    products = products[:, held:] - gram[:, held:, :held] @ before[:, :held]
    if problem.non_negative_spectra:
        free = nnls(gram[:, held:, held:], products, before[:, held:])
    else:
        free = solve(gram[:, held:, held:], products)
    return torch.cat([before[:, :held], free], 1)
