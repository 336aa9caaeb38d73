"""Checking a call's arguments, and running the fit within the memory that the device has."""

import warnings
from math import prod
from typing import Any

import torch
from torch import Tensor

from p2xn._errors import ConvergenceWarning, DataWarning, InputError
from p2xn._memory import require_memory
from p2xn.decomposition._arguments.device import choose_device, choose_dtype, memory_budget
from p2xn.decomposition._arguments.input import Input
from p2xn.decomposition._arguments.request import Options, Request, checked_request
from p2xn.decomposition._arguments.settings import Settings
from p2xn.decomposition._assemble import assemble
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._fit import fit
from p2xn.decomposition._signal.data import CHEAP_PASS
from p2xn.decomposition._signal.faults import Faults, repaired
from p2xn.decomposition._signal.missing import Gaps
from p2xn.decomposition._signal.placement import place
from p2xn.kernels import threads_for

# The survey holds a few channels × channels matrices.
MAX_CHANNELS = 10_000
_MEMORY_RETRIES = 4
_NOTABLE_BYTES = 5e7  # a tenth of what PyTorch takes to start
# Components beyond the rank with which gaps are filled: for the background, and for interferents.
_SPARE_FOR_GAPS = 3


def run(
    given: Input,
    rank: int | str,
    settings: Settings,
    options: Options,
    usual_unmodelled: float | None = None,
) -> dict[str, Any]:
    """Fit, and return the model's fields as arrays of the input's kind."""
    request = checked_request(given, rank, settings, options)
    device = choose_device(options.device, given.values)
    dtype = choose_dtype(options.dtype, given.values)
    budget = memory_budget(device, options.max_memory)
    for_maps = _checked_size(given, request, dtype)
    if options.max_memory is not None:
        if for_maps > max(budget, _NOTABLE_BYTES):
            note = (
                f"The maps of this fit may take {for_maps:.2g} bytes, which is more than "
                "max_memory. Use a smaller window, fewer samples or a lower rank."
            )
            warnings.warn(note, DataWarning, stacklevel=3)
        budget = max(budget - for_maps, budget // 2)

    for _ in range(_MEMORY_RETRIES):
        try:
            with (
                torch.inference_mode(),
                torch.autocast("cuda" if device.type == "cuda" else "cpu", enabled=False),
                threads_for(prod(given.values.shape) // CHEAP_PASS),
            ):
                fields = _attempt(given, request, options, device, dtype, budget, usual_unmodelled)
            break
        except torch.OutOfMemoryError:
            budget = min(budget, prod(given.values.shape) * dtype.itemsize) // 2
    else:
        raise MemoryError(
            f"The device {device} ran out of memory, even with the data in small chunks. Use "
            "dtype='float32', a smaller window or fewer samples, or device='cpu'."
        )

    diagnostics = fields["diagnostics"]
    if not diagnostics.converged:
        warnings.warn(diagnostics.message, ConvergenceWarning, stacklevel=3)
    for name, each in fields.items():
        if isinstance(each, Tensor):  # a clone is an ordinary tensor again
            fields[name] = each.clone() if torch.is_tensor(given.values) else each.numpy(force=True)
    return fields | {"_settings": request.settings, "_layout": given.layout}


def _attempt(
    given: Input,
    request: Request,
    options: Options,
    device: torch.device,
    dtype: torch.dtype,
    budget: int,
    usual_unmodelled: float | None,
) -> dict[str, Any]:
    data, has_missing = place(given, device, dtype, budget)
    data, faults = repaired(data) if request.settings.refine else (data, Faults())
    gaps = Gaps(data) if has_missing or faults.ceiling else None
    if gaps is not None:
        most = request.rank or max(request.settings.max_rank, len(request.fixed))
        data = gaps.filled(most + _SPARE_FOR_GAPS, request.fixed)
    progress = Progress(request.settings, options.callback, bool(options.verbose))
    fitted = fit(data, gaps.marks if gaps else None, request, progress)
    return assemble(fitted, request, progress, gaps, faults, given.layout, usual_unmodelled)


def _checked_size(given: Input, request: Request, dtype: torch.dtype) -> int:
    """The bytes of a fit's working arrays. If they cannot be held, it is refused at once."""
    n_channels, *positions = given.values.shape
    if n_channels > MAX_CHANNELS:
        raise InputError(
            f"The tensor has {n_channels:,} channels, and the limit is {MAX_CHANNELS:,}. Bin the "
            "masses, or check spectral_mode."
        )
    settings, rank = request.settings, request.rank or request.settings.max_rank
    n_copies = 6 if settings.refine else 6 * settings.n_init * len(positions)
    needed = n_copies * rank * prod(positions) * dtype.itemsize + 80 * n_channels**2
    require_memory(needed, "This fit", "Use a smaller window, fewer samples or fewer starts.")
    return needed
