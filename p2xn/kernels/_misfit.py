"""Weights for residuals whose variance follows a fitted signal."""

from typing import NamedTuple

import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch
from p2xn.kernels._products import tiny


class Misfits(NamedTuple):
    """Each row's `tolerances` and `losses`; and the `weights` and `pulls` of its next step."""

    tolerances: Tensor
    losses: Tensor
    weights: Tensor
    pulls: Tensor


def tolerant_misfits(
    residuals: Tensor, peaks: Tensor, fields: Tensor, before: Tensor, lowest: float, highest: float
) -> Misfits:
    """Move each row's tolerance κ from `before` (…, 1) towards the likeliest, and sum its loss:

        Σ counts · (e²/v + log(v / noise)) + firmness · min(peak + e + slack, 0)²

    e are the `residuals` (…, P), and v = least + κ² · nearby. `fields` (6, …, P) are noise, least,
    nearby, counts, slack and firmness.
    """
    return _MISFITS(residuals, peaks, fields, before, lowest, highest)


def weighed_residuals(
    values: Tensor,
    design: Tensor,
    loadings: Tensor,
    floors: Tensor,
    gain: float,
    flicker: float,
    stray: float,
    outlier: float,
) -> tuple[Tensor, Tensor]:
    """What ``s = design @ loadings`` leaves of `values` (l, P, J), times its weights; and those.

    A weight is 1/v, with v = floors + |s| · (gain + flicker · the column's largest |s|). Beyond
    `outlier` times √(v + stray · s²), a residual has Huber's weight.
    """
    return _WEIGH(values, design, loadings, floors, gain, flicker, stray, outlier)


def _misfits(
    residuals: Tensor, peaks: Tensor, fields: Tensor, before: Tensor, lowest: float, highest: float
) -> Misfits:
    noise, least, nearby, counts, slack, firmness = fields
    squares, variances = residuals.square(), torch.addcmul(least, before.square(), nearby)
    say = counts * nearby / variances
    ratios = (say * squares / variances).sum(-1) / (say.sum(-1) + tiny(say))
    tolerances = (before * ratios.sqrt()[..., None]).clamp(lowest, highest)
    variances = torch.addcmul(least, tolerances.square(), nearby)
    depths = (peaks + residuals).add_(slack).clamp_max_(0)
    losses = (variances / noise).log_().addcdiv_(squares, variances).mul_(counts)
    losses = losses.addcmul_(depths.square(), firmness).sum(-1).double()
    # Below zero there is no peak, so the same derivatives serve for both terms.
    weights = counts / variances
    pulls = torch.addcmul(residuals * weights, depths, firmness)
    weights.addcmul_(firmness, depths < 0)
    return Misfits(tolerances, losses, weights, pulls.div_(weights))


def _fused_misfits(
    launch: Launch, residuals: Tensor, peaks: Tensor, fields: Tensor, before: Tensor, *limits: float
) -> Misfits:
    shape, length = residuals.shape, residuals.shape[-1]
    tolerances, (weights, pulls) = before.new_empty(before.shape), before.new_empty((2, *shape))
    losses = before.new_empty(shape[:-1], dtype=torch.float64)
    given = residuals.reshape(-1, length), peaks.reshape(-1, length), fields.view(6, -1, length)
    found = tolerances.view(-1), losses.view(-1), weights.view(-1, length), pulls.view(-1, length)
    launch(
        losses.numel(), 40 * peaks.numel(), *given, before.flatten(), *limits, *found, tiny(peaks)
    )
    return Misfits(tolerances, losses, weights, pulls)


def _weigh(
    values: Tensor,
    design: Tensor,
    loadings: Tensor,
    floors: Tensor,
    gain: float,
    flicker: float,
    stray: float,
    outlier: float,
) -> tuple[Tensor, Tensor]:
    signal = design @ loadings
    residuals, size = values - signal, signal.abs_()
    counting = torch.addcmul(floors, size, gain + flicker * size.amax(1, keepdim=True))
    limits = torch.addcmul(counting, size, size, value=stray).sqrt_().mul_(outlier)
    weights = residuals.abs().div_(limits).clamp_min_(1).mul_(counting).reciprocal_()
    return residuals.mul_(weights), weights


def _fused_weigh(
    launch: Launch, values: Tensor, design: Tensor, loadings: Tensor, floors: Tensor, *law: float
) -> tuple[Tensor, Tensor]:
    weighted, weights = values.new_empty(values.shape), values.new_empty(values.shape)
    given = (each.contiguous() for each in (values, design, loadings, floors))
    launch(values.shape[0], 8 * values.numel(), *given, weighted, weights, *law)
    return weighted, weights


_MISFITS = Kernel("tolerant_misfits", _misfits, _fused_misfits)
_WEIGH = Kernel("weigh", _weigh, _fused_weigh)
