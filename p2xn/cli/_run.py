"""``p2xn run``: whole chromatograms, or named windows of them, to one peak table."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated

from p2xn.cli import _console as console
from p2xn.cli import _options as o
from p2xn.cli._fit import Seed
from p2xn.cli._folder import check_out

_STAGES = {"runs": "Searching the runs", "regions": "Fitting the regions"}

Targets = Annotated[
    Path | None, o.option(o.READING, "TABLE", "Fit these named windows instead of searching.")
]
Workers = Annotated[
    int | None,
    o.option(o.FITTING, "N", "Regions fitted at a time; by default one a core or GPU.", min=1),
]
Scheduler = Annotated[
    str | None, o.option(o.FITTING, "ADDRESS", "Work on the Dask cluster with this scheduler.")
]


def run(
    files: o.Files,
    period: o.Period = None,
    scans_per_modulation: o.ScansPerModulation = None,
    phase: o.Phase = 0.0,
    targets: Targets = None,
    mz: o.Mz = None,
    exclude_mz: o.ExcludeMz = None,
    saturation: o.Saturation = None,
    seed: Seed = None,
    device: o.Device = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    samples: o.Samples = None,
    library: o.Library = None,
    alkanes: o.Alkanes = None,
    internal_standard: o.InternalStandard = None,
    weighting: o.Weighting = o.WeightingChoice.none,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
) -> None:
    """Find and resolve every compound in whole runs, with no regions or ranks to choose.

    It needs --period or --scans-per-modulation. If it is interrupted, the same command goes on
    where it stopped.
    """
    settings = {"command": "run"} | locals()
    check_out(out, overwrite, [targets, samples, alkanes, *(library or [])])

    from p2xn.cli._references import References
    from p2xn.cli._results import publish
    from p2xn.io import expand_paths
    from p2xn.study import run_study

    settings["files"] = paths = expand_paths(files)
    settings["exclude_mz"] = excluded = o.excluded(exclude_mz)
    references = References.read(
        paths,
        samples=samples,
        library=library,
        alkanes=alkanes,
        internal_standard=internal_standard,
        weighting=weighting,
    )
    totals: dict[str, int] = {}
    with _showing_progress(totals) as progress:
        table = run_study(
            paths,
            period=period,
            scans_per_modulation=scans_per_modulation,
            phase=phase,
            mz=mz,
            exclude_mz=excluded,
            saturation=saturation,
            targets=targets,
            out=out,
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            random_state=seed,
            device=device,
        )
    counts = ", ".join(f"{stage}: {total:,}" for stage, total in totals.items())
    publish(table, out, references, settings, summary=f"Peaks: {len(table.spectra):,}, {counts}.")


@contextmanager
def _showing_progress(totals: dict[str, int]) -> Iterator[Callable[[str, int, int], None]]:
    """Yield the study's callback, which shows a bar for each stage and notes its size."""
    with ExitStack() as bar:
        update = bar.enter_context(console.working("Opening the runs"))

        def progress(stage: str, done: int, total: int) -> None:
            nonlocal update
            if stage not in totals:
                totals[stage] = total
                bar.close()
                if done:
                    console.say(f"Resuming: {done:,} of {total:,} {stage} were already done.")
                update = bar.enter_context(console.working(_STAGES[stage]))
            update(f"{done:,}/{total:,}", done, total)

        yield progress
