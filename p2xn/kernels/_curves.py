"""Peaks that are products of tabulated curves, one for each mode, and their normal equations.

    curve(u) = max(0, table[0](u) + Σ_m shares[m] · table[m](u))
    u = (place − centre) / exp(width)

The table runs over u / (|u| + NEAR), which reaches any tail. A peak's parameters are: for each
mode a centre, a width and the shares; for each slow mode a slant and a broadening, by which the
last mode's centre and width change along it; the height; and any further ones, which are not read.

These kernels run on the host, on dense arrays of float64.
"""

from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2xn.kernels._dispatch import host_launch
from p2xn.kernels._tiles import NEAR

Floats = NDArray[np.float64]


class Frame(NamedTuple):
    """What is fixed of R × L peaks.

    Attributes
    ----------
    table : (1 + shares, points)
    places : (R, L, Σ sizes)
        The positions along each mode, one mode after another.
    sizes : (modes,)
    scales : (R, L)
        The unit of each height.
    """

    table: Floats
    places: Floats
    sizes: NDArray[np.int64]
    scales: Floats


def peak_values(parameters: Floats, frame: Frame) -> Floats:
    """The peaks (R, L, P) with `parameters` (R, L, n)."""
    if not (launch := host_launch("peak_values")):
        return _evaluate(parameters, frame, False)[0]
    peaks = np.empty((*parameters.shape[:2], prod(frame.sizes)))
    launch(frame.scales.size, 20 * peaks.size, *_dense(parameters, *frame), peaks)
    return peaks


def peak_normals(
    parameters: Floats,
    frame: Frame,
    terms: Floats,
    others: Floats,
    shares: Floats,
    weights: Floats,
    residuals: Floats,
) -> Floats:
    """Each peak's DᵀWD (R, L, c, c), for `weights` (R, L, P).

    The columns of D are the derivatives by the parameters; the `terms` (Q, P) in the height's unit;
    `others` (S, L, P) times their `shares` (R, S); and the `residuals` (R, L, P).
    """
    if launch := host_launch("peak_normals"):
        size = parameters.shape[2] + len(others) + 1
        normals = np.empty((*parameters.shape[:2], size, size))
        given = _dense(parameters, *frame, terms, others, shares, weights, residuals)
        launch(frame.scales.size, 3 * size * weights.size, *given, normals)
        return normals
    offsets = terms[:, None, None] * frame.scales[..., None]
    shared = others[:, None] * shares.T[..., None, None]
    rows = np.concatenate([*_evaluate(parameters, frame, True), offsets, shared, residuals[None]])
    rows *= np.sqrt(weights)
    return rows.transpose(1, 2, 0, 3) @ rows.transpose(1, 2, 3, 0)


def _dense(*arrays: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(each) for each in arrays]


def _evaluate(parameters: Floats, frame: Frame, is_jacobian: bool) -> list[Floats]:
    n_modes, n_each, shape = len(frame.sizes), len(frame.table) + 1, parameters.shape[:2]
    places = [
        place.reshape(*shape, *(-1 if each == mode else 1 for each in range(n_modes)))
        for mode, place in enumerate(np.split(frame.places, frame.sizes.cumsum()[:-1], 2))
    ]
    each = parameters.transpose(2, 0, 1).reshape(-1, *shape, *[1] * n_modes)
    factors, slopes, slants = [], [], n_each * n_modes
    for mode, place in enumerate(places):
        first = n_each * mode
        centre, width = each[first], each[first + 1]
        for n, slow in enumerate(places[:-1] if mode == n_modes - 1 else []):
            slant, broadening = each[slants + 2 * n :][:2]
            centre, width = centre + slant * slow, width + broadening * slow
        narrowing = np.exp(-width.clip(-3, 3))
        u = (place - centre) * narrowing
        curve, slope, index = _look_up(frame.table, u, parameters[..., first + 2 : first + n_each])
        factors.append(curve)
        if is_jacobian:
            slopes.append(np.vstack([[-slope * narrowing, -slope * u], frame.table[1:, index]]))

    unit = frame.scales.reshape(each[0].shape)
    height = unit * each[slants + 2 * n_modes - 2]
    if not is_jacobian:
        return [prod(factors, start=height).reshape(*shape, -1)]
    pieces = [
        slope * prod(factors[:mode] + factors[mode + 1 :], start=height)
        for mode, slope in enumerate(slopes)
    ]
    pieces += [pieces[-1][:2] * slow for slow in places[:-1]]
    pieces.append(prod(factors, start=unit)[None])
    return [piece.reshape(len(piece), *shape, -1) for piece in pieces]


def _look_up(table: Floats, u: Floats, shares: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """At `u` (R, L, …), for `shares` (R, L, M): the values, the slopes and the table's index."""
    own, half = np.maximum(table[0] + shares @ table[1:], 0), (table.shape[1] - 1) / 2
    spans = np.abs(u) + NEAR
    place = np.fmax((u / spans + 1) * half, 0).clip(max=table.shape[1] - 2)
    index = place.astype(np.intp)
    at = index + np.arange(0, own.size, table.shape[1]).reshape(*u.shape[:2], *[1] * (u.ndim - 2))
    left = own.take(at)
    rise = own.take(at + 1) - left
    return left + rise * (place - index), rise * (NEAR * half) / spans**2, index
