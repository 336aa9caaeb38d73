"""Where the solver begins. Random numbers are drawn on the host, so every device starts alike."""

from math import prod

import numpy as np
import torch
from torch import Tensor

from p2xn.decomposition._arguments.settings import Constraints
from p2xn.decomposition._coupled import strength as _strength
from p2xn.decomposition._coupled.slabs import unfold
from p2xn.decomposition._coupled.solver import Problem, Solver
from p2xn.decomposition._coupled.unfolding import Unfolding
from p2xn.decomposition._signal.data import Compressed
from p2xn.decomposition._signal.instrument import are_bands
from p2xn.decomposition._signal.regression import filters_of
from p2xn.kernels import inverse_sqrt, nnls, normalise, solve, tiny

# A row or a channel counts as pure only if it stands this many σ above the noise.
_CLEAR = 10.0
# A component is re-seeded if the residual holds this many times what it alone explains.
_WORTH_RESEEDING = 2.0
# The paper's first μ_s ignores the data's units. It is taken as for the paper's data, which
# reaches this value where ours reaches 1.
_PAPERS_SCALE = 1e4


def random_start(problem: Problem, rank: int, fixed: Tensor, rng: np.random.Generator) -> Solver:
    """The paper's starts: uniform factors with unit columns, and D = I."""
    lengths = [problem.shape[-1 - mode] for mode in problem.modes]
    shapes: list[tuple[int, ...]] = [(rank, fixed.shape[1])]
    shapes += [(prod(problem.shape) // length, rank, length) for length in lengths]
    shapes += [(1, rank, rank)] * len(lengths)
    sizes = [prod(shape) for shape in shapes]
    numbers = torch.from_numpy(rng.random((problem.settings.n_init, sum(sizes)))).to(fixed)
    spectra, *factors = (
        part.unflatten(1, shape)
        for part, shape in zip(numbers.split(sizes, 1), shapes, strict=True)
    )
    spectra, _ = normalise(spectra, -1)
    spectra[:, : len(fixed)] = fixed

    unfoldings = []
    for mode in problem.modes:
        profiles, _ = normalise(factors[mode], -1)
        reference, _ = normalise(factors[len(lengths) + mode], -2)
        ones = torch.ones_like(profiles[..., 0])
        unfolding = Unfolding(mode, profiles, ones, reference, ones[..., 0])
        energies = unfolding.model_energies((spectra @ spectra.mT)[:, None])
        unfolding.coupling = energies / rank / _PAPERS_SCALE**2
        unfoldings.append(unfolding)
    return solver_of(problem, unfoldings, spectra)


def start_from_spectra(problem: Problem, spectra: Tensor, fixed: Tensor) -> Solver:
    """Complete `spectra` (S, R, J) with the profiles that fit them best.

    The `fixed` spectra come first, each in place of the one that is most like it.
    """
    spectra = valid(spectra, problem.constraints)
    for known in fixed:
        others = (spectra @ known).argsort(-1)[:, :-1, None]
        spectra = spectra.gather(1, others.expand(-1, -1, spectra.shape[-1]))
    spectra = torch.cat([fixed.expand(len(spectra), -1, -1), spectra], dim=1)
    products = problem.compressed.project(spectra.flatten(0, 1)).unflatten(0, spectra.shape[:2])
    solver = nnls if any(problem.constraints.non_negative_profiles) else solve
    maps = solver(spectra @ spectra.mT, products.flatten(2)).view(products.shape)
    unfoldings = []
    columns, _ = normalise(maps.flatten(2), -1)
    gram = (columns @ columns.mT)[:, None]
    reference, _ = normalise(gram @ inverse_sqrt(gram), -2)
    for mode in problem.modes:
        profiles, slab_weights = normalise(unfold(maps, mode), -1)
        unfolding = Unfolding(mode, profiles, slab_weights, reference, slab_weights[..., 0])
        unfolding.coupling = _strength.from_scale(unfolding, 0.0)
        unfoldings.append(unfolding)
    return solver_of(problem, unfoldings, spectra)


def purest_spectra(rows: Compressed, rank: int, n_starts: int, rng: np.random.Generator) -> Tensor:
    """Spectra (S, R, J) from the purest channels, from the purest positions, and at random.

    Selective ions give the right answer for most mass spectra, and positions where a compound
    elutes alone for the rest. The random starts take positions in proportion to their signal.
    Smooth spectra get only the purest positions: any other mixture of them would fit as well.
    """
    scores, basis = rows.scores.flatten(1).cpu().double().numpy(), rows.basis.cpu().double().numpy()
    strengths, axes = np.linalg.eigh(scores @ scores.T)
    strengths, axes = strengths[::-1].clip(1e-14 * strengths[-1] + 1e-100), axes.T[::-1]
    size = min(rank, len(axes))
    directions = axes[:size] @ basis
    positions = axes[:size] @ scores / np.sqrt(strengths[:size, None])
    noise = (
        np.sum(strengths[-1] / scores.shape[1] / strengths[:size]) if size < len(axes) else 1e-12
    )

    starts = rng.random((n_starts, rank, basis.shape[1]))
    chances = np.square(positions).sum(0) ** 2 + 1e-100
    order = chances.argsort()  # so that the order of the samples does not matter
    picks = rng.choice(order, (n_starts, size), p=chances[order] / chances.sum())
    picks[:2] = _purest(positions, noise)
    starts[:, :size] = scores.T[picks] @ axes[:size].T @ directions
    if are_bands(directions[:1]):
        return torch.from_numpy(starts[:1]).to(rows.basis)
    starts[0, :size] = np.linalg.pinv(directions[:, _purest(directions, noise)]) @ directions
    return torch.from_numpy(starts).to(rows.basis)


def reseeded(rows: Compressed, spectra: Tensor, n_fixed: int) -> Tensor | None:
    """Replace a dead or duplicated spectrum by the residual's strongest scan, if worth it."""
    scores, basis = rows.scores.flatten(1), rows.basis
    loadings, gram = (spectra @ basis.T).cpu().double(), (scores @ scores.T).cpu().double()
    filters = filters_of(loadings)
    own_energies = (filters @ gram * filters).sum(1) / filters.square().sum(1).clamp_min(1e-300)
    outside = torch.eye(len(gram), dtype=gram.dtype, device="cpu") - loadings.T @ filters
    missed, directions = torch.linalg.eigh(outside @ gram @ outside.T)
    if n_fixed == len(spectra) or missed[-1] <= _WORTH_RESEEDING * own_energies[n_fixed:].min():
        return None
    place = (directions[:, -1].to(scores) @ scores).abs().argmax(0, keepdim=True)
    spectra = spectra.clone()
    spectra[n_fixed + int(own_energies[n_fixed:].argmin())] = (
        scores.index_select(1, place)[:, 0] @ basis
    )
    return spectra


def valid(spectra: Tensor, constraints: Constraints) -> Tensor:
    """Unit spectra that meet the constraints, from ones of any sign and size."""
    if constraints.non_negative_spectra:
        spectra = torch.where(spectra.sum(-1, keepdim=True) < 0, -spectra, spectra).clamp_min(0)
    spectra, norms = normalise(spectra, -1)
    return torch.where(norms[..., None] > tiny(norms), spectra, spectra.shape[-1] ** -0.5)


def _purest(points: np.ndarray, noise: float) -> list[int]:
    """The columns whose directions span the largest volume, by successive projection."""
    points = points / np.sqrt(np.square(points).sum(0) + _CLEAR**2 * noise)
    lengths = np.square(points).sum(0)
    picks: list[int] = []
    n_kept = 0
    for _ in range(3 * len(points)):  # the first picks were made blind, so each is made again
        before, picks = picks[:1], picks[len(picks) == len(points) :]
        others = np.linalg.qr(points[:, picks]).Q.T @ points if picks else points[:0]
        picks.append(int((lengths - np.einsum("ij,ij->j", others, others)).argmax()))
        n_kept = n_kept + 1 if picks[-1:] == before else 0
        if n_kept == len(picks) == len(points):
            break
    return picks


def solver_of(problem: Problem, unfoldings: list[Unfolding], spectra: Tensor) -> Solver:
    """Give every unfolding the same spectra, and μ_A = 10^ω · Σ‖X − B·D·Aᵀ‖² / ‖A‖²."""
    products = problem.compressed.project(spectra.flatten(0, 1)).unflatten(0, spectra.shape[:2])
    gram = (spectra @ spectra.mT)[:, None]
    misfits = []
    for unfolding, energies in zip(unfoldings, problem.energies, strict=True):
        unfolding.overlaps = (unfolding.profiles * unfold(products, unfolding.mode)).sum(-1)
        misfits.append(unfolding.residuals(energies, gram).sum(1))
    coupling = 10**problem.settings.omega * torch.stack(misfits).sum(0) / spectra.shape[1]
    return Solver(problem, unfoldings, spectra[:, None].repeat(1, len(unfoldings), 1, 1), coupling)
