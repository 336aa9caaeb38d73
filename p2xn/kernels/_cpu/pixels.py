"""A sparse product, and a detector's residuals. An item is a row of the pattern, or a pixel."""

import numpy as np

from p2xn.kernels._cpu.compiling import Array, twin
from p2xn.kernels._cpu.vectors import BYTES, load, spread, total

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
    hats: Array,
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
    width, zero, one, two = values.shape[1], np.float32(0), np.float32(1), np.float32(2)
    linear, square, quartic, of_envelope = constants[:4]
    ceiling, dropped, bend, outlier, tiny, unwatched = constants[4:]
    per_dropped, per_zero, per_outlier = one / dropped, dropped / np.float32(255), one / outlier
    sums = np.empty((5, width), np.float32)
    baseline, floor, peaks, envelope, signal = sums[0], sums[1], sums[2], sums[3], sums[4]
    for pixel in range(first, last):
        sums[:] = 0
        for k in range(knot_starts[pixel], knot_starts[pixel + 1]):
            hat, knot = hats[k], knots[k]
            for j in range(width):
                baseline[j] += hat * levels[knot, j]
                floor[j] += hat * variances[knot, j]
        for k in range(starts[pixel], starts[pixel + 1]):
            r, value, top = components[k], profiles[k, 0], profiles[k, 1]
            slope, curve = profiles[k, 2], profiles[k, 3]
            for j in range(width):
                peaks[j] += value * spectra[r, j]
                envelope[j] += top * value * spectra[r, j] * spectra[r, j]
            for j in range(width if len(lags) else 0):
                signal[j] += (slope + curve * lags[r, j]) * lags[r, j] * spectra[r, j]

        at = numbers[pixel]
        for j in range(width):
            signal[j] = max(signal[j] + peaks[j], zero)
            residual = values[at, j] - (signal[j] + baseline[j])
            residuals[pixel, j] = residual if values[at, j] < ceiling else max(residual, zero)
        for j in range(width if len(zeros) else 0):
            ratio = max(signal[j] + baseline[j], zero) * per_dropped
            behind = ratio / np.sqrt(one + ratio * (ratio + bend))
            residuals[pixel, j] += per_zero * np.float32(zeros[at, j]) * behind
        for j in range(width):
            a, residual = signal[j], residuals[pixel, j]
            height = min(a * a / (envelope[j] + tiny), two)
            excess = (residual - max(min(height * height * a / two, residual), zero)) * per_outlier
            variance = a * (linear + a * (square + quartic * a * a)) + of_envelope * envelope[j]
            variance += max(floor[j], zero if is_watched[at, j] else unwatched)
            weights[pixel, j] = one / max(variance, excess * excess)

        for j in range(width if len(offsets) else 0):
            residuals[pixel, j] = weights[pixel, j] * (peaks[j] + residuals[pixel, j])
            third[pixel, j] = weights[pixel, j] * (baseline[j] - offsets[j])
        for j in range(0 if len(offsets) else width):
            third[pixel, j], envelopes[pixel, j] = signal[j], envelope[j]
