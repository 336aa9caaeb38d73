"""Shifting and stretching many rows at once, by cubic interpolation."""

import torch
from torch import Tensor

from p2xn.kernels._dispatch import is_fused, run_fused


def resample(rows: Tensor, offsets: Tensor, steps: Tensor) -> Tensor:
    """Read each row at ``offset + step · i``. Beyond its ends, a row keeps its end value.

    `rows` is (…, n); `offsets` and `steps` have one shape, which broadcasts with (…).
    """
    length = rows.shape[-1]
    row_numbers = torch.arange(rows.numel() // length, device=rows.device).view(rows.shape[:-1])
    row_numbers, offsets, steps = torch.broadcast_tensors(row_numbers, offsets, steps)
    if is_fused(rows):
        result = rows.new_empty((*offsets.shape, length))
        flat = (row_numbers.flatten(), offsets.flatten(), steps.flatten(), result.view(-1, length))
        run_fused("resample", offsets.numel(), 10 * result.numel(), rows.reshape(-1, length), *flat)
        return result

    grid = torch.arange(length, dtype=rows.dtype, device=rows.device)
    places = torch.addcmul(offsets[..., None], steps[..., None], grid).clamp(0, length - 1)
    left = places.floor()
    t, index = places - left, left.long()
    padded = torch.cat([rows[..., :1], rows, rows[..., -1:], rows[..., -1:]], dim=-1)
    padded = padded.expand(*offsets.shape, -1)
    a, b, c, d = (padded[..., tap:].gather(-1, index) for tap in range(4))
    # Lagrange's cubic through four points: the chord, and a correction for the curvature.
    bend = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
    return b + t * (c - b - (1 - t) * bend / 6)
