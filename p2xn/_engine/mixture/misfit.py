"""The misfit of peaks, each with a tolerance of its own."""

from typing import NamedTuple

from torch import Tensor

from p2xn._solver.host import TINY


class Misfits(NamedTuple):
    """Each row's `tolerances` and `losses`; and the `weights` and `pulls` of its next step."""

    tolerances: Tensor
    losses: Tensor
    weights: Tensor
    pulls: Tensor


def tolerant_misfits(
    residuals: Tensor,
    peaks: Tensor,
    fields: tuple[Tensor, ...],
    before: Tensor,
    lowest: float,
    highest: float,
) -> Misfits:
    """Move each row's tolerance κ from `before` (R, L, 1) towards the likeliest, and sum its loss:

        Σ counts · (e²/v + log(v / noise)) + firmness · min(peak + e + slack, 0)²

    e are the `residuals` (R, L, P), and v = least + κ² · nearby. The `fields` are noise,
    least, nearby, counts, slack and firmness.
    """
    noise, least, nearby, counts, slack, firmness = fields
    squares, variances = residuals**2, least + before**2 * nearby
    say = counts * nearby / variances
    growth = (say * squares / variances).sum(2) / (say.sum(2) + TINY)
    tolerances = (before * growth.sqrt()[..., None]).clamp(lowest, highest)
    variances = least + tolerances**2 * nearby
    depths, weights = (peaks + residuals + slack).clamp_max(0), counts / variances
    losses = (variances / noise).log_().mul_(counts).addcmul_(weights, squares)
    losses = losses.addcmul_(firmness, depths**2).sum(2)
    # Below zero there is hardly any peak, so the same derivatives serve for both terms.
    pulls = weights * residuals + firmness * depths
    weights += firmness * (depths < 0)
    return Misfits(tolerances, losses, weights, pulls / weights)
