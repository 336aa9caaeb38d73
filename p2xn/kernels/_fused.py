"""Compiled CPU twins of the PyTorch kernels.

Each does items `first` to `last` and writes into its output array. The matrices are too small to
vectorise one at a time, so they are taken in tiles, with one problem in each lane of the
innermost loop.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[Any]

_LANES = 64
# Jacobi's method converges quadratically; this many sweeps are never reached in practice.
_MAX_SWEEPS = 30


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


@intrinsic
def _stack_memory(_: Any, rows: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        element = context.get_data_type(numba.float64)
        return cgutils.alloca_once(builder, element, size=len(rows) * len(columns))

    return numba.types.CPointer(numba.float64)(rows, columns), generate


@numba.njit(inline="always")
def _on_stack(rows: tuple[int, ...], columns: tuple[int, ...]) -> Array:
    """A matrix with the tuples' lengths as its shape, which the compiler can keep in registers."""
    memory: Any = _stack_memory(rows, columns)  # type: ignore[call-arg]
    return numba.carray(memory, (len(rows), len(columns)))


@_compiled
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
    """Twin of `_nnls._pivot`. A solved lane is refilled at once, so none waits for another."""
    size, n_columns = rhs.shape[1:]
    systems = np.zeros((size, size + 1, _LANES))
    table = np.zeros((size, size + 1, _LANES))
    passive, free = np.zeros((size, _LANES)), np.zeros((size, _LANES))
    factor, row = np.zeros(_LANES), np.zeros(_LANES)
    last_wrong, ages = np.full(_LANES, -1.0), np.zeros(_LANES)
    batches, columns = np.full(_LANES, -1), np.zeros(_LANES, np.int64)
    batch, column = divmod(first, n_columns)
    waiting, unsolved = last - first, last - first

    while True:
        for lane in range(_LANES):
            if last_wrong[lane] >= 0 and ages[lane] < n_rounds:
                continue
            held = batches[lane]
            if held >= 0:
                for i in range(size):
                    value = max(table[i, size, lane] * free[i, lane], 0.0)
                    solution[held, i, columns[lane]] = value
                unsolved -= 1
                batches[lane] = -1
            if waiting:
                if held != batch:
                    for i in range(size):
                        for j in range(size):
                            systems[i, j, lane] = grams[batch, i, j]
                for i in range(size):
                    systems[i, size, lane] = rhs[batch, i, column]
                    passive[i, lane] = guess[batch, i, column] > 0
                batches[lane], columns[lane], ages[lane] = batch, column, 0
                waiting -= 1
                column += 1
                if column == n_columns:
                    batch, column = batch + 1, 0
        if not unsolved:
            return

        for i in range(size):
            for j in range(size + 1):
                for lane in range(_LANES):
                    table[i, j, lane] = systems[i, j, lane]
        for p in range(size):
            for lane in range(_LANES):
                usable = (passive[p, lane] > 0) & (table[p, p, lane] > zero * systems[p, p, lane])
                free[p, lane] = 1.0 if usable else 0.0
                factor[lane] = 1 / table[p, p, lane] if usable else 0.0
            for j in range(p + 1, size + 1):
                for lane in range(_LANES):
                    row[lane] = table[p, j, lane] * factor[lane]
                for i in range(size):
                    if i != p:
                        for lane in range(_LANES):
                            table[i, j, lane] -= table[i, p, lane] * row[lane]
                for lane in range(_LANES):
                    table[p, j, lane] = row[lane] if free[p, lane] > 0 else table[p, j, lane]

        for lane in range(_LANES):
            last_wrong[lane] = -1
            ages[lane] += 1
        for i in range(size - 1, -1, -1):
            for lane in range(_LANES):
                value, slack = table[i, size, lane], zero * abs(systems[i, size, lane])
                is_passive = passive[i, lane] > 0
                negative = value < slack * (free[i, lane] - 1)
                wrong = (is_passive & negative) | ((not is_passive) & (value > slack))
                wrong &= (ages[lane] <= block_rounds) | (last_wrong[lane] < 0)
                passive[i, lane] = 1.0 if is_passive != wrong else 0.0
                last_wrong[lane] = i if wrong else last_wrong[lane]


@_compiled
def inverse_sqrt(
    first: int,
    last: int,
    matrices: Array,
    roots: Array,
    cut: float,
    n_sharpenings: int,
    tiny: float,
) -> None:
    """Twin of the iteration in `_polar.inverse_sqrt`, by Jacobi's eigenvalue method."""
    size = matrices.shape[1]
    work, vectors = np.empty((size, size, _LANES)), np.empty((size, size, _LANES))
    cos, sin, total, traces = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    for start in range(first, last, _LANES):
        for i in range(size):
            for j in range(size):
                for lane in range(_LANES):
                    work[i, j, lane] = matrices[min(start + lane, last - 1), i, j]
                    vectors[i, j, lane] = i == j
        traces[:] = 0
        for k in range(size):
            for lane in range(_LANES):
                traces[lane] = max(traces[lane] + work[k, k, lane], tiny)
        for _ in range(_MAX_SWEEPS):
            n_large = 0
            for p in range(size - 1):
                for q in range(p + 1, size):
                    for lane in range(_LANES):
                        a, b, off = work[p, p, lane], work[q, q, lane], work[p, q, lane]
                        floor = cut * traces[lane]
                        n_large += off * off > 1e-16 * (a + floor) * (b + floor)
                        half = (b - a) / 2
                        length = abs(half) + np.sqrt(half * half + off * off) + 1e-150
                        scale = 1 / np.sqrt(length * length + off * off)
                        cos[lane], sin[lane] = length * scale, (-off if half < 0 else off) * scale
                    for k in range(size):
                        for lane in range(_LANES):
                            a, b = work[p, k, lane], work[q, k, lane]
                            work[p, k, lane] = cos[lane] * a - sin[lane] * b
                            work[q, k, lane] = sin[lane] * a + cos[lane] * b
                        for lane in range(_LANES):
                            a, b = vectors[p, k, lane], vectors[q, k, lane]
                            vectors[p, k, lane] = cos[lane] * a - sin[lane] * b
                            vectors[q, k, lane] = sin[lane] * a + cos[lane] * b
                    for k in range(size):
                        for lane in range(_LANES):
                            a, b = work[k, p, lane], work[k, q, lane]
                            work[k, p, lane] = cos[lane] * a - sin[lane] * b
                            work[k, q, lane] = sin[lane] * a + cos[lane] * b
            if not n_large:  # and this sweep has squared what was left
                break
        for k in range(size):
            for lane in range(_LANES):
                total[lane] = max(work[k, k, lane], 0.0)
                work[k, k, lane] = 1 / np.sqrt(total[lane] + cut * traces[lane])
            for _ in range(n_sharpenings):
                for lane in range(_LANES):
                    square = total[lane] * work[k, k, lane] ** 2
                    work[k, k, lane] *= square * (2.5 - 1.5 * square)
        for i in range(size):
            for j in range(i + 1):
                for lane in range(_LANES):
                    total[lane] = 0
                for k in range(size):
                    for lane in range(_LANES):
                        total[lane] += vectors[k, i, lane] * work[k, k, lane] * vectors[k, j, lane]
                for lane in range(min(_LANES, last - start)):
                    roots[start + lane, i, j] = roots[start + lane, j, i] = total[lane]


@_compiled
def last_blocks(first: int, last: int, levels: Array, sizes: Array) -> None:
    """Twin of `_unimodal._last_blocks`, in place, by pooling adjacent violators."""
    for row in range(first, last):
        for end in range(levels.shape[1]):
            level, size = levels[row, end], 1
            while size <= end and levels[row, end - size] > level:
                pooled = sizes[row, end - size]
                level += (levels[row, end - size] - level) * pooled / (size + pooled)
                size += pooled
            levels[row, end], sizes[row, end] = level, size


@_compiled
def resample(
    first: int, last: int, rows: Array, sources: Array, offsets: Array, steps: Array, result: Array
) -> None:
    """Twin of `_resample.resample`."""
    length = rows.shape[1]
    padded = np.empty(length + 3)
    for item in range(first, last):
        source, offset, step = sources[item], offsets[item], steps[item]
        for i in range(length):
            padded[i + 1] = rows[source, i]
        padded[0] = padded[1]
        padded[length + 1] = padded[length + 2] = padded[length]
        for i in range(length):
            place = offset + step * i
            place = min(place, length - 1.0) if place > 0 else 0.0  # a NaN must not become an index
            k = np.uint32(place)
            t = place - k
            a, b = padded[k], padded[k + np.uint32(1)]
            c, d = padded[k + np.uint32(2)], padded[k + np.uint32(3)]
            bend = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
            result[item, i] = b + t * (c - b - (1 - t) * bend * (1 / 6))


@_compiled
def pulled_nnls(
    first: int,
    last: int,
    size_as_tuple: tuple[int, ...],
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
    """Twin of `_slabs.pulled_nnls`. The large arrays are (S, R, slabs, n)."""
    size = len(size_as_tuple)  # a constant to the compiler, which then unrolls every small loop
    n_slabs, length = previous.shape[2:]
    system, turn = _on_stack(size_as_tuple, size_as_tuple), _on_stack(size_as_tuple, size_as_tuple)
    table, sums = _on_stack(size_as_tuple, size_as_tuple), _on_stack(size_as_tuple, size_as_tuple)
    vectors = _on_stack((0, 0, 0, 0, 0, 0), size_as_tuple)
    RHS, VALUE, FREE, OVERLAP, AGREEMENT, TARGET = 0, 1, 2, 3, 4, 5
    for item in range(first, last):
        start, slab = divmod(item, n_slabs)
        pull, target_energy = pulls[start, slab], 0.0
        for i in range(size):
            vectors[OVERLAP, i] = vectors[AGREEMENT, i] = 0
            for j in range(size):
                system[i, j] = (
                    grams[start, 0, i, j] * scales[start, slab, i] * scales[start, slab, j]
                )
                turn[i, j], sums[i, j] = turns[start, slab, i, j], 0
            system[i, i] += pull

        for column in range(length):
            passive = 0
            for i in range(size):
                target = 0.0
                for j in range(size):
                    target += turn[i, j] * previous[start, j, slab, column]
                vectors[TARGET, i] = target
                vectors[RHS, i] = (
                    scales[start, slab, i] * products[start, i, slab, column] + pull * target
                )
                passive |= (previous[start, i, slab, column] > 0) << i
            for round_ in range(n_rounds):
                for i in range(size):
                    vectors[VALUE, i] = vectors[RHS, i]
                    for j in range(size):
                        table[i, j] = system[i, j]
                for p in range(size):
                    free = np.float64(((passive >> p) & 1) & (table[p, p] > zero * system[p, p]))
                    factor, vectors[FREE, p] = free / (table[p, p] + (1 - free)), free
                    value = vectors[VALUE, p] * factor
                    for i in range(size):
                        if i != p:
                            vectors[VALUE, i] -= table[i, p] * value
                            for j in range(size):
                                if j > p:
                                    table[i, j] -= table[i, p] * (table[p, j] * factor)
                    keep = factor + (1 - free)
                    vectors[VALUE, p] *= keep
                    for j in range(size):
                        if j > p:
                            table[p, j] *= keep
                wanted = 0
                for i in range(size):
                    slack = zero * abs(vectors[RHS, i]) * (1 - vectors[FREE, i])
                    wanted |= (vectors[VALUE, i] > slack * (1 - 2 * ((passive >> i) & 1))) << i
                wrong = wanted ^ passive
                if not wrong:
                    break
                passive ^= wrong if round_ < block_rounds else wrong & -wrong
            for i in range(size):
                value = vectors[VALUE, i] = max(vectors[VALUE, i] * vectors[FREE, i], 0.0)
                rows[start, i, slab, column] = value
                vectors[OVERLAP, i] += value * products[start, i, slab, column]
                vectors[AGREEMENT, i] += value * vectors[TARGET, i]
                target_energy += vectors[TARGET, i] ** 2
                for j in range(size):
                    if j <= i:
                        sums[i, j] += value * vectors[VALUE, j]

        for i in range(size):
            unit = vectors[VALUE, i] = 1 / max(np.sqrt(sums[i, i]), tiny)
            for column in range(length):
                rows[start, i, slab, column] *= unit
            overlaps[start, slab, i] = vectors[OVERLAP, i] * unit
            target_energy += sums[i, i] * unit * unit - 2 * vectors[AGREEMENT, i] * unit
            for j in range(size):
                if j <= i:
                    cosine = sums[i, j] * unit * vectors[VALUE, j]
                    row_grams[start, slab, i, j] = row_grams[start, slab, j, i] = cosine
        distances[start, slab] = max(target_energy, 0.0)
