"""A whole study, from files to one peak table."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike
from p2xn.chemistry import PeakTable, with_time_stamps
from p2xn.io import Binning, Folding, Run, Target, as_fitted, checked_span, read_targets
from p2xn.study import _notes, _saved
from p2xn.study._found import Found
from p2xn.study._job import checked_job
from p2xn.study._machinery.store import digest
from p2xn.study._regions import draw_regions, within
from p2xn.study._survey.scale import scale_of
from p2xn.study._survey.shifts import Shifts, align, align_to, first_filled, richest_first
from p2xn.study._survey.survey import survey_run
from p2xn.study._table import listed, tabulate
from p2xn.study._work import Progress, working


def run_study(
    paths: PathLike | Iterable[PathLike],
    *,
    period: float | None = None,
    scans_per_modulation: int | None = None,
    phase: float = 0.0,
    rt1: tuple[float | None, float | None] | None = None,
    mz: tuple[float | None, float | None] | None = None,
    exclude_mz: Iterable[float] = (),
    saturation: float | None = None,
    targets: PathLike | Sequence[Target] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    scan_kind: str | None = None,
    mz_step: float | None = None,
    mz_edge: float | None = None,
    **options: Any,
) -> PeakTable:
    """Find, resolve and match every compound in a set of GC×GC-MS or GC-MS runs.

    The compounds are found in the data, and each run's drift is followed.

    Parameters
    ----------
    paths
        Files, folders or patterns: one sample each.
    period, scans_per_modulation, phase, mz, exclude_mz, saturation, scan_kind, mz_step, mz_edge
        As for `read_region`. A period of 0 means one-dimensional runs. With neither a period nor a
        count, the runs decide; an `InputError` asks for the period where they cannot.
    rt1 : (low, high), optional
        List only the compounds between these seconds of the first run. None leaves an end open.
        They get the areas that they have in the whole study.
    targets : path or sequence of Target, optional
        List only the compounds in these named windows, in the first run's times.
    out : path, optional
        A folder for the models, and for what `apply_study` needs. A call that was interrupted goes
        on from there.
    overwrite : bool
        Replace what `out` holds of other runs or settings, which is otherwise an error.
    workers : int, optional
        Regions fitted at a time on this machine; by default one for each core. The table does not
        depend on it, unless some regions go to a GPU, which rounds differently.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers can read the runs at the same paths.
    progress : callable, optional
        Called as ``progress(stage, done, total)``, with the stage "runs" and then "regions".
    **options
        `device`, and `max_memory`: the bytes that the workers on this machine may take together
        for data, maps and temporaries; on a cluster, each. Other options of `parafac2xn` are
        accepted and have no effect.

    Returns
    -------
    PeakTable
        With the further columns `region` and `component`, which say where in the saved models a
        peak is, and `target` if there are targets. Without modulation `rt2_s` is NaN. A region
        that failed is named in `notes` and in a `DataWarning`.
    """
    is_unknown = period is None and scans_per_modulation is None
    folding = Folding(None if period == 0 else period, scans_per_modulation, phase)
    job = checked_job(
        paths, folding, mz, exclude_mz, saturation, options, scan_kind, Binning(mz_step, mz_edge)
    )
    window = checked_span("rt1", rt1)
    wanted = read_targets(targets) if isinstance(targets, str | os.PathLike) else targets
    if wanted is not None and not (wanted and all(isinstance(t, Target) for t in wanted)):
        raise InputError(
            "targets must be a table's path, or a list of at least one p2xn.io.Target."
        )
    folder = None if out is None else Path(out).expanduser()
    settings = {"the targets' digest": wanted and digest([asdict(target) for target in wanted])}
    settings |= {"rt1": None if rt1 is None else f"{window[0]:g}:{window[1]:g}"}

    with working(
        job,
        workers,
        scheduler,
        progress,
        finds_period=is_unknown,
        folder=folder,
        overwrite=overwrite,
        settings=settings,
    ) as work:
        surveys, folding = work.survey_runs(), work.job.folding
        first, landmarks = align(surveys, richest_first(surveys)[0])
        shifts = align_to(surveys, landmarks)  # as later runs will be
        scale = scale_of(surveys, shifts, folding, job.exclude_mz, saturation)
        scatter = np.maximum(first.scatter, shifts.scatter)
        scale = scale._replace(scatter=scatter, mz_step=mz_step, mz_edge=mz_edge)
        regions = draw_regions(surveys, shifts, scale, wanted, job.max_memory)
        if rt1 is not None:
            regions = within(regions, window, surveys, shifts)
        outcomes = list(
            zip(regions, work.fit_regions(regions, surveys, shifts, scale), strict=True)
        )

    notes = _notes.failures(outcomes)
    results = [(region, found) for region, found in outcomes if isinstance(found, Found)]
    peaks = listed(results, scale)
    labels = [f"P{number}" for number in range(1, len(peaks) + 1)]
    table = with_time_stamps(tabulate(peaks, labels, job.names, scale), job.paths)
    if folder:
        reading = folding, scan_kind, saturation, scale
        saved = _saved.Saved.of(*reading, outcomes, peaks, labels, landmarks, surveys)
        _saved.write(saved, folder / _saved.NAME)
    notes += _notes.doubts(surveys, shifts, job.names)
    return _notes.told(table, [*notes, *_notes.remarks(results, peaks), *_notes.gaps(table)])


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
    surveys = [survey_run(as_fitted(run, folding), folding) for run in runs]
    shifts, _ = align(surveys, first_filled(surveys))
    for note in _notes.doubts(surveys, shifts, [run.name for run in runs]):
        warnings.warn(note, DataWarning, stacklevel=2)
    return shifts
