"""Choosing the device, and holding PyTorch to what a fit needs there."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from p2xn._errors import DeviceWarning, InputError
from p2xn._memory import available_memory
from p2xn._shared import SharedSetting

# Two CPU cores fit this many values in about a fifth of a second. Below that, starting CUDA and
# launching the kernels can hardly be repaid. It is reasoned from counts: no GPU has timed it.
WORTH_A_GPU = 2**25
# CUDA's libraries take memory past PyTorch's allocator, and report a lack of it in these words.
_NO_MEMORY = (
    "out of memory",
    "_ALLOC_FAILED",
    "CUBLAS_STATUS_NOT_INITIALIZED",
    "cusolverDnCreate",
    "cusparseCreate",
)


def is_left_open(device: Any) -> bool:
    """Whether the caller leaves the choice of the device to us."""
    return device is None or (isinstance(device, str) and device == "auto")


def choose_device(device: Any, work: float = 0) -> torch.device:
    """The device that is named, once it has proved to work; else the best for so many values."""
    if not is_left_open(device):
        return _proved(device)
    if work < WORTH_A_GPU or not n_gpus():
        return torch.device("cpu")
    return _gpu_if_it_works()


def n_gpus() -> int:
    """NVML counts cards that the runtime cannot use with an old driver, so both are asked."""
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def free_memory(device: torch.device) -> int:
    """The bytes that new tensors can have, with those that PyTorch holds for reuse."""
    if device.type != "cuda":
        return available_memory()
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + idle


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error says that a device lacks memory."""
    is_said = isinstance(error, RuntimeError) and any(each in str(error) for each in _NO_MEMORY)
    return is_said or isinstance(error, torch.OutOfMemoryError)


def _proved(device: Any) -> torch.device:
    try:
        chosen = torch.device(device)
        if chosen.type == "mps":
            raise InputError(
                "The device 'mps' cannot be used: Apple's GPU has no float64, which the coupled "
                "systems need. Use device='cpu'."
            )
        if chosen.type == "meta":
            raise RuntimeError("it holds no values")
        # A card that this build of PyTorch has no code for fails only when a kernel runs.
        probe = torch.ones(1, device=chosen)
        probe.item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0].split(". ")[0]
        raise InputError(
            f"The device {str(device)!r} is not available ({reason}). Use 'cpu', or for a GPU "
            "install a CUDA build of PyTorch that supports it, and use 'cuda'."
        ) from None
    return probe.device


def _gpu_if_it_works() -> torch.device:
    try:
        return _proved("cuda")
    except InputError as error:
        _warn_once(f"{error} The work goes on on the CPU.")
        return torch.device("cpu")


@cache
def _warn_once(note: str) -> None:
    warnings.warn(note, DeviceWarning, stacklevel=2)


def _without_tf32() -> Callable[[], None]:
    """With ten bits of precision in its products, a fit never settles."""
    flags: list[Any] = [getattr(torch.backends.mkldnn, "matmul", None), torch.backends.cuda.matmul]
    newer = [(each, each.fp32_precision) for each in flags if hasattr(flags[0], "fp32_precision")]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # the caller has used only the newer flags
        older = "highest"
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(older)
        for each, precision in newer:
            each.fp32_precision = precision

    return restore


full_precision = SharedSetting(_without_tf32)
