"""``p2xn apply``: new runs through a saved model."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from p2xn._errors import InputError
from p2xn.cli import _options as o
from p2xn.cli._folder import MODEL, check_out

if TYPE_CHECKING:
    import xarray as xr

    from p2xn.cli._input import Runs

Model = Annotated[
    Path, typer.Argument(help="The folder that `fit` wrote, or its model.nc.", show_default=False)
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
) -> None:
    """Quantify new runs with a saved model's spectra, window, names and calibration.

    An option that is given replaces what was saved.
    """
    settings = {"command": "apply"} | locals()
    path = model / MODEL if model.is_dir() else model
    check_out(out, overwrite, [path, samples, alkanes, *(library or [])])
    if recalibrate and not samples:
        raise InputError("--recalibrate needs the standards' concentrations. Add --samples.")

    from p2xn.chemistry._from_model import labelled, table_like
    from p2xn.cli import _modelling as modelling
    from p2xn.cli._input import Layout, Runs, is_tensor, open_input
    from p2xn.cli._references import References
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
    if is_tensor(expand_paths(files)) != (reading.scan_interval is None):
        kind = "a tensor file" if reading.scan_interval is None else "runs"
        raise InputError(f"{path} was fitted to {kind}. Give it {kind} again.")
    source = open_input(files, reading, Layout(variable, spectral_mode, sample_mode))
    references = References.read(
        source.samples,
        samples=samples,
        library=library,
        alkanes=alkanes,
        internal_standard=internal_standard,
        weighting=weighting,
    ).continuing(saved.ladder, saved.calibration, recalibrate)
    o.check_device(device)

    if isinstance(source, Runs):
        follow = align or (data.attrs.get("aligned") and rt1 is None)
        region = _read_aligned(source, data) if follow else source.read()
    else:
        region = source.region
    with modelling.fitting() as callback:
        applied = fitted.transform(region, device=device, callback=callback)
    table = table_like(applied, fitted)
    if not library:
        table = table.assign(
            **{c: table.peaks["peak"].map(saved.names[c]) for c in saved.names.columns}
        )
    modelling.publish_model(applied, table, region, source, references, settings | asdict(reading))


def _read_aligned(source: "Runs", data: "xr.Dataset") -> "xr.DataArray":
    """Place the window by each run's drift from the first of the model's own runs."""
    from p2xn.io import read_run

    first = data.isel(sample=0)
    if not (reference := Path(first["file"].item())).is_file():
        raise InputError(
            f"The model's window is placed by the drift from {reference}, which is gone. Put it "
            "back, or give the new runs' window with --rt1 and --rt2 and without --align."
        )
    lags = [
        float((first[f"{m}_s"] - first[m]).mean()) if m in data.dims else 0 for m in ("rt1", "rt2")
    ]
    return source.read(read_run(reference), lags)
