"""What the detector did to single values: clipped them, dropped them, or added a spike."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from p2xn._solver.data import Data, Index
from p2xn.decomposition._signal.traces import Traces, read_traces

# Beside its neighbours' own spread, a spike jumps this far. A peak with σ of half a scan does not.
_SPIKE = 10.0
_N_NEIGHBOURS = 6
# The lowest of the values that survive a threshold, allowing for a few that were altered later.
_LOWEST = 0.02


class Faults(NamedTuple):
    """The level at which the detector clipped, if it did, and the number of spikes."""

    ceiling: float | None = None
    n_spikes: int = 0


def repaired(data: Data, traces: Traces) -> tuple[Data, Traces, Faults]:
    """The data with NaN for what was clipped, and without its spikes; and its traces then."""
    data, ceiling = _without_clipping(data, traces)
    traces = read_traces(data) if ceiling else traces
    data, n_spikes = _without_spikes(data, traces)
    return data, read_traces(data) if n_spikes else traces, Faults(ceiling, n_spikes)


def _without_clipping(data: Data, traces: Traces) -> tuple[Data, float | None]:
    """The data with NaN where the detector was at its ceiling, and that level if there is one.

    Values pile up at a ceiling: the largest occurs more often than the next, and thrice at least.
    """
    tops = traces.tops.amax(tuple(range(1, len(data.shape)))).cpu()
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


def _without_spikes(data: Data, traces: Traces) -> tuple[Data, int]:
    """The data with each spike replaced by its neighbours' mean, and their number.

    Only the tallest value of each trace is tried. Lesser spikes are outliers to the regression.
    """
    n_scans, jumps = data.grid[-1], traces.jumps
    # A trace with a gap is passed over: the gap may hold its top.
    is_spike = (jumps > _SPIKE * traces.spreads) & (is_whole := ~traces.sums.isnan())
    if n_scans <= _N_NEIGHBOURS or not is_spike.any():
        return data, 0
    # In sparse data, every ion that arrives stands alone.
    usual = torch.where((jumps > 0) & is_whole, jumps, torch.nan).permute(data.order)
    is_spike &= jumps > _SPIKE * usual.nanmedian()
    if not (n_spikes := int(is_spike.sum())):
        return data, 0
    places, means = torch.where(is_spike, traces.summits, -1), traces.beside
    scans = torch.arange(n_scans, device=places.device)

    def patched(at: Index, block: Tensor) -> Tensor:
        return torch.where(places[at[:-1]] == scans[at[-1]], means[at[:-1]], block)

    return data.mapped(patched), n_spikes


def find_threshold(data: Data, samples: Sequence[int], share_of_zeros: float) -> float:
    """The level below which values were dropped, in the scaled data; 0 if none were."""
    if share_of_zeros < _LOWEST:
        return 0.0
    blocks = (block.permute(data.order) for block in data.by_sample(samples))
    positive = torch.cat([block[block > 0] for block in blocks])
    if not len(positive):
        return 0.0
    lowest = positive.topk(1 + int(_LOWEST / 4 * len(positive)), largest=False).values[-1]
    # Counts of 0, 1, 2 … have a gap above zero too, but nothing was dropped from it.
    ions = positive.div_(lowest).clamp_max_(10)
    return 0.0 if (ions - ions.round()).abs().max() < _LOWEST else float(lowest) * data.gain
