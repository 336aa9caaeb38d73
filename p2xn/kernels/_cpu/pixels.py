"""A sparse product, and a detector's residuals. An item is a row of the pattern, or a pixel."""

from p2xn.kernels._cpu.compiling import Array, span_of, twin
from p2xn.kernels._cpu.vectors import (
    BYTES,
    larger,
    load,
    load_singles,
    smaller,
    spread,
    sqrt,
    store,
    total,
    where,
)

__all__ = ["link_dots", "read_pixels"]

_IMAGE, _BYTES, _LINKS = "f4[:, ::1]", "u1[:, ::1]", "i8[::1], i8[::1]"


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


@twin(
    f"i8[::1], {_IMAGE}, {_BYTES}, {_BYTES}, {_LINKS}, f4[::1], {_IMAGE}, {_IMAGE}, {_LINKS}, "
    f"{_IMAGE}, {_IMAGE}, {_IMAGE}, f4[::1], f4[::1], {', '.join([_IMAGE] * 4)}"
)
def read_pixels(
    first: int,
    last: int,
    numbers: Array,
    values: Array,
    zeros: Array,
    is_watched: Array,
    knot_starts: Array,
    knots: Array,
    shares: Array,
    levels: Array,
    variances: Array,
    starts: Array,
    components: Array,
    profiles: Array,
    spectra: Array,
    lags: Array,
    offsets: Array,
    constants: Array,
    residuals: Array,
    weights: Array,
    third: Array,
    envelopes: Array,
) -> None:
    """Twin of `_pixels._read`. A row of `profiles` is a value, a top, a slope and a bend."""
    linear, square, quartic, of_envelope = constants[:4]
    ceiling, dropped, bend, outlier, tiny, unwatched = constants[4:]
    per_dropped, per_zero, per_outlier = 1 / dropped, dropped / 255, 1 / outlier
    for pixel in range(first, last):
        at, of_knots = numbers[pixel], span_of(knot_starts, pixel)
        of_peaks = span_of(starts, pixel)
        for j in range(0, values.shape[1], BYTES // 4):
            baseline = floor = peaks = envelope = skewed = spread(values, 0)
            for k in of_knots:
                baseline += shares[k] * load(levels, (knots[k], j))
                floor += shares[k] * load(variances, (knots[k], j))
            for k in of_peaks:
                ions = load(spectra, (components[k], j))
                peaks += profiles[k, 0] * ions
                envelope += profiles[k, 0] * profiles[k, 1] * ions * ions
                if len(lags):
                    lag = load(lags, (components[k], j))
                    skewed += (profiles[k, 2] + profiles[k, 3] * lag) * lag * ions

            value, signal = load(values, (at, j)), larger(peaks + skewed, 0)
            residual = value - (signal + baseline)
            residual = where(value < ceiling, residual, larger(residual, 0))
            if len(zeros):
                ratio = larger(signal + baseline, 0) * per_dropped
                behind = ratio / sqrt(1 + ratio * (ratio + bend))
                residual += per_zero * load_singles(zeros, (at, j)) * behind
            height = smaller(signal * signal / (envelope + tiny), 2)
            allowed = larger(smaller(0.5 * height * height * signal, residual), 0)
            excess = (residual - allowed) * per_outlier
            variance = signal * (linear + signal * (square + quartic * signal * signal))
            floor = where(load_singles(is_watched, (at, j)) > 0, floor, unwatched)
            weight = 1 / larger(variance + of_envelope * envelope + floor, excess * excess)

            store(weights, (pixel, j), weight)
            if len(offsets):
                store(residuals, (pixel, j), weight * (peaks + residual))
                store(third, (pixel, j), weight * (baseline - load(offsets, (j,))))
            else:
                store(residuals, (pixel, j), residual)
                store(third, (pixel, j), signal)
                store(envelopes, (pixel, j), envelope)
