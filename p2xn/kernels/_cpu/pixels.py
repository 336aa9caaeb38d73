"""A sparse product, and a detector's residuals. An item is a row of the pattern, or a pixel."""

from typing import Any

from p2xn.kernels._cpu.compiling import Array, inlined, twin
from p2xn.kernels._cpu.vectors import (
    BYTES,
    larger,
    load,
    load_singles,
    smaller,
    some,
    spread,
    sqrt,
    store,
    total,
    where,
)

__all__ = ["link_dots", "pixel_residuals", "weighted_pixels"]

_IMAGE, _BYTES, _LINKS = "f4[:, ::1]", "u1[:, ::1]", "i8[::1], i8[::1]"
_NOISE = "UniTuple(f8, 4), UniTuple(f8, 3), f8, f8"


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
def _weighed(
    value: Any, zeros: Any, background: Any, peaks: Any, envelope: Any, noise: Any
) -> tuple[Any, Any]:
    """A residual and its weight."""
    (baseline, floor), (law, (ceiling, dropped, bend), outlier, tiny) = background, noise
    model = peaks + baseline
    residual = where(value < ceiling, value - model, larger(value - model, 0))
    if some(zeros > 0):
        ratio = larger(model, 0) * (1 / dropped)
        residual += dropped / 255 * zeros * ratio / sqrt(1 + ratio * (ratio + bend))
    height = smaller(peaks * peaks / (envelope + tiny), 2)
    excess = residual - larger(smaller(0.5 * height * height * peaks, residual), 0)
    variance = floor + peaks * (law[0] + peaks * (law[1] + law[2] * peaks * peaks))
    variance += law[3] * envelope
    return residual, 1 / larger(variance, excess * excess * outlier**-2)


@twin(f"{_IMAGE}, {_BYTES}, {', '.join([_IMAGE] * 4)}, {_NOISE}, {_IMAGE}, {_IMAGE}")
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
    noise = law, limits, outlier, tiny
    for pixel in range(first, last):
        for j in range(0, values.shape[1], BYTES // 4):
            at = pixel, j
            share = load_singles(zeros, at) if len(zeros) else spread(values, 0)
            background = load(baseline, at), load(floors, at)
            residual, weight = _weighed(
                load(values, at), share, background, load(signal, at), load(envelopes, at), noise
            )
            store(residuals, at, residual)
            store(weights, at, weight)


@twin(
    f"i8[::1], {_IMAGE}, {_BYTES}, {_BYTES}, {_LINKS}, f4[::1], {_IMAGE}, {_IMAGE}, f4[::1], "
    f"{_LINKS}, {_IMAGE}, {_IMAGE}, {_IMAGE}, {_NOISE}, f8, f4[:, :], f4[:, :], f4[:, :]"
)
def weighted_pixels(
    first: int,
    last: int,
    numbers: Array,
    values: Array,
    zeros: Array,
    is_watched: Array,
    knot_starts: Array,
    knots: Array,
    hats: Array,
    levels: Array,
    variances: Array,
    offsets: Array,
    starts: Array,
    components: Array,
    profiles: Array,
    spectra: Array,
    lags: Array,
    law: Array,
    limits: Array,
    outlier: float,
    tiny: float,
    unwatched: float,
    weights: Array,
    weighted_data: Array,
    weighted_baseline: Array,
) -> None:
    """Twin of `_pixels.weighted_pixels`. A row of `profiles` is a value, top, slope and bend."""
    noise, zero = (law, limits, outlier, tiny), spread(values, 0)
    for pixel in range(first, last):
        for j in range(0, values.shape[1], BYTES // 4):
            baseline = floor = peaks = envelope = skew = zero
            for k in range(knot_starts[pixel], knot_starts[pixel + 1]):
                baseline += hats[k] * load(levels, (knots[k], j))
                floor += hats[k] * load(variances, (knots[k], j))
            for k in range(starts[pixel], starts[pixel + 1]):
                ions = load(spectra, (components[k], j))
                own = profiles[k, 0] * ions
                peaks += own
                envelope += profiles[k, 1] * ions * own
                if len(lags):
                    lag = load(lags, (components[k], j))
                    skew += (profiles[k, 2] + profiles[k, 3] * lag) * lag * ions
            at = numbers[pixel], j
            share = load_singles(zeros, at) if len(zeros) else zero
            background = baseline, where(load_singles(is_watched, at) > 0, floor, zero + unwatched)
            residual, weight = _weighed(
                load(values, at), share, background, larger(peaks + skew, 0), envelope, noise
            )
            store(weights, (pixel, j), weight)
            store(weighted_data, (pixel, j), weight * (peaks + residual))
            store(weighted_baseline, (pixel, j), weight * (baseline - load(offsets, (j,))))
