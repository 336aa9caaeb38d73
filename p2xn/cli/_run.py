"""``p2xn run``: whole chromatograms, or named windows of them, to one peak table."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated

from p2xn._errors import InputError
from p2xn.cli import _console as console
from p2xn.cli import _options as o
from p2xn.cli._folder import check_out, is_correcting

Seed = Annotated[
    int | None, o.option(o.FITTING, "N", "Has no effect: a study's fit draws nothing.", min=0)
]
Targets = Annotated[
    Path | None, o.option(o.READING, "TABLE", "List only the compounds in these named windows.")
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
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    samples: o.Samples = None,
    library: o.Library = None,
    alkanes: o.Alkanes = None,
    internal_standard: o.InternalStandard = None,
    weighting: o.Weighting = o.WeightingChoice.none,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
    max_memory: o.MaxMemory = None,
    strict: o.Strict = False,
    scan_kind: o.ScanKind = None,
    mz_step: o.MzStep = None,
    mz_edge: o.MzEdge = None,
    column: o.Column = o.ColumnChoice.non_polar,
    encoding: o.Encoding = None,
    normalisation: o.Normalisation = o.NormalisationChoice.auto,
    corrections: o.CorrectionsTable = None,
    rt1: o.Rt1 = None,
    curve: o.Curve = o.CurveChoice.linear,
) -> None:
    """Find and resolve every compound in whole runs, with no regions or ranks to choose.

    Without --period it finds the period, or that the runs are one-dimensional (--period 0). If it
    is interrupted, the same command goes on where it stopped.
    """
    settings = {"command": "run"} | locals()
    is_again = is_correcting(out, corrections)
    check_out(out, overwrite or is_again, [targets, samples, alkanes, *(library or [])])

    from p2xn.cli._references import References
    from p2xn.cli._saved import add_chemistry
    from p2xn.cli._study import publish_study, same_study, showing_progress
    from p2xn.io import expand_paths, read_targets
    from p2xn.study import run_study

    settings["files"] = paths = expand_paths(files)
    settings["exclude_mz"] = excluded = o.excluded(exclude_mz)
    references = References.read(paths, settings)
    windows = read_targets(targets, encoding=encoding) if targets else None
    if period is None and scans_per_modulation is None:
        period, scans_per_modulation = _found_period(paths, scan_kind)
        settings |= {"period": period, "scans_per_modulation": scans_per_modulation}
    totals: dict[str, int] = {}
    with showing_progress(totals) as progress, same_study(out, is_again):
        table = run_study(
            paths,
            period=period,
            scans_per_modulation=scans_per_modulation,
            phase=phase,
            rt1=rt1,
            mz=mz,
            exclude_mz=excluded,
            saturation=saturation,
            targets=windows,
            out=out,
            overwrite=overwrite and not is_again,  # another study would refuse the corrections
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            scan_kind=scan_kind,
            mz_step=mz_step,
            mz_edge=mz_edge,
            device=device,
            max_memory=max_memory and 1e9 * max_memory,
        )
    publish_study(table, totals, references, settings, partial(add_chemistry, out, references))


def _found_period(paths: Sequence[Path], scan_kind: str | None) -> tuple[float | None, int | None]:
    """The runs' period, which is 0 if they have none, or else their scans per modulation."""
    from p2xn.io import find_folding, open_run

    runs = []
    with console.working("Looking for a modulation period"):
        for path in paths:
            with suppress(InputError):  # the study names every such file
                runs.append(open_run(path, scan_kind))
        if not runs:
            return None, None
        folding = find_folding(runs)
    if count := folding.scans_per_modulation:
        console.say(f"The runs repeat every {count} scans (--scans-per-modulation {count}).")
        return None, count
    kind = (
        f"have a modulation period of {folding.period:g} s"
        if folding.period
        else "are one-dimensional"
    )
    console.say(f"The runs {kind} (--period {folding.period or 0:g}).")
    return folding.period or 0.0, None
