"""Choosing the device, the precision and the memory to use."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from p2xn._errors import InputError
from p2xn._memory import available_memory
from p2xn.decomposition._arguments.layout import Array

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
