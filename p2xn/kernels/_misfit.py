"""The misfit of peaks, each with a tolerance of its own. It is in double precision."""

from typing import NamedTuple

from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch

_TINY = 1e-100


class Misfits(NamedTuple):
    """Each row's `tolerances` and `losses`; and the `weights` and `pulls` of its next step."""

    tolerances: Tensor
    losses: Tensor
    weights: Tensor
    pulls: Tensor


def tolerant_misfits(
    residuals: Tensor, peaks: Tensor, fields: Tensor, before: Tensor, lowest: float, highest: float
) -> Misfits:
    """Move each row's tolerance κ from `before` (R, L, 1) towards the likeliest, and sum its loss:

        Σ counts · (e²/v + log(v / noise)) + firmness · min(peak + e + slack, 0)²

    e are the `residuals` (R, L, P), and v = least + κ² · nearby. `fields` (6, R, L, P) are noise,
    least, nearby, counts, slack and firmness.
    """
    found, ratios = _MISFITS(residuals, peaks, fields, before, lowest, highest)
    found.losses.add_(ratios.log_().mul_(fields[3]).sum(2))  # PyTorch's logarithm is vectorised
    return found


def _misfits(
    residuals: Tensor, peaks: Tensor, fields: Tensor, before: Tensor, lowest: float, highest: float
) -> tuple[Misfits, Tensor]:
    """Without the logarithms; and v / noise."""
    noise, least, nearby, counts, slack, firmness = fields
    squares, variances = residuals**2, least + before**2 * nearby
    say = counts * nearby / variances
    growth = (say * squares / variances).sum(2) / (say.sum(2) + _TINY)
    tolerances = (before * growth.sqrt()[..., None]).clamp(lowest, highest)
    variances = least + tolerances**2 * nearby
    depths, weights = (peaks + residuals + slack).clamp_max(0), counts / variances
    losses = (weights * squares + firmness * depths**2).sum(2)
    # Below zero there is no peak, so the same derivatives serve for both terms.
    pulls = weights * residuals + firmness * depths
    weights += firmness * (depths < 0)
    return Misfits(tolerances, losses, weights, pulls / weights), variances / noise


def _fused_misfits(
    launch: Launch, residuals: Tensor, peaks: Tensor, fields: Tensor, before: Tensor, *limits: float
) -> tuple[Misfits, Tensor]:
    weights, pulls, ratios = peaks.new_empty((3, *peaks.shape)).unbind()
    found = Misfits(
        peaks.new_empty(before.shape), peaks.new_empty(before.shape[:2]), weights, pulls
    )
    given = (each.contiguous() for each in (residuals, peaks, fields, before))
    launch(before.numel(), 5 * peaks.numel(), *given, *limits, _TINY, *found, ratios)
    return found, ratios


_MISFITS = Kernel("tolerant_misfits", _misfits, _fused_misfits)
