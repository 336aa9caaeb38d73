"""``p2xn show``: one peak against the raw signal."""

import re
from pathlib import Path
from typing import Annotated

import typer

from p2xn._errors import InputError
from p2xn._files import atomic_path
from p2xn.cli import _console as console
from p2xn.cli import _options as o
from p2xn.cli._folder import MODEL, SETTINGS, settings_in

Results = Annotated[Path, typer.Argument(help="A folder of results.", show_default=False)]
Peak = Annotated[str, typer.Argument(help="A label, a name or 'm/z 98'.", show_default=False)]
Samples = Annotated[
    list[str] | None,
    typer.Argument(help="By default, the three that tell most.", show_default=False),
]
Runs = Annotated[Path | None, o.option(o.READING, "DIR", "Where the runs are, if they have moved.")]
Out = Annotated[
    Path | None, o.option(o.OUTPUT, "FILE", "A .png, .pdf or .svg; by default in RESULTS/evidence.")
]


def show(
    results: Results, peak: Peak, samples: Samples = None, runs: Runs = None, out: Out = None
) -> None:
    """Draw a peak's main ions in any samples, with the fit and the neighbours over them."""
    from dataclasses import replace

    import pandas as pd

    from p2xn import plot
    from p2xn.chemistry import Fits, PeakTable, find_peak
    from p2xn.cli._earlier import homes_in, table_in
    from p2xn.cli._input import Layout, Reading, Tensor, is_tensor, open_input
    from p2xn.decomposition import load
    from p2xn.io import unique_names

    if out and out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{out} is no name for a picture. End it in .png, .pdf or .svg.")
    if not (settings := settings_in(results)).get("files"):
        raise InputError(f"{results} has no {SETTINGS}. Give a folder that `fit` or `run` wrote.")
    paths = [Path(file) for file in settings["files"]]
    peaks = table_in(results, "peaks.csv", ["peak", "sample", "area", "detected", "base_mz"])
    if peaks.empty:
        raise InputError(f"{results} holds no peaks, so there is nothing to show.")
    homes, merged = homes_in(results, peaks)
    fits = Fits(results, homes, merged=merged)
    if MODEL in settings.get("outputs", []):
        original = Path(settings.get("model", results))
        original = original / MODEL if original.is_dir() else original
        fits = replace(fits, source=load(results / MODEL), original=_if_there(original))
    moved = [_moved(path, runs) for path in paths]
    if is_tensor(paths):
        reading = Reading(mz=settings["mz"], exclude_mz=settings["exclude_mz"])
        layout = Layout(settings["variable"], settings["spectral_mode"], settings["sample_mode"])
        source = open_input([str(_present(moved[0]))], reading, layout)
        fits = replace(fits, tensor=source.region if isinstance(source, Tensor) else None)
    else:
        files = dict(zip(unique_names(paths), moved, strict=True))
        # A name that a spreadsheet would run as a formula was written with an apostrophe.
        own = {
            name: name if name in files else name.replace("'", "", 1) for name in peaks["sample"]
        }
        peaks["sample"], fits = peaks["sample"].map(own), replace(fits, files=files)
        known = {key.casefold(): name for name, path in files.items() for key in (path.name, name)}
        samples = [s if s in files else known.get(s.casefold(), s) for s in samples or []]
        for name in set(samples or files) & set(files):
            _present(files[name])

    bases = peaks.groupby("peak", sort=False)["base_mz"].first()
    table = PeakTable(peaks.fillna({"flags": ""}), pd.get_dummies(bases, dtype=float))
    label = find_peak(table, peak)
    figure = plot.evidence(table, label, fits, samples)
    stem = re.sub(r"[^\w.-]+", "_", "-".join([label, *(samples or [])]))[:80]
    out = out or results / "evidence" / f"{stem}.png"
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(out) as scratch:
        figure.savefig(scratch, format=out.suffix[1:].lower(), dpi=130)
    console.say(f"Picture: {out.absolute()}")


def _if_there(path: Path) -> object:
    from p2xn.decomposition import load

    return load(path) if path.is_file() else None


def _moved(path: Path, folder: Path | None) -> Path:
    """The file in `folder`, where it may have kept some of its own folders."""
    if folder is None:
        return path
    places = (folder.joinpath(*path.parts[depth:]) for depth in range(1, len(path.parts)))
    return next(filter(Path.exists, places), folder / path.name)


def _present(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path} is not there. Say where the runs are now with --runs.")
    return path
