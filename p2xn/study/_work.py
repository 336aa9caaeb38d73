"""The two long stages of a study: hand out what is not done yet, and keep what comes back."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from p2xn._errors import InputError
from p2xn.study._cluster import ClusterPool
from p2xn.study._found import Found
from p2xn.study._local import LocalPool
from p2xn.study._plane import Scale
from p2xn.study._regions import Region
from p2xn.study._shifts import Shifts
from p2xn.study._store import Store, digest
from p2xn.study._survey import Survey
from p2xn.study._tasks import Failure, Job, fit_region, survey

Progress = Callable[[str, int, int], None]

_SURVEY_BYTES = 3e8  # a stretch of a run, and the search's copies of it
_BYTES_A_VALUE = 12  # of a region while it is fitted: three copies in single precision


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
        reading = asdict(job.folding), job.mz, sorted(job.exclude_mz)
        keys = [f"survey-{digest(checksum, reading)}" for checksum in store.checksums]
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
        self.workforce.run(tasks, on_done, _SURVEY_BYTES)
        return [surveys[number] for number in range(len(keys))]

    def fit_regions(
        self, regions: Sequence[Region], shifts: Shifts, scale: Scale
    ) -> list[Found | Failure]:
        """Fit every region. A failure is not kept, so that the next call tries it again."""
        job, store = self.job, self.store
        moves = [shifts.at(region.rt1, region.rt2) for region in regions]
        keys = [f"region-{digest(*task, scale)}" for task in zip(regions, moves, strict=True)]
        outcomes: dict[int, Found | Failure] = {
            number: found
            for number, (key, region) in enumerate(zip(keys, regions, strict=True))
            if (found := store.load(key, Found, region.name))
        }

        def on_done(number: int, outcome: tuple[Found, bytes] | Failure | OSError) -> None:
            if isinstance(outcome, OSError):
                raise outcome
            if isinstance(outcome, Failure):
                outcomes[number] = outcome
            else:
                outcomes[number], model_file = outcome
                store.save(keys[number], outcomes[number], regions[number].name, model_file)
            self.progress("regions", len(outcomes), len(regions))

        self.progress("regions", len(outcomes), len(regions))
        # The largest go first, so that no worker is left with a long one at the end.
        sizes = np.array([np.ptp(region.rt1) * np.ptp(region.rt2) for region in regions])
        tasks = {
            n: partial(fit_region, job, regions[n], moves[n], scale, store.folder is not None)
            for n in map(int, np.argsort(-sizes, kind="stable"))
            if n not in outcomes
        }
        rate = len(job.run(0)) / np.ptp(job.run(0).times)
        n_values = sizes.max(initial=0) / scale.period * rate * np.ptp(scale.mz_range)
        self.workforce.run(tasks, on_done, _BYTES_A_VALUE * n_values * len(job.paths))
        return [outcomes[number] for number in range(len(regions))]
