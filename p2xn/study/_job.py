"""The runs of a study, and what a worker does with them. It writes nothing."""

import math
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from p2xn._engine.components import Components
from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike
from p2xn._memory import recycling
from p2xn._shared import quick_import
from p2xn.io import (
    Binning,
    Folding,
    Run,
    as_fitted,
    checked_span,
    expand_paths,
    open_run,
    unique_names,
)
from p2xn.study._drift import RegionDrift
from p2xn.study._found import Detail, Found, Known
from p2xn.study._regions import Region, bytes_needed
from p2xn.study._survey.raster import raster_of
from p2xn.study._survey.scale import Scale
from p2xn.study._survey.shifts import Shifts, to_run
from p2xn.study._survey.survey import Survey, survey_run

# A region's cell costs a CPU far more than a value of a single fit, but needs more launches too.
_COST_OF_A_CELL = 8
# The runs of the latest study. Opening one reads its table of scans, or all of an mzML file.
_open_runs: dict[str, dict[object, Run]] = {}


@dataclass(frozen=True)
class Job:
    """The runs of a study, and how they are read and fitted. Masses are channels' numbers."""

    paths: tuple[Path, ...]
    folding: Folding
    mz: tuple[float | None, float | None] | None = None
    exclude_mz: tuple[float, ...] = ()
    saturation: float | None = None
    device: str | None = None
    max_memory: float | None = None
    scan_kind: str | None = None
    binning: Binning = field(default_factory=Binning)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def names(self) -> list[str]:
        """The samples."""
        return unique_names(self.paths)

    def opened(self, number: int) -> Run:
        """One of the runs, opened once in each process."""
        return self._kept(number, lambda: open_run(self.paths[number], self.scan_kind))

    def run(self, number: int) -> Run:
        """The same with even scans and numbered channels."""
        view = partial(as_fitted, self.opened(number), self.folding, self.binning)
        return self._kept((number, self.folding), view)

    def _kept(self, key: object, make: Callable[[], Run]) -> Run:
        if self.token not in _open_runs:
            _open_runs.clear()
        runs = _open_runs.setdefault(self.token, {})
        if key not in runs:
            runs[key] = make()
        return runs[key]

    def close(self) -> None:
        """Forget the open runs."""
        _open_runs.pop(self.token, None)


def checked_job(
    paths: PathLike | Iterable[PathLike],
    folding: Folding,
    mz: tuple[float | None, float | None] | None,
    exclude_mz: Iterable[float],
    saturation: float | None,
    options: Mapping[str, Any],
    scan_kind: str | None,
    binning: Binning,
) -> Job:
    """Raise an `InputError` for a bad argument. `options` are those of `parafac2xn`."""
    span = checked_span("mz", mz)
    if mz is not None and binning.is_fine:
        low, high = (end if math.isfinite(end) else None for end in binning.limits(span))
        mz = low, high
    if saturation is not None and not (isinstance(saturation, Real) and float(saturation) > 0):
        raise InputError(f"saturation must be a positive number, not {saturation!r}.")
    options = {name: value for name, value in options.items() if value is not None}
    for name, value in options.items():
        if name == "rank" or not isinstance(value, str | Real):
            raise InputError(
                f"{name} cannot be set for a whole study. Options are numbers or text, and a "
                "target can have a rank of its own."
            )
    device, max_memory = options.pop("device", None), options.pop("max_memory", None)
    if max_memory is not None and not (isinstance(max_memory, Real) and float(max_memory) > 0):
        raise InputError(f"max_memory is a number of bytes, such as 2e9, not {max_memory!r}.")
    if options:
        _check_unused(options)
    limit = None if max_memory is None else float(max_memory)
    files = tuple(path.absolute() for path in expand_paths(paths))
    excluded = tuple(map(float, binning.excluded(exclude_mz)))
    return Job(files, folding, mz, excluded, saturation, device, limit, scan_kind, binning)


def _check_unused(options: Mapping[str, Any]) -> None:
    """A study's fit has no settings. Those of `parafac2xn` are accepted if they are valid."""
    from p2xn.decomposition import parafac2xn

    peak = np.exp(-np.square(np.linspace(-3, 3, 9)))
    tensor = np.einsum("i,j,k,l->ijkl", peak, peak, peak, [1, 2]).astype(np.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parafac2xn(tensor, 1, **options, device="cpu")
    if unused := sorted(set(options) - {"random_state"}):
        note = f"A whole study has no use for {', '.join(unused)}. Leave that out."
        warnings.warn(note, DataWarning, stacklevel=4)


def survey(job: Job, number: int) -> Survey:
    """Survey one run."""
    with _thread_pools().limit(limits=1):
        found = survey_run(job.run(number), job.folding, job.mz, job.exclude_mz, job.max_memory)
    vars(job.run(number)).pop("tic", None)  # it would stay in memory as long as the run
    return found


def fit_region(
    job: Job,
    region: Region,
    groups: Sequence[Sequence[int]],
    shifts: Shifts,
    scale: Scale,
    known: Known | None,
    with_detail: bool,
    n_cores: int,
) -> tuple[Found, Detail | None]:
    """Read and fit one region of the runs in `groups`, starting from the `known` sources.

    The products whose sums do not depend on it take `n_cores`, and all else one.
    """
    warm_up()
    import torch

    from p2xn._devices import choose_device, full_precision, is_left_open, is_out_of_memory
    from p2xn._engine.signal import Signal
    from p2xn.kernels import allowing_threads, same_kernels
    from p2xn.study._compounds import compounds_of
    from p2xn.study._groups import fit_groups
    from p2xn.study._reading import read_signal

    ends = np.column_stack([region.core + region.margin * np.array([-1, 1]), [0, 0]])

    def span_of(number: int) -> tuple[float, float]:
        (start, stop), times = to_run(shifts, number, ends)[:, 0], job.run(number).times
        if start < times[-1] and stop > times[0]:
            return max(start, times[0]), min(stop, times[-1])
        return start, stop

    def open_group(device: torch.device, numbers: Sequence[int]) -> tuple[RegionDrift, Signal]:
        runs = [job.run(number) for number in numbers]
        rasters = [
            raster_of(run, job.folding, span_of(number), region.row_seconds)
            for number, run in zip(numbers, runs, strict=True)
        ]
        drift = RegionDrift(numbers, rasters, region, shifts, scale)
        return drift, read_signal(runs, drift, device)

    times = np.array([job.run(number).times[[0, -1]] for group in groups for number in group])
    if known is None and region.target and (ends[0, 0] > times.max() or ends[1, 0] < times.min()):
        raise InputError(f"The runs span {times.min():.0f}:{times.max():.0f} s. Move the window.")
    none = Components.none(scale.is_folded, len(scale.masses))
    start = known or Known(none, none.spectra)

    def fitted_on(device: torch.device) -> tuple[Found, Detail]:
        with (
            _one_thread(),
            allowing_threads(n_cores),
            recycling(bytes_needed(region.n_cells(scale), len(groups[0]))),
            torch.inference_mode(),
            torch.autocast("cuda" if device.type == "cuda" else "cpu", enabled=False),
            full_precision,
            same_kernels(),
        ):
            components, fits = fit_groups(groups, partial(open_group, device), start)
            return compounds_of(components, fits, region, scale, start)

    device = choose_device(job.device, _COST_OF_A_CELL * region.n_cells(scale) * len(groups[0]))
    try:
        found, detail = fitted_on(device)
    except RuntimeError as error:
        if device.type == "cpu" or not (is_left_open(job.device) and is_out_of_memory(error)):
            raise
        found, detail = fitted_on(torch.device("cpu"))
    return found, detail if with_detail else None


def warm_up() -> None:
    """Load the engine and its kernels, so that a helper takes no task before it can work."""
    with quick_import:
        import p2xn.study._groups  # noqa: F401
        from p2xn.kernels import load_twins

        load_twins()


@contextmanager
def _one_thread() -> Iterator[None]:
    """Sums then run in the same order on every worker, and workers do not compete for cores."""
    import torch

    before = torch.get_num_threads()
    try:
        with _thread_pools().limit(limits=1):
            torch.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(before)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
