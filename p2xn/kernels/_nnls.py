"""Many small least-squares problems at once, from their normal equations."""

import numpy as np
import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch

# Exchanging every infeasible variable at once is fast but can cycle. After this many rounds only
# the last one is exchanged, which is slow but ends (Murty's rule).
BLOCK_ROUNDS = 6
# Where pivoting can stop when all is solved, its limit only guards against rounding.
_ROUNDS_PER_VARIABLE = 30
# A pivot or a gradient within this many roundings of zero is zero.
_ROUNDINGS = 16
# LAPACK is faster than a twin for systems with more rows and right sides than this.
_LARGEST_IN_LANES = 100


def solve(gram: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``gram @ x = rhs`` for semi-definite `gram` (…, R, R) and `rhs` (…, R, n).

    A ridge at the level of rounding keeps a singular system finite.
    """
    if rhs.ndim == 1 or rhs.shape == gram.shape[:-1]:  # as in PyTorch, these are vectors
        return ridge_solve(gram, rhs[..., None], zero_level(gram))[..., 0]
    return ridge_solve(gram, rhs, zero_level(gram))


def ridge_solve(gram: Tensor, rhs: Tensor, share: float = 0.0, least: float = 0.0) -> Tensor:
    """Solve symmetric systems whose diagonal has gained a `share` of itself, and `least` more."""
    return SOLVE(gram, rhs, share, least)


def nnls(gram: Tensor, rhs: Tensor, guess: Tensor | None = None) -> Tensor:
    """Minimise ``xᵀ gram x − 2 rhsᵀ x`` over x ≥ 0, by block principal pivoting.

    Parameters
    ----------
    gram : (…, R, R)
    rhs : (…, R, n)
        Each column is a problem of its own.
    guess : (…, R, n), optional
        Positive where the solution is expected to be. A good guess saves rounds.

    Notes
    -----
    Plain PyTorch on an accelerator cannot stop early without waiting for the host, so it does a
    fixed number of rounds. A problem that needs more returns its last, clipped iterate.
    """
    size, n_columns = rhs.shape[-2:]
    grams, columns = gram.reshape(-1, size, size), rhs.reshape(-1, size, n_columns)
    guesses = columns if guess is None else guess.reshape(columns.shape).to(rhs)
    return NNLS(grams.to(rhs).expand(len(columns), -1, -1), columns, guesses).reshape(rhs.shape)


def zero_level(like: Tensor) -> float:
    """The relative size below which a pivot or a gradient is rounding."""
    return _ROUNDINGS * torch.finfo(like.dtype).eps


def n_rounds(size: int, stops_early: bool = True) -> int:
    """The most rounds of pivoting for `size` variables."""
    return BLOCK_ROUNDS + size * (_ROUNDS_PER_VARIABLE if stops_early else 1)


def _solve(gram: Tensor, rhs: Tensor, share: float = 0.0, least: float = 0.0) -> Tensor:
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    is_empty = diagonal <= torch.finfo(gram.dtype).tiny - least
    ridge = torch.where(is_empty, 1.0, diagonal.abs() * share + least)
    if rhs.ndim < gram.ndim:  # or PyTorch might take it for a batch of vectors
        rhs = rhs.expand(*gram.shape[:-1], -1)
    return torch.linalg.solve_ex(gram + ridge.diag_embed(), rhs).result


def _fused_solve(
    launch: Launch, gram: Tensor, rhs: Tensor, share: float = 0.0, least: float = 0.0
) -> Tensor:
    (size, n_columns), batch = rhs.shape[-2:], gram.shape[:-2]
    work = batch.numel() * size * size * (size + n_columns)
    is_regular = gram.shape[-2:] == (size, size) and rhs.shape[:-2] in (batch, ())
    if size + n_columns > _LARGEST_IN_LANES or not is_regular:
        return _solve(gram, rhs, share, least)
    solution = rhs.new_empty((batch.numel(), size, n_columns))
    given = gram.reshape(-1, size, size), rhs.expand(*batch, -1, -1).reshape(solution.shape)
    launch(len(solution), work, *given, solution, share, least, torch.finfo(gram.dtype).tiny)
    return solution.view(*batch, size, n_columns)


def _nnls(grams: Tensor, rhs: Tensor, guess: Tensor) -> Tensor:
    """With the problems on the last axis, every step is one long elementwise operation."""
    n_systems, size, n_columns = rhs.shape
    grams = grams.permute(1, 2, 0)[..., None].expand(-1, -1, -1, n_columns)
    systems = torch.cat([grams, rhs.transpose(0, 1)[:, None]], dim=1).flatten(2)
    passive, rounds = guess.transpose(0, 1).flatten(1) > 0, range(n_rounds(size, rhs.is_cpu))
    solution = _pivot(systems, passive, zero_level(rhs), rounds)
    return solution.view(size, n_systems, n_columns).transpose(0, 1)


def _fused_nnls(launch: Launch, grams: Tensor, rhs: Tensor, guess: Tensor) -> Tensor:
    solution, size = rhs.new_empty(rhs.shape), rhs.shape[1]
    given, limits = (grams, rhs, guess), (zero_level(rhs), BLOCK_ROUNDS, n_rounds(size))
    launch(rhs.numel() // size, 10 * size * rhs.numel(), *given, solution, *limits)
    return solution


def _example(size: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    designs = rng.normal(0.3, size=(count, 3 * size, size))
    return [designs.swapaxes(1, 2) @ designs, *rng.normal(size=(2, count, size, 23))]


def _solve_example(size: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    grams, rhs, _ = _example(size, count, rng)
    return [grams, rhs[..., : max(1, _LARGEST_IN_LANES - size)]]


def _pivot(systems: Tensor, passive: Tensor, zero: float, rounds: range) -> Tensor:
    """Solve `systems` (R, R + 1, problems), starting with the `passive` variables free."""
    smallest_pivots = zero * systems.diagonal().T
    smallest_gradients = zero * systems[:, -1].abs()
    for turn, round_ in enumerate(rounds, start=1):
        values, free = _eliminate(systems, passive, smallest_pivots)
        solution = (values * free).clamp_min(0)
        wrong = torch.where(
            passive, values < -smallest_gradients * ~free, values > smallest_gradients
        )
        if round_ >= BLOCK_ROUNDS:
            wrong &= wrong.cumsum(0) == wrong.sum(0)
        passive = passive ^ wrong
        if systems.is_cpu and turn < len(rounds):
            (left,) = wrong.any(0).nonzero(as_tuple=True)
            if len(left):
                solution[:, left] = _pivot(
                    systems[..., left], passive[:, left], zero, rounds[turn:]
                )
            break
    return solution


def _eliminate(systems: Tensor, passive: Tensor, smallest_pivots: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Jordan on the passive variables.

    Returns the solution for those that were freed, and minus the gradient for the others.
    """
    table, free = systems, []
    for index in range(len(systems)):
        column, table = table[:, 0], table[:, 1:]
        free.append(passive[index] & (column[index] > smallest_pivots[index]))
        row = table[index] / torch.where(free[-1], column[index], torch.inf)
        pivot_row = torch.where(free[-1], row, table[index])
        table = torch.addcmul(table, column[:, None], row, value=-1)
        table[index] = pivot_row
    return table[:, 0], torch.stack(free)


NNLS = Kernel("nnls", _nnls, _fused_nnls, _example)
SOLVE = Kernel("solve", _solve, _fused_solve, _solve_example)
