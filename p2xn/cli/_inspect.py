"""``p2xn inspect``: what is in some files, and a picture to choose regions from."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from p2xn._errors import InputError
from p2xn._files import atomic_path
from p2xn.cli import _console as console
from p2xn.cli import _options as o
from p2xn.cli._folder import check_out

if TYPE_CHECKING:
    from p2xn.io import Folding, Run

Out = Annotated[
    Path | None,
    o.option(o.OUTPUT, "DIR", "The folder for the pictures; by default a new p2xn-inspect."),
]
_PICTURE_DPI = 150


def inspect(
    files: o.Files,
    period: o.Period = None,
    scans_per_modulation: o.ScansPerModulation = None,
    phase: o.Phase = 0.0,
    rt1: o.Rt1 = None,
    rt2: o.Rt2 = None,
    variable: o.Variable = None,
    out: Out = None,
    overwrite: o.Overwrite = False,
    scan_kind: o.ScanKind = None,
) -> None:
    """Say what is in each file, estimate the modulation period, and draw the folded TIC.

    The picture is folded at the estimated period unless one is given; --rt1 and --rt2 mark a region
    on it.
    """
    from p2xn import plot
    from p2xn.cli._input import is_tensor
    from p2xn.io import (
        Folding,
        as_known,
        check_period,
        estimate_period,
        expand_paths,
        likely_folding,
        read_run,
        read_tensor,
        unique_names,
    )

    folding, paths = Folding(period, scans_per_modulation, phase), expand_paths(files)
    pictures = [re.sub(r"[/\\]", "_", name) + "_tic.png" for name in unique_names(paths)]
    folder = out or o.unused_folder("p2xn-inspect", overwrite)
    check_out(folder, overwrite, names=pictures)

    failures = 0
    for path, picture in zip(paths, pictures, strict=True):
        try:
            if is_tensor([path]):
                tensor = read_tensor(path, variable)
                console.say(
                    f"{path}\n  a tensor of {' × '.join(map(str, tensor.shape))} ({tensor.dtype})"
                )
                continue
            with console.working(f"Reading {as_known(path).name}"):
                run = read_run(path, scan_kind=scan_kind)
                likely = likely_folding(run)
                facts = _facts(run, estimate_period(run), likely)
            console.say("\n  ".join([str(as_known(path)), *facts]))
            fold: dict[str, Any] = {"period": likely and likely.grid(run).period}
            if period or scans_per_modulation:
                check_period([run], folding)
                fold = {"period": period, "scans_per_modulation": scans_per_modulation}
            figure = plot.tic(run, **fold, phase=phase, rt1=rt1, rt2=rt2)
        except InputError as error:
            if len(paths) == 1:
                raise
            console.error(str(error))  # one bad file should not hide the others
            failures += 1
            continue
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_path(folder / picture) as scratch:
            figure.savefig(scratch, dpi=_PICTURE_DPI)
        console.say(f"  picture: {(folder / picture).absolute()}")
    if failures:
        raise typer.Exit(1)


def _facts(run: "Run", period: float | None, likely: "Folding | None") -> list[str]:
    import numpy as np

    from p2xn.io import Folding, as_fitted

    start, end = run.times[0], run.times[-1]
    rate = (len(run) - 1) / (end - start) if end > start else float("nan")
    facts = [
        f"{len(run):,} scans at {rate:.4g} Hz, {start:.1f}–{end:.1f} s "
        f"({start / 60:.2f}–{end / 60:.2f} min)"
    ]
    if (even := as_fitted(run, Folding())) is not run:
        facts.append(
            f"the rate changes; fits take it as {1 / np.median(np.diff(even.times)):.4g} Hz"
        )
    if run.has_spectra:
        facts.append(f"m/z {run.mz_range[0]}–{run.mz_range[1]}, total signal {run.tic.sum():.7g}")
    else:
        facts.append("no mass spectra, only a total ion current: it can be drawn but not fitted")
    if period is None or likely is None:
        return [*facts, "no modulation found: a one-dimensional run, or give --period"]
    measured = f"the signal repeats every {period:.4g} s, or {period * rate:.1f} scans"
    return [*facts, f"estimated period {likely.period or period:.4g} s ({measured})"]
