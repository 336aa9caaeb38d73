"""Products along one mode of a large tensor, in whatever order its memory lies.

TensorLy's `mode_dot` unfolds, which copies the tensor. Here it is viewed as a batch of matrices.
"""

from math import prod

import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch
from p2xn.kernels._tiles import n_tiles

# Batches of matrices with fewer columns than this are slower than one copy and one product.
_THIN = 16
# A CPU's twin costs as much to start as this many multiplications.
_WORTH_A_TWIN = 100_000


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, for two matrices or stacks of them.

    The CPU libraries repack their operands, which a thin product does not repay. The twins do not.
    """
    work = left.shape[-2] * right.numel() + left.numel() * right.shape[-1]
    if work < 2 * _WORTH_A_TWIN or left.shape[-1] != right.shape[-2]:  # that is PyTorch's error
        return left @ right
    if right.stride(-1) == 1 and right.shape[-1] >= _THIN:
        return _PRODUCT(left, right)
    if left.stride(-1) == 1 and left.shape[-1] >= 2 * _THIN:
        return _DOTS(left, right)
    if left.stride(-2) == 1 and left.shape[-2] >= _THIN:
        return _PRODUCT(right.mT, left.mT).mT
    return left @ right


def gram_of(rows: Tensor) -> Tensor:
    """``rows.T @ rows`` in float64."""
    return _GRAM(rows.double())


def mode_product(tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """Multiply `mode`, of length n, by `matrix` (m, n). The result keeps the memory order."""
    batch = as_batch(tensor, mode)
    if batch.shape[2] < _THIN:
        rows = batch.mT.reshape(-1, batch.shape[1])
        product = matmul(rows, matrix.T).unflatten(0, (len(batch), -1)).mT
    else:
        product = matmul(matrix.expand(len(batch), -1, -1), batch)
    return from_batch(product, tensor, mode)


def mode_gram(tensor: Tensor, other: Tensor) -> Tensor:
    """Contract every mode but the first: (n, …) with (m, …) gives (n, m)."""
    left, right = as_batch(tensor, 0), as_batch(other, 0, tensor)
    if left.shape[2] == 1:
        return matmul(right[..., 0].T, left[..., 0]).T
    if left.shape[2] < max(_THIN, 2 * len(other)):
        return matmul(left.transpose(0, 1).flatten(1), right.transpose(0, 1).flatten(1).T)
    return matmul(left, right.contiguous().mT).sum(0)


def bin_sums(tensor: Tensor, size: int, mode: int, gain: float) -> Tensor:
    """`gain` times the sums of groups of `size` along `mode`, without what is left over."""
    batch = as_batch(tensor, mode)
    groups = batch[:, : batch.shape[1] // size * size].unflatten(1, (-1, size))
    return from_batch(groups.sum(2).mul_(gain), tensor, mode)


def normalise(tensor: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Unit vectors along `dim`, and their former norms. A zero vector stays zero."""
    norms = torch.linalg.vector_norm(tensor, dim=dim, keepdim=True)
    return tensor / norms.clamp_min(tiny(tensor)), norms.squeeze(dim)


def tiny(like: Tensor) -> float:
    """A floor for divisors: negligible beside data scaled to 1, yet its square is not zero."""
    return 1e-18 if like.dtype == torch.float32 else 1e-100


def as_batch(tensor: Tensor, mode: int, like: Tensor | None = None) -> Tensor:
    """(before, `mode`, after), with the other modes as they lie in its memory or in `like`'s."""
    order = _memory_order(tensor if like is None else like)
    ordered, axis = tensor.permute(order), order.index(mode % tensor.ndim)
    return ordered.reshape(prod(ordered.shape[:axis]), ordered.shape[axis], -1)


def from_batch(batch: Tensor, like: Tensor, mode: int) -> Tensor:
    """The reverse of `as_batch`, where `mode` may have another length."""
    order, shape = _memory_order(like), list(like.shape)
    shape[mode] = batch.shape[1]
    ordered = batch.reshape([shape[each] for each in order])
    return ordered.permute([order.index(each) for each in range(like.ndim)])


def _memory_order(tensor: Tensor) -> list[int]:
    return sorted(range(tensor.ndim), key=tensor.stride().__getitem__, reverse=True)


def _stacks(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both as (b, ·, ·), and an empty result in the shape that PyTorch would give it."""
    outer = (left if left.ndim >= right.ndim else right).shape[:-2]
    if left.ndim == right.ndim and left.shape[:-2] != right.shape[:-2]:
        outer = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    left, right = (each.expand(*outer, -1, -1) for each in (left, right))
    result = left.new_empty((*outer, left.shape[-2], right.shape[-1]))
    if len(outer) != 1:
        left, right = (each.reshape(-1, *each.shape[-2:]) for each in (left, right))
    return left, right, result


def _fused_product(launch: Launch, left: Tensor, right: Tensor, is_lower: bool = False) -> Tensor:
    left, right, result = _stacks(left, right)
    stack, work = result.view(len(left), *result.shape[-2:]), result.numel() * left.shape[2] // 4
    launch(len(left) * n_tiles(*stack.shape[1:]), work, left, right, stack, is_lower)
    return result


def _fused_dots(launch: Launch, left: Tensor, right: Tensor) -> Tensor:
    left, right, result = _stacks(
        left, right if right.stride(-2) == 1 else right.mT.contiguous().mT
    )
    stack, work = result.view(len(left), *result.shape[-2:]), result.numel() * left.shape[2] // 4
    launch(len(left) * n_tiles(stack.shape[1]), work, left, right.mT, stack)
    return result


def _fused_gram(launch: Launch, rows: Tensor) -> Tensor:
    rows = rows.contiguous()
    lower = _fused_product(launch, rows.T, rows, is_lower=True)
    return torch.where(torch.ones_like(lower, dtype=torch.bool).tril_(), lower, lower.T)


_PRODUCT = Kernel("product", torch.matmul, _fused_product)
_DOTS = Kernel("dots", torch.matmul, _fused_dots)
_GRAM = Kernel("product", lambda rows: rows.T @ rows, _fused_gram)
