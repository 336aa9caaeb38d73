"""From a twin's arguments, which are those of its CPU twin, to a grid of Triton programs."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from triton import cdiv, next_power_of_2

from p2xn.kernels._gpu import kernels
from p2xn.kernels._polar import newton_schulz_gains

# A program's tile holds about this many values, and each of its threads at most this many.
_TILE, _PER_THREAD, _WARP = 256, 8, 32


class Plan(NamedTuple):
    """The `grid` of programs, their `arguments`, and the `constants` that are compiled in."""

    grid: tuple[int, ...]
    arguments: tuple[Any, ...]
    constants: dict[str, Any]

    @property
    def n_warps(self) -> int:
        n_values = self.constants["COUNT"] * self.constants["SIDE"] ** 2
        return min(max(n_values // (_PER_THREAD * _WARP), 1), 16)


def launch(name: str, n_items: int, *arguments: Any) -> None:
    """Queue one kernel on the current stream of its tensors' device. They must be contiguous."""
    plan, first = PLANS[name](n_items, *arguments), arguments[0]
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        kernel = getattr(kernels, name)[plan.grid]
        kernel(*plan.arguments, **plan.constants, num_warps=plan.n_warps)


def _nnls(
    n_items: int, grams: Tensor, rhs: Tensor, guess: Tensor, found: Tensor, *rest: Any
) -> Plan:
    (zero, block_rounds, n_rounds), tile = rest, _tile(grams)
    arguments = grams, rhs, guess, found, n_items, *rhs.shape[1:], n_rounds
    constants = {"ZERO": zero, "BLOCK_ROUNDS": block_rounds}
    return Plan((cdiv(n_items, tile["COUNT"]),), arguments, constants | tile)


def _pulled_nnls(n_items: int, *arguments: Any) -> Plan:
    *tensors, zero, tiny, block_rounds, n_rounds = arguments
    constants = {"ZERO": zero, "TINY": tiny, "BLOCK_ROUNDS": block_rounds}
    return Plan(
        (n_items,), (*tensors, *tensors[1].shape[1:], n_rounds), constants | _tile(tensors[0])
    )


def _solve(n_items: int, grams: Tensor, rhs: Tensor, found: Tensor, *rest: float) -> Plan:
    tile, constants = _tile(grams), dict(zip(("SHARE", "LEAST", "TINY"), rest, strict=True))
    grid = cdiv(n_items, tile["COUNT"]), cdiv(rhs.shape[2], tile["SIDE"])
    return Plan(grid, (grams, rhs, found, n_items, *rhs.shape[1:]), constants | tile)


def _inverse_sqrt(n_items: int, matrices: Tensor, roots: Tensor, *rest: Any) -> Plan:
    (cut, n_sharpenings, tiny), tile = rest, _tile(matrices)
    steps = {"N_STEPS": len(newton_schulz_gains(cut)), "N_SHARPENINGS": n_sharpenings}
    arguments = matrices, roots, n_items, matrices.shape[-1]
    return Plan(
        (cdiv(n_items, tile["COUNT"]),), arguments, {"CUT": cut, "TINY": tiny} | steps | tile
    )


def _tile(matrices: Tensor) -> dict[str, int]:
    """Ranks share a binary up to the next power of two, so few are ever compiled."""
    side = max(4, next_power_of_2(matrices.shape[-1]))
    return {"COUNT": max(1, _TILE // side**2), "SIDE": side}


PLANS: dict[str, Any] = {
    "nnls": _nnls,
    "pulled_nnls": _pulled_nnls,
    "solve": _solve,
    "inverse_sqrt": _inverse_sqrt,
}
