"""Conjugate gradients for the profiles of peaks that touch. An item is a chain."""

import numpy as np

from p2xn.kernels._cpu.compiling import Array, inlined, span_of, twin
from p2xn.kernels._cpu.vectors import BYTES, load, spread, store, total

__all__ = ["chain_steps"]

_LANES = BYTES // 4
_RESIDUAL, _DIRECTION, _SPARE, _SUMS, _STEP = range(5)  # the vectors


@inlined
def _sums(entries: range, weights: Array, slopes: Array, sums: Array) -> None:
    """Sᵀ·weights for one peak."""
    for j in range(0, len(sums), _LANES):
        found = spread(slopes, 0)
        for e in entries:
            found += weights[e] * load(slopes, (e, j))
        store(sums, (j,), found)


@inlined
def _dots(entries: range, step: Array, slopes: Array, dots: Array) -> None:
    """S·step for one peak."""
    for j in range(0, len(step), _LANES):
        own = load(step, (j,))
        for e in entries:
            dots[e] = total(own * load(slopes, (e, j))) + (dots[e] if j else np.float32(0))


@inlined
def _alone(
    span: range,
    precision: Array,
    slopes: Array,
    loose: Array,
    covariance: Array,
    a: Array,
    b: Array,
) -> float:
    """One peak's step if it had no neighbours, in `_SPARE`. Gives its product with the residual."""
    n, one, size = len(covariance), np.float32(1), 0.0
    for e in span:
        pull = precision[e] * loose[e]
        b[_SPARE, e] = pull * b[_RESIDUAL, e] / (one + pull * loose[e])
    _sums(span, b[_SPARE], slopes, a[_SUMS])
    for i in range(n):
        found = np.float32(0)
        for j in range(n):
            found += covariance[i, j] * (a[_RESIDUAL, j] - a[_SUMS, j])
        a[_SPARE, i] = found
        size += found * a[_RESIDUAL, i]
    _dots(span, a[_SPARE], slopes, b[_SPARE])
    for e in span:
        pull = precision[e] * loose[e]
        b[_SPARE, e] = (b[_RESIDUAL, e] - pull * b[_SPARE, e]) / (one + pull * loose[e])
        size += b[_SPARE, e] * b[_RESIDUAL, e]
    return size


@inlined
def _turn(span: range, kept: float, slopes: Array, loose: Array, a: Array, b: Array) -> None:
    """One peak's new direction, and in `_SUMS` how that moves its profile."""
    for i in range(a.shape[1]):
        a[_DIRECTION, i] = a[_SPARE, i] + kept * a[_DIRECTION, i]
    _dots(span, a[_DIRECTION], slopes, b[_SUMS])
    for e in span:
        b[_DIRECTION, e] = b[_SPARE, e] + kept * b[_DIRECTION, e]
        b[_SUMS, e] += loose[e] * b[_DIRECTION, e]


@inlined
def _push(span: range, slopes: Array, loose: Array, stiffness: Array, a: Array, b: Array) -> float:
    """From H times the move to the system times the direction, in `_SPARE`. Gives the curvature."""
    curvature = 0.0
    _sums(span, b[_SPARE], slopes, a[_SPARE])
    for i in range(len(stiffness)):
        a[_SPARE, i] += stiffness[i] * a[_DIRECTION, i]
        curvature += a[_SPARE, i] * a[_DIRECTION, i]
    for e in span:
        b[_SPARE, e] = loose[e] * b[_SPARE, e] + b[_DIRECTION, e]
        curvature += b[_SPARE, e] * b[_DIRECTION, e]
    return curvature


@inlined
def _advance(span: range, length: float, a: Array, b: Array) -> None:
    for i in range(a.shape[1]):
        a[_STEP, i] += length * a[_DIRECTION, i]
        a[_RESIDUAL, i] -= length * a[_SPARE, i]
    for e in span:
        b[_STEP, e] += length * b[_SUMS, e]
        b[_RESIDUAL, e] -= length * b[_SPARE, e]


@twin(
    "i8[::1], i8[::1], i8[::1], i4[::1], i4[::1], f4[::1], f4[::1], f4[:, ::1], f4[::1], "
    "f4[:, ::1], f4[:, :, ::1], i8, f4, f4[:, :, ::1], f4[:, ::1]"
)
def chain_steps(
    first: int,
    last: int,
    chain_starts: Array,
    chain_peaks: Array,
    peak_starts: Array,
    starts: Array,
    columns: Array,
    normal: Array,
    precision: Array,
    slopes: Array,
    loose: Array,
    stiffness: Array,
    covariances: Array,
    n_steps: int,
    solved: float,
    a: Array,
    b: Array,
) -> None:
    """Twin of `_chains._steps`. `a` is (peaks, vectors, parameters), and `b` (vectors, E)."""
    for chain in range(first, last):
        peaks, size = chain_peaks[chain_starts[chain] : chain_starts[chain + 1]], 1.0
        for _ in range(n_steps):
            size, before, curvature = 0.0, size, 0.0
            for p in peaks:
                span = span_of(peak_starts, p)
                size += _alone(span, precision, slopes, loose, covariances[p], a[p], b)
            kept = np.float32(size / (abs(before) + solved))
            for p in peaks:
                _turn(span_of(peak_starts, p), kept, slopes, loose, a[p], b)
            for p in peaks:
                for e in span_of(peak_starts, p):
                    met = np.float32(0)
                    for k in span_of(starts, e):
                        met += normal[k] * b[_SUMS, np.uint32(columns[k])]
                    b[_SPARE, e] = met
                curvature += _push(span_of(peak_starts, p), slopes, loose, stiffness[p], a[p], b)
            length = np.float32(size / (abs(curvature) + solved))
            for p in peaks:
                _advance(span_of(peak_starts, p), length, a[p], b)
