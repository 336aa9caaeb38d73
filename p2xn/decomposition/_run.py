"""Checking a call's arguments, and running the fit within the memory that the device has."""

import warnings
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from p2xn._errors import ConvergenceWarning, InputError
from p2xn._memory import require_memory
from p2xn.decomposition._assemble import assemble
from p2xn.decomposition._device import choose_device, choose_dtype, memory_budget, place
from p2xn.decomposition._fit import Fit, Request
from p2xn.decomposition._input import Input
from p2xn.decomposition._iterate import Callback, Progress
from p2xn.decomposition._missing import Gaps
from p2xn.decomposition._settings import MAX_RANK, Settings, is_count
from p2xn.decomposition._spectra import given_spectra

# The survey holds a few channels × channels matrices.
MAX_CHANNELS = 10_000
_MEMORY_RETRIES = 4
# Components beyond the rank with which gaps are filled: for the background, and for interferents.
_SPARE_FOR_GAPS = 3


@dataclass(frozen=True)
class Options:
    """The arguments of a call that are not settings of the method. See `parafac2xn`."""

    init: Any = None
    fixed_spectra: Any = None
    random_state: Any = None
    callback: Callback | None = None
    verbose: bool | int = False
    device: Any = None
    dtype: Any = None
    max_memory: float | None = None


def run(
    given: Input,
    rank: int | str,
    settings: Settings,
    options: Options,
    usual_unmodelled: float | None = None,
) -> dict[str, Any]:
    """Fit, and return the model's fields as arrays of the input's kind."""
    request = _request(given, rank, settings, options)
    device = choose_device(options.device, given.values)
    dtype = choose_dtype(options.dtype, given.values)
    budget = memory_budget(device, options.max_memory)
    _check_size(given, request, dtype)

    for _ in range(_MEMORY_RETRIES):
        try:
            with (
                torch.inference_mode(),
                torch.autocast("cuda" if device.type == "cuda" else "cpu", enabled=False),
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
    gaps = Gaps(data) if has_missing else None
    if gaps is not None:
        data = gaps.filled((request.rank or request.settings.max_rank) + _SPARE_FOR_GAPS)
    progress = Progress(request.settings, options.callback, bool(options.verbose))
    fit = Fit(data, request, progress, gaps.observed_share if gaps else 1.0)
    return assemble(fit, gaps, given.layout, usual_unmodelled)


def _request(given: Input, rank: int | str, settings: Settings, options: Options) -> Request:
    n_channels, layout = len(given.values), given.layout
    limit = min(MAX_RANK, n_channels, prod(given.values.shape[1:]))
    is_auto = isinstance(rank, str) and rank == "auto"
    if not is_auto and not is_count(rank, 1, limit):
        raise InputError(
            f"rank must be 'auto' or a whole number from 1 to {limit}, not {rank!r}. It can "
            f"exceed neither the tensor's {n_channels} channels, nor its positions, nor {MAX_RANK}."
        )
    fixed, init = torch.zeros((0, n_channels), dtype=torch.float64, device="cpu"), None
    if options.fixed_spectra is not None:
        fixed = given_spectra(options.fixed_spectra, "fixed_spectra", given)
        if len(fixed) > (limit if is_auto else int(rank)):
            raise InputError(
                f"There are {len(fixed)} fixed_spectra, more than rank={rank!r} allows. The rank "
                "counts them too: raise it."
            )
    if isinstance(options.init, str):
        if options.init not in ("purest", "random", "svd"):
            raise InputError(f"init must be 'purest', 'random' or a model, not {options.init!r}.")
        settings = replace(settings, starts="random" if options.init == "random" else "purest")
    elif options.init is not None:
        init = given_spectra(options.init, "init", given)
        if not is_auto and len(init) != rank:
            raise InputError(
                f"init has {len(init)} components and rank is {rank}. Make them agree."
            )
        rank, is_auto = len(init), False
    if options.callback is not None and not callable(options.callback):
        raise InputError("callback must be a function of (iteration, loss).")
    rng = _generator(options.random_state)
    return Request(
        None if is_auto else int(rank), settings, layout.constraints(settings), fixed, init, rng
    )


def _generator(seed: Any) -> np.random.Generator:
    """No seed means seed 0, so that the same input gives the same result."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    if seed is None or is_count(seed, 0) or isinstance(seed, np.random.Generator):
        return np.random.default_rng(0 if seed is None else seed)
    raise InputError(f"random_state must be a whole number of 0 or more, or a Generator: {seed!r}.")


def _check_size(given: Input, request: Request, dtype: torch.dtype) -> None:
    """Refuse a fit whose working arrays cannot be held, before any is made."""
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
