"""``p2xn apply``: new runs through a saved model or a finished study."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from p2xn._errors import InputError
from p2xn.cli import _options as o
from p2xn.cli._folder import MODEL, NEW_PEAKS, NEW_SPECTRA, STUDY, check_out, is_correcting

if TYPE_CHECKING:
    import xarray as xr

    from p2xn.cli._input import Runs
    from p2xn.cli._references import Chemistry, References

Model = Annotated[
    Path,
    typer.Argument(
        help="The folder that `fit` or `run` wrote, or its model.nc or study.nc.",
        show_default=False,
    ),
]
Recalibrate = Annotated[
    bool,
    o.option(o.CHEMISTRY, " ", "Fit new curves to the standards in --samples.", "--recalibrate"),
]


def apply(
    model: Model,
    files: o.Files,
    rt1: o.Rt1 = None,
    rt2: o.Rt2 = None,
    saturation: o.Saturation = None,
    align: o.Align = False,
    variable: o.Variable = None,
    spectral_mode: o.SpectralMode = 1,
    sample_mode: o.SampleMode = -1,
    device: o.Device = None,
    samples: o.Samples = None,
    library: o.Library = None,
    alkanes: o.Alkanes = None,
    internal_standard: o.InternalStandard = None,
    weighting: o.Weighting = o.WeightingChoice.none,
    recalibrate: Recalibrate = False,
    out: o.Out = Path("p2xn-results-applied"),
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    max_memory: o.MaxMemory = None,
    strict: o.Strict = False,
    column: o.Column = o.ColumnChoice.non_polar,
    encoding: o.Encoding = None,
    normalisation: o.Normalisation = o.NormalisationChoice.auto,
    corrections: o.CorrectionsTable = None,
    curve: o.Curve = o.CurveChoice.linear,
) -> None:
    """Quantify new runs with the peaks, names and calibration of an earlier `fit` or `run`.

    An option that is given replaces what was saved.
    """
    settings = {"command": "apply"} | locals()
    path = _saved_file(model)
    is_again = is_correcting(out, corrections)
    check_out(out, overwrite or is_again, [path, samples, alkanes, *(library or [])])
    if recalibrate and not samples:
        raise InputError("--recalibrate needs the standards' concentrations. Add --samples.")

    if _is_study(path):
        _apply_study(path, settings)
        return

    from p2xn.chemistry import labelled, table_like
    from p2xn.cli import _modelling as modelling
    from p2xn.cli._input import Layout, Runs, is_tensor, open_input
    from p2xn.cli._saved import chemistry_of, reading_of
    from p2xn.decomposition import load
    from p2xn.io import expand_paths

    fitted = load(path)
    if not fitted.rank:
        raise InputError(f"{path} holds no compounds, so there is nothing to quantify.")
    data = labelled(fitted)
    saved = chemistry_of(data, path)
    given: dict[str, Any] = {"rt1": rt1, "rt2": rt2, "saturation": saturation}
    reading = replace(reading_of(data), **{k: v for k, v in given.items() if v is not None})
    files = [str(path) for path in expand_paths(files)]
    if is_tensor(list(map(Path, files))) != (reading.scan_interval is None):
        kind = "a tensor file" if reading.scan_interval is None else "runs"
        raise InputError(f"{path} was fitted to {kind}. Give it {kind} again.")
    source = open_input(files, reading, Layout(variable, spectral_mode, sample_mode))
    references = _references(source.samples, settings, saved)
    o.check_device(device)

    if isinstance(source, Runs):
        follow = align or (data.attrs.get("aligned") and rt1 is None)
        region = _read_aligned(source, data) if follow else source.read()
        if reading.mz_step:  # such a region has only the channels that hold a signal
            region = region.reindex(mz=data["mz"].values, fill_value=0)
    else:
        region = source.region
    settings |= asdict(reading)
    settings["fingerprint"] = modelling.fingerprint(region, data["spectra"].values.tolist())
    applied = modelling.saved_model(out, settings["fingerprint"]) if is_again else None
    if applied is None:
        with modelling.fitting() as callback:
            applied = fitted.transform(region, device=device, callback=callback)
    table = table_like(applied, fitted)
    table = table if library else saved.named(table)
    modelling.publish_model(applied, table, region, source, references, settings, fitted)


def _saved_file(given: Path) -> Path:
    if not given.is_dir():
        return given
    is_study = (given / STUDY).exists() or (given / "resume").exists()
    return given / (STUDY if is_study and not (given / MODEL).exists() else MODEL)


def _is_study(path: Path) -> bool:
    """By its contents, since the file may have been renamed."""
    import h5py

    with suppress(OSError), h5py.File(path) as file:
        return "p2xn_study_format" in file.attrs
    return path.name == STUDY


def _references(runs: Sequence[Path], settings: dict[str, Any], saved: "Chemistry") -> "References":
    from p2xn.cli._references import References

    given = References.read(runs, settings, saved.corrections.results if saved.corrections else "")
    return given.continuing(saved, settings["recalibrate"])


def _apply_study(path: Path, settings: dict[str, Any]) -> None:
    from p2xn.cli._saved import chemistry_of
    from p2xn.cli._study import publish_study, showing_progress
    from p2xn.cli._tables import spectra_entries
    from p2xn.io import expand_paths, write_csv, write_msp
    from p2xn.study import apply_study, read_dataset

    if settings["rt1"] or settings["rt2"]:
        raise InputError(
            f"{path} is a whole study, which has no window. Leave out --rt1 and --rt2."
        )
    if settings["out"].resolve() == path.resolve().parent:
        raise InputError(f"{settings['out']} holds the study itself. Choose another --out.")
    saved = chemistry_of(read_dataset(path), path)
    settings["files"] = paths = expand_paths(settings["files"])
    references, totals = _references(paths, settings, saved), dict[str, int]()
    passed = "saturation", "workers", "scheduler", "device", "out", "overwrite"
    options = {name: settings[name] for name in passed}
    limit = settings["max_memory"] and 1e9 * settings["max_memory"]
    with showing_progress(totals) as progress:
        table, new = apply_study(path, paths, progress=progress, max_memory=limit, **options)

    def save_new(folder: Path, _: object) -> None:
        if len(new.spectra):
            write_csv(folder / NEW_PEAKS, new.peaks, index=False)
            write_msp(folder / NEW_SPECTRA, spectra_entries(new.spectra, new.compounds))

    table = table if settings["library"] else saved.named(table)
    publish_study(table, totals, references, settings, save_new)


def _read_aligned(source: "Runs", data: "xr.Dataset") -> "xr.DataArray":
    """Place the window by each run's drift from the first of the model's own runs."""
    from p2xn.io import read_run

    first = data.isel(sample=0)
    if not (reference := Path(first["file"].item())).exists():
        raise InputError(
            f"The model's window is placed by the drift from {reference}, which is gone. Put it "
            "back, or give the new runs' window with --rt1 and --rt2 and without --align."
        )
    lags = [
        float((first[f"{m}_s"] - first[m]).mean()) if m in data.dims else 0 for m in ("rt1", "rt2")
    ]
    return source.read(read_run(reference, scan_kind=source.reading.scan_kind), lags)
