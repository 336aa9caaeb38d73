"""All that one pass can tell of each trace along one mode of a large tensor."""

from typing import NamedTuple

import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch
from p2xn.kernels._products import as_batch, from_batch, matmul
from p2xn.kernels._tiles import n_tiles


class Summary(NamedTuple):
    """Each has the tensor's shape, but for a length of 1 along the traces.

    A trace with a NaN has its extremes and its summit. Its sums are NaN, and the last three unsure.
    """

    tops: Tensor
    lows: Tensor
    summits: Tensor  # where the top first is
    sums: Tensor
    moments: Tensor  # the product with the ramp
    squares: Tensor
    zeros: Tensor  # how many values are zero
    beside: Tensor  # the mean of the summit's two neighbours
    jumps: Tensor  # its height above the nearest six, which are mirrored at an end
    spreads: Tensor  # their range


def summarise(tensor: Tensor, ramp: Tensor, mode: int) -> Summary:
    """Summarise the traces along `mode`, which are as long as the `ramp`."""
    found = _SUMMARY(as_batch(tensor, mode), ramp)
    return Summary(*(from_batch(each, tensor, mode) for each in found[:, :, None]))


def _summarise(values: Tensor, ramp: Tensor) -> Tensor:
    length, sums = len(ramp), matmul(torch.stack([torch.ones_like(ramp), ramp]), values)
    (tops, summits), lows = values.max(1, keepdim=True), values.amin(1, keepdim=True)
    if tops.isnan().any():
        tops, summits = values.nan_to_num(-torch.inf, torch.inf, -torch.inf).max(1, keepdim=True)
        lows = values.nan_to_num(torch.inf, torch.inf, -torch.inf).amin(1, keepdim=True)
    reach = torch.tensor([[-1], [1], [-2], [2], [-3], [3]], device=values.device)
    around = summits + reach
    around = torch.where(around == around % length, around, summits - reach)
    near = values.gather(1, around.clamp_(0, length - 1))
    squares, zeros = values.square().sum(1), (values == 0).sum(1, dtype=values.dtype)
    first = tops[:, 0], lows[:, 0], summits[:, 0].to(values.dtype), *sums.unbind(1), squares, zeros
    lowest, highest = near.aminmax(dim=1)
    return torch.stack([*first, near[:, :2].mean(1), tops[:, 0] - highest, highest - lowest])


def _fused(launch: Launch, values: Tensor, ramp: Tensor) -> Tensor:
    n_outer, length, n_inner = values.shape
    if n_inner < 16 and n_outer > 1:  # the twin takes many traces side by side
        across = values.transpose(0, 1).reshape(1, length, -1)
        return _fused(launch, across, ramp).view(-1, n_outer, n_inner)
    values = values if values.stride(2) == 1 else values.contiguous()
    found = values.new_empty((len(Summary._fields), n_outer, n_inner))
    launch(n_outer * n_tiles(1, n_inner), 2 * values.numel(), values, ramp, found)
    return found


_SUMMARY = Kernel("summarise", _summarise, _fused)
