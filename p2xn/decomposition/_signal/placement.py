"""Bringing the caller's values to the device, without a copy where that can be avoided."""

from dataclasses import replace
from math import inf, prod
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from p2xn._errors import InputError
from p2xn._solver.data import Data, Index
from p2xn.decomposition._arguments.input import Input
from p2xn.decomposition._arguments.layout import Array
from p2xn.decomposition._signal.traces import Traces, read_traces

_MOST_OF_A_DEVICE = 0.8


def place(
    given: Input, device: torch.device, dtype: torch.dtype, budget: int
) -> tuple[Data, Traces]:
    """The data scaled to a largest value of 1, with NaN where it is missing; and its traces.

    It crosses to the device once if it fits there, and block by block on every pass if not.
    """
    values, mask = given.values, given.mask

    # Crossing to a device is slow, so the data may take most of its memory.
    share = 0.5 if device.type == "cpu" else _MOST_OF_A_DEVICE
    is_streamed = device.type == "cuda" and prod(values.shape) * dtype.itemsize > share * budget

    def read(index: Index) -> Tensor:
        block = _as_tensor(values[index])
        if is_streamed and block.is_cpu:  # from pinned memory, it crosses beside the work
            block = torch.empty_like(block, dtype=dtype, pin_memory=True).copy_(block)
        block = block.to(device, dtype, non_blocking=is_streamed)
        if mask is None:
            return block
        return torch.where(_as_tensor(mask[index]).to(device) > 0, block, torch.nan)

    strides = values.stride() if isinstance(values, Tensor) else values.strides
    order = tuple(sorted(range(values.ndim), key=lambda axis: -abs(strides[axis])))
    weights = torch.ones(len(values), dtype=dtype, device=device)
    data = Data(read, tuple(values.shape), order, 1.0, weights, budget)
    if mask is not None or not _is_ready(values, weights):
        data = data.kept(share)

    traces = read_traces(data)
    if traces.largest == inf:
        raise InputError(
            f"The tensor holds values that are infinite in {str(dtype).removeprefix('torch.')}. "
            "Replace them by NaN, which leaves them out of the fit."
        )
    if traces.largest < torch.finfo(dtype).tiny:
        raise InputError(
            f"All {prod(data.shape):,} values of the tensor are zero or missing, so there is "
            "nothing to fit. Check the window, the mass range and the mask."
        )
    return replace(data, gain=1 / traces.largest), traces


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
