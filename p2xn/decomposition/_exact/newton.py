"""A damped Gauss–Newton step in B*, the D_s and the spectra's mixture, with the P_s eliminated.

Alternating updates creep because a turn of P_s can undo most of a change in the other factors.
Write a slab's model as M = B*·D_s·T, where T·Tᵀ = AᵀA, and MᵀM = V·Λ·Vᵀ. What no turn can undo of a
change δM is, for each i ≤ j,

    (N_ij + N_ji) / √(λ_i + λ_j),   N = Vᵀ·Mᵀ·δM·V

and those are the rows of the Jacobian. Each slab's D_s is eliminated next, and then each B*. That
leaves R² equations for the mixture E, by which the spectra become (I + E)·A.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn.decomposition._exact.factors import ROUNDING, Factors, Reduced, roots_of, total
from p2xn.kernels import eigenpairs, polar, solve

_JACOBIAN_VALUES = 2**21  # at a time, which bounds the memory
_HELD = 1e12  # the stiffness of what must not move, in units of its own curvature


class _Equations(NamedTuple):
    """One unfolding's normal equations in B* and E, (S, 2R², 2R² + 1) with the right side last.

    `by_weights` (S, slabs, R, 2R² + 1) gives the steps of the D_s from their solution. The right
    side lacks E's own slope, which follows from that of the spectra, `slopes` (S, R, J).
    """

    table: Tensor
    by_weights: Tensor
    slopes: Tensor


def newton_step(problem: Reduced, factors: Factors, damping: Tensor) -> Factors:
    """The factors after one step. `damping` (S,) is a share of each variable's own curvature."""
    spectra, modes = factors.spectra, range(len(problem.scores))
    n_starts, rank = spectra.shape[:2]
    size = rank**2
    equations = [_equations(problem, factors, mode, damping) for mode in modes]
    by_reference = [solve(t[:, :size, :size], t[:, :size, size:]) for t, *_ in equations]
    table = total(
        t[:, size:, size:] - t[:, size:, :size] @ shares
        for (t, *_), shares in zip(equations, by_reference, strict=True)
    )
    _add_spectra(table, total(each.slopes for each in equations), problem, factors)
    mixture = solve(table[..., :-1], table[..., -1:])

    references, weights = [], []
    for mode in modes:
        of_reference = _substituted(by_reference[mode], mixture)
        both = torch.cat([of_reference, mixture], 1)[:, None]
        reference = factors.references[mode] + of_reference.view(n_starts, 1, rank, rank)
        weights.append(factors.weights[mode] + _substituted(equations[mode].by_weights, both).mT)
        references.append(reference)
    mixture = mixture.view(n_starts, rank, rank)
    mixture[:, : problem.n_fixed] = 0
    return Factors(spectra + mixture @ spectra, references, weights, factors.splits)


def _equations(problem: Reduced, factors: Factors, mode: int, damping: Tensor) -> _Equations:
    reference, weights, spectra = factors.references[mode], factors.weights[mode], factors.spectra
    n_starts, n_slabs, _, rank = weights.shape
    products, maps = problem.products(spectra, mode), reference * weights
    projections, rows = polar(products @ maps.mT), maps.flatten(1, 2)
    residuals = projections.mT @ products - maps @ (spectra @ spectra.mT)[:, None]
    projected = (projections.mT @ problem.scores[mode]).flatten(1, 2)
    slopes = rows.mT @ projected @ problem.basis - rows.mT @ rows @ spectra
    by_reference = (residuals * weights).sum(1).flatten(1)
    by_weights = (reference * residuals).sum(2)

    stiffness = damping[:, None, None].expand_as(by_weights)
    if problem.limits[mode].non_negative_weights:
        stiffness = stiffness + _HELD * ((weights[:, :, 0] <= 0) & (by_weights <= 0))
    energies = weights.square().sum((1, 2))
    energies = energies + ROUNDING * energies.sum(1, keepdim=True)
    curvatures = torch.cat([energies.repeat(1, rank), energies.repeat_interleave(rank, 1)], 1)
    normal = (damping[:, None] * curvatures).diag_embed()
    table = torch.cat([normal, pad(by_reference, (0, rank**2))[..., None]], 2)

    root, shares = roots_of(spectra @ spectra.mT).mT[:, None], []
    step = max(1, _JACOBIAN_VALUES // (n_starts * rank**4))
    for first in range(0, n_slabs, step):
        some = slice(first, first + step)
        shared, own = _jacobians(reference, weights[:, some], root)
        links = torch.cat([own.mT @ shared, by_weights[:, some, :, None]], 3)
        shares.append(solve(own.mT @ own + stiffness[:, some].diag_embed(), links))
        table[..., :-1] += shared.flatten(1, 2).mT @ shared.flatten(1, 2)
        table -= links[..., :-1].flatten(1, 2).mT @ shares[-1].flatten(1, 2)
    return _Equations(table, torch.cat(shares, 1), slopes)


def _jacobians(reference: Tensor, weights: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """By B* and E, (S, slabs, rows, 2R²); and by D_s, (S, slabs, rows, R).

    Each variable changes M by some a·bᵀ, so its N is the outer product of VᵀMᵀa and Vᵀb.
    """
    rank, models = root.shape[-1], reference * weights @ root
    values, vectors = eigenpairs(models.mT @ models)
    rows, columns = torch.triu_indices(rank, rank, device=root.device)
    scales = ((values[..., rows] + values[..., columns]) * (1 + (rows == columns))).rsqrt()

    def outer(a: Tensor, b: Tensor) -> Tensor:
        lefts = torch.stack([a[..., rows, :], a[..., columns, :]], -1) * scales[..., None, None]
        rights = torch.stack([b[..., columns, :], b[..., rows, :]], -2)
        return (lefts[..., :1] * rights[..., :1, :]).addcmul_(lefts[..., 1:], rights[..., 1:, :])

    of_rows, of_spectra = (models @ vectors).mT, (root @ vectors).mT
    by_reference = outer(of_rows, of_spectra * weights)
    by_pairs = outer(of_rows @ reference, of_spectra)
    by_mixture = by_pairs * weights[..., None]
    shared = torch.cat([by_reference.flatten(3), by_mixture.flatten(3)], 3)
    return shared, by_pairs.diagonal(dim1=3, dim2=4)


def _add_spectra(table: Tensor, slopes: Tensor, problem: Reduced, factors: Factors) -> None:
    """Add E's slope. And make it cost to move a fixed spectrum, or a channel held at zero."""
    spectra, rank = factors.spectra, factors.spectra.shape[1]
    energies = total(each.square().sum((1, 2)) for each in factors.weights)
    held = torch.zeros_like(spectra)
    if problem.non_negative_spectra:
        held += (spectra <= 0) & (slopes <= 0)
    held[:, : problem.n_fixed] = _HELD
    table[..., -1] += (slopes * (held == 0) @ spectra.mT).flatten(1)
    blocks = (spectra[:, None] * (held * energies[..., None])[:, :, None]) @ spectra[:, None].mT
    by_spectrum = table[..., :-1].unflatten(1, (rank, rank)).unflatten(3, (rank, rank))
    by_spectrum.diagonal(dim1=1, dim2=3).add_(blocks.movedim(1, -1))


def _substituted(shares: Tensor, solution: Tensor) -> Tensor:
    """The step of variables that were eliminated, from that of the others."""
    return shares[..., -1:] - shares[..., :-1] @ solution
