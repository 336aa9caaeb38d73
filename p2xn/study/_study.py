"""A whole study, from files to one peak table."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike
from p2xn.chemistry import PeakTable
from p2xn.io import Folding, Run, Target, expand_paths, read_targets
from p2xn.io._masses import mass_axis
from p2xn.io._paths import unique_names
from p2xn.io._period import check_period
from p2xn.io._region import checked_span
from p2xn.study import _notes
from p2xn.study._cluster import ClusterPool
from p2xn.study._found import Found
from p2xn.study._local import LocalPool
from p2xn.study._merge import merge
from p2xn.study._regions import draw_regions, measure, pool, target_regions
from p2xn.study._shifts import Shifts, align
from p2xn.study._store import Store, digest
from p2xn.study._survey import checked_grid, survey_run
from p2xn.study._table import peaks_of, tabulate
from p2xn.study._tasks import Failure, Job, warm_up
from p2xn.study._work import Progress, Work


def run_study(
    paths: PathLike | Iterable[PathLike],
    *,
    period: float | None = None,
    scans_per_modulation: int | None = None,
    phase: float = 0.0,
    mz: tuple[float | None, float | None] | None = None,
    exclude_mz: Iterable[float] = (),
    saturation: float | None = None,
    targets: PathLike | Sequence[Target] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> PeakTable:
    """Find, resolve and match every compound in a set of GC×GC-MS runs.

    Regions and ranks are chosen from the data, and each run's windows follow its drift.

    Parameters
    ----------
    paths
        Files, folders or patterns: one sample each.
    period, scans_per_modulation, phase, mz, exclude_mz, saturation
        As for `read_region`. The period or the count is needed.
    targets : path or sequence of Target, optional
        Fit these named windows, in the first run's times, instead of searching.
    out : path, optional
        A folder for the regions' models. A call that was interrupted goes on from there.
    overwrite : bool
        Replace what `out` holds of other runs or settings, which is otherwise an error.
    workers : int, optional
        Regions fitted at a time on this machine; by default one for each core or GPU. The table
        does not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers can read the runs at the same paths.
    progress : callable, optional
        Called as ``progress(stage, done, total)``, with the stage "runs" and then "regions".
    **options
        For `parafac2xn`, such as `device` or `random_state`: numbers or text.

    Returns
    -------
    PeakTable
        With the further columns `region` and `component`, which say where in the saved models a
        peak is, and `target` if there are targets. A region that failed is named in `notes` and
        in a `DataWarning`.
    """
    folding = Folding(period, scans_per_modulation, phase)
    options = {name: value for name, value in options.items() if value is not None}
    _check(folding, mz, saturation, workers, scheduler, options)
    wanted = read_targets(targets) if isinstance(targets, str | os.PathLike) else targets
    if wanted is not None and not (wanted and all(isinstance(t, Target) for t in wanted)):
        raise InputError(
            "targets must be a table's path, or a list of at least one p2xn.io.Target."
        )
    files = tuple(path.absolute() for path in expand_paths(paths))
    job = Job(files, folding, mz, tuple(map(float, exclude_mz)), saturation, options)
    names = unique_names(files)

    with closing(job):
        _open_all(job)
        if options and scheduler is None:
            warm_up(**options)
        workforce = (
            ClusterPool(scheduler) if scheduler else LocalPool(workers, options.get("device"))
        )
        with closing(workforce):
            folder = None if out is None else Path(out).expanduser()
            store = Store(folder, files, names, _settings(job, wanted), overwrite)
            work = Work(job, workforce, store, progress or (lambda stage, done, total: None))

            surveys = work.survey_runs()
            shifts = align(surveys)
            scale = measure(surveys, shifts)
            if wanted is None:
                regions = draw_regions(pool(surveys, shifts, scale), scale)
            else:
                regions = target_regions(wanted, surveys[shifts.reference].span, scale.period)
            outcomes = list(zip(regions, work.fit_regions(regions, shifts, scale), strict=True))

    results = [(region, found) for region, found in outcomes if isinstance(found, Found)]
    notes = [_notes.failure(region, why) for region, why in outcomes if isinstance(why, Failure)]
    if notes and not results:
        raise InputError(f"No region could be fitted. {notes[0]}")
    peaks = merge([peak for result in results for peak in peaks_of(*result)], regions, scale)
    table = tabulate(peaks, names, mass_axis([], scale.mz_range, job.exclude_mz), scale.period)
    notes += [
        *_notes.doubts(surveys, shifts, names),
        *_notes.remarks(results, peaks),
        *_notes.gaps(table),
    ]
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return replace(table, notes=tuple(notes))


def estimate_shifts(runs: Sequence[Run], folding: Folding) -> Shifts:
    """Estimate how each run has drifted, from compounds recognised by their spectra.

    Parameters
    ----------
    runs : sequence of Run
        Each is read once, whole.
    folding : Folding

    Returns
    -------
    Shifts
        ``shifts.at(rt1, rt2)`` is what `read_region` takes as `shifts`.
    """
    if not runs:
        raise InputError("No runs were given. Give at least one.")
    surveys = [survey_run(run, folding) for run in runs]
    shifts = align(surveys)
    for note in _notes.doubts(surveys, shifts, [run.name for run in runs]):
        warnings.warn(note, DataWarning, stacklevel=2)
    return shifts


def _check(
    folding: Folding,
    mz: Any,
    saturation: Any,
    workers: Any,
    scheduler: str | None,
    options: Mapping[str, Any],
) -> None:
    if folding.period is None and folding.scans_per_modulation is None:
        raise InputError(
            "A study needs the modulation period (--period) or the scans per modulation. "
            "`p2xn inspect` estimates them."
        )
    checked_span("mz", mz)
    if saturation is not None and not (isinstance(saturation, Real) and float(saturation) > 0):
        raise InputError(f"saturation must be a positive number, not {saturation!r}.")
    if workers is not None and not (isinstance(workers, Integral) and int(workers) >= 1):
        raise InputError(f"workers must be a whole number of 1 or more, not {workers!r}.")
    if workers and scheduler:
        raise InputError("A cluster has its own workers. Give either workers or a scheduler.")
    for name, value in options.items():
        if name == "rank" or not isinstance(value, str | Real):
            raise InputError(
                f"{name} cannot be set for a whole study. Options hold for every region, and are "
                "numbers or text; a target can have a rank of its own."
            )


def _open_all(job: Job) -> None:
    """Name every file that cannot be used, before the long work."""
    faults = []
    for number in range(len(job.paths)):
        try:
            checked_grid(job.run(number), job.folding)
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    check_period([job.run(number) for number in range(len(job.paths))], job.folding)


def _settings(job: Job, targets: Sequence[Target] | None) -> dict[str, Any]:
    """Everything that the results depend on. A study may go on on another device."""
    options = {name: value for name, value in job.options.items() if name != "device"}
    return {
        **asdict(job.folding),
        "mz": job.mz,
        "exclude_mz": sorted(job.exclude_mz),
        "saturation": job.saturation,
        "the targets' digest": targets and digest([asdict(target) for target in targets]),
        **options,
    }
