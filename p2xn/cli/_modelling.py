"""The steps that `fit` and `apply` share."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from string import ascii_lowercase
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from p2xn import plot
from p2xn._errors import InputError
from p2xn.chemistry import (
    Fits,
    PeakTable,
    best_named,
    nominal_spectrum,
    starting_with,
    with_time_stamps,
)
from p2xn.cli import _console as console
from p2xn.cli._folder import MODEL, settings_in
from p2xn.cli._input import Runs, Tensor
from p2xn.cli._references import References
from p2xn.cli._results import publish
from p2xn.cli._saved import save_model
from p2xn.io import LibraryEntry, read_library

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel

# Each panel takes a moment to draw, and the page's script draws every peak's map anyway.
_MOST_PANELS = 8


@contextmanager
def fitting() -> Iterator[Any]:
    """Show progress, and yield the solver's callback."""
    with console.working("Fitting") as update:
        yield lambda iteration, loss: update(f"(iteration {iteration}, loss {loss:.3g})")


def known_entries(
    requests: Sequence[str], library: Sequence[LibraryEntry], encoding: str | None
) -> list[LibraryEntry]:
    """The spectra that --known asks for: whole files, or single entries of the library."""
    entries = []
    for request in requests:
        path = Path(request)
        if path.suffix.lower() in (".msp", ".msl") or not library:
            entries += read_library(path, encoding=encoding)
            continue
        names = [entry.name for entry in library]
        numbers = best_named(request, names) or starting_with(request, names)
        found = list({names[n]: library[n] for n in reversed(numbers)}.values())
        if len(found) != 1:
            listing = "".join(f", '{entry.name}'" for entry in found[:5])
            raise InputError(
                f"--known '{request}' matches {len(found)} entries of the library{listing}. Give "
                "one entry's whole name, or an MSP file of the spectra to hold fixed."
            )
        entries += found
    return list(dict.fromkeys(entries))


def cropped(entries: Sequence[LibraryEntry], mz: np.ndarray) -> list[LibraryEntry]:
    """The entries as a region sees them. So each names its peak, however little of it shows."""
    spectra = [nominal_spectrum(entry).filter(items=list(mz)) for entry in entries]
    return [
        LibraryEntry(e.name, own.index.to_numpy(), own.to_numpy(), e.retention_index, e.metadata)
        for e, own in zip(entries, spectra, strict=True)
    ]


def fingerprint(region: xr.DataArray, *options: object) -> str:
    """What changes whenever the fit would: with the data, its axes or an option."""
    axes = [region[dim].values.tolist() for dim in region.dims]
    code = zlib.crc32(repr([axes, options]).encode(errors="replace"))
    for part in region.values:
        code = zlib.crc32(np.ascontiguousarray(part).data, code)
    return f"{code:08x}"


def saved_model(out: Path, wanted: str) -> "Parafac2xNModel | None":
    """The model in `out`, if it has the `fingerprint` that is wanted."""
    from p2xn.decomposition import load

    if settings_in(out).get("fingerprint") != wanted or not (out / MODEL).exists():
        return None
    console.say(f"Using the fit in {out / MODEL}.")
    return load(out / MODEL)


def fixed_spectra(entries: Sequence[LibraryEntry], mz: np.ndarray) -> np.ndarray | None:
    """The entries as columns over a region's masses."""
    if entries and np.any(mz % 1):
        raise InputError("--known holds spectra fixed at nominal mass. Leave out --mz-step.")
    columns = [nominal_spectrum(entry).reindex(mz, fill_value=0.0) for entry in entries]
    for column in columns:
        if not column.any():
            raise InputError(
                f"The known spectrum '{column.name}' has no peak in m/z {mz[0]}:{mz[-1]}. Leave it "
                "out, or widen --mz."
            )
    return np.column_stack(columns) if columns else None


def publish_model(
    model: "Parafac2xNModel",
    table: PeakTable,
    region: xr.DataArray,
    source: Runs | Tensor,
    references: References,
    settings: Mapping[str, Any],
    original: "Parafac2xNModel | None" = None,
) -> None:
    """Write the results of one model, which an `original` may have transformed."""

    def figures(named: PeakTable) -> Iterator[tuple[str, Figure]]:
        n_samples = region.sizes["sample"]
        some = np.linspace(0, n_samples - 1, min(n_samples, _MOST_PANELS)).round().astype(int)
        which = "each sample" if len(some) == n_samples else f"{len(some)} of the samples"
        if model.rank:
            names = named.compounds.get("name")
            overlay = plot.overlay(model, list(some), names=_by_component(names, model.rank))
            yield f"The compounds in {which}.", overlay
        yield (
            "The samples fitted worst. A peak in the difference is something that the model lacks.",
            plot.residuals(model, region),
        )
        if isinstance(source, Runs) and (whole_run := source.figure(region)):
            yield "The region in the first run.", whole_run
        if model.diagnostics.rank_evidence is not None:
            yield "The evidence for the number of compounds.", plot.rank_evidence(model)
        if model.rank:
            yield "How the fit converged.", plot.convergence(model)

    publish(
        with_time_stamps(table, source.files),
        settings["out"],
        references,
        {
            **settings,
            "files": source.files,
            "fitted_rank": model.rank,
            "explained_variance": float(model.explained_variance),
            "instrument": (instrument := model.diagnostics.instrument) and asdict(instrument),
        },
        Fits.of(model, table, region, original),
        summary=_summary(model, region),
        figures=figures,
        save=lambda folder, analysis: save_model(folder / MODEL, model, analysis, references),
    )


def _by_component(names: pd.Series | None, rank: int) -> list[str] | None:
    """One name for each of the model's components, whose isomers are P2a, P2b, …"""
    if names is None:
        return None
    firsts = names.groupby(names.index.str.rstrip(ascii_lowercase)).first()
    return list(firsts.reindex([f"P{number + 1}" for number in range(rank)]).fillna(""))


def _summary(model: "Parafac2xNModel", region: xr.DataArray) -> str:
    spans = [
        f"{name} {region[dim].values[0]:.{digits}f}–{region[dim].values[-1]:.{digits}f}{unit}"
        for dim, name, digits, unit in (
            ("rt1", "rt1", 1, " s"),
            ("rt2", "rt2", 2, " s"),
            ("mz", "m/z", 0, ""),
        )
        if dim in region.dims
    ]
    where = ", ".join(spans) if "rt1" in region.dims else " × ".join(map(str, region.shape))
    if not model.rank:
        return f"Nothing in the region ({where}) stands out from the noise and the background."
    summary = f"The model explains {model.explained_variance:.2%} of the variance ({where})."
    if (instrument := model.diagnostics.instrument) and instrument.ceiling:
        summary += (
            f" The detector clipped at {instrument.ceiling:,.6g}; those values were left out."
        )
    return summary
