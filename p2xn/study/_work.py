"""The two long stages of a study: hand out what is not done yet, and keep what comes back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from p2xn._errors import InputError
from p2xn.io import Run, as_known, check_period, find_folding, warn_of_other_scans
from p2xn.study._found import Detail, Found, Known
from p2xn.study._job import Job, fit_region, survey, warm_up
from p2xn.study._machinery.cluster import ClusterPool
from p2xn.study._machinery.local import LocalPool
from p2xn.study._machinery.store import Store, digest
from p2xn.study._machinery.tasks import Failure
from p2xn.study._models import models_of
from p2xn.study._regions import Region, bytes_needed, group_size
from p2xn.study._survey.raster import is_folded
from p2xn.study._survey.scale import Scale
from p2xn.study._survey.shifts import Shifts, richest_first
from p2xn.study._survey.survey import SURVEY_BYTES, Survey, checked_raster

Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Work:
    """A job, with who does it, where it is kept, and who is told of its progress."""

    job: Job
    workforce: LocalPool | ClusterPool
    store: Store
    progress: Progress

    def survey_runs(self) -> list[Survey]:
        """Survey every run. One that fails ends the study, since its column would be missing."""
        job, store = self.job, self.store
        reading = asdict(job.folding), job.mz, sorted(job.exclude_mz), job.max_memory
        keys = [
            f"survey-{digest(checksum, reading, _choices(job))}" for checksum in store.checksums
        ]
        surveys = {n: kept for n, key in enumerate(keys) if (kept := store.load(key, Survey))}

        def on_done(number: int, outcome: Survey | Failure | OSError) -> None:
            if isinstance(outcome, OSError):
                raise outcome
            if isinstance(outcome, Failure):
                raise InputError(f"{job.paths[number]} could not be searched: {outcome.reason}")
            store.save(keys[number], outcome)
            surveys[number] = outcome
            self.progress("runs", len(surveys), len(keys))

        self.progress("runs", len(surveys), len(keys))
        tasks = {n: partial(survey, job, n) for n in range(len(keys)) if n not in surveys}
        self.workforce.run(tasks, on_done, min(SURVEY_BYTES, job.max_memory or np.inf))
        return [surveys[number] for number in range(len(keys))]

    def fit_regions(
        self,
        regions: Sequence[Region],
        surveys: Sequence[Survey],
        shifts: Shifts,
        scale: Scale,
        known: Sequence[Known] | None = None,
    ) -> list[Found | Failure]:
        """Fit every region. A failure is not kept, so that the next call tries it again."""
        job, store = self.job, self.store
        sizes = [group_size(region, scale, job.max_memory) for region in regions]
        keys = [f"region-{digest(region, scale)}" for region in regions]
        outcomes: dict[int, Found | Failure] = {
            number: found for number, key in enumerate(keys) if (found := store.load(key, Found))
        }
        labels = {"sample": job.names, "file": [str(as_known(p)) for p in job.paths]}

        def on_done(number: int, outcome: tuple[Found, Detail | None] | Failure | OSError) -> None:
            if isinstance(outcome, OSError):
                raise outcome
            if isinstance(outcome, Failure):
                outcomes[number] = outcome
            else:
                found, detail = outcome
                if detail is not None:
                    about = regions[number], scale, shifts, labels, self._attributes(scale)
                    store.save(keys[number], found, models_of(found, detail, *about))
                outcomes[number] = found
            self.progress("regions", len(outcomes), len(regions))

        self.progress("regions", len(outcomes), len(regions))
        # The richest runs teach the spectra, and the others inherit them.
        order = richest_first(surveys)
        tasks, n_cores = {}, self.workforce.cores_each(len(regions) - len(outcomes))
        for n in (n for n in range(len(regions)) if n not in outcomes):
            groups = [g.tolist() for g in np.array_split(order, -(-len(order) // sizes[n]))]
            about = (
                regions[n],
                groups,
                shifts,
                scale,
                known[n] if known else None,
                store.folder is not None,
            )
            tasks[n] = partial(fit_region, job, *about, n_cores)
        needs = [
            bytes_needed(region.n_cells(scale), min(size, len(order)))
            for region, size in zip(regions, sizes, strict=True)
        ]
        self.workforce.run(tasks, on_done, max(needs), on_device=True)
        return [outcomes[number] for number in range(len(regions))]

    def _attributes(self, scale: Scale) -> dict[str, Any]:
        """What `read_region` would have given a region of these runs."""
        attributes: dict[str, Any] = {
            "scan_interval": scale.interval,
            "saturation": self.job.saturation,
        }
        attributes |= _choices(self.job)
        if scale.is_folded:
            attributes |= asdict(self.job.folding) | {"period": scale.period}
        return {name: value for name, value in attributes.items() if value is not None}


@contextmanager
def working(
    job: Job,
    workers: int | None,
    scheduler: str | None,
    progress: Progress | None,
    *,
    finds_period: bool = False,
    folder: Path | None = None,
    overwrite: bool = False,
    settings: Mapping[str, Any] | None = None,
) -> Iterator[Work]:
    """Check the runs and start the workers. The results also depend on `settings`."""
    if workers is not None and not (isinstance(workers, Integral) and int(workers) >= 1):
        raise InputError(f"workers must be a whole number of 1 or more, not {workers!r}.")
    if workers and scheduler:
        raise InputError("A cluster has its own workers. Give either workers or a scheduler.")
    if job.device and not scheduler:
        from p2xn._devices import choose_device

        choose_device(job.device)
    with closing(job):
        runs = _opened(job)
        warn_of_other_scans(runs)
        if finds_period:
            job = replace(job, folding=replace(find_folding(runs), phase=job.folding.phase))
            _opened(job)
        elif is_folded(job.folding):
            check_period(runs, job.folding)
        del runs
        pool = (
            ClusterPool(scheduler)
            if scheduler
            else LocalPool(workers, job.device, job.max_memory, warm_up)
        )
        with closing(pool):
            # A study may go on on another device.
            reading = {"mz": job.mz, "exclude_mz": sorted(job.exclude_mz), **_choices(job)}
            limits = {"saturation": job.saturation, "max_memory": job.max_memory}
            settings = {**asdict(job.folding), **reading, **limits, **(settings or {})}
            store = Store(folder, job.paths, job.names, settings, overwrite)
            yield Work(job, pool, store, progress or (lambda stage, done, total: None))


def _choices(job: Job) -> dict[str, Any]:
    return {"scan_kind": job.scan_kind, **asdict(job.binning)}


def _opened(job: Job) -> list[Run]:
    """The runs. Every file that cannot be used is named, before the long work."""
    faults = []
    for number in range(len(job.paths)):
        try:
            checked_raster(job.run(number), job.folding)
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    return [job.opened(number) for number in range(len(job.paths))]
