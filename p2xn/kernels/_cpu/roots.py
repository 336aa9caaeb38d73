"""Inverse square roots of small matrices, with one matrix in each lane."""

import numpy as np

from p2xn.kernels._cpu.compiling import Array, Lanes, new_table, part, twin
from p2xn.kernels._cpu.vectors import LANES, larger, load, some, spread, sqrt, store, where

__all__ = ["inverse_sqrt"]

# Jacobi's method converges quadratically; this many sweeps are never reached in practice.
_MAX_SWEEPS = 30


@part
def _factorise(rows: Lanes, least: float) -> None:
    """Cholesky's U, in place of the upper half of UᵀU. No pivot is below `least`."""
    for p in range(len(rows.lanes)):
        pivot = larger(rows[p, p], least)
        rows[p, p] = pivot
        inverse = 1 / sqrt(pivot)
        for k in range(len(rows.lanes)):
            rows[p, k] = rows[p, k] * inverse * (k >= p)
        for i in range(p + 1, len(rows.lanes)):
            for k in range(i, len(rows.lanes)):
                taken = rows[p, i] * rows[p, k]
                rows[i, k] -= taken


@part
def _orthogonalise(rows: Lanes, squares: Lanes, last: float) -> None:
    """Turn pairs of rows until all are orthogonal, and leave their `squares` (Hestenes).

    The sweep in which no squared cosine is above `last` is the last.
    """
    size, nothing = len(rows.lanes), spread(rows.lanes, 0)
    is_done = False
    for _ in range(_MAX_SWEEPS):
        for p in range(size):
            square = nothing
            for k in range(size):
                square += rows[p, k] * rows[p, k]
            squares[0, p] = square
        if is_done:
            return
        is_done = True
        # Along these diagonals no pair waits for the one before it.
        for both in range(1, 2 * size - 2):
            for p in range(max(0, both - size + 1), (both + 1) // 2):
                q, off = both - p, nothing
                for k in range(size):
                    off += rows[p, k] * rows[q, k]
                a, b = squares[0, p], squares[0, q]
                if not some(off * off > 1e-26 * a * b):
                    continue
                is_done &= not some(off * off > last * a * b)
                half = 0.5 * (b - a)
                length = abs(half) + sqrt(half * half + off * off) + 1e-150
                tangent = where(half < 0, -off, off) / length
                cos = 1 / sqrt(1 + tangent * tangent)
                sin = tangent * cos
                squares[0, p] = a - tangent * off
                squares[0, q] = b + tangent * off
                for k in range(size):
                    one, other = rows[p, k], rows[q, k]
                    rows[p, k] = cos * one - sin * other
                    rows[q, k] = sin * one + cos * other


@twin("T[:, :, ::1], T[:, :, ::1], f8, i8, f8")
def inverse_sqrt(
    first: int,
    last: int,
    matrices: Array,
    roots: Array,
    cut: float,
    n_sharpenings: int,
    tiny: float,
) -> None:
    """Twin of `_polar.inverse_sqrt`, or without sharpenings of `whole_inverse_sqrt`.

    The orthogonal rows of a factor are scaled eigenvectors.
    """
    size = matrices.shape[1]
    rows, gains = new_table(size, size), new_table(1, size)
    scales, entry = np.empty(LANES), np.empty(LANES)
    for start in range(first, last, LANES):
        for lane in range(LANES):
            item, trace = min(start + lane, last - 1), 0.0
            for i in range(size):
                trace += matrices[item, i, i]
            scale = scales[lane] = 1 / max(trace, tiny)
            for i in range(size):
                for j in range(size):
                    rows.lanes[i, j, lane] = matrices[item, i, j] * scale + cut * (i == j)
        _factorise(rows, cut / 2)
        # A sweep squares what is left, unless the eigenvalues are nearly equal.
        _orthogonalise(rows, gains, 1e-13 if n_sharpenings else 1e-26)
        for k in range(size):
            damped = gains[0, k]
            value, gain = larger(damped - cut, 0), 1 / sqrt(damped)
            if not n_sharpenings:
                gain = 1 / sqrt(larger(value, cut))
            for _ in range(n_sharpenings):
                square = value * gain * gain
                gain *= square * (2.5 - 1.5 * square)
            gains[0, k] = gain / damped * sqrt(load(scales, (0,)))
        for i in range(size):
            for j in range(i + 1):
                both = spread(rows.lanes, 0)
                for k in range(size):
                    both += rows[k, i] * gains[0, k] * rows[k, j]
                store(entry, (0,), both)
                for lane in range(min(LANES, last - start)):
                    roots[start + lane, i, j] = roots[start + lane, j, i] = entry[lane]
