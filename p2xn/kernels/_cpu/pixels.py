"""A sparse product, and a detector's residuals. An item is a row of the pattern, or a pixel."""

from typing import Any

from p2xn.kernels._cpu.compiling import Array, inlined, twin
from p2xn.kernels._cpu.vectors import (
    BYTES,
    larger,
    load,
    smaller,
    spread,
    sqrt,
    store,
    total,
    where,
)

__all__ = ["link_dots", "pixel_residuals", "pixel_variances"]

_IMAGE = "f4[:, ::1]"


@twin("i8[::1], i8[::1], T[:, ::1], T[:, ::1], T[::1]")
def link_dots(
    first: int, last: int, starts: Array, columns: Array, by_row: Array, table: Array, dots: Array
) -> None:
    """Twin of `_links.Links.dots`, for four links at a time. A row's last one fills them up."""
    width, lanes = table.shape[1], BYTES // table.itemsize
    for row in range(first, last):
        end = starts[row + 1] - 1
        for k in range(starts[row], end + 1, 4):
            links = k, min(k + 1, end), min(k + 2, end), min(k + 3, end)
            a, b, c, d = columns[k], columns[links[1]], columns[links[2]], columns[links[3]]
            u = v = w = x = spread(table, 0)
            for j in range(0, width, lanes):
                own = load(by_row, (row, j))
                u, v = u + own * load(table, (a, j)), v + own * load(table, (b, j))
                w, x = w + own * load(table, (c, j)), x + own * load(table, (d, j))
            dots[k], dots[links[1]] = total(u), total(v)
            dots[links[2]], dots[links[3]] = total(w), total(x)


@inlined
def _variance(floor: Any, signal: Any, envelope: Any, law: Array) -> Any:
    of_signal = law[0] + signal * (law[1] + law[2] * signal * signal)
    return floor + signal * of_signal + law[3] * envelope


@twin(f"{_IMAGE}, {_IMAGE}, {_IMAGE}, UniTuple(f8, 4), {_IMAGE}")
def pixel_variances(
    first: int, last: int, floors: Array, signal: Array, envelopes: Array, law: Array, found: Array
) -> None:
    """Twin of `_readings.variances_of`."""
    for pixel in range(first, last):
        for j in range(0, floors.shape[1], BYTES // 4):
            at = pixel, j
            store(
                found, at, _variance(load(floors, at), load(signal, at), load(envelopes, at), law)
            )


@twin(f"{', '.join([_IMAGE] * 6)}, UniTuple(f8, 4), UniTuple(f8, 3), f8, f8, {_IMAGE}, {_IMAGE}")
def pixel_residuals(
    first: int,
    last: int,
    values: Array,
    zeros: Array,
    baseline: Array,
    floors: Array,
    signal: Array,
    envelopes: Array,
    law: Array,
    limits: Array,
    outlier: float,
    tiny: float,
    residuals: Array,
    weights: Array,
) -> None:
    """Twin of `_readings.residuals_of`."""
    ceiling, dropped, bend = limits
    for pixel in range(first, last):
        for j in range(0, values.shape[1], BYTES // 4):
            at = pixel, j
            value, peaks, envelope = load(values, at), load(signal, at), load(envelopes, at)
            model = peaks + load(baseline, at)
            residual = where(value < ceiling, value - model, larger(value - model, 0))
            if len(zeros):
                ratio = larger(model, 0) * (1 / dropped)
                residual += dropped * load(zeros, at) * ratio / sqrt(1 + ratio * (ratio + bend))
            height = smaller(peaks * peaks / (envelope + tiny), 2)
            excess = residual - larger(smaller(0.5 * height * height * peaks, residual), 0)
            variance = _variance(load(floors, at), peaks, envelope, law)
            store(residuals, at, residual)
            store(weights, at, 1 / larger(variance, excess * excess * outlier**-2))
