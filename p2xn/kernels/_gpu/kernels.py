"""The kernels. Each program keeps a tile of COUNT systems in registers, padded to SIDE × SIDE.

A tile cannot be indexed, so a row or a column is taken from it as a masked sum. The loops over the
variables are not unrolled: one binary then serves every rank up to SIDE, and compiles in seconds.
"""

from typing import TypeAlias

import triton
import triton.language as tl

Tile: TypeAlias = tl.tensor


@triton.jit
def _pivot(
    system: Tile,
    rhs: Tile,
    passive: Tile,
    size: Tile,
    n_rounds: Tile,
    ZERO: tl.constexpr,
    BLOCK_ROUNDS: tl.constexpr,
    SIDE: tl.constexpr,
) -> Tile:
    """Twin of `_nnls._pivot`. A program stops as soon as its own problems are solved."""
    index = tl.arange(0, SIDE)[None, :]
    smallest = ZERO * tl.sum(tl.where(index[:, :, None] == index[:, None, :], system, 0), 2)
    slack, solution = ZERO * tl.abs(rhs), tl.zeros_like(rhs)
    round_, n_wrong = 0, 1
    while (round_ < n_rounds) & (n_wrong > 0):
        table, values, is_free = system, rhs, passive != passive
        for p in range(size):
            is_here = index == p
            column = tl.sum(tl.where(is_here[:, None, :], table, 0), 2)
            frees = is_here & passive & (column > smallest)
            inverse = tl.sum(tl.where(frees, 1 / tl.where(frees, column, 1), 0), 1)[:, None]
            row = tl.sum(tl.where(is_here[:, :, None], table, 0), 1) * inverse
            value = tl.sum(tl.where(is_here, values, 0), 1)[:, None] * inverse
            values = tl.where(frees, value, values - column * value)
            rest = table - column[:, :, None] * row[:, None, :]
            table = tl.where(frees[:, :, None], row[:, None, :], rest)
            is_free = is_free | frees
        solution = tl.where(is_free & (values > 0), values, 0)
        excess = tl.where(passive, -values, values) - tl.where(is_free, 0, slack)
        last = tl.max(tl.where(excess > 0, index, -1), 1)[:, None]
        is_wrong = (excess > 0) & ((index == last) | (round_ < BLOCK_ROUNDS))
        passive = passive != is_wrong
        n_wrong = tl.max(last) + 1
        round_ += 1
    return solution


@triton.jit(do_not_specialize=["n_items", "size", "n_columns", "n_rounds"])
def nnls(
    grams: Tile,
    rhs: Tile,
    guess: Tile,
    solution: Tile,
    n_items: Tile,
    size: Tile,
    n_columns: Tile,
    n_rounds: Tile,
    ZERO: tl.constexpr,
    BLOCK_ROUNDS: tl.constexpr,
    COUNT: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """Twin of `_nnls.nnls`. An item is one column of one system."""
    item = (tl.program_id(0).to(tl.int64) * COUNT + tl.arange(0, COUNT))[:, None]
    index = tl.arange(0, SIDE)[None, :]
    line, is_real = item // n_columns * size + index, (item < n_items) & (index < size)
    is_entry = is_real[:, :, None] & is_real[:, None, :]
    system = tl.load(grams + line[:, :, None] * size + index[:, None, :], is_entry, 0)
    at = line * n_columns + item % n_columns
    values, passive = tl.load(rhs + at, is_real, 0), tl.load(guess + at, is_real, 0) > 0
    found = _pivot(system, values, passive, size, n_rounds, ZERO, BLOCK_ROUNDS, SIDE)
    tl.store(solution + at, found, is_real)


@triton.jit(do_not_specialize=["size", "n_slabs", "length", "n_rounds"])
def pulled_nnls(
    grams: Tile,
    products: Tile,
    scales: Tile,
    pulls: Tile,
    turns: Tile,
    previous: Tile,
    rows: Tile,
    row_grams: Tile,
    distances: Tile,
    overlaps: Tile,
    size: Tile,
    n_slabs: Tile,
    length: Tile,
    n_rounds: Tile,
    ZERO: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK_ROUNDS: tl.constexpr,
    COUNT: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """Twin of `_slabs.pulled_nnls`. A program does one slab; large arrays are (S, R, slabs, n)."""
    slab, index = tl.program_id(0).to(tl.int64), tl.arange(0, SIDE)
    start, is_used = slab // n_slabs, index < size
    entry, is_entry = index[:, None] * size + index[None, :], is_used[:, None] & is_used[None, :]
    is_diagonal = index[:, None] == index[None, :]
    scale, pull = tl.load(scales + slab * size + index, is_used, 0), tl.load(pulls + slab)
    turn = tl.load(turns + slab * size * size + entry, is_entry, 0)
    gram = tl.load(grams + start * size * size + entry, is_entry, 0)
    system = gram * scale[:, None] * scale[None, :] + tl.where(is_diagonal, pull, 0)
    systems = tl.broadcast_to(system[None, :, :], (COUNT, SIDE, SIDE))
    lines = (((start * size + index) * n_slabs + slab % n_slabs) * length)[None, :]

    sums, overlap = tl.zeros_like(gram), tl.zeros_like(scale)
    agreement, energy = tl.zeros_like(scale), tl.zeros_like(scale)
    for first in range(0, length, COUNT):
        column = first + tl.arange(0, COUNT)[:, None]
        is_real = (column < length) & is_used[None, :]
        before = tl.load(previous + lines + column, is_real, 0)
        product = tl.load(products + lines + column, is_real, 0)
        target = tl.sum(turn[None, :, :] * before[:, None, :], 2)
        rhs = scale[None, :] * product + pull * target
        value = _pivot(systems, rhs, before > 0, size, n_rounds, ZERO, BLOCK_ROUNDS, SIDE)
        tl.store(rows + lines + column, value, is_real)
        sums += tl.sum(value[:, :, None] * value[:, None, :], 0)
        overlap += tl.sum(value * product, 0)
        agreement += tl.sum(value * target, 0)
        energy += tl.sum(target * target, 0)

    squares = tl.sum(tl.where(is_diagonal, sums, 0), 1)
    unit = 1 / tl.maximum(tl.sqrt(squares), tl.full((SIDE,), TINY, squares.dtype))
    distance = tl.sum(energy + (squares * unit - 2 * agreement) * unit)
    tl.store(distances + slab, tl.where(distance > 0, distance, 0))
    tl.store(overlaps + slab * size + index, overlap * unit, is_used)
    tl.store(row_grams + slab * size * size + entry, sums * unit[:, None] * unit[None, :], is_entry)
    tl.debug_barrier()  # the rows may be read by other threads than wrote them
    for first in range(0, length, COUNT):
        column = first + tl.arange(0, COUNT)[:, None]
        is_real = (column < length) & is_used[None, :]
        value = tl.load(rows + lines + column, is_real, 0)
        tl.debug_barrier()
        tl.store(rows + lines + column, value * unit[None, :], is_real)


@triton.jit(do_not_specialize=["n_items", "size", "n_columns"])
def solve(
    grams: Tile,
    rhs: Tile,
    solution: Tile,
    n_items: Tile,
    size: Tile,
    n_columns: Tile,
    SHARE: tl.constexpr,
    LEAST: tl.constexpr,
    TINY: tl.constexpr,
    COUNT: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """Twin of `_nnls.ridge_solve`, by Gauss-Jordan. A program takes SIDE columns of its systems."""
    item = (tl.program_id(0).to(tl.int64) * COUNT + tl.arange(0, COUNT))[:, None, None]
    i, j = tl.arange(0, SIDE)[None, :, None], tl.arange(0, SIDE)[None, None, :]
    line, is_real = item * size + i, (item < n_items) & (i < size)
    column = tl.program_id(1) * SIDE + j
    table = tl.load(grams + line * size + j, is_real & (j < size), 0).to(tl.float64)
    at, is_wanted = line * n_columns + column, is_real & (column < n_columns)
    values = tl.load(rhs + at, is_wanted, 0).to(tl.float64)
    least, tiny = tl.full((1, 1, 1), LEAST, tl.float64), tl.full((1, 1, 1), TINY, tl.float64)
    ridge = tl.full((1, 1, 1), SHARE, tl.float64) * tl.abs(table) + least
    table += tl.where(i == j, tl.where(table + least > tiny, ridge, 1), 0)
    for p in range(size):
        factors = tl.sum(tl.where(j == p, table, 0), 2)[:, :, None]
        pivot = tl.sum(tl.where(i == p, factors, 0), 1)[:, None, :]
        row = tl.sum(tl.where(i == p, table, 0), 1)[:, None, :] / pivot
        value = tl.sum(tl.where(i == p, values, 0), 1)[:, None, :] / pivot
        table = tl.where(i == p, row, table - factors * row)
        values = tl.where(i == p, value, values - factors * value)
    tl.store(solution + at, values.to(solution.dtype.element_ty), is_wanted)


@triton.jit
def _times(left: Tile, right: Tile, size: Tile, SIDE: tl.constexpr) -> Tile:
    """Products of the tiles' matrices. `tl.dot` lacks float64 on most cards, and small sides."""
    index, result = tl.arange(0, SIDE), tl.zeros_like(left)
    for k in range(size):
        column = tl.sum(tl.where(index[None, None, :] == k, left, 0), 2)
        row = tl.sum(tl.where(index[None, :, None] == k, right, 0), 1)
        result += column[:, :, None] * row[:, None, :]
    return result


@triton.jit(do_not_specialize=["n_items", "size"])
def inverse_sqrt(
    matrices: Tile,
    roots: Tile,
    n_items: Tile,
    size: Tile,
    CUT: tl.constexpr,
    N_STEPS: tl.constexpr,
    N_SHARPENINGS: tl.constexpr,
    TINY: tl.constexpr,
    COUNT: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """Twin of `_polar.inverse_sqrt`, with the gains of `_polar.newton_schulz_gains`."""
    item = (tl.program_id(0).to(tl.int64) * COUNT + tl.arange(0, COUNT))[:, None, None]
    i, j = tl.arange(0, SIDE)[None, :, None], tl.arange(0, SIDE)[None, None, :]
    at, is_real = (item * size + i) * size + j, (item < n_items) & (i < size) & (j < size)
    matrix = tl.load(matrices + at, is_real, 0).to(tl.float64)
    identity = (is_real & (i == j)).to(tl.float64)
    trace = tl.maximum(tl.sum(tl.sum(matrix * identity, 2), 1), tl.full((COUNT,), TINY, tl.float64))
    scaled, cut = matrix / trace[:, None, None], tl.full((1, 1, 1), CUT, tl.float64)

    damped, root, lowest = scaled + cut * identity, identity, tl.sqrt(cut) / 2
    for _ in range(N_STEPS):
        bound = tl.where(lowest > 0.05, lowest, 0.05)
        gain = tl.sqrt(3 / (1 + bound + bound * bound))
        lowest = gain * lowest * (3 - gain * gain * lowest * lowest) / 2
        step = gain * (1.5 * identity - 0.5 * gain * gain * _times(root, damped, size, SIDE))
        damped, root = _times(damped, step, size, SIDE), _times(step, root, size, SIDE)
    for _ in range(N_SHARPENINGS):
        squares = _times(_times(tl.permute(root, (0, 2, 1)), scaled, size, SIDE), root, size, SIDE)
        sharper = 2.5 * squares - 1.5 * _times(squares, squares, size, SIDE)
        root = _times(root, sharper, size, SIDE)
    root = root / tl.sqrt(trace)[:, None, None]
    tl.store(roots + at, root.to(roots.dtype.element_ty), is_real)
