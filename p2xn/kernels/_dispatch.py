"""Choosing between a kernel's PyTorch form and its compiled twins."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from p2xn._devices import is_out_of_memory
from p2xn._errors import DeviceWarning
from p2xn.kernels._cpu import cache
from p2xn.kernels._threads import spread_over_threads

Result = TypeVar("Result")
# Called with the number of items, a rough count of operations, and the twin's own arguments.
Launch = Callable[..., None]

TRITON_DEVICES = {"cuda"}
# Triton's kernels hold a whole system in registers.
LARGEST_ON_GPU = 128
# How far a twin may be from PyTorch, as a share of the largest value.
TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-8}

_warned: set[torch.device] = set()


@dataclass(frozen=True, eq=False)
class Kernel(Generic[Result]):
    """One computation in its forms. The first argument says where it runs, and how precisely.

    Attributes
    ----------
    plain : callable
        The PyTorch form, which defines it.
    fused : callable
        Takes a `Launch` and the same arguments, makes the outputs, and launches the twin.
    example : callable, optional
        Arguments for a size and a count, from a generator. Kernels with a Triton twin have one.
    """

    name: str
    plain: Callable[..., Result]
    fused: Callable[..., Result]
    example: Callable[[int, int, np.random.Generator], list[np.ndarray]] | None = None
    _faults: dict[tuple[Any, ...], str | None] = field(default_factory=dict)

    def __call__(self, *arguments: Any) -> Result:
        like = arguments[0]
        if os.environ.get("P2XN_FUSED") == "0" or not all(_suits(each, like) for each in arguments):
            return self.plain(*arguments)
        if _takes_triton(like.device):
            if self.example and like.shape[-1] <= LARGEST_ON_GPU:
                return self._with_triton(*arguments)
        elif like.is_cpu and (launch := _host_launch(self.name)):
            return self.fused(launch, *arguments)
        return self.plain(*arguments)

    def examples(self, size: int, count: int, dtype: torch.dtype) -> list[Tensor]:
        """Arguments on the host for `count` well-posed problems of `size` variables."""
        assert self.example
        arrays = self.example(size, count, np.random.default_rng(0))
        return [torch.from_numpy(each).to(dtype) for each in arrays]

    def fault(self, device: torch.device, dtype: torch.dtype, size: int) -> str | None:
        """What keeps the twin from use there, if anything. It is tried once, against the host."""
        if (device, dtype, size) not in self._faults:
            arguments = self.examples(size, 3, dtype)
            form = partial(self.fused, self._launch) if _takes_triton(device) else self
            try:
                found = form(*(each.to(device) for each in arguments))
                agrees = disagreement(found, self.plain(*arguments)) < TOLERANCES[dtype]
                fault = None if agrees else "its result differs from PyTorch's"
            except Exception as error:  # Triton, its compiler and its driver raise all kinds
                fault = _described(error)
            self._faults[device, dtype, size] = fault
        return self._faults[device, dtype, size]

    def _with_triton(self, like: Tensor, *others: Any) -> Result:
        key = like.device, like.dtype, like.shape[-1]
        if not self.fault(*key):
            try:
                return self.fused(self._launch, like, *others)
            except Exception as error:
                self._faults[key] = _described(error)
        if like.device not in _warned:
            _warned.add(like.device)
            note = (
                f"The GPU kernel {self.name} cannot be used on {like.device}: {self._faults[key]}. "
                "The fit goes on with plain PyTorch, which gives the same result more slowly. "
                "'p2xn devices' says more."
            )
            warnings.warn(note, DeviceWarning, stacklevel=2)
        return self.plain(like, *others)

    def _launch(self, n_items: int, work: int, *arguments: Any) -> None:
        launch_triton(self.name, n_items, *arguments)


def _host_launch(name: str) -> Launch | None:
    """A kernel's CPU twin, if that is to be used."""
    if os.environ.get("P2XN_FUSED") in ("0", "triton") or not (twins := cache.twins()):
        return None
    return partial(spread_over_threads, twins[name])


def launch_triton(name: str, n_items: int, *arguments: Any) -> None:
    """Queue a Triton twin. Triton is imported only now, since it may be missing."""
    dense = [each.contiguous() if isinstance(each, Tensor) else each for each in arguments]
    import_module("p2xn.kernels._gpu.launch").launch(name, n_items, *dense)


def disagreement(found: Any, expected: Any) -> float:
    """The largest difference between two results, as a share of the largest value."""
    pairs = [(found, expected)] if isinstance(found, Tensor) else zip(found, expected, strict=True)
    return float(np.max([float((a.cpu() - b).abs().max() / b.abs().max()) for a, b in pairs]))


def _suits(argument: Any, like: Tensor) -> bool:
    """A twin takes values of one kind of float, or bytes, and gives no gradient."""
    if not isinstance(argument, Tensor) or argument.dtype == torch.uint8:
        return True
    is_alike = argument.dtype == like.dtype and like.dtype in TOLERANCES
    return is_alike and not argument.requires_grad and argument.numel() > 0


def _takes_triton(device: torch.device) -> bool:
    return device.type in TRITON_DEVICES or os.environ.get("P2XN_FUSED") == "triton"


def _described(error: Exception) -> str:
    if is_out_of_memory(error):  # no fault of the kernel: the fit starts again in smaller chunks
        raise error
    if isinstance(error, ModuleNotFoundError) and error.name == "triton":
        return "Triton is not installed"
    lines = str(error).strip().splitlines() or [""]
    return f"{type(error).__name__}: {lines[-1].rstrip('.')}"
