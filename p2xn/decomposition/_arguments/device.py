"""Choosing the device and the precision, and bringing the data there."""

from dataclasses import replace
from math import isfinite, prod
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from p2xn._errors import InputError
from p2xn._memory import available_memory
from p2xn.decomposition._arguments.input import Input
from p2xn.decomposition._arguments.layout import Array
from p2xn.decomposition._signal.data import Data, Index

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def choose_device(device: Any, values: Array | None = None) -> torch.device:
    """The device asked for, once it has proved to be there; else the tensor's, else the best."""
    if device is None and isinstance(values, Tensor):
        device = values.device
    elif device is None or device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(device)
        if chosen.type == "mps":
            raise InputError(
                "The device 'mps' cannot be used: Apple's GPU has no float64, which the coupled "
                "systems need. Use device='cpu'."
            )
        if chosen.type == "meta":
            raise RuntimeError("it holds no values")
        return torch.empty(0, device=chosen).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise InputError(
            f"The device {str(device)!r} is not available ({reason}). Use 'cpu', or for a GPU "
            "install a CUDA build of PyTorch and use 'cuda'."
        ) from None


def choose_dtype(dtype: Any, values: Array) -> torch.dtype:
    """The precision asked for; else float32 if it holds the values exactly, else float64."""
    if dtype is None:
        is_float = "float" in str(values.dtype) or str(values.dtype)[1:2] == "f"
        return torch.float32 if values.itemsize <= (4 if is_float else 2) else torch.float64
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if name not in _DTYPES and dtype is not float:
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}.")
    return _DTYPES.get(name, torch.float64)


def memory_budget(device: torch.device, max_memory: float | None) -> int:
    """Bytes for copies of the data and temporaries: what the caller allows, or what is free."""
    if max_memory is None:
        return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else available_memory()
    if not isinstance(max_memory, int | float | np.number) or not 1e4 < max_memory < np.inf:
        raise InputError(f"max_memory is a number of bytes, such as 2e9, not {max_memory!r}.")
    return int(max_memory)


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
