"""Finding how much later a scanning analyser reads one mass than another.

A quadrupole takes most of a scan to read its masses. That moves one end of a narrow peak's spectrum
against the other, which looks like a second compound, or like a share of a neighbour.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn._solver.host import put, to_host
from p2xn.decomposition._signal.readings import Readings
from p2xn.decomposition._signal.subspace import Subspace
from p2xn.kernels import smoother

# The skew must remove this much, as a share of what noise puts in a direction.
_WORTHWHILE = 0.05


def find_delays(readings: Readings, subspace: Subspace, widths: tuple[float, ...]) -> Tensor | None:
    """The delays (J,) in scans, linear in the channel, whose removal leaves fewest directions.

    Directions are counted smoothly, as Σ log(1 + strength / noise).
    """
    n_signal = int((subspace.strengths > subspace.edges).sum())
    if not n_signal or readings.grid[-1] < 5:
        return None
    first = slice(n_signal + 2)  # a skew of one parameter may show below the noise's edge
    scores, directions = subspace.scores[first], to_host(subspace.directions[first])
    scores = smoother(widths, scores)(scores - scores.mean(-1, keepdim=True)).double()
    steps = pad(scores.diff(), (1, 1))
    rows = torch.cat([scores, steps[..., :-1], steps[..., 1:]]).flatten(1)
    gram = to_host(rows @ rows.T) / float(subspace.edges[first].min())

    used = np.flatnonzero(directions.any(0))
    ramp = np.arange(directions.shape[1]) / (used[-1] - used[0] + 1)
    ramp -= directions[0] ** 2 @ ramp
    # From the lowest mass in use to the highest takes no more than about one scan.
    skews = np.linspace(-1.2, 1.2, 41)
    # `Response.deskewed` weighs the two steps by −(d² + d)/2 and (d² − d)/2, for a delay d.
    powers = np.vstack([directions, directions * ramp, directions * ramp**2])
    turns, delays = np.zeros((len(skews), 3, 3)), skews / readings.n_binned
    turns[:, 0, 0], turns[:, 1:, 1] = 1, -delays[:, None] / 2
    turns[:, 1:, 2] = np.outer(delays**2 / 2, [-1, 1])
    each = np.kron(turns, np.eye(len(directions)))
    moved = each @ (powers @ powers.T) @ each.swapaxes(1, 2)
    counts = np.linalg.slogdet(gram @ moved + np.eye(len(gram)))[1]
    if not counts.min() < counts[len(skews) // 2] - _WORTHWHILE:
        return None
    return put(skews[counts.argmin()] * ramp, subspace.weights)
