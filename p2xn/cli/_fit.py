"""``p2xn fit``: one region of several runs, or a ready-made tensor."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from p2xn._errors import InputError
from p2xn.cli import _options as o
from p2xn.cli._folder import check_out, is_correcting


def _rank(text: str) -> str:
    text = text.strip().lower()
    if text != "auto" and not (text.isdecimal() and int(text) > 0):
        raise typer.BadParameter(f"'{text}' is not a number of compounds. Give 1 or more, or auto.")
    return text


Rank = Annotated[
    str, o.option(o.FITTING, "N", "The number of compounds; `auto` by default.", parser=_rank)
]
Known = Annotated[
    list[str] | None,
    o.option(o.FITTING, "SPECTRA", "Hold fixed an MSP file's spectra, or one named in --library."),
]
Seed = Annotated[int | None, o.option(o.FITTING, "N", "The seed of the random starts.", min=0)]


def fit(
    files: o.Files,
    period: o.Period = None,
    scans_per_modulation: o.ScansPerModulation = None,
    phase: o.Phase = 0.0,
    rt1: o.Rt1 = None,
    rt2: o.Rt2 = None,
    mz: o.Mz = None,
    exclude_mz: o.ExcludeMz = None,
    saturation: o.Saturation = None,
    align: o.Align = False,
    variable: o.Variable = None,
    spectral_mode: o.SpectralMode = 1,
    sample_mode: o.SampleMode = -1,
    rank: Rank = "auto",
    method: o.Method = o.MethodChoice.default,
    known: Known = None,
    seed: Seed = None,
    device: o.Device = None,
    samples: o.Samples = None,
    library: o.Library = None,
    alkanes: o.Alkanes = None,
    internal_standard: o.InternalStandard = None,
    weighting: o.Weighting = o.WeightingChoice.none,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
    scan_kind: o.ScanKind = None,
    mz_step: o.MzStep = None,
    mz_edge: o.MzEdge = None,
    column: o.Column = o.ColumnChoice.non_polar,
    encoding: o.Encoding = None,
    normalisation: o.Normalisation = o.NormalisationChoice.auto,
    corrections: o.CorrectionsTable = None,
    curve: o.Curve = o.CurveChoice.linear,
) -> None:
    """Resolve one region into compounds, with their areas, names and concentrations.

    Without --period or --scans-per-modulation the runs are one-dimensional. FILES may also be one
    tensor (.mat, .npy or .npz) with axes (scans, masses, ..., samples).
    """
    settings = {"command": "fit"} | locals()
    inputs = [samples, alkanes, *(library or []), *map(Path, known or [])]
    is_again = is_correcting(out, corrections)
    check_out(out, overwrite or is_again, inputs)

    from p2xn.chemistry import peak_table
    from p2xn.cli import _modelling as modelling
    from p2xn.cli._input import Layout, Reading, Runs, open_input
    from p2xn.cli._references import References

    settings["exclude_mz"] = excluded = o.excluded(exclude_mz)
    reading = Reading(period, scans_per_modulation, phase, rt1, rt2, mz, excluded, saturation)
    reading = replace(reading, scan_kind=scan_kind, mz_step=mz_step, mz_edge=mz_edge)
    source = open_input(files, reading, Layout(variable, spectral_mode, sample_mode))
    if (library or known) and not source.has_masses:
        raise InputError("Library spectra need the tensor's masses. Give them, as in --mz 40:339.")
    if (align or alkanes) and not isinstance(source, Runs):
        raise InputError("--align and --alkanes need runs: a tensor has no retention times.")
    references = References.read(source.samples, settings)
    fixed = modelling.known_entries(known or [], references.library, encoding)
    o.check_device(device)

    if isinstance(source, Runs):
        region = source.read(align_to=source.runs[0] if align else None)
    else:
        region = source.region
    spectra = modelling.fixed_spectra(fixed, region["mz"].values)
    others = [entry for entry in references.library if entry not in fixed]
    references = replace(
        references, library=[*modelling.cropped(fixed, region["mz"].values), *others]
    )
    choices = rank, str(method), seed, None if spectra is None else spectra.tolist()
    settings["fingerprint"] = modelling.fingerprint(region, *choices)
    model = modelling.saved_model(out, settings["fingerprint"]) if is_again else None
    if model is None:
        with modelling.fitting() as callback:
            from p2xn.decomposition import parafac2xn

            model = parafac2xn(
                region,
                "auto" if rank == "auto" else int(rank),
                method=str(method),
                fixed_spectra=spectra,
                random_state=seed,
                device=device,
                callback=callback,
            )
    modelling.publish_model(model, peak_table(model), region, source, references, settings)
