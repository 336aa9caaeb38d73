"""Peaks that are products of tabulated curves, one for each mode, and their normal equations.

    curve(u) = max(lowest, table[0](u) + Σ_m shares[m] · table[m](u))
    u = (place − centre) / exp(width)

The table runs over u / (|u| + NEAR), which reaches any tail. A peak's parameters are: for each
mode a centre, a width and the shares; for each slow mode a slant and a broadening, by which the
last mode's centre and width change along it; the height; and any further ones, which are not read.

All values are in double precision.
"""

from math import prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch
from p2xn.kernels._tiles import NEAR


class Frame(NamedTuple):
    """What is fixed of R × L peaks.

    Attributes
    ----------
    table : (1 + shares, points)
    places : (R, L, Σ sizes)
        The positions along each mode, one mode after another.
    sizes : tuple of int
    scales : (R, L)
        The unit of each height.
    lowest : float
        Of a curve.
    """

    table: Tensor
    places: Tensor
    sizes: tuple[int, ...]
    scales: Tensor
    lowest: float


def peak_values(parameters: Tensor, frame: Frame) -> Tensor:
    """The peaks (R, L, P) with `parameters` (R, L, n)."""
    return _VALUES(parameters, frame)


def peak_normals(
    parameters: Tensor,
    frame: Frame,
    terms: Tensor,
    others: Tensor,
    shares: Tensor,
    weights: Tensor,
    residuals: Tensor,
) -> Tensor:
    """Each peak's DᵀWD (R, L, c, c), for `weights` (R, L, P).

    The columns of D are the derivatives by the parameters; the `terms` (Q, P) in the height's unit;
    `others` (S, L, P) times their `shares` (R, S); and the `residuals` (R, L, P).
    """
    return _NORMALS(parameters, frame, (terms, others, shares), weights, residuals)


def _values(parameters: Tensor, frame: Frame) -> Tensor:
    return _evaluate(parameters, frame, False)[0]


def _fused_values(launch: Launch, parameters: Tensor, frame: Frame) -> Tensor:
    peaks = parameters.new_empty((*parameters.shape[:2], prod(frame.sizes)))
    launch(frame.scales.numel(), 20 * peaks.numel(), *_dense(parameters, frame), peaks)
    return peaks


def _normals(
    parameters: Tensor, frame: Frame, linear: tuple[Tensor, ...], weights: Tensor, residuals: Tensor
) -> Tensor:
    terms, others, shares = linear
    offsets = terms[:, None, None] * frame.scales[..., None]
    shared = others[:, None] * shares.T[..., None, None]
    columns = [*_evaluate(parameters, frame, True), offsets, shared, residuals[None]]
    rows = torch.cat([each.movedim(0, 2) for each in columns], 2).mul_(weights.sqrt()[:, :, None])
    return rows @ rows.mT


def _fused_normals(
    launch: Launch,
    parameters: Tensor,
    frame: Frame,
    linear: tuple[Tensor, ...],
    weights: Tensor,
    residuals: Tensor,
) -> Tensor:
    size = parameters.shape[2] + len(linear[1]) + 1
    normals = parameters.new_empty((*parameters.shape[:2], size, size))
    given = _dense(parameters, frame, *linear, weights, residuals)
    launch(frame.scales.numel(), 3 * size * weights.numel(), *given, normals)
    return normals


def _dense(parameters: Tensor, frame: Frame, *others: Tensor) -> list[object]:
    sizes = np.array(frame.sizes, np.int64)
    arrays = parameters, frame.table, frame.places, sizes, frame.scales, frame.lowest, *others
    return [each.contiguous() if isinstance(each, Tensor) else each for each in arrays]


def _evaluate(parameters: Tensor, frame: Frame, is_jacobian: bool) -> list[Tensor]:
    n_modes, n_each, shape = len(frame.sizes), len(frame.table) + 1, parameters.shape[:2]
    places = [
        place.reshape(*shape, *(-1 if each == mode else 1 for each in range(n_modes)))
        for mode, place in enumerate(frame.places.split(frame.sizes, 2))
    ]
    each = parameters.permute(2, 0, 1).reshape(-1, *shape, *[1] * n_modes)
    factors, slopes, slants = [], [], n_each * n_modes
    for mode, place in enumerate(places):
        first = n_each * mode
        centre, width = each[first], each[first + 1]
        for n, slow in enumerate(places[:-1] if mode == n_modes - 1 else []):
            slant, broadening = each[slants + 2 * n :][:2]
            centre, width = centre + slant * slow, width + broadening * slow
        narrowing = (-width.clamp(-3, 3)).exp()
        u = (place - centre) * narrowing
        curve, slope, index = _look_up(frame, u, parameters[..., first + 2 : first + n_each])
        factors.append(curve)
        if is_jacobian:
            by_shares = frame.table[1:].index_select(1, index.flatten()).view(-1, *u.shape)
            slopes.append(torch.cat([(-slope * narrowing)[None], (-slope * u)[None], by_shares]))

    unit = frame.scales.reshape(each[0].shape)
    height = unit * each[slants + 2 * n_modes - 2]
    if not is_jacobian:
        return [prod(factors, start=height).flatten(2)]
    pieces = [
        slope * prod(factors[:mode] + factors[mode + 1 :], start=height)
        for mode, slope in enumerate(slopes)
    ]
    pieces += [pieces[-1][:2] * slow for slow in places[:-1]]
    pieces.append(prod(factors, start=unit)[None])
    return [piece.flatten(3) for piece in pieces]


def _look_up(frame: Frame, u: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At `u` (R, L, …), for `shares` (R, L, M): the values, the slopes and the table's index."""
    table = frame.table
    own, half = (table[0] + shares @ table[1:]).clamp_min_(frame.lowest), (table.shape[1] - 1) / 2
    spans = u.abs() + NEAR
    place = ((u / spans + 1) * half).nan_to_num_(0).clamp_(0, table.shape[1] - 2)
    index = place.long()
    left, rise = (each.gather(2, index.flatten(2)).view_as(u) for each in (own, own.diff()))
    return left + rise * (place - index), rise * (NEAR * half) / spans.square(), index


_VALUES = Kernel("peak_values", _values, _fused_values)
_NORMALS = Kernel("peak_normals", _normals, _fused_normals)
