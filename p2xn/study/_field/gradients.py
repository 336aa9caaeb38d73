"""Conjugate gradients with a fixed number of steps, so that nothing is read from the device."""

from collections.abc import Callable

import torch
from torch import Tensor

_STEPS = 5


def conjugate_gradients(
    times: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    residual: Tensor,
    dot: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """A few steps towards the x for which times(x) = residual."""
    direction = precondition(residual)
    x, size = torch.zeros_like(residual), dot(residual, direction)
    for left in reversed(range(_STEPS)):
        pushed = times(direction)
        length = size / (dot(direction, pushed) + 1e-20)
        x.addcmul_(direction, length)
        if left:
            residual = residual.addcmul(pushed, length, value=-1)
            downhill = precondition(residual)
            size, before = dot(residual, downhill), size
            direction = downhill.addcmul_(direction, size / (before + 1e-20))
    return x
