"""Shifting and stretching many rows at once, by cubic interpolation."""

import torch
from torch import Tensor


def resample(rows: Tensor, offsets: Tensor, steps: Tensor) -> Tensor:
    """Read each row at ``offset + step · i``. Beyond its ends, a row keeps its end value.

    `rows` is (…, n); `offsets` and `steps` have one shape, which broadcasts with (…).
    """
    length = rows.shape[-1]
    _, offsets, steps = torch.broadcast_tensors(rows[..., 0], offsets, steps)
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
