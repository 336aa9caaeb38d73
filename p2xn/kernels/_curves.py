"""Peaks that are products of tabulated curves, one for each mode, and their normal equations.

    curve(u) = max(0, table[0](u) + Σ_m shares[m] · table[m](u))
    u = (place − centre) / exp(width)

The table runs over u / (|u| + NEAR), which reaches any tail. A peak's parameters are: for each
mode a centre, a width and the shares; for each slow mode a slant and a broadening, by which the
last mode's centre and width change along it; the height; and any further ones, which are not read.
"""

from math import prod
from typing import NamedTuple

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
    sizes : (modes,), on the host
    scales : (R, L)
        The unit of each height.
    """

    table: Tensor
    places: Tensor
    sizes: Tensor
    scales: Tensor


def peak_values(parameters: Tensor, frame: Frame) -> Tensor:
    """The peaks (R, L, P) with `parameters` (R, L, n)."""
    return _VALUES(parameters.to(frame.table), frame)


def peak_normals(
    parameters: Tensor,
    frame: Frame,
    terms: Tensor,
    others: Tensor,
    shares: Tensor,
    weights: Tensor,
    residuals: Tensor,
) -> Tensor:
    """Each peak's DᵀWD (R, L, c, c) in float64, for `weights` (R, L, P).

    The columns of D are the derivatives by the parameters; the `terms` (Q, P) in the height's unit;
    `others` (S, L, P) times their `shares` (R, S); and the `residuals` (R, L, P).
    """
    rest = terms, others, shares.to(terms), weights, residuals
    return _NORMALS(parameters.to(frame.table), frame, *rest)


def _evaluate(parameters: Tensor, frame: Frame, is_jacobian: bool) -> list[Tensor]:
    sizes, n_each = frame.sizes.tolist(), len(frame.table) + 1
    places = [
        place.unflatten(2, [size if each == mode else 1 for each in range(len(sizes))])
        for mode, (place, size) in enumerate(zip(frame.places.split(sizes, 2), sizes, strict=True))
    ]
    each = parameters.view(*parameters.shape[:2], *[1] * len(sizes), -1).unbind(-1)
    factors, slopes, slants = [], [], n_each * len(sizes)
    for mode, place in enumerate(places):
        first = n_each * mode
        centre, width = each[first], each[first + 1]
        for n, slow in enumerate(places[:-1] if mode == len(sizes) - 1 else []):
            slant, broadening = each[slants + 2 * n :][:2]
            centre, width = centre + slant * slow, width + broadening * slow
        narrowing = width.clamp(-3, 3).neg_().exp_()
        u = (place - centre) * narrowing
        shares = parameters[..., first + 2 : first + n_each]
        curve, slope, index = _look_up(frame.table, u.flatten(2), shares)
        factors.append(curve.view(u.shape))
        if is_jacobian:
            moves = slope.view(u.shape).neg_() * torch.stack([narrowing.expand_as(u), u])
            by_shares = frame.table[1:].index_select(1, index.flatten())
            slopes.append(torch.cat([moves, by_shares.view(-1, *u.shape)]))

    unit = frame.scales.view(each[0].shape)
    height = unit * each[slants + 2 * len(sizes) - 2]
    if not is_jacobian:
        return [prod(factors, start=height).flatten(2)]
    pieces = [
        slope * prod(factors[:mode] + factors[mode + 1 :], start=height)
        for mode, slope in enumerate(slopes)
    ]
    pieces += [pieces[-1][:2] * slow for slow in places[:-1]]
    return [piece.flatten(3) for piece in (*pieces, prod(factors, start=unit)[None])]


def _look_up(table: Tensor, u: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At `u` (R, L, n), for `shares` (R, L, M): the values, the slopes and the table's index."""
    own, half = (table[0] + shares @ table[1:]).clamp_min_(0), (table.shape[1] - 1) / 2
    spans = u.abs().add_(NEAR)
    place = (u / spans).add_(1).mul_(half)
    index = place.nan_to_num_(0).clamp_(0, table.shape[1] - 2).long()
    left = own.gather(2, index)
    rise = own[..., 1:].gather(2, index).sub_(left)
    values = torch.addcmul(left, rise, place.frac_())
    return values, rise.mul_(NEAR * half).div_(spans.square_()), index


def _normals(
    parameters: Tensor,
    frame: Frame,
    terms: Tensor,
    others: Tensor,
    shares: Tensor,
    weights: Tensor,
    residuals: Tensor,
) -> Tensor:
    offsets = terms[:, None, None] * frame.scales[..., None]
    shared = others[:, None] * shares.T[..., None, None]
    rows = torch.cat([*_evaluate(parameters, frame, True), offsets, shared, residuals[None]])
    rows = rows.mul_(weights.sqrt()).permute(1, 2, 0, 3)
    return (rows @ rows.mT).double()


def _fused_values(launch: Launch, parameters: Tensor, frame: Frame) -> Tensor:
    peaks = parameters.new_empty((*parameters.shape[:2], prod(frame.sizes.tolist())))
    launch(frame.scales.numel(), 40 * peaks.numel(), parameters.contiguous(), *frame, peaks)
    return peaks


def _fused_normals(launch: Launch, parameters: Tensor, frame: Frame, *rest: Tensor) -> Tensor:
    size = parameters.shape[2] + len(rest[1]) + 1
    normals = parameters.new_empty((*parameters.shape[:2], size, size), dtype=torch.float64)
    given = parameters.contiguous(), *frame, *(each.contiguous() for each in rest)
    launch(frame.scales.numel(), 5 * size * rest[-1].numel(), *given, normals)
    return normals


_VALUES = Kernel("peak_values", lambda *given: _evaluate(*given, False)[0], _fused_values)  # type: ignore[call-arg]
_NORMALS = Kernel("peak_normals", _normals, _fused_normals)
