"""Later runs through a finished study."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn.chemistry import PeakTable, with_time_stamps
from p2xn.study import _notes, _saved
from p2xn.study._found import Found
from p2xn.study._job import checked_job
from p2xn.study._machinery.store import digest
from p2xn.study._survey.scale import continued, scale_of
from p2xn.study._survey.shifts import align_to
from p2xn.study._table import Peak, listed, tabulate
from p2xn.study._work import Progress, working


def apply_study(
    study: PathLike,
    paths: PathLike | Iterable[PathLike],
    *,
    saturation: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    device: str | None = None,
    max_memory: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> tuple[PeakTable, PeakTable]:
    """Measure a finished study's compounds in later runs, and report any that it lacks.

    The runs are read as the study's were, and their drift from it is followed.

    Parameters
    ----------
    study : path
        The `out` folder of `run_study` or `p2xn run`, or its study.nc.
    paths, saturation, workers, scheduler, progress, device, max_memory, out, overwrite
        As for `run_study`.

    Returns
    -------
    known : PeakTable
        The study's peaks, with its labels and spectra.
    new : PeakTable
        The other compounds in these runs, labelled N1, N2, …. A `DataWarning` tells of them.
    """
    path = Path(study).expanduser()
    saved = _saved.read(path / _saved.NAME if path.is_dir() else path)
    if not saved.peaks:
        raise InputError(f"{path} holds no compounds, so there is nothing to quantify.")
    masses = saved.scale.masses
    options = {"device": device, "max_memory": max_memory}
    reading = saturation or saved.saturation, options, saved.scan_kind, saved.scale.binning
    job = replace(
        checked_job(paths, saved.folding, None, (), *reading),
        mz=(int(masses[0]), int(masses[-1])),
        exclude_mz=tuple(np.setdiff1d(np.arange(masses[0], masses[-1]), masses).tolist()),
    )
    folder = None if out is None else Path(out).expanduser()
    if folder and (folder / _saved.NAME).exists():
        raise InputError(f"{folder} holds a study of its own. Choose another folder.")
    settings = {"the study's digest": digest(saved.places, saved.spectra)}
    with working(
        job, workers, scheduler, progress, folder=folder, overwrite=overwrite, settings=settings
    ) as work:
        surveys = work.survey_runs()
        shifts = align_to(surveys, saved.landmarks)
        later = scale_of(surveys, shifts, job.folding, (), job.saturation)
        scale = continued(saved.scale, later, job.saturation)
        fits = work.fit_regions(saved.regions, surveys, shifts, scale, saved.known(surveys))

    outcomes = list(zip(saved.regions, fits, strict=True))
    notes = _notes.failures(outcomes)
    labels, known = [], []
    for peak in saved.peaks:
        region, found = outcomes[peak.region]
        if isinstance(found, Found):
            number = int(np.searchsorted(found.sources, peak.source))
            labels.append(peak.label)
            known.append(Peak(region, found, number, peak.targets))
    results = [(region, found) for region, found in outcomes if isinstance(found, Found)]
    taken = {(peak.region.name, peak.number) for peak in known}
    others = [
        peak
        for peak in listed(results, scale)
        if (peak.region.name, peak.number) not in taken
        and not peak.is_like(saved.places, saved.spectra, scale.period)
    ]
    table = with_time_stamps(tabulate(known, labels, job.names, scale), job.paths)
    new = tabulate(others, [f"N{n}" for n in range(1, len(others) + 1)], job.names, scale)
    notes += [*_notes.doubts(surveys, shifts, job.names), *_notes.news(new), *_notes.gaps(table)]
    return _notes.told(table, notes), new
