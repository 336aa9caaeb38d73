"""The variances and residuals of a detector's readings. Arrays are (pixels, channels)."""

from math import inf
from typing import Any, NamedTuple

import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch

TINY = 1e-30


class NoiseLaw(NamedTuple):
    """A signal a with the squared envelope e adds to a variance these times a, a², a⁴ and e."""

    linear: float
    square: float
    quartic: float
    envelope: float


class Limits(NamedTuple):
    """Readings are cut off from the `ceiling` on, and are zero up to `dropped`.

    Behind a zero lies, on average, dropped · m / √(1 + bend · m + m²), where m is the model over
    `dropped`.
    """

    ceiling: float
    dropped: float
    bend: float


def variances_of(floors: Tensor, signal: Tensor, envelopes: Tensor, law: NoiseLaw) -> Tensor:
    """The `floors`, and what the signal adds."""
    variances = signal.square().mul_(law.quartic).add_(law.square).mul_(signal).add_(law.linear)
    return variances.mul_(signal).add_(envelopes, alpha=law.envelope).add_(floors)


def residuals_of(
    values: Tensor,
    zeros: Tensor | None,
    background: tuple[Tensor, Tensor],
    peaks: tuple[Tensor, Tensor],
    law: NoiseLaw,
    limits: Limits,
    outlier: float,
) -> tuple[Tensor, Tensor]:
    """From the model to what would have been read without the `limits`; and the weights of that.

    `zeros` is the share of each pixel's readings that were zero, in 255ths. `background` is the
    baseline and its variance, and `peaks` their signal and squared envelope. A weight is an inverse
    variance, but lower for a residual of more than `outlier` errors. At an apex, a reading may
    first exceed the model by about its height, or a fit could settle on the tail and take the top
    for outliers.
    """
    return _RESIDUALS(values, zeros, *background, *peaks, law, limits, outlier)


def _residuals(
    values: Tensor,
    zeros: Tensor | None,
    baseline: Tensor,
    floors: Tensor,
    signal: Tensor,
    envelopes: Tensor,
    law: NoiseLaw,
    limits: Limits,
    outlier: float,
) -> tuple[Tensor, Tensor]:
    model = baseline + signal
    residuals = values - model
    if limits.ceiling < inf:
        residuals = torch.where(values < limits.ceiling, residuals, residuals.clamp_min(0))
    if zeros is not None:
        ratio = model.clamp_min_(0).div_(limits.dropped)
        behind = (ratio + limits.bend).mul_(ratio).add_(1).rsqrt_().mul_(ratio)
        residuals.addcmul_(behind, zeros, value=limits.dropped / 255)
    heights = signal.square().div_(envelopes + TINY).clamp_max_(2)  # over the peaks' tops
    allowed = heights.square_().mul_(signal).div_(2).clamp_max_(residuals).clamp_min_(0)
    excess = allowed.sub_(residuals).square_().mul_(outlier**-2)
    return residuals, variances_of(floors, signal, envelopes, law).clamp_min_(excess).reciprocal_()


def _fused_residuals(
    launch: Launch, values: Tensor, zeros: Tensor | None, *others: Any
) -> tuple[Tensor, Tensor]:
    *images, law, limits, outlier = others
    residuals, weights = values.new_empty(values.shape), values.new_empty(values.shape)
    zeros = values[:0].byte() if zeros is None else zeros
    given = (each.contiguous() for each in (values, zeros, *images))
    numbers = tuple(map(float, law)), tuple(map(float, limits)), outlier, TINY
    launch(len(values), 4 * values.numel(), *given, *numbers, residuals, weights)
    return residuals, weights


_RESIDUALS = Kernel("pixel_residuals", _residuals, _fused_residuals)
