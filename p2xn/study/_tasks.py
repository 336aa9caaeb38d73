"""What a worker does, wherever it runs. It reads the runs and writes nothing that lasts."""

import errno
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from p2xn._errors import ConvergenceWarning, DataWarning, InputError
from p2xn.io import Folding, Run, read_region, read_run
from p2xn.study._found import Found, find_peaks
from p2xn.study._plane import Floats, Scale
from p2xn.study._refit import fit_with_witnesses, widened
from p2xn.study._regions import Region
from p2xn.study._survey import Survey, survey_run

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel

Task = Callable[[], Any]
OnDone = Callable[[int, Any], None]

_WIDENINGS = 2
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Thread counts and warning filters belong to the process, so its threads take turns.
_ONE_AT_A_TIME = threading.RLock()
# The runs of the latest study. Opening one reads its table of scans, or all of an mzML file.
_open_runs: dict[str, dict[Path, Run]] = {}


@dataclass(frozen=True)
class Job:
    """The runs of a study, and how they are read and fitted."""

    paths: tuple[Path, ...]
    folding: Folding
    mz: tuple[float | None, float | None] | None = None
    exclude_mz: tuple[float, ...] = ()
    saturation: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def run(self, number: int) -> Run:
        """One of the runs, opened once in each process."""
        if self.token not in _open_runs:
            _open_runs.clear()
        runs, path = _open_runs.setdefault(self.token, {}), self.paths[number]
        if path not in runs:
            runs[path] = read_run(path)
        return runs[path]

    def close(self) -> None:
        """Forget the open runs."""
        _open_runs.pop(self.token, None)


class Failure(NamedTuple):
    """The outcome of a task that did not finish."""

    reason: str


def attempt(task: Task) -> Any:
    """A task's result, or its `Failure`. A full disk is no task's fault, and is handed back."""
    with _ONE_AT_A_TIME:
        try:
            return task()
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _NO_ROOM:
                return error
            known = isinstance(error, InputError)
            return Failure(str(error) if known else f"{type(error).__name__}: {error}")


def survey(job: Job, number: int) -> Survey:
    """Survey one run."""
    with _thread_pools().limit(limits=1):
        found = survey_run(job.run(number), job.folding, job.mz, job.exclude_mz)
    vars(job.run(number)).pop("tic", None)  # it would stay in memory as long as the run
    return found


def fit_region(
    job: Job, region: Region, shifts: Floats, scale: Scale, keep_model: bool
) -> tuple[Found, bytes]:
    """Read and fit one region. Gives its peaks and, if it is to be kept, the model's file."""
    with _one_thread():
        window: Region | None = region
        for _ in range(1 + _WIDENINGS):
            if window:
                model, found = _fit_window(job, region, window, shifts, scale)
                window = widened(window, found, scale.period)
        if model is None or not keep_model:
            return found, b""
        with tempfile.TemporaryDirectory() as scratch:
            model.save(Path(scratch) / "model.nc")
            return found, (Path(scratch) / "model.nc").read_bytes()


def _fit_window(
    job: Job, region: Region, window: Region, shifts: Floats, scale: Scale
) -> tuple["Parafac2xNModel | None", Found]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)  # it becomes a flag of the peaks
        tensor = read_region(
            [job.run(number) for number in range(len(job.paths))],
            **asdict(job.folding),
            rt1=window.rt1,
            rt2=window.rt2,
            mz=scale.mz_range,
            exclude_mz=job.exclude_mz,
            saturation=job.saturation,
            shifts=shifts,
        )
        notes = [str(warning.message) for warning in caught if warning.category is DataWarning]
        is_empty = not (tensor.values > 0).any()
        model = None if is_empty else fit_with_witnesses(tensor, region, scale, job.options)
    return model, find_peaks(model, tensor, region, scale, notes)


def warm_up(**options: Any) -> None:
    """Fit a tiny region: that loads the engine, and refuses bad options before the long work."""
    from p2xn.decomposition import parafac2xn

    peak = np.exp(-np.square(np.linspace(-3, 3, 9)))
    tensor = np.einsum("i,j,k,l->ijkl", peak, peak, peak, [1, 2]).astype(np.float32)
    with _one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parafac2xn(tensor, 1, **options)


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
