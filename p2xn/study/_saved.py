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
from scipy import sparse

from p2xn._engine.components import Components
from p2xn._engine.plane import Floats
from p2xn._errors import InputError
from p2xn._files import atomic_path
from p2xn._memory import require_memory
from p2xn._netcdf4 import as_netcdf4
from p2xn._version import __version__
from p2xn.io import Folding
from p2xn.study._found import Found, Known
from p2xn.study._regions import Region
from p2xn.study._survey.scale import Scale
from p2xn.study._survey.shifts import MOST_LANDMARKS, Landmarks
from p2xn.study._survey.survey import Survey
from p2xn.study._table import Peak

NAME = "study.nc"
# Format 1 has full scans at nominal mass, and so does not say. Formats 1 and 2 have no landmarks.
FORMAT_VERSION = 3

_SOURCE_DIMS = (("axis",), ("parameter",), ("mz",), ("mz",), ())
_LANDMARK_ION = 0.02  # of the base peak: about what a survey shows of a spectrum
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
    sources: Sequence[Components]
    peaks: Sequence[Listed]
    places: Floats  # (P, 2) of the peaks, in the reference run
    spectra: Floats  # (P, J), each with a sum of 1
    landmarks: Landmarks
    fingerprints: Sequence[Sequence[float]]  # of its runs

    def known(self, surveys: Sequence[Survey]) -> list[Known]:
        """What each region starts from in later runs."""
        later = np.array([survey.fingerprint for survey in surveys])[:, None]
        is_same = np.isclose(later, np.reshape(self.fingerprints, (-1, 2)), rtol=1e-5, atol=0)
        is_complete = bool(is_same.all(axis=2).any(axis=1).all())
        known = [
            Known(sources, np.zeros_like(sources.spectra), is_complete) for sources in self.sources
        ]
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
        landmarks: Landmarks,
        surveys: Sequence[Survey],
    ) -> "Saved":
        """From each region's outcome, and the peaks that were listed."""
        none = Components.none(scale.is_folded, len(scale.masses))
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
            landmarks,
            [survey.fingerprint for survey in surveys],
        )


def write(saved: Saved, path: Path) -> None:
    """Save the study whole or not at all."""
    masses, landmark_spectra = saved.scale.masses, saved.landmarks.spectra
    columns = zip(Components._fields, _SOURCE_DIMS, zip(*saved.sources, strict=True), strict=True)
    variables: dict[str, Any] = {
        f"source_{name}": (("source", *dims), np.concatenate(parts))
        for name, dims, parts in columns
    }
    variables |= {
        "places": (("peak", "axis"), saved.places),
        "spectra": (("peak", "mz"), saved.spectra),
        "landmark_places": (("landmark", "axis"), saved.landmarks.places),
        "landmark_spectra": (("landmark", "mz"), landmark_spectra.toarray()[:, masses]),
    }
    about = {
        "folding": asdict(saved.folding),
        "scan_kind": saved.scan_kind,
        "saturation": saved.saturation,
        "scale": saved.scale._asdict(),
        "regions": [region._asdict() for region in saved.regions],
        "n_sources": [len(sources.parents) for sources in saved.sources],
        "peaks": saved.peaks,
        "fingerprints": saved.fingerprints,
        "span": saved.landmarks.span,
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
        columns = (np.split(dataset[f"source_{name}"].values, cuts) for name in Components._fields)
        return Saved(
            Folding(**about["folding"]),
            about.get("scan_kind"),
            about["saturation"],
            Scale(**_with_arrays(about["scale"])),
            [Region(**_with_arrays(region)) for region in about["regions"]],
            list(map(Components._make, zip(*columns, strict=True))),
            [
                peak._replace(targets=tuple(peak.targets))
                for peak in map(Listed._make, about["peaks"])
            ],
            dataset["places"].values,
            dataset["spectra"].values,
            _landmarks(dataset, about),
            about.get("fingerprints", []),
        )
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise _damaged(path, error) from error


def _landmarks(dataset: xr.Dataset, about: dict[str, Any]) -> Landmarks:
    """Those that were stored, or else the study's clearest peaks."""
    if "landmark_places" in dataset:
        places, roots = dataset["landmark_places"].values, dataset["landmark_spectra"].values
        span = about["span"]
    else:
        scores = [Listed._make(peak).signal_to_noise for peak in about["peaks"]]
        clearest = np.argsort(-np.array(scores), kind="stable")[:MOST_LANDMARKS]
        places, spectra = dataset["places"].values[clearest], dataset["spectra"].values[clearest]
        spectra = spectra * (spectra > _LANDMARK_ION * spectra.max(axis=1, keepdims=True))
        roots = np.sqrt(spectra / spectra.sum(axis=1, keepdims=True))
        span = about["regions"][0]["core"][0], about["regions"][-1]["core"][1]
    (owners, channels), masses = np.nonzero(roots), np.array(about["scale"]["masses"])
    ions = roots[owners, channels], (owners, masses[channels])
    by_mass = sparse.csr_array(ions, shape=(len(places), masses[-1] + 1))
    return Landmarks(places, by_mass, about["scale"]["period"], np.array(span))


def _with_arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(v) if isinstance(v, list) else v for name, v in fields.items()}


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path} is not a p2xn study, or is damaged ({error}). Give the folder that `p2xn run` "
        "wrote."
    )
