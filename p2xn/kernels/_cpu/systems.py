"""Small systems of equations, with one system in each lane. They are solved in float64."""

from typing import Any

import numpy as np

from p2xn.kernels._cpu.compiling import Array, Lanes, inlined, local_table, new_table, twin
from p2xn.kernels._cpu.vectors import (
    LANES,
    larger,
    load_doubles,
    some,
    spread,
    store,
    total,
    where,
)

__all__ = ["nnls", "pulled_nnls", "solve"]

# The rows of a problem's state.
_RHS, _PASSIVE, _VALUE, _INVERSE, _TARGET, _OVERLAP, _AGREEMENT, _N_ROWS = range(8)


@inlined
def _pivot(
    system: Lanes, table: Lanes, state: Lanes, zero: float, block_rounds: int, n_rounds: int
) -> None:
    """Twin of `_nnls._pivot`, by LDLᵀ. `system` is read below its diagonal."""
    size, nothing = len(system.lanes), spread(state.lanes, 0)
    for round_ in range(n_rounds):
        for i in range(size):
            state[_VALUE, i] = state[_RHS, i]
            for j in range(i + 1):
                table[i, j] = system[i, j]
        for p in range(size):
            pivot = table[p, p]
            is_free = (state[_PASSIVE, p] > 0) & (pivot > zero * system[p, p])
            inverse, value = where(is_free, 1 / pivot, 0), state[_VALUE, p]
            state[_INVERSE, p] = inverse
            for i in range(p + 1, size if size <= 4 or some(is_free) else 0):
                factor = table[i, p] * inverse
                state[_VALUE, i] -= factor * value
                for j in range(p + 1, i + 1):
                    table[i, j] -= factor * table[j, p]
        for p in range(size - 1, -1, -1):
            value = state[_VALUE, p]
            for i in range(p + 1, size):
                value -= table[i, p] * state[_VALUE, i]
            state[_VALUE, p] = value * state[_INVERSE, p]

        n_wrong = nothing
        for i in range(size - 1, -1, -1):
            passive, descent = state[_PASSIVE, i], state[_RHS, i]
            slack = zero * abs(descent)
            for j in range(size):
                descent -= system[max(i, j), min(i, j)] * state[_VALUE, j]
            is_free = state[_INVERSE, i] > 0
            excess = where(passive > 0, -descent, descent) - slack
            is_wrong = where(is_free, -state[_VALUE, i], excess) > 0
            if round_ >= block_rounds:
                is_wrong = is_wrong & (n_wrong == 0)
            state[_PASSIVE, i] = where(is_wrong, 1 - passive, passive)
            n_wrong = where(is_wrong, n_wrong + 1, n_wrong)
        if not some(n_wrong > 0):
            return


@twin("T[:, :, :], T[:, :, :], T[:, :, :], T[:, :, ::1], f8, i8, i8")
def nnls(
    first: int,
    last: int,
    grams: Array,
    rhs: Array,
    guess: Array,
    solution: Array,
    zero: float,
    block_rounds: int,
    n_rounds: int,
) -> None:
    """Twin of `_nnls.nnls`. An item is one column of one system."""
    size, n_columns = rhs.shape[1:]
    system, table = new_table(size, size), new_table(size, size)
    state, held = new_table(_N_ROWS, size), np.full(LANES, -1)
    for start in range(first, last, LANES):
        for lane in range(LANES):
            batch, column = divmod(min(start + lane, last - 1), n_columns)
            for i in range(size):
                state.lanes[_RHS, i, lane] = rhs[batch, i, column]
                state.lanes[_PASSIVE, i, lane] = guess[batch, i, column] > 0
                for j in range(i + 1 if held[lane] != batch else 0):
                    system.lanes[i, j, lane] = grams[batch, i, j]
            held[lane] = batch
        _pivot(system, table, state, zero, block_rounds, n_rounds)
        for lane in range(min(LANES, last - start)):
            batch, column = divmod(start + lane, n_columns)
            for i in range(size):
                solution[batch, i, column] = max(state.lanes[_VALUE, i, lane], 0.0)


@inlined
def _update_slabs(size: int, first: int, last: int, given: Any, found: Any, limits: Any) -> None:
    grams, products, scales, pulls, turns, previous = given
    (rows, row_grams, distances, overlaps), (n_slabs, length) = found, previous.shape[2:]
    zero, tiny, block_rounds, n_rounds = limits
    system, table = local_table(size, size), local_table(size, size)
    sums, state = local_table(size, size), local_table(_N_ROWS, size)
    units, nothing = np.empty(size), spread(state.lanes, 0)
    for item in range(first, last):
        start, slab = divmod(item, n_slabs)
        pull, energies = pulls[start, slab], nothing
        for i in range(size):
            state[_OVERLAP, i] = nothing
            state[_AGREEMENT, i] = nothing
            for j in range(i + 1):
                entry = (nothing + grams[start, 0, i, j]) * scales[start, slab, i]
                system[i, j] = entry * scales[start, slab, j] + pull * (i == j)
                sums[i, j] = nothing

        for at in range(0, length, LANES):
            for i in range(size):
                target = nothing
                for j in range(size):
                    target += turns[start, slab, i, j] * load_doubles(
                        previous, (start, j, slab, at)
                    )
                product = load_doubles(products, (start, i, slab, at))
                was_positive = load_doubles(previous, (start, i, slab, at)) > 0
                state[_TARGET, i] = target
                state[_RHS, i] = scales[start, slab, i] * product + pull * target
                state[_PASSIVE, i] = where(was_positive, 1, nothing)
                energies += target * target
            _pivot(system, table, state, zero, block_rounds, n_rounds)
            for i in range(size):
                value = larger(state[_VALUE, i], 0)
                state[_VALUE, i] = value
                store(rows, (start, i, slab, at), value)
                overlap = value * load_doubles(products, (start, i, slab, at))
                agreement = value * state[_TARGET, i]
                state[_OVERLAP, i] += overlap
                state[_AGREEMENT, i] += agreement
                for j in range(i + 1):
                    both = value * state[_VALUE, j]
                    sums[i, j] += both

        distance = total(energies)
        for i in range(size):
            square = total(sums[i, i])
            unit = units[i] = 1 / max(np.sqrt(square), tiny)
            for at in range(0, length, LANES):
                store(rows, (start, i, slab, at), unit * load_doubles(rows, (start, i, slab, at)))
            overlaps[start, slab, i] = total(state[_OVERLAP, i]) * unit
            distance += (square * unit - 2 * total(state[_AGREEMENT, i])) * unit
            for j in range(i + 1):
                cosine = total(sums[i, j]) * unit * units[j]
                row_grams[start, slab, i, j] = row_grams[start, slab, j, i] = cosine
        distances[start, slab] = max(distance, 0.0)


@twin(
    "T[:, :, :, ::1], T[:, :, :, ::1], T[:, :, ::1], T[:, ::1], T[:, :, :, ::1], T[:, :, :, ::1],"
    "T[:, :, :, ::1], T[:, :, :, ::1], T[:, ::1], T[:, :, ::1], f8, f8, i8, i8"
)
def pulled_nnls(
    first: int,
    last: int,
    grams: Array,
    products: Array,
    scales: Array,
    pulls: Array,
    turns: Array,
    previous: Array,
    rows: Array,
    row_grams: Array,
    distances: Array,
    overlaps: Array,
    zero: float,
    tiny: float,
    block_rounds: int,
    n_rounds: int,
) -> None:
    """Twin of `_slabs.pulled_nnls`. An item is a slab; the large arrays are (S, R, slabs, n)."""
    given, found = (
        (grams, products, scales, pulls, turns, previous),
        (rows, row_grams, distances, overlaps),
    )
    size, limits = previous.shape[1], (zero, tiny, block_rounds, n_rounds)
    # At the smallest ranks a loop costs more than its body.
    if size == 2:
        _update_slabs(2, first, last, given, found, limits)
    elif size == 3:
        _update_slabs(3, first, last, given, found, limits)
    elif size == 4:
        _update_slabs(4, first, last, given, found, limits)
    else:
        _update_slabs(size, first, last, given, found, limits)


@twin("T[:, :, :], T[:, :, :], T[:, :, ::1], f8, f8, f8")
def solve(
    first: int,
    last: int,
    grams: Array,
    rhs: Array,
    solution: Array,
    share: float,
    least: float,
    tiny: float,
) -> None:
    """Twin of `_nnls.ridge_solve`, by LDLᵀ. An item is a system."""
    size, n_columns = rhs.shape[1:]
    table, values = new_table(size, size), new_table(size, n_columns)
    for start in range(first, last, LANES):
        for lane in range(LANES):
            batch = min(start + lane, last - 1)
            for i in range(size):
                for j in range(i):
                    table.lanes[i, j, lane] = grams[batch, i, j]
                own = np.float64(grams[batch, i, i])
                table.lanes[i, i, lane] = own + (
                    share * abs(own) + least if own + least > tiny else 1.0
                )
                for k in range(n_columns):
                    values.lanes[i, k, lane] = rhs[batch, i, k]
        for p in range(size):
            inverse = 1 / table[p, p]
            table[p, p] = inverse
            for i in range(p + 1, size):
                factor = table[i, p] * inverse
                for j in range(p + 1, i + 1):
                    table[i, j] -= factor * table[j, p]
                for k in range(n_columns):
                    moved = factor * values[p, k]
                    values[i, k] -= moved
        for p in range(size - 1, -1, -1):
            for k in range(n_columns):
                value = values[p, k]
                for i in range(p + 1, size):
                    value -= table[i, p] * values[i, k]
                values[p, k] = value * table[p, p]
        for lane in range(min(LANES, last - start)):
            for i in range(size):
                for k in range(n_columns):
                    solution[start + lane, i, k] = values.lanes[i, k, lane]
