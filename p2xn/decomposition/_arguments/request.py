"""What the caller asked for, checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from p2xn._errors import InputError
from p2xn._solver.settings import MAX_RANK, Constraints, Settings, is_count
from p2xn.decomposition._arguments.input import Input
from p2xn.decomposition._arguments.spectra import given_reference, given_spectra
from p2xn.kernels import normalise

Callback = Callable[[int, float], object]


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
    may_raise_rank: bool = False  # whether `max_rank` is only where an automatic rank starts
    overlaps: Tensor | None = None  # Φ of the model that new samples meet, for their signs


@dataclass(frozen=True)
class Request:
    """What to fit. Spectra are rows (·, J) in float64 on the host; no `rank` means "auto"."""

    rank: int | None
    settings: Settings
    constraints: Constraints
    fixed: Tensor
    init: Tensor | None
    rng: np.random.Generator
    highest_rank: int  # to which `max_rank` may be raised
    init_reference: Tensor | None = None  # B*, if `init` came from a PARAFAC2 model
    overlaps: Tensor | None = None  # as in `Options`


def checked_request(given: Input, rank: int | str, settings: Settings, options: Options) -> Request:
    """Raise an `InputError` for whatever cannot be done."""
    n_channels = len(given.values)
    limit = min(MAX_RANK, n_channels, prod(given.values.shape[1:]))
    is_auto = isinstance(rank, str) and rank == "auto"
    if not is_auto and not is_count(rank, 1, limit):
        raise InputError(
            f"rank must be 'auto' or a whole number from 1 to {limit}, not {rank!r}. It can "
            f"exceed neither the tensor's {n_channels} channels, nor its positions, nor {MAX_RANK}."
        )
    count, init = None if is_auto else int(rank), None
    if isinstance(options.init, str):
        if options.init not in ("purest", "random"):
            raise InputError(f"init must be 'purest', 'random' or a model, not {options.init!r}.")
        settings = replace(settings, starts=options.init)
    elif options.init is not None:
        init = given_spectra(options.init, "init", given)
        if count not in (None, len(init)):
            raise InputError(f"init has {len(init)} components and rank is {rank}. Change one.")
        count = len(init) or None

    fixed = torch.zeros((0, n_channels), dtype=torch.float64, device="cpu")
    if options.fixed_spectra is not None:
        fixed = given_spectra(options.fixed_spectra, "fixed_spectra", given)
    if len(fixed) > (count or limit):
        raise InputError(
            f"There are {len(fixed)} fixed_spectra, more than rank={rank!r} allows. The rank "
            "counts them too: raise it."
        )
    if options.callback is not None and not callable(options.callback):
        raise InputError("callback must be a function of (iteration, loss).")
    constraints, rng = given.layout.constraints(settings), _generator(options.random_state)
    highest = limit if options.may_raise_rank and not count else 0
    init, reference = init if count else None, given_reference(options.init)
    return Request(
        count, settings, constraints, fixed, init, rng, highest, reference, options.overlaps
    )


def weighted(spectra: Tensor, weights: Tensor) -> Tensor:
    """The caller's `spectra` in the units of data whose channels have `weights`."""
    return normalise(spectra.to(weights) * weights, -1)[0]


def _generator(seed: Any) -> np.random.Generator:
    """No seed means seed 0, so that the same input gives the same result."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    if seed is None or is_count(seed, 0) or isinstance(seed, np.random.Generator):
        return np.random.default_rng(0 if seed is None else seed)
    raise InputError(f"random_state must be a whole number of 0 or more, or a Generator: {seed!r}.")
