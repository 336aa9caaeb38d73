"""Conjugate gradients for the profiles of peaks that touch. An item is a chain."""

import numpy as np

from p2xn.kernels._cpu.compiling import Array, inlined, span_of, twin
from p2xn.kernels._cpu.vectors import BYTES, load, spread, store, total

__all__ = ["chain_steps"]

_LANES = BYTES // 4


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


@twin(
    "i8[::1], i8[::1], i8[::1], i4[::1], i4[::1], f4[::1], f4[::1], f4[:, ::1], f4[::1], "
    "f4[:, ::1], f4[:, :, ::1], i8, f4, f4[:, :, ::1], f4[:, ::1], f4[::1]"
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
    shapes: Array,
    entries: Array,
    moved: Array,
) -> None:
    """Twin of `_chains._steps`. `shapes` and `entries` hold four vectors, the residual first."""
    residual_a, direction_a, other_a, step_a = shapes[0], shapes[1], shapes[2], shapes[3]
    residual_b, direction_b, other_b, change = entries[0], entries[1], entries[2], entries[3]
    n, one = slopes.shape[1], np.float32(1)
    own = np.empty(n, np.float32)
    for chain in range(first, last):
        peaks, size = chain_peaks[chain_starts[chain] : chain_starts[chain + 1]], 1.0
        for _ in range(n_steps):
            size, before = 0.0, size
            for p in peaks:
                span = span_of(peak_starts, p)
                for e in span:
                    pull = precision[e] * loose[e]
                    other_b[e] = pull * residual_b[e] / (one + pull * loose[e])
                _sums(span, other_b, slopes, own)
                for i in range(n):
                    found = np.float32(0)
                    for j in range(n):
                        found += covariances[p, i, j] * (residual_a[p, j] - own[j])
                    other_a[p, i] = found
                    size += found * residual_a[p, i]
                _dots(span, other_a[p], slopes, other_b)
                for e in span:
                    pull = precision[e] * loose[e]
                    other_b[e] = (residual_b[e] - pull * other_b[e]) / (one + pull * loose[e])
                for e in span:
                    size += other_b[e] * residual_b[e]

            turn, curvature = np.float32(size / (abs(before) + solved)), 0.0
            for p in peaks:
                span = span_of(peak_starts, p)
                for i in range(n):
                    direction_a[p, i] = other_a[p, i] + turn * direction_a[p, i]
                _dots(span, direction_a[p], slopes, moved)
                for e in span:
                    direction_b[e] = other_b[e] + turn * direction_b[e]
                    moved[e] += loose[e] * direction_b[e]

            for p in peaks:
                span = span_of(peak_starts, p)
                for e in span:
                    met = np.float32(0)
                    for k in span_of(starts, e):
                        met += normal[k] * moved[np.uint32(columns[k])]
                    other_b[e] = met
                _sums(span, other_b, slopes, own)
                for i in range(n):
                    other_a[p, i] = own[i] + stiffness[p, i] * direction_a[p, i]
                    curvature += other_a[p, i] * direction_a[p, i]
                for e in span:
                    other_b[e] = loose[e] * other_b[e] + direction_b[e]
                    curvature += other_b[e] * direction_b[e]

            length = np.float32(size / (abs(curvature) + solved))
            for p in peaks:
                span = span_of(peak_starts, p)
                for i in range(n):
                    step_a[p, i] += length * direction_a[p, i]
                    residual_a[p, i] -= length * other_a[p, i]
                for e in span:
                    change[e] += length * moved[e]
                    residual_b[e] -= length * other_b[e]
