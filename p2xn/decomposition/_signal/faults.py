"""What the detector did to single values: clipped them, dropped them, or added a spike."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import torch
from torch import Tensor

from p2xn.decomposition._signal.data import Data, Index

# Beside its neighbours' own spread, a spike jumps this far. A peak with σ of half a scan does not.
_SPIKE = 10.0
_REACH = (-3, -2, -1, 1, 2, 3)
# The lowest of the values that survive a threshold, allowing for a few that were altered later.
_LOWEST = 0.02


class Faults(NamedTuple):
    """The level at which the detector clipped, if it did, and the number of spikes."""

    ceiling: float | None = None
    n_spikes: int = 0


def repaired(data: Data) -> tuple[Data, Faults]:
    """The data with NaN for what was clipped, and without its spikes."""
    data, ceiling = _without_clipping(data)
    data, n_spikes = _without_spikes(data)
    return data, Faults(ceiling, n_spikes)


def _without_clipping(data: Data) -> tuple[Data, float | None]:
    """The data with NaN where the detector was at its ceiling, and that level if there is one.

    Values pile up at a ceiling: the largest occurs more often than the next, and thrice at least.
    """
    tops = data.weights.new_full((data.n_channels,), -torch.inf)
    for _, block in data.blocks():
        tops = tops.fmax(data.channel_maxima(block))
    tops = tops.cpu()
    channels = (tops == tops.max()).nonzero()[:, 0].tolist()
    whole = (slice(None),) * (len(data.shape) - 1)
    n_top = n_next = n_all = 0
    for channel in channels:
        values = data.read((slice(channel, channel + 1), *whole))
        below = torch.where(values < tops[channel].item(), values, -torch.inf)
        n_top += int((values == tops[channel].item()).sum())
        n_next += int((values == below.max()).sum())
        n_all += values.numel()
    if not max(2, n_next) < n_top < n_all / 2 or tops.max() <= 0:
        return data, None
    ceiling = float(tops.max())
    return data.mapped(lambda _, block: torch.where(block < ceiling, block, torch.nan)), ceiling


def _without_spikes(data: Data) -> tuple[Data, int]:
    """The data with each spike replaced by its neighbours' mean, and their number.

    Only the tallest value of each trace is tried. Lesser spikes are outliers to the regression.
    """
    n_scans = data.grid[-1]
    if n_scans <= len(_REACH):
        return data, 0
    reach, parts = torch.tensor(_REACH, device=data.weights.device), []
    for block in data.by_sample(range(data.shape[1])):
        tops, places = block.max(-1, keepdim=True)
        around = places + reach
        near = block.gather(-1, torch.where(around == around % n_scans, around, places - reach))
        highest = near.amax(-1, keepdim=True)
        means = near[..., 2:4].mean(-1, keepdim=True)
        parts.append((places, means, tops - highest, highest - near.amin(-1, keepdim=True)))
    places, means, jumps, spreads = (torch.cat(each, 1) for each in zip(*parts, strict=True))
    usual = jumps[jumps > 0].cpu()  # in sparse data, every ion that arrives stands alone
    if not len(usual):
        return data, 0
    is_spike = jumps > _SPIKE * spreads.clamp_min(float(usual.median()))
    if not (n_spikes := int(is_spike.sum())):
        return data, 0
    places, scans = torch.where(is_spike, places, -1), torch.arange(n_scans, device=reach.device)

    def patched(at: Index, block: Tensor) -> Tensor:
        return torch.where(places[at[:-1]] == scans[at[-1]], means[at[:-1]], block)

    return data.mapped(patched), n_spikes


def find_threshold(data: Data, samples: Sequence[int]) -> float:
    """The level below which values were dropped, in the scaled data; 0 if none were."""
    n_values = prod(data.shape) * len(samples) // data.shape[1]
    n_kept = sum(
        int(block.permute(data.order).count_nonzero()) for block in data.by_sample(samples)
    )
    if n_kept > (1 - _LOWEST) * n_values:
        return 0.0
    blocks = (block.permute(data.order) for block in data.by_sample(samples))
    positive = torch.cat([block[block > 0] for block in blocks])
    if not len(positive):
        return 0.0
    lowest = positive.kthvalue(1 + int(_LOWEST / 4 * len(positive))).values
    # Counts of 0, 1, 2 … have a gap above zero too, but nothing was dropped from it.
    ions = positive.div_(lowest).clamp_max_(10)
    return 0.0 if (ions - ions.round()).abs().max() < _LOWEST else float(lowest) * data.gain
