"""Least-squares unimodal regression (Bro and Sidiropoulos, 1998), for many vectors at once.

The best unimodal fit rises over a prefix and falls over the rest. One pass scores the isotonic
fit of every prefix, and one pass over the reversed vector that of every suffix.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn.kernels._dispatch import Kernel, Launch


def unimodal_regression(values: Tensor, non_negative: bool = True) -> Tensor:
    """The nearest vectors along the last axis that rise and then fall."""
    length = values.shape[-1]
    both_ways = torch.stack([values, values.flip(-1)]).reshape(-1, length)
    levels, sizes = _LAST_BLOCKS(both_ways)
    if non_negative:
        levels = levels.clamp_min(0)
    rising, falling = _prefix_scores(levels, sizes).unflatten(0, (2, -1))
    split = (rising + falling.flip(-1)).argmax(-1, keepdim=True)

    # Within a prefix, the fit at a point is the lowest last level of the prefixes that hold it.
    inside = torch.arange(length, device=values.device) < torch.cat([split, length - split])
    fits = levels.masked_fill(~inside, torch.inf).flip(-1).cummin(-1).values.flip(-1)
    up, down = fits.unflatten(0, (2, -1))
    return torch.minimum(up, down.flip(-1)).view(values.shape)


def _last_blocks(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The level and size of the last constant block in the isotonic fit of each prefix."""
    levels = rows.clone(memory_format=torch.contiguous_format)
    sizes = torch.ones_like(levels, dtype=torch.int64)
    sums = rows
    for size in range(2, rows.shape[1] + 1):  # the last block is the suffix of highest mean
        sums = sums[:, :-1] + rows[:, size - 1 :]
        means, best = sums / size, levels[:, size - 1 :]
        sizes[:, size - 1 :].masked_fill_(means > best, size)
        best.clamp_(min=means)
    return levels, sizes


def _fused(launch: Launch, rows: Tensor) -> tuple[Tensor, Tensor]:
    levels = rows.clone(memory_format=torch.contiguous_format)
    sizes = torch.ones_like(levels, dtype=torch.int64)
    launch(len(rows), 10 * rows.numel(), levels, sizes)
    return levels, sizes


def _prefix_scores(levels: Tensor, sizes: Tensor) -> Tensor:
    """The sum of squares that the fit explains, for prefixes of length 0 to n."""
    length = levels.shape[1]
    scores = pad(sizes * levels.square(), (1, 0))
    before = pad(torch.arange(1, length + 1, device=levels.device) - sizes, (1, 0))
    for _ in range(length.bit_length()):  # add up each chain of blocks by pointer doubling
        scores, before = scores + scores.gather(1, before), before.gather(1, before)
    return scores


_LAST_BLOCKS = Kernel("last_blocks", _last_blocks, _fused)
