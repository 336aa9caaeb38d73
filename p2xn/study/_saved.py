"""`study.nc`: what a finished study keeps for measuring later runs.

Every later release must open what this one writes: raise `FORMAT_VERSION` for any change, and
migrate older datasets in `read`. docs/outputs.md describes the file.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from p2xn._errors import InputError
from p2xn._files import atomic_path
from p2xn._memory import require_memory
from p2xn._netcdf4 import as_netcdf4
from p2xn._version import __version__
from p2xn.io import Folding
from p2xn.study._field.sources import Sources
from p2xn.study._found import Found, Known
from p2xn.study._regions import Region
from p2xn.study._survey.plane import Floats
from p2xn.study._survey.scale import Scale
from p2xn.study._table import Peak

NAME = "study.nc"
FORMAT_VERSION = 2  # format 1 has full scans at nominal mass, and so does not say

_SOURCE_DIMS = (("axis",), ("parameter",), ("mz",), ("mz",), ())
_COPIES = 6  # of the file, while it is read


class Listed(NamedTuple):
    """A peak of the study's table."""

    label: str
    region: int
    source: int  # among that region's
    targets: tuple[str, ...]
    signal_to_noise: float


class Saved(NamedTuple):
    """A finished study. A region that failed has no sources."""

    folding: Folding
    scan_kind: str | None
    saturation: float | None
    scale: Scale
    regions: Sequence[Region]
    sources: Sequence[Sources]
    peaks: Sequence[Listed]
    places: Floats  # (P, 2) of the peaks, in the reference run
    spectra: Floats  # (P, J), each with a sum of 1

    def known(self) -> list[Known]:
        """What each region starts from in later runs."""
        known = [Known(sources, np.zeros_like(sources.spectra)) for sources in self.sources]
        for peak, spectrum in zip(self.peaks, self.spectra, strict=True):
            known[peak.region].spectra[peak.source] = spectrum
        return known

    @classmethod
    def of(
        cls,
        folding: Folding,
        scan_kind: str | None,
        saturation: float | None,
        scale: Scale,
        outcomes: Sequence[tuple[Region, object]],
        peaks: Sequence[Peak],
        labels: Sequence[str],
    ) -> "Saved":
        """From each region's outcome, and the peaks that were listed."""
        none = Sources.none(scale.is_folded, len(scale.masses))
        numbers = {region.name: number for number, (region, _) in enumerate(outcomes)}
        listed = [
            Listed(label, numbers[region.name], int(found.sources[n]), targets, clearest)
            for label, (region, found, n, targets) in zip(labels, peaks, strict=True)
            for clearest in [float(found.signal_to_noise[n].max())]
        ]
        return cls(
            folding,
            scan_kind,
            saturation,
            scale,
            [region for region, _ in outcomes],
            [found.all_sources() if isinstance(found, Found) else none for _, found in outcomes],
            listed,
            np.reshape([peak.place for peak in peaks], (-1, 2)),
            np.reshape([p.found.spectra[p.number] for p in peaks], (-1, len(scale.masses))),
        )


def write(saved: Saved, path: Path) -> None:
    """Save the study whole or not at all."""
    columns = zip(Sources._fields, _SOURCE_DIMS, zip(*saved.sources, strict=True), strict=True)
    variables: dict[str, Any] = {
        f"source_{name}": (("source", *dims), np.concatenate(parts))
        for name, dims, parts in columns
    }
    variables |= {
        "places": (("peak", "axis"), saved.places),
        "spectra": (("peak", "mz"), saved.spectra),
    }
    about = {
        "folding": asdict(saved.folding),
        "scan_kind": saved.scan_kind,
        "saturation": saved.saturation,
        "scale": saved.scale._asdict(),
        "regions": [region._asdict() for region in saved.regions],
        "n_sources": [len(sources.parents) for sources in saved.sources],
        "peaks": saved.peaks,
    }
    attrs = {
        "p2xn_study_format": FORMAT_VERSION,
        "p2xn_version": __version__,
        "p2xn_study": json.dumps(about, default=lambda values: values.tolist()),
    }
    write_dataset(xr.Dataset(variables, {"mz": saved.scale.mz}, attrs), path)


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    """Save a study's file whole or not at all."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(as_netcdf4(dataset))


def read_dataset(path: Path) -> xr.Dataset:
    """The contents of a study's file."""
    if not path.is_file():
        raise InputError(
            f"{path}: there is no such file. Give the folder of a finished `p2xn run`; one from "
            "before p2xn 0.3 has to be run again."
        )
    require_memory(_COPIES * path.stat().st_size, f"The study in {path}", "Check the path.")
    try:
        with xr.open_dataset(path, engine="h5netcdf", lock=False) as dataset:
            if (version := int(dataset.attrs["p2xn_study_format"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} was saved by a newer p2xn (format {version}; this one reads up to "
                    f"{FORMAT_VERSION}). Upgrade p2xn."
                )
            require_memory(dataset.nbytes, f"The study in {path}", "Check the path.")
            return dataset.load()
    except (InputError, PermissionError):
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise _damaged(path, error) from error


def read(path: Path) -> Saved:
    """The study in a file."""
    dataset = read_dataset(path)
    try:
        about = json.loads(dataset.attrs["p2xn_study"])
        cuts = np.cumsum(about["n_sources"])[:-1]
        columns = (np.split(dataset[f"source_{name}"].values, cuts) for name in Sources._fields)
        return Saved(
            Folding(**about["folding"]),
            about.get("scan_kind"),
            about["saturation"],
            Scale(**_with_arrays(about["scale"])),
            [Region(**_with_arrays(region)) for region in about["regions"]],
            list(map(Sources._make, zip(*columns, strict=True))),
            [
                peak._replace(targets=tuple(peak.targets))
                for peak in map(Listed._make, about["peaks"])
            ],
            dataset["places"].values,
            dataset["spectra"].values,
        )
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise _damaged(path, error) from error


def _with_arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(v) if isinstance(v, list) else v for name, v in fields.items()}


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path} is not a p2xn study, or is damaged ({error}). Give the folder that `p2xn run` "
        "wrote."
    )
