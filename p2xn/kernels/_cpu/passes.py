"""Passes over large arrays at the speed of the memory. Every last axis must be dense."""

import numpy as np

from p2xn.kernels._cpu.compiling import Array, part, twin
from p2xn.kernels._cpu.vectors import (
    BYTES,
    fetch,
    larger,
    load,
    smaller,
    some,
    spread,
    sqrt,
    store,
    total,
    where,
)
from p2xn.kernels._tiles import COLUMNS, ROWS

__all__ = ["dots", "last_blocks", "product", "summarise", "weigh"]

# Memory is read along this many long rows at once, and asked for this many vectors ahead.
_STREAMS, _AHEAD = 8, 8


@twin("T[:, :, :], T[:, :, :], T[:, :, ::1], b1")
def product(
    first: int, last: int, left: Array, right: Array, result: Array, is_lower: bool
) -> None:
    """``left @ right``, or what covers its lower half. An item is a tile of one result."""
    (_, m, n), depth = result.shape, left.shape[2]
    n_down, n_across, lanes = -(-m // ROWS), -(-n // COLUMNS), BYTES // result.itemsize
    stride = _STREAMS if n > COLUMNS else 8 * _STREAMS
    down, ahead = (0, _AHEAD * lanes) if n > COLUMNS else (stride, 0)
    for item in range(first, last):
        b, tile = divmod(item, n_down * n_across)
        edge, top = divmod(tile, n_down)
        # From both ends in turn, so that threads get equal shares of a lower half.
        top, edge = ROWS * (n_down - 1 - top // 2 if top % 2 else top // 2), COLUMNS * edge
        for start in range(0, depth, stride):
            for i in range(top, min(top + ROWS, m), 4):
                i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
                for j in range(edge, min(edge + COLUMNS, i3 + 1 if is_lower else n), 2 * lanes):
                    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spread(result, 0)
                    h = j + lanes
                    if start:
                        a0, b0 = load(result, (b, i, j)), load(result, (b, i, h))
                        a1, b1 = load(result, (b, i1, j)), load(result, (b, i1, h))
                        a2, b2 = load(result, (b, i2, j)), load(result, (b, i2, h))
                        a3, b3 = load(result, (b, i3, j)), load(result, (b, i3, h))
                    for step in range(start, min(start + stride, depth)):
                        x, y, k = (
                            load(right, (b, step, j)),
                            load(right, (b, step, h)),
                            np.uint64(step),
                        )
                        fetch(right, (b, step + down, j + ahead))
                        fetch(right, (b, step + down, h + ahead))
                        a0, b0 = a0 + left[b, i, k] * x, b0 + left[b, i, k] * y
                        a1, b1 = a1 + left[b, i1, k] * x, b1 + left[b, i1, k] * y
                        a2, b2 = a2 + left[b, i2, k] * x, b2 + left[b, i2, k] * y
                        a3, b3 = a3 + left[b, i3, k] * x, b3 + left[b, i3, k] * y
                    for row, one, other in ((i, a0, b0), (i1, a1, b1), (i2, a2, b2), (i3, a3, b3)):
                        store(result, (b, row, j), one)
                        store(result, (b, row, h), other)


@part
def dot_rows(left: Array, right: Array, result: Array, is_lower: bool) -> None:
    """``left @ right.T``, or as much of it as covers its lower half."""
    (m, n), lanes = result.shape, BYTES // left.itemsize
    for i in range(0, m, 4):
        i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
        for j in range(0, i3 + 1 if is_lower else n, 2):
            h = min(j + 1, n - 1)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spread(left, 0)
            for k in range(0, left.shape[1], lanes):
                x, y = load(right, (j, k)), load(right, (h, k))
                l0, l1 = load(left, (i, k)), load(left, (i1, k))
                l2, l3 = load(left, (i2, k)), load(left, (i3, k))
                a0, a1, a2, a3 = a0 + l0 * x, a1 + l1 * x, a2 + l2 * x, a3 + l3 * x
                b0, b1, b2, b3 = b0 + l0 * y, b1 + l1 * y, b2 + l2 * y, b3 + l3 * y
            for row, one, other in ((i, a0, b0), (i1, a1, b1), (i2, a2, b2), (i3, a3, b3)):
                result[row, j], result[row, h] = total(one), total(other)


@twin("T[:, :, :], T[:, :, :], T[:, :, ::1]")
def dots(first: int, last: int, left: Array, right: Array, result: Array) -> None:
    """``left @ right.mT``. An item is `ROWS` rows of one result."""
    n_down = -(-result.shape[1] // ROWS)
    for item in range(first, last):
        b, tile = divmod(item, n_down)
        rows = slice(tile * ROWS, (tile + 1) * ROWS)
        dot_rows(left[b, rows], right[b], result[b, rows], False)


@twin("T[:, :, :], T[::1], T[:, :, ::1]")
def summarise(first: int, last: int, values: Array, ramp: Array, found: Array) -> None:
    """Twin of `_traces.summarise`. An item is `COLUMNS` traces."""
    TOP, LOW, PLACE, SUM, _, _, _, BESIDE, JUMP, SPREAD = range(10)
    length, n = values.shape[1:]
    n_across, lanes = -(-n // COLUMNS), BYTES // values.itemsize
    for item in range(first, last):
        b, tile = divmod(item, n_across)
        begin, end = tile * COLUMNS, min((tile + 1) * COLUMNS, n)
        for start in range(0, length, _STREAMS):
            for j in range(begin, end, lanes):
                place = sums = moment = squares = zeros = spread(found, 0)
                top, low = place - np.inf, place + np.inf
                if start:
                    top, low = load(found, (TOP, b, j)), load(found, (LOW, b, j))
                    place = load(found, (PLACE, b, j))
                for k in range(start, min(start + _STREAMS, length)):
                    x = load(values, (b, k, j))
                    fetch(values, (b, k, j + _AHEAD * lanes))
                    place, top, low = where(x > top, k, place), larger(top, x), smaller(low, x)
                    sums, moment, squares = sums + x, moment + ramp[k] * x, squares + x * x
                    zeros = where(x == 0, zeros + 1, zeros)
                for row, each in enumerate((top, low, place, sums, moment, squares, zeros)):
                    is_added = start > 0 and row >= SUM  # short sums first, for their rounding
                    store(found, (row, b, j), load(found, (row, b, j)) + each if is_added else each)
        for j in range(begin, end):
            summit, beside, above, below = int(found[PLACE, b, j]), 0.0, -np.inf, np.inf
            for step in (-3, -2, -1, 1, 2, 3):
                k = summit + step if 0 <= summit + step < length else summit - step
                near = values[b, min(max(k, 0), length - 1), j]
                beside += near if abs(step) == 1 else 0.0
                above, below = max(above, near), min(below, near)
            found[BESIDE, b, j], found[SPREAD, b, j] = beside / 2, above - below
            found[JUMP, b, j] = found[TOP, b, j] - above


@twin(
    "T[:, :, ::1], T[:, :, ::1], T[:, :, ::1], T[::1], T[:, :, ::1], T[:, :, ::1], f8, f8, f8, f8"
)
def weigh(
    first: int,
    last: int,
    values: Array,
    design: Array,
    loadings: Array,
    floors: Array,
    weighted: Array,
    weights: Array,
    gain: float,
    flicker: float,
    stray: float,
    outlier: float,
) -> None:
    """Twin of `_robust.weighed_residuals`. An item is a sample."""
    (_, n_rows, n), lanes = values.shape, BYTES // values.itemsize
    tops, n_tiles = np.empty_like(floors), -(-n_rows // ROWS) * -(-n // COLUMNS)
    for b in range(first, last):
        signals = weights[b : b + 1]
        product(0, n_tiles, design[b : b + 1], loadings[b : b + 1], signals, False)
        tops[:] = 0
        for p in range(n_rows):
            for j in range(0, n, lanes):
                store(tops, (j,), larger(load(tops, (j,)), abs(load(signals, (0, p, j)))))
        for p in range(n_rows):
            for j in range(0, n, lanes):
                signal, gains = load(signals, (0, p, j)), gain + flicker * load(tops, (j,))
                residual = load(values, (b, p, j)) - signal
                counting = load(floors, (j,)) + abs(signal) * gains
                limit, divisor = outlier**2 * (counting + stray * signal * signal), counting
                if some(residual * residual > limit):
                    divisor = counting * larger(abs(residual) / sqrt(limit), 1)
                store(weights, (b, p, j), 1 / divisor)
                store(weighted, (b, p, j), load(weights, (b, p, j)) * residual)


@twin("T[:, ::1], i8[:, ::1]")
def last_blocks(first: int, last: int, levels: Array, sizes: Array) -> None:
    """Twin of `_unimodal._last_blocks`, in place, by pooling adjacent violators."""
    for row in range(first, last):
        for end in range(levels.shape[1]):
            level, size = np.float64(levels[row, end]), 1
            while size <= end and levels[row, end - size] > level:
                pooled = sizes[row, end - size]
                level += (levels[row, end - size] - level) * pooled / (size + pooled)
                size += pooled
            levels[row, end], sizes[row, end] = level, size
