"""Many small least-squares problems at once, from their normal equations."""

import torch
from torch import Tensor

from p2xn.kernels._dispatch import is_fused, run_fused

# Exchanging every infeasible variable at once is fast but can cycle. After this many rounds only
# the last one is exchanged, which is slow but ends (Murty's rule).
BLOCK_ROUNDS = 6
# A CPU stops when all is solved, so its limit only guards against rounding.
_ROUNDS_PER_VARIABLE = 30
# A pivot or a gradient within this many roundings of zero is zero.
_ROUNDINGS = 16


def solve(gram: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``gram @ x = rhs`` for semi-definite `gram` (…, R, R) and `rhs` (…, R, n).

    A ridge at the level of rounding keeps a singular system finite.
    """
    limits = torch.finfo(gram.dtype)
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    ridge = torch.where(diagonal > limits.tiny, _ROUNDINGS * limits.eps * diagonal, 1.0)
    return torch.linalg.solve_ex(gram + ridge.diag_embed(), rhs).result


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
    An accelerator cannot stop early without waiting for the host, so it does a fixed number of
    rounds. A problem that needs more returns its last, clipped iterate.
    """
    size, n_columns = rhs.shape[-2:]
    grams, columns = gram.reshape(-1, size, size), rhs.reshape(-1, size, n_columns)
    guesses = columns if guess is None else guess.reshape(columns.shape)
    zero, limit = zero_level(rhs), n_rounds(rhs, size)
    if is_fused(rhs):
        solution = columns.new_empty(columns.shape)
        arguments = (grams, columns, guesses, solution, zero, BLOCK_ROUNDS, limit)
        run_fused("nnls", len(columns) * n_columns, 10 * size * rhs.numel(), *arguments)
        return solution.view(rhs.shape)

    # With the problems on the last axis, every step is one long elementwise operation.
    grams = grams.permute(1, 2, 0)[..., None].expand(-1, -1, -1, n_columns)
    systems = torch.cat([grams, columns.transpose(0, 1)[:, None]], dim=1).flatten(2)
    passive = guesses.transpose(0, 1).flatten(1) > 0
    solution = _pivot(systems, passive, zero, range(limit))
    return solution.view(size, -1, n_columns).transpose(0, 1).reshape(rhs.shape)


def zero_level(like: Tensor) -> float:
    """The relative size below which a pivot or a gradient is rounding."""
    return _ROUNDINGS * torch.finfo(like.dtype).eps


def n_rounds(like: Tensor, size: int) -> int:
    """The most rounds of pivoting for `size` variables."""
    return BLOCK_ROUNDS + size * (_ROUNDS_PER_VARIABLE if like.is_cpu else 1)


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
