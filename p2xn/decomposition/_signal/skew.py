"""Finding how much later a scanning analyser reads one mass than another.

A quadrupole takes most of a scan to read its masses. That moves one end of a narrow peak's spectrum
against the other, which looks like a second compound, or like a share of a neighbour.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn.decomposition._signal.instrument import parabola_weights
from p2xn.decomposition._signal.readings import Readings
from p2xn.decomposition._signal.subspace import Subspace, smoother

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
    scores, directions = subspace.scores[first], subspace.directions[first].cpu().double()
    scores = smoother(widths, scores)(scores - scores.mean(-1, keepdim=True)).double()
    steps = pad(scores.diff(), (1, 1))
    rows = torch.cat([scores, steps[..., :-1], steps[..., 1:]]).flatten(1)
    gram = (rows @ rows.T).cpu() / subspace.edges[first].min()

    used = directions.abs().amax(0).nonzero()[:, 0]
    ramp = torch.arange(directions.shape[1], dtype=gram.dtype, device="cpu") / (
        used[-1] - used[0] + 1
    )
    ramp -= directions[0].square() @ ramp
    # From the lowest mass in use to the highest takes no more than about one scan.
    skews = torch.linspace(-1.2, 1.2, 41, dtype=gram.dtype, device="cpu")
    before, after = parabola_weights(skews[:, None, None] * ramp / readings.n_binned)
    moved = torch.cat(
        [directions.expand(len(skews), -1, -1), before * directions, after * directions], 1
    )
    products = gram @ moved @ moved.mT
    products.diagonal(dim1=1, dim2=2).add_(1)
    counts = torch.linalg.slogdet(products).logabsdet
    if not counts.min() < counts[len(skews) // 2] - _WORTHWHILE:
        return None
    return (skews[counts.argmin()] * ramp).to(subspace.weights)
