"""A model's or a study's file that also remembers its peaks' names and calibration, for `apply`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from p2xn._errors import InputError
from p2xn.chemistry import Calibration
from p2xn.cli._folder import STUDY
from p2xn.cli._input import Reading
from p2xn.cli._references import Analysis, Chemistry, References
from p2xn.io import Correction, Corrections

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel

# A global attribute of the netCDF file, in JSON. A model saved from Python has none.
_ATTRIBUTE = "p2xn_chemistry"


def save_model(
    path: Path, model: "Parafac2xNModel", analysis: Analysis, references: References
) -> None:
    """Save the model with its chemistry."""
    from p2xn.decomposition import write_model

    data = model.to_xarray().assign_attrs(_attribute(analysis, references))
    for name in {"sample", "file"} & set(data.coords):  # a file's name need not be valid Unicode
        texts = [text.encode(errors="replace").decode() for text in data[name].values]
        data = data.assign_coords({name: ("sample", texts)})
    write_model(data, path)


def add_chemistry(out: Path, references: References, folder: Path, analysis: Analysis) -> None:
    """Copy the study in `out` to `folder`, with its chemistry."""
    from p2xn.study import read_dataset, write_dataset

    data = read_dataset(out / STUDY).assign_attrs(_attribute(analysis, references))
    write_dataset(data, folder / STUDY)


def _attribute(analysis: Analysis, references: References) -> dict[str, str]:
    calibration = analysis.calibration
    known: dict[str, Any] = {
        "names": analysis.names.reset_index().to_dict("list"),
        "ladder": list((references.ladder or {}).items()),
        "results": analysis.results,
        "corrections": analysis.corrections[list(Correction._fields)].to_numpy().tolist(),
        "calibration": calibration
        and {
            "curves": calibration.curves.reset_index().to_dict("list"),
            "points": calibration.points.to_dict("list"),
            "internal_standard": calibration.internal_standard,
        },
    }
    return {_ATTRIBUTE: json.dumps(known)}


def chemistry_of(data: xr.Dataset, path: Path) -> Chemistry:
    """What was added to the model or study from `path`."""
    if _ATTRIBUTE not in data.attrs:
        return Chemistry()
    try:
        known = json.loads(data.attrs[_ATTRIBUTE])
        saved = known["calibration"]
        calibration = saved and Calibration(
            pd.DataFrame(saved["curves"]).set_index("peak"),
            pd.DataFrame(saved["points"]),
            saved["internal_standard"],
        )
        rows = [Correction(*row) for row in known.get("corrections", [])]
        names = pd.DataFrame(known["names"]).set_index("peak")
        corrections = Corrections(path, known.get("results", ""), rows)
        return Chemistry(names, dict(known["ladder"]), calibration, corrections)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"The names and calibration in {path} are damaged. Fit it again."
        ) from error


def reading_of(data: xr.Dataset) -> Reading:
    """How to read new runs as the model's own were read."""
    attrs, mz = data.attrs, data["mz"].values
    masses: dict[str, Any] = {
        "mz": (mz[0], mz[-1]),
        **{name: attrs.get(name) for name in ("saturation", "scan_kind", "mz_step", "mz_edge")},
    }
    if attrs.get("mz_step", 1) == 1:
        masses["exclude_mz"] = np.setdiff1d(np.arange(mz[0], mz[-1]), mz).tolist()
    if "scan_interval" not in attrs:
        return Reading(**masses)
    count, interval = attrs.get("scans_per_modulation"), float(attrs["scan_interval"])

    def around(mode: str, step: float) -> tuple[float, float]:
        """Half a step wider than the axis, for runs whose steps fall a little differently."""
        return float(data[mode][0]) - step / 2, float(data[mode][-1]) + step / 2

    return Reading(
        period=None if count else attrs.get("period"),
        scans_per_modulation=count,
        phase=attrs.get("phase", 0.0),
        rt1=around("rt1", attrs.get("period", interval)),
        rt2=around("rt2", interval) if "rt2" in data.dims else None,
        scan_interval=interval,
        **masses,
    )
