"""Products along one mode of a large tensor, in whatever order its memory lies.

TensorLy's `mode_dot` unfolds, which copies the tensor. Here it is viewed as a batch of matrices.
"""

from math import prod

import torch
from torch import Tensor

# Batches of matrices with fewer columns than this are slower than one copy and one product.
_THIN = 16


def mode_product(tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """Multiply `mode`, of length n, by `matrix` (m, n). The result keeps the memory order."""
    order = _memory_order(tensor)
    axis = order.index(mode % tensor.ndim)
    batch = _as_batch(tensor, order, axis)
    if batch.shape[2] < _THIN:
        product = (
            (batch.mT.reshape(-1, batch.shape[1]) @ matrix.T).unflatten(0, (len(batch), -1)).mT
        )
    else:
        product = torch.bmm(matrix.expand(len(batch), -1, -1), batch)
    shape = [tensor.shape[each] for each in order]
    shape[axis] = len(matrix)
    return product.reshape(shape).permute([order.index(each) for each in range(tensor.ndim)])


def mode_gram(tensor: Tensor, other: Tensor) -> Tensor:
    """Contract every mode but the first: (n, …) with (m, …) gives (n, m)."""
    order = _memory_order(tensor)
    left, right = (_as_batch(each, order, order.index(0)) for each in (tensor, other))
    if left.shape[2] < max(_THIN, 2 * len(other)):
        return left.transpose(0, 1).flatten(1) @ right.transpose(0, 1).flatten(1).T
    return torch.bmm(right, left.mT).sum(0).T


def normalise(tensor: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Unit vectors along `dim`, and their former norms. A zero vector stays zero."""
    norms = torch.linalg.vector_norm(tensor, dim=dim, keepdim=True)
    return tensor / norms.clamp_min(tiny(tensor)), norms.squeeze(dim)


def tiny(like: Tensor) -> float:
    """A floor for divisors: negligible beside data scaled to 1, yet its square is not zero."""
    return 1e-18 if like.dtype == torch.float32 else 1e-100


def _memory_order(tensor: Tensor) -> list[int]:
    return sorted(range(tensor.ndim), key=lambda mode: -tensor.stride()[mode])


def _as_batch(tensor: Tensor, order: list[int], axis: int) -> Tensor:
    ordered = tensor.permute(order)
    return ordered.reshape(prod(ordered.shape[:axis]), ordered.shape[axis], -1)
