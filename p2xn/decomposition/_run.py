"""Checking a call's arguments, and running the fit within the memory that the device has."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import isnan, prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from p2xn._devices import full_precision, is_out_of_memory
from p2xn._errors import ConvergenceWarning, DataWarning, InputError
from p2xn._memory import require_memory
from p2xn._solver.backend import in_callers_backend, on_backend
from p2xn._solver.settings import Settings
from p2xn.decomposition._arguments.device import choose_dtype, devices_for, memory_budget
from p2xn.decomposition._arguments.input import Input
from p2xn.decomposition._arguments.request import Options, Request, checked_request
from p2xn.decomposition._assemble import assemble
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._fit import fit
from p2xn.decomposition._plain import exact_model
from p2xn.decomposition._signal.faults import Faults, repaired
from p2xn.decomposition._signal.missing import Gaps
from p2xn.decomposition._signal.placement import place
from p2xn.decomposition._signal.survey import Survey, survey
from p2xn.decomposition._signal.traces import read_traces
from p2xn.kernels import one_blas_thread, same_kernels, threads_for

# The survey holds a few channels × channels matrices.
MAX_CHANNELS = 10_000
_MEMORY_RETRIES = 4
_DATA_OVER_MAPS = 64  # about: channels over components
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
    devices = devices_for(options.device, given.values, request.settings)
    dtype = choose_dtype(options.dtype, given.values)
    if options.callback:
        options = replace(options, callback=in_callers_backend(options.callback))
    for device, budget in _budgets(devices, given, request, options, dtype):
        try:
            with _prepared_for(device, prod(given.values.shape)):
                fields = _attempt(given, request, options, device, dtype, budget, usual_unmodelled)
            break
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
    else:
        raise MemoryError(
            f"The device {device} ran out of memory, even with the data in small chunks. Use "
            "dtype='float32', a smaller window or fewer samples, or device='cpu'."
        )

    diagnostics = fields["diagnostics"]
    if not diagnostics.converged:
        warnings.warn(diagnostics.message, ConvergenceWarning, stacklevel=3)
    if doubts := [flag for flag in diagnostics.flags if flag.kind in ("cancelling", "no_peaks")]:
        warnings.warn(doubts[0].message, DataWarning, stacklevel=3)
    for name, each in fields.items():
        if isinstance(each, Tensor):  # a clone is an ordinary tensor again
            fields[name] = each.clone() if torch.is_tensor(given.values) else each.numpy(force=True)
    return fields | {"_settings": request.settings, "_layout": given.layout}


def _budgets(
    devices: list[torch.device],
    given: Input,
    request: Request,
    options: Options,
    dtype: torch.dtype,
) -> Iterator[tuple[torch.device, int]]:
    """Where to try the fit, and with how many bytes for the data: fewer after each failure."""
    for_maps = _checked_size(given, request, dtype)
    for device in devices:
        budget = memory_budget(device, options.max_memory)
        if options.max_memory is not None and for_maps > max(budget, _NOTABLE_BYTES):
            note = (
                f"The maps of this fit may take {for_maps:.2g} bytes, which is more than "
                "max_memory. Use a smaller window, fewer samples or a lower rank."
            )
            warnings.warn(note, DataWarning, stacklevel=4)
        if options.max_memory is not None or device.type != "cpu":
            budget = max(budget - for_maps, budget // 2)
        for _ in range(_MEMORY_RETRIES):
            yield device, budget
            budget = min(budget, prod(given.values.shape) * dtype.itemsize) // 2
            if device.type == "cuda":  # cuBLAS cannot take what PyTorch holds for reuse
                torch.cuda.empty_cache()


@contextmanager
def _prepared_for(device: torch.device, n_values: int) -> Iterator[None]:
    """The libraries as a fit needs them, whatever the caller has set."""
    with (
        torch.inference_mode(),
        torch.autocast("cuda" if device.type == "cuda" else "cpu", enabled=False),
        np.errstate(all="ignore"),  # as in PyTorch: a step to NaN is simply not taken
        full_precision,
        on_backend("pytorch"),
        same_kernels(),
        threads_for(n_values // _DATA_OVER_MAPS),  # a pass over the data takes more for itself
        one_blas_thread,
    ):
        yield


def _attempt(
    given: Input,
    request: Request,
    options: Options,
    device: torch.device,
    dtype: torch.dtype,
    budget: int,
    usual_unmodelled: float | None,
) -> dict[str, Any]:
    progress = Progress(request.settings, options.callback, bool(options.verbose))
    is_inside = given.layout.inside(tuple(given.values.shape[1:]))
    inside = torch.from_numpy(is_inside).to(device)
    if request.settings.is_exact:
        # A short slab keeps its Gram matrix with zeros after it. Only our own copy has such slabs.
        if not is_inside.all():
            values: Any = given.values
            values[:, *(each.tolist() for each in np.nonzero(~is_inside))] = 0
        data, traces = place(given, device, dtype, budget)
        keeps_order = usual_unmodelled is not None
        return exact_model(data, isnan(traces.energy), inside, request, progress, keeps_order)
    seen, gaps, faults = _surveyed(given, request, device, dtype, budget)
    fitted = fit(seen, gaps.marks if gaps else None, inside, request, progress)
    return assemble(fitted, request, progress, gaps, faults, given.layout, usual_unmodelled)


def _surveyed(
    given: Input, request: Request, device: torch.device, dtype: torch.dtype, budget: int
) -> tuple[Survey, Gaps | None, Faults]:
    """The data on the device, repaired, complete and surveyed."""
    settings, gaps, faults = request.settings, None, Faults()
    data, traces = place(given, device, dtype, budget)
    if settings.refine:
        data, traces, faults = repaired(data, traces)
    if isnan(traces.energy):
        gaps, most = Gaps(data), request.rank or max(settings.max_rank, len(request.fixed))
        data = gaps.filled(most + _SPARE_FOR_GAPS, request.fixed)
        traces = read_traces(data)
    return survey(data, traces, settings.baseline), gaps, faults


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
    if settings.is_exact:  # the starts race on a few small matrices
        n_copies = 60 * len(positions)
    needed = n_copies * rank * prod(positions) * dtype.itemsize + 80 * n_channels**2
    require_memory(needed, "This fit", "Use a smaller window, fewer samples or fewer starts.")
    return needed
