"""Where the solver begins. Random numbers are drawn on the host, so every device starts alike."""

from math import prod

import numpy as np
import torch
from torch import Tensor

from p2xn._solver import strength as _strength
from p2xn._solver.settings import Constraints
from p2xn._solver.slabs import unfold
from p2xn._solver.solver import Problem, Solver
from p2xn._solver.unfolding import Unfolding
from p2xn.kernels import inverse_sqrt, nnls, normalise, solve, tiny

# A row or a channel counts as pure only if it stands this many σ above the noise.
_CLEAR = 10.0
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
    products = problem.maps(spectra)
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


def valid(spectra: Tensor, constraints: Constraints) -> Tensor:
    """Unit spectra that meet the constraints, from ones of any sign and size."""
    if constraints.non_negative_spectra:
        spectra = torch.where(spectra.sum(-1, keepdim=True) < 0, -spectra, spectra).clamp_min(0)
    spectra, norms = normalise(spectra, -1)
    return torch.where(norms[..., None] > tiny(norms), spectra, spectra.shape[-1] ** -0.5)


def of_purest_channels(directions: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The spectra (S, R, J) that `directions` span, if each has a channel of its own.

    `noise` (S,) is the variance of a channel's R coordinates together.
    """
    columns = np.take_along_axis(directions, _purest(directions, noise)[:, None], axis=2)
    return np.linalg.pinv(columns) @ directions


def of_purest_positions(
    directions: np.ndarray, scores: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The same if each compound elutes alone somewhere, from the data's `scores` (S, R, P)."""
    sizes = np.linalg.norm(scores, axis=2, keepdims=True)
    picks = _purest(scores / sizes.clip(1e-7 * sizes[:, :1] + 1e-50), noise)
    return np.take_along_axis(scores, picks[:, None], axis=2).swapaxes(1, 2) @ directions


def _purest(points: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The columns (S, R) of `points` whose directions span the largest volume.

    They are found by successive projection. The first picks are made blind, so each is made again.
    """
    squares = np.square(points).sum(1)
    lengths = squares / (squares + _CLEAR**2 * noise[:, None])
    points = points / np.sqrt(squares + _CLEAR**2 * noise[:, None])[:, None]
    size, n_kept = points.shape[1], 0
    picks = lengths.argmax(1)[:, None]
    for _ in range(3 * size - 1):
        before, picks = picks[:, 0], picks[:, int(picks.shape[1] == size) :]
        basis = np.linalg.qr(np.take_along_axis(points, picks[:, None], axis=2)).Q
        pick = (lengths - np.square(basis.swapaxes(1, 2) @ points).sum(1)).argmax(1)
        picks = np.column_stack([picks, pick])
        n_kept = n_kept + 1 if (pick == before).all() else 0
        if n_kept == picks.shape[1] == size:
            break
    return picks


def solver_of(problem: Problem, unfoldings: list[Unfolding], spectra: Tensor) -> Solver:
    """Give every unfolding the same spectra, and μ_A = 10^ω · Σ‖X − B·D·Aᵀ‖² / ‖A‖²."""
    products = problem.maps(spectra)
    gram = (spectra @ spectra.mT)[:, None]
    misfits = []
    for unfolding, energies in zip(unfoldings, problem.energies, strict=True):
        unfolding.overlaps = (unfolding.profiles * unfold(products, unfolding.mode)).sum(-1)
        misfits.append(unfolding.residuals(energies, gram).sum(1))
    coupling = 10**problem.settings.omega * torch.stack(misfits).sum(0) / spectra.shape[1]
    return Solver(problem, unfoldings, spectra[:, None].repeat(1, len(unfoldings), 1, 1), coupling)
