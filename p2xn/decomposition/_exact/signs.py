"""The signs within each D_s, which no small step can change.

A slab's least-squares profiles Y have YᵀY ≈ D_s·Φ·D_s, with Φ = B*ᵀB*. So YᵀY ∘ Φ has the signs of
d·dᵀ, and its leading eigenvector those of d.
"""

from typing import Any

import torch
from torch import Tensor

from p2xn.decomposition._exact.factors import TINY, Factors, Reduced, roots_of
from p2xn.kernels import eigenpairs, normalise, solve


def resigned(problem: Reduced, factors: Factors) -> Factors:
    """The factors with those signs, in the slabs that then fit better."""
    spectra, weights = factors.spectra, list(factors.weights)
    for mode, reference in enumerate(factors.references):
        if not problem.limits[mode].non_negative_weights:
            other = _weights(_profile_grams(problem, spectra, mode), reference.mT @ reference)
            products = problem.products(spectra, mode)
            old, new = (_losses(products, spectra, reference * d) for d in (weights[mode], other))
            weights[mode] = torch.where((new < old)[..., None, None], other, weights[mode])
    return factors._replace(weights=weights)


def completed(
    problem: Reduced,
    spectra: Tensor,
    references: list[Tensor] | None = None,
    is_positive: bool = False,
) -> Factors:
    """Factors for given `spectra` (S, R, J), from their least-squares profiles."""
    parts = []
    for mode, limits in enumerate(problem.limits):
        grams, known = _profile_grams(problem, spectra, mode), references and references[mode]
        reference, weights = factored(
            grams, not (is_positive or limits.non_negative_weights), known
        )
        parts.append((reference, weights, weights[:, :, :0]))
    return Factors(spectra, *map(list, zip(*parts, strict=True)))


def factored(grams: Tensor, is_signed: bool, reference: Any = None) -> tuple[Tensor, Tensor]:
    """B*, unless it is given, and the D_s for profiles with these `grams` (S, slabs, R, R)."""
    weights = _sizes(grams)
    if is_signed:
        overlaps = _clearest(grams) if reference is None else reference.mT @ reference
        weights = _weights(grams, overlaps)
    if reference is None:
        signs = weights.sign()
        reference = normalise(roots_of((grams * signs * signs.mT).sum(1, keepdim=True)), 2)[0]
    return reference, weights


def upright(
    problem: Reduced, factors: Factors, profiles: list[Tensor], overlaps: Tensor | None = None
) -> tuple[Factors, list[Tensor]]:
    """One start's model with the signs that it leaves open chosen, and its `profiles` to match.

    Constrained profiles point upwards as far as they can, and else the weights do. Spectra have a
    positive sum, unless constrained profiles and the weights point upwards only without it. New
    samples take the signs with which their profiles have a model's `overlaps`.
    """
    spectra, references, weights, profiles = factors.spectra, [], [], list(profiles)
    turns = _signs(spectra[0].sum(1))
    for each, own, limits in zip(profiles, factors.weights, problem.limits, strict=True):
        if limits.binds_profiles and not problem.non_negative_spectra:
            turns = _signs((each * own[0]).sum((0, 1)))
    turns[: problem.n_fixed] = 1
    for mode, limits in enumerate(problem.limits):
        own = factors.weights[mode][0, :, 0]
        reference, (_, columns) = factors.references[mode][0], _outer_signs(own)
        if overlaps is not None and not limits.non_negative_weights:
            columns = _agreeing(reference.mT @ reference * overlaps.to(own))[0, 0]
        rows = _signs(own @ columns)[:, None]
        if limits.binds_profiles and not limits.non_negative_weights:
            rows, columns = _outer_signs(profiles[mode].sum(1) * own.abs() * turns)
        weights.append((own * rows * columns)[None, :, None])
        references.append(factors.references[mode] * columns * turns)
        profiles[mode] = profiles[mode] * (rows * columns * turns)[:, None]
    turned = Factors(spectra * turns[:, None], references, weights, factors.splits)
    return turned, profiles


def _signs(values: Tensor) -> Tensor:
    return 1 - 2 * (values < 0).to(values.dtype)


def _outer_signs(values: Tensor) -> tuple[Tensor, Tensor]:
    """Signs of the rows (n, 1) and the columns (R,) that make `values` (n, R) mostly positive."""
    values = values / (values.abs().amax(0) + TINY)
    columns = _signs(values[values.abs().amin(1).argmax(0, keepdim=True)][0])
    for _ in range(2):
        rows = _signs(values @ columns)
        columns = _signs(rows @ values)
    return rows[:, None], columns


def _profile_grams(problem: Reduced, spectra: Tensor, mode: int) -> Tensor:
    profiles = problem.products(solve(spectra @ spectra.mT, spectra), mode)
    return profiles.mT @ profiles


def _sizes(grams: Tensor) -> Tensor:
    return grams.diagonal(dim1=2, dim2=3)[:, :, None].sqrt()


def _weights(grams: Tensor, overlaps: Tensor) -> Tensor:
    sizes = _sizes(grams)
    return sizes * _agreeing(grams * overlaps / ((sizes * sizes.mT).sqrt() + TINY))


def _agreeing(products: Tensor) -> Tensor:
    """Signs s (…, 1, R), up to a common one, whose s·sᵀ is most like these `products` (…, R, R)."""
    products.diagonal(dim1=-2, dim2=-1).zero_()
    return _signs(eigenpairs(products)[1][..., -1:].mT)


def _clearest(grams: Tensor) -> Tensor:
    """Φ as the slab shows it whose weakest component is strongest."""
    sizes = _sizes(grams)
    weakest = (sizes / (sizes.mean(1, keepdim=True) + TINY)).amin(3, keepdim=True)
    cosines = grams / (sizes * sizes.mT + TINY)
    return cosines.take_along_dim(weakest.argmax(1, keepdim=True), 1)


def _losses(products: Tensor, spectra: Tensor, maps: Tensor) -> Tensor:
    """Each slab's loss with its best P_s, but for a constant. `maps` are B*·D_s."""
    crossed = products @ maps.mT
    overlaps = eigenpairs(crossed.mT @ crossed)[0].sqrt().sum(2)
    return (maps @ (spectra @ spectra.mT)[:, None] * maps).sum((2, 3)) - 2 * overlaps
