"""The model as an xarray Dataset, and as the netCDF file that holds one.

Every later release must open what this one writes: raise `FORMAT_VERSION` for any change, and
migrate older datasets in `read`. docs/outputs.md describes the file.
"""

import io
import json
from dataclasses import asdict
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from p2xn._errors import InputError
from p2xn._files import PathLike, atomic_path
from p2xn._memory import require_memory
from p2xn._netcdf4 import as_netcdf4
from p2xn._solver.settings import Settings
from p2xn._version import __version__
from p2xn.decomposition._arguments.input import to_numpy
from p2xn.decomposition._arguments.layout import Layout
from p2xn.decomposition._diagnostics import Diagnostics, Flag, Instrument, RankEvidence
from p2xn.decomposition._signal.baseline import baseline_terms

FORMAT_VERSION = 3

_LARGEST_CLASSIC = 2**30
_TABLES = ("amounts", "areas", "area_errors", "signal_to_noise", "detected")
_OWN_ATTRS = {"explained_variance", "spectral_dim", "sample_dim"} | {
    f"p2xn_{name}" for name in ("format", "version", "settings", "layout", "diagnostics")
}


def to_dataset(model: dict[str, Any]) -> xr.Dataset:
    """Label the fields of a model."""
    layout: Layout = model["_layout"]
    channel, sample = layout.dims[layout.spectral_mode], layout.dims[layout.sample_mode]
    drifting = [layout.dims[mode] for mode in layout.drifting_modes]
    grid, weights = model["profiles"].shape[:-2], to_numpy(model["_baseline_weights"])
    terms = baseline_terms(model["_settings"].baseline, grid[::-1], torch.from_numpy(weights))
    variables = {
        "spectra": ((channel, "component"), to_numpy(model["spectra"])),
        "profiles": ((*drifting, sample, "component"), to_numpy(model["profiles"])),
        **{name: ((sample, "component"), to_numpy(model[name])) for name in _TABLES},
        "baseline_weights": ((channel, sample, "baseline_term"), weights),
        "baseline_terms": ((*drifting, "baseline_term"), terms.numpy().T * prod(grid) ** 0.5),
    }
    axes = {name: value for name, value in vars(layout).items() if name not in ("coords", "attrs")}
    attrs = {
        "explained_variance": model["explained_variance"],
        "spectral_dim": channel,
        "sample_dim": sample,
        "p2xn_format": FORMAT_VERSION,
        "p2xn_version": __version__,
        "p2xn_settings": model["_settings"].to_json(),
        "p2xn_layout": json.dumps(axes),
        "p2xn_diagnostics": _diagnostics_to_json(model["diagnostics"]),
    }
    coords = {name: coord for name, coord in layout.coords.items() if name not in variables}
    return xr.Dataset(variables, coords, layout.attrs | attrs)


def write_model(dataset: xr.Dataset, path: PathLike) -> None:
    """Save the dataset whole or not at all."""
    dataset = dataset.copy()
    holders: list[Any] = [dataset, *dataset.variables.values()]
    for each in holders:
        each.attrs = {str(name): _storable(value) for name, value in each.attrs.items()}
    try:
        # Through memory, so that a full disk is an ordinary OSError and not one of HDF5's.
        content = _as_netcdf3(dataset) or as_netcdf4(dataset)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"{path}: netCDF cannot hold the tensor's labels ({str(error).splitlines()[0]}). Give "
            "its axes plain names, and labels that are text or numbers."
        ) from error
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def read(path: PathLike) -> dict[str, Any]:
    """The fields of the model in a file."""
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        with _open(Path(path)) as dataset:
            version = int(dataset.attrs["p2xn_format"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} was saved by a newer p2xn (format {version}; this one reads up to "
                    f"{FORMAT_VERSION}). Upgrade p2xn."
                )
            require_memory(dataset.nbytes, f"The model in {path}", "Open it with xarray instead.")
            return _from_dataset(dataset.load())
    except (InputError, PermissionError):
        raise
    except (OSError, KeyError, IndexError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a p2xn model, or is damaged ({error}). Give a file that "
            "`model.save` or `p2xn fit` wrote."
        ) from error


def _as_netcdf3(dataset: xr.Dataset) -> bytes | None:
    """The classic format, which is 30 times faster to write; None if it cannot hold this."""
    names = "".join(map(str, [*dataset.variables, *dataset.dims, *dataset.attrs]))
    if dataset.nbytes > _LARGEST_CLASSIC or 0 in dataset.sizes.values() or not names.isascii():
        return None
    buffer = io.BytesIO()
    store = xr.backends.ScipyDataStore(buffer, mode="w", format="NETCDF3_64BIT", lock=False)
    try:
        dataset.dump_to_store(store)
    except ValueError:  # such as labels beyond 32 bits
        return None
    store.sync()
    return buffer.getvalue()


def _open(path: Path) -> xr.Dataset:
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    require_memory(2 * path.stat().st_size, f"The model in {path}", "Open it with xarray instead.")
    source = io.BytesIO(path.read_bytes()) if is_classic else path
    return xr.open_dataset(
        source, engine="scipy" if is_classic else "h5netcdf", decode_timedelta=False
    )


def _from_dataset(dataset: xr.Dataset) -> dict[str, Any]:
    axes = json.loads(dataset.attrs["p2xn_layout"])
    shapes = axes["sample_shapes"]
    layout = Layout(
        **axes
        | {"dims": tuple(axes["dims"]), "sample_shapes": shapes and tuple(map(tuple, shapes))},
        coords={
            str(name): (coord.dims, _native(coord), coord.attrs)
            for name, coord in dataset.coords.items()
        },
        attrs={name: value for name, value in dataset.attrs.items() if name not in _OWN_ATTRS},
    )
    return {name: _native(dataset[name]) for name in ("spectra", "profiles", *_TABLES)} | {
        "explained_variance": float(dataset.attrs["explained_variance"]),
        "diagnostics": _diagnostics_from_json(dataset.attrs["p2xn_diagnostics"]),
        "_baseline_weights": _native(dataset["baseline_weights"]),
        "_settings": Settings.from_json(dataset.attrs["p2xn_settings"]),
        "_layout": layout,
    }


def _native(variable: xr.DataArray) -> np.ndarray:
    return variable.to_numpy().astype(variable.dtype.newbyteorder("="))


def _storable(value: Any) -> Any:
    """netCDF holds text, numbers and lists of numbers. Anything else is kept as text."""
    is_numeric = isinstance(value, int | float | np.number | np.ndarray | list | tuple)
    try:
        is_numeric = is_numeric and np.asarray(value).dtype.kind in "iuf" and np.ndim(value) < 2
    except ValueError:
        is_numeric = False
    return value if is_numeric else str(value)


def _diagnostics_to_json(diagnostics: Diagnostics) -> str:
    gaps = [[*edge, gap] for edge, gap in diagnostics.coupling_gaps.items()]
    return json.dumps(asdict(diagnostics) | {"coupling_gaps": gaps}, default=lambda x: x.tolist())


def _diagnostics_from_json(text: str) -> Diagnostics:
    values = json.loads(text)
    values |= {
        name: np.array(values[name]) for name in ("loss_history", "start_losses", "unmodelled")
    }
    values["coupling_gaps"] = {(u, v): gap for u, v, gap in values["coupling_gaps"]}
    values["fixed_components"] = tuple(values["fixed_components"])
    values["flags"] = tuple(Flag(**flag) for flag in values["flags"])
    if evidence := values["rank_evidence"]:
        values["rank_evidence"] = RankEvidence(
            **evidence | {"strengths": np.array(evidence["strengths"])}
        )
    if instrument := values.get("instrument"):  # format 1 has none
        values["instrument"] = Instrument(**instrument)
    return Diagnostics(**values)
