"""Bringing the caller's values to the device, without a copy where that can be avoided."""

from dataclasses import replace
from math import isfinite, prod
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from p2xn._errors import InputError
from p2xn.decomposition._arguments.input import Input
from p2xn.decomposition._arguments.layout import Array
from p2xn.decomposition._signal.data import Data, Index


def place(given: Input, device: torch.device, dtype: torch.dtype, budget: int) -> tuple[Data, bool]:
    """The data scaled to a largest value of 1, with NaN where it is missing; and whether any is.

    It crosses to the device once if it fits there, and block by block on every pass if not.
    """
    values, mask = given.values, given.mask

    def read(index: Index) -> Tensor:
        block = _as_tensor(values[index]).to(device, dtype)
        if mask is None:
            return block
        return torch.where(_as_tensor(mask[index]).to(device) > 0, block, torch.nan)

    strides = values.stride() if isinstance(values, Tensor) else values.strides
    order = tuple(sorted(range(values.ndim), key=lambda axis: -abs(strides[axis])))
    weights = torch.ones(len(values), dtype=dtype, device=device)
    data = Data(read, tuple(values.shape), order, 1.0, weights, budget)
    if mask is not None or not _is_ready(values, weights):
        data = data.kept()

    largest = _largest(data)
    has_missing = not isfinite(largest)
    if has_missing:
        largest = _largest(replace(data, read=lambda i: data.read(i).nan_to_num(0, np.inf, np.inf)))
    if not isfinite(largest):
        raise InputError(
            f"The tensor holds values that are infinite in {str(dtype).removeprefix('torch.')}. "
            "Replace them by NaN, which leaves them out of the fit."
        )
    if largest < torch.finfo(dtype).tiny:
        raise InputError(
            f"All {prod(data.shape):,} values of the tensor are zero or missing, so there is "
            "nothing to fit. Check the window, the mass range and the mask."
        )
    return replace(data, gain=1 / largest), has_missing


def _largest(data: Data) -> float:
    extremes = [each for _, block in data.blocks() for each in block.permute(data.order).aminmax()]
    return float(torch.stack(extremes).abs().max())


def _is_ready(values: Array, like: Tensor) -> bool:
    """Whether blocks can be views of the caller's memory."""
    if isinstance(values, Tensor):
        return values.dtype == like.dtype and values.device == like.device
    return like.is_cpu and _is_viewable(values) and f"torch.{values.dtype}" == str(like.dtype)


def _is_viewable(array: np.ndarray) -> bool:
    is_supported = array.dtype.isnative and array.itemsize <= 8 and array.flags.aligned
    return is_supported and all(step >= 0 and step % array.itemsize == 0 for step in array.strides)


def _as_tensor(array: Array) -> Tensor:
    if isinstance(array, Tensor):
        return array
    if not _is_viewable(array):
        array = array.astype(np.float32 if array.dtype.str[1:] == "f4" else np.float64)
    if not array.flags.writeable:  # PyTorch warns of these, though we only read
        interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array)
