"""Weights for residuals whose variance follows a fitted signal."""

import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch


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


_WEIGH = Kernel("weigh", _weigh, _fused_weigh)
