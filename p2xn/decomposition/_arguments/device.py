"""Choosing the device, the precision and the memory to use."""

from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from p2xn._devices import choose_device, free_memory, is_left_open
from p2xn._errors import InputError
from p2xn._solver.settings import Settings
from p2xn.decomposition._arguments.layout import Array

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def devices_for(device: Any, values: Array, settings: Settings) -> list[torch.device]:
    """The device that is named, or the tensor's own. Else the best, and then the CPU to fall to."""
    if not is_left_open(device):
        return [choose_device(device)]
    if isinstance(values, Tensor) and (device is None or not values.is_cpu):
        return [choose_device(values.device)]
    # Without the refinement, every start iterates on every position.
    work = prod(values.shape) * (1 if settings.refine else settings.n_init)
    return list(dict.fromkeys([choose_device(None, work), torch.device("cpu")]))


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
        return free_memory(device)
    if not isinstance(max_memory, int | float | np.number) or not 1e4 < max_memory < np.inf:
        raise InputError(f"max_memory is a number of bytes, such as 2e9, not {max_memory!r}.")
    return int(max_memory)
