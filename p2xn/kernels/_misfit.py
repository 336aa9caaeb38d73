"""The misfit of peaks, each with a tolerance of its own. It runs on the host, in float64."""

from typing import NamedTuple

import numpy as np

from p2xn.kernels._curves import Floats
from p2xn.kernels._dispatch import host_launch

_TINY = 1e-100


class Misfits(NamedTuple):
    """Each row's `tolerances` and `losses`; and the `weights` and `pulls` of its next step."""

    tolerances: Floats
    losses: Floats
    weights: Floats
    pulls: Floats


def tolerant_misfits(
    residuals: Floats, peaks: Floats, fields: Floats, before: Floats, lowest: float, highest: float
) -> Misfits:
    """Move each row's tolerance κ from `before` (R, L, 1) towards the likeliest, and sum its loss:

        Σ counts · (e²/v + log(v / noise)) + firmness · min(peak + e + slack, 0)²

    e are the `residuals` (R, L, P), and v = least + κ² · nearby. `fields` (6, R, L, P) are noise,
    least, nearby, counts, slack and firmness.
    """
    noise, least, nearby, counts, slack, firmness = fields
    if launch := host_launch("tolerant_misfits"):
        tolerances, losses = np.empty(before.shape), np.empty(before.shape[:2])
        weights, pulls, ratios = np.empty((3, *peaks.shape))
        given = (np.ascontiguousarray(each) for each in (residuals, peaks, fields, before))
        found = tolerances, losses, weights, pulls, ratios
        launch(losses.size, 5 * peaks.size, *given, lowest, highest, _TINY, *found)
    else:
        squares, variances = residuals**2, least + before**2 * nearby
        say = counts * nearby / variances
        growth = (say * squares / variances).sum(2) / (say.sum(2) + _TINY)
        tolerances = (before * np.sqrt(growth)[..., None]).clip(lowest, highest)
        variances = least + tolerances**2 * nearby
        depths, weights = np.minimum(peaks + residuals + slack, 0), counts / variances
        losses, ratios = (weights * squares + firmness * depths**2).sum(2), variances / noise
        # Below zero there is no peak, so the same derivatives serve for both terms.
        pulls = weights * residuals + firmness * depths
        weights += firmness * (depths < 0)
        pulls /= weights
    losses += np.einsum("rlp,rlp->rl", counts, np.log(ratios))  # NumPy's logarithm is vectorised
    return Misfits(tolerances, losses, weights, pulls)
