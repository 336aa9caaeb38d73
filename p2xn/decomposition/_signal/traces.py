"""The first pass over the data, which summarises each trace along the scans."""

from dataclasses import dataclass
from math import prod

import torch
from torch import Tensor

from p2xn._solver.data import Data
from p2xn.decomposition._signal.baseline import ramp
from p2xn.kernels import summarise


@dataclass(frozen=True)
class Traces:
    """What was seen, in the data's own units. Arrays are (J, L, …, 1) unless it says otherwise.

    Attributes
    ----------
    largest : float
        The largest size of any value that is not missing.
    energy, share_of_zeros : float
        Of all values. The sum of squares is NaN if any is missing.
    sums, moments
        The products with a constant and with the baseline's ramp.
    tops, summits
        The highest value, and its scan.
    beside, jumps, spreads
        The mean of the summit's two neighbours; its height above the nearest six; and their range.
    """

    largest: float
    energy: float
    share_of_zeros: float
    sums: Tensor
    moments: Tensor
    tops: Tensor
    summits: Tensor
    beside: Tensor
    jumps: Tensor
    spreads: Tensor


def read_traces(data: Data) -> Traces:
    slope, totals = ramp(data.grid[-1], data.weights), []
    kept: list[Tensor] = []
    shape = (*data.shape[:-1], 1)
    for index, block in data.whole_traces():
        with data.passing():
            seen = summarise(block, slope, -1)
        parts = [seen.sums, seen.moments, seen.tops, seen.summits, *seen[-3:]]
        if seen.sums.shape == shape:
            kept = parts
        else:
            kept = kept or [data.empty(shape) for _ in parts]
            for whole, part in zip(kept, parts, strict=True):
                whole[index] = part
        sums = (each.sum(dtype=torch.float64) for each in (seen.squares, seen.zeros))
        totals.append(torch.stack([seen.tops.amax().maximum(-seen.lows.amin()).double(), *sums]))
    largest, energies, zeros = zip(*torch.stack(totals).tolist(), strict=True)
    return Traces(max(largest), sum(energies), sum(zeros) / prod(data.shape), *kept)
