"""Peaks that are products of tabulated curves. An item is one peak."""

import numpy as np

from p2xn.kernels._cpu.compiling import Array, part, twin
from p2xn.kernels._cpu.passes import dot_rows
from p2xn.kernels._cpu.vectors import (
    LANES,
    larger,
    load,
    sqrt,
    store,
)
from p2xn.kernels._tiles import NEAR

__all__ = ["peak_normals", "peak_values"]

_MAPS = "f8[:, :, ::1]"
_FRAME = "f8[:, :, ::1], f8[:, ::1], f8[:, :, ::1], i8[::1], f8[:, ::1], f8"


@part
def _trace(
    table: Array,
    curve: Array,
    places: Array,
    centre: float,
    width: float,
    height: float,
    rows: Array,
    first: int,
) -> None:
    """Write from column `first` on: the `curve`, and if there are more `rows` its derivatives."""
    narrowing, half = np.exp(-min(max(width, -3.0), 3.0)), (len(curve) - 1) / 2
    for i in range(len(places)):
        u = (places[i] - centre) * narrowing
        inverse = 1 / (abs(u) + NEAR)
        place = (u * inverse + 1) * half
        place = min(place, len(curve) - 2.0) if place > 0 else 0.0  # a NaN must not become an index
        index, column = np.uint32(place), np.uint64(first + i)
        rise = curve[index + np.uint32(1)] - curve[index]
        rows[0, column] = curve[index] + rise * (place - index)
        if len(rows) > 1:
            fall = -height * rise * (NEAR * half) * inverse * inverse
            rows[1, column], rows[2, column] = fall * narrowing, fall * u
            for m in range(1, len(table)):
                rows[2 + m, column] = height * table[m, index]


@part
def _evaluate(
    values: Array,
    table: Array,
    places: Array,
    sizes: Array,
    scale: float,
    lowest: float,
    curve: Array,
    slow: Array,
    rows: Array,
) -> None:
    """One peak at unit height in `rows[0]`, and if there are more `rows`, derivatives.

    Those by the last mode's parameters follow, then the slow modes', the slants and broadenings.
    """
    n_slow, n_each, length = len(sizes) - 1, len(table) + 1, sizes[-1]
    slants = n_each * len(sizes)
    height, ends = scale * values[slants + 2 * n_slow], np.cumsum(sizes)
    for mode in range(len(sizes)):
        for k in range(0, len(curve), LANES):
            own = load(table, (0, k))
            for m in range(1, len(table)):
                own += values[n_each * mode + 1 + m] * load(table, (m, k))
            store(curve, (k,), larger(own, lowest))
        if mode < n_slow:
            begin, centre = ends[mode] - sizes[mode], values[n_each * mode]
            width = values[n_each * mode + 1]
            _trace(table, curve, places[begin : ends[mode]], centre, width, 1.0, slow, begin)

    at, scans = ends - sizes, places[ends[-1] - length :]
    for first in range(0, rows.shape[1], length):
        centre, width, factor = values[n_each * n_slow], values[n_each * n_slow + 1], 1.0
        for mode in range(n_slow):
            centre += values[slants + 2 * mode] * places[at[mode]]
            width += values[slants + 2 * mode + 1] * places[at[mode]]
            factor *= slow[0, at[mode]]
        _trace(table, curve, scans, centre, width, height * factor, rows, first)
        # Whole vectors are stored. What spills into the next line is overwritten there.
        for k in range(first, first + length, LANES):
            along = load(rows, (0, k))
            store(rows, (0, k), along * (scale * factor))
            for mode in range(n_slow if len(rows) > 1 else 0):
                others = height
                for other in range(n_slow):
                    others *= 1.0 if other == mode else slow[0, at[other]]
                for m in range(1, 1 + n_each):
                    store(rows, (n_each * (mode + 1) + m, k), along * (others * slow[m, at[mode]]))
                for m in range(1, 3):
                    store(rows, (slants + 2 * mode + m, k), load(rows, (m, k)) * places[at[mode]])
        for mode in range(n_slow - 1, -1, -1):
            at[mode] += 1
            if at[mode] < ends[mode]:
                break
            at[mode] -= sizes[mode]


@twin(f"{_FRAME}, f8[:, :, ::1]")
def peak_values(
    first: int,
    last: int,
    parameters: Array,
    table: Array,
    places: Array,
    sizes: Array,
    scales: Array,
    lowest: float,
    peaks: Array,
) -> None:
    """Twin of `_curves.peak_values`."""
    curve, slow = np.empty_like(table[0]), np.empty((1, places.shape[2]))
    height = (len(table) + 3) * len(sizes) - 2
    for item in range(first, last):
        r, s = divmod(item, scales.shape[1])
        values, row = parameters[r, s], peaks[r, s : s + 1]
        _evaluate(values, table, places[r, s], sizes, scales[r, s], lowest, curve, slow, row)
        for k in range(0, peaks.shape[2], LANES):
            store(peaks, (r, s, k), load(peaks, (r, s, k)) * values[height])


@twin(f"{_FRAME}, f8[:, ::1], {_MAPS}, f8[:, ::1], {_MAPS}, {_MAPS}, f8[:, :, :, ::1]")
def peak_normals(
    first: int,
    last: int,
    parameters: Array,
    table: Array,
    places: Array,
    sizes: Array,
    scales: Array,
    lowest: float,
    terms: Array,
    others: Array,
    shares: Array,
    weights: Array,
    residuals: Array,
    normals: Array,
) -> None:
    """Twin of `_curves.peak_normals`."""
    n_each, n_rows = len(table) + 1, normals.shape[2]
    curve, slow = np.empty_like(table[0]), np.empty((1 + n_each, places.shape[2]))
    rows, sums = np.zeros((n_rows, weights.shape[2])), np.empty((n_rows, n_rows))
    height, n_slow = parameters.shape[2] - len(terms) - 1, n_each * (len(sizes) - 1)
    order = np.arange(n_rows)  # each parameter's row
    for i in range(height):
        order[i] = 1 + (i + n_each if i < n_slow else i - n_slow if i < n_slow + n_each else i)
    order[height] = 0
    for item in range(first, last):
        r, s = divmod(item, scales.shape[1])
        scale = scales[r, s]
        _evaluate(parameters[r, s], table, places[r, s], sizes, scale, lowest, curve, slow, rows)
        for k in range(0, rows.shape[1], LANES):
            root = sqrt(load(weights, (r, s, k)))
            for i in range(height + 1):
                store(rows, (i, k), root * load(rows, (i, k)))
            for i in range(len(terms)):
                store(rows, (height + 1 + i, k), root * scale * load(terms, (i, k)))
            for i in range(len(others)):
                row = n_rows - 1 - len(others) + i
                store(rows, (row, k), root * shares[r, i] * load(others, (i, s, k)))
            store(rows, (n_rows - 1, k), root * load(residuals, (r, s, k)))
        dot_rows(rows, rows, sums, True)
        for i in range(n_rows):
            for j in range(n_rows):
                normals[r, s, i, j] = sums[max(order[i], order[j]), min(order[i], order[j])]
