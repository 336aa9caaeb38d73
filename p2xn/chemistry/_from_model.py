"""Reading a peak table off a fitted model."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from p2xn.chemistry._apex import apex_positions
from p2xn.chemistry._isomers import separated
from p2xn.chemistry._table import PeakTable

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel

_NAMED_SAMPLES = 4


def peak_table(model: "Parafac2xNModel") -> PeakTable:
    """List a model's compounds, as peaks P1, P2, … in order of elution.

    Isomers that share a component, because they have one spectrum, are listed apart as P2a, P2b, …
    if there is a valley between their peaks.

    `rt1_s` and `rt2_s` are the apex as measured in each run, interpolated between modulations and
    between scans. A drifting mode that is not a retention time gets a column `<mode>_apex`, in its
    coordinate's units or, for a plain array, in steps from 0. Where a compound is not detected,
    its position is the one expected from the other samples.

    Parameters
    ----------
    model : Parafac2xNModel

    Returns
    -------
    PeakTable
    """
    return table_like(model, model)


def table_like(model: "Parafac2xNModel", original: "Parafac2xNModel") -> PeakTable:
    """The table of a model that `original` transformed, with the original's peaks."""
    data = peaks_of(model, original)
    labels, samples = data["component"].values, data["sample"].values
    spectra = pd.DataFrame(
        data["spectra"].values.T.astype(float),
        pd.Index(labels, name="peak"),
        pd.Index(data["mz"].values, name="mz"),
    )

    def by_peak(name: str) -> NDArray[Any]:
        return data[name].transpose("component", "sample").values.ravel()

    peaks = pd.DataFrame(
        {
            "peak": np.repeat(labels, len(samples)),
            "sample": np.tile(samples, len(labels)),
            "area": by_peak("areas").astype(float),
            "area_error": by_peak("area_errors").astype(float),
            "signal_to_noise": by_peak("signal_to_noise").astype(float),
            "detected": by_peak("detected").astype(bool),
            **({"rt1_s": np.nan, "rt2_s": np.nan} | _apexes(data)),
            "base_mz": np.repeat(spectra.columns[spectra.to_numpy().argmax(axis=1)], len(samples)),
            "flags": pd.array(
                _flags(model.diagnostics, data["origin"].values, len(samples)), dtype="string"
            ),
        }
    ).astype({"flags": str})
    if (data["profiles"] < 0).any():  # their areas then cancel, and say little
        peaks["amount"] = by_peak("amounts").astype(float)
    maps = {
        str(label): sample_map(
            data, data["profiles"][..., r], int(data["areas"].values[:, r].argmax())
        )
        for r, label in enumerate(labels)
    }
    return PeakTable(peaks, spectra, maps, tuple(_notes(model.diagnostics, samples)))


def peaks_of(model: "Parafac2xNModel", original: "Parafac2xNModel") -> xr.Dataset:
    """The `labelled` model with a component for each peak of its table."""
    data = labelled(model).assign_coords(origin=("component", np.arange(model.rank)))
    # Format 1 has no instrument, and its saved names and curves are for whole components. Nor has
    # the exact method, whose profiles need not be peaks.
    if original.diagnostics.instrument is None:
        return data
    return separated(data, None if original is model else labelled(original))


def labelled(model: "Parafac2xNModel") -> xr.Dataset:
    """The model with dims `mz`, `sample` and `component`, the last two labelled with text."""
    data = model.to_xarray()
    spectral, sample = data.attrs["spectral_dim"], data.attrs["sample_dim"]
    data = data.rename(
        {old: new for old, new in [(spectral, "mz"), (sample, "sample")] if old != new}
    )
    names = (
        data["sample"].values if "sample" in data.coords else np.arange(data.sizes["sample"]) + 1
    )
    return data.assign_coords(
        sample=np.array([str(name) for name in names]),
        component=np.array([f"P{r + 1}" for r in range(data.sizes["component"])], dtype=str),
    ).transpose(..., "sample", "component")


def sample_map(data: xr.Dataset, values: xr.DataArray, sample: int) -> xr.DataArray:
    """One sample of `values` (drifting modes…, sample), over the times measured in its run."""
    modes = [str(dim) for dim in values.dims if dim != "sample"]
    return xr.DataArray(
        values.isel(sample=sample).values.astype(np.float32),
        coords={mode: axis_of(data, mode)[:, sample] for mode in modes},
        dims=modes,
        attrs={"sample": str(data["sample"].values[sample])},
    )


def is_time(mode: object) -> bool:
    """Whether a drifting mode is a retention time, in seconds."""
    return re.fullmatch(r"rt\d+", str(mode)) is not None


def axis_of(data: xr.Dataset, mode: str) -> NDArray[np.float64]:
    """Where each step of a drifting mode lies in each sample, (steps, samples)."""
    shape = data.sizes[mode], data.sizes["sample"]
    nominal = data[mode].values
    nominal = (
        nominal.astype(float) if nominal.dtype.kind in "iuf" else np.arange(shape[0], dtype=float)
    )
    if f"{mode}_s" not in data.coords or set(data[f"{mode}_s"].dims) != {mode, "sample"}:
        return np.broadcast_to(nominal[:, None], shape)
    # Where a run has no scan, its axis carries on in step with the nominal one.
    lag = pd.DataFrame(data[f"{mode}_s"].transpose(mode, "sample").values - nominal[:, None])
    return nominal[:, None] + lag.ffill().bfill().fillna(0).to_numpy()


def _apexes(data: xr.Dataset) -> dict[str, Any]:
    modes = [str(dim) for dim in data["profiles"].dims[:-2]]
    profiles = data["profiles"].transpose("component", "sample", *modes).values
    maps = np.nan_to_num(profiles.reshape(-1, *profiles.shape[2:]).astype(float))
    positions = apex_positions(maps) if len(maps) else np.empty((0, len(modes)))
    sample = np.arange(len(maps)) % data.sizes["sample"]
    columns = {}
    for mode, position in zip(modes, positions.T, strict=True):
        axis = axis_of(data, mode)
        before, after = np.floor(position).astype(int), np.ceil(position).astype(int)
        step = axis[after, sample] - axis[before, sample]
        name = f"{mode}_s" if is_time(mode) else f"{mode}_apex"
        columns[name] = axis[before, sample] + (position - before) * step
    return columns


def _flags(diagnostics: Any, origins: NDArray[Any], n_samples: int) -> list[str]:
    """The flags' words for each peak and sample. A flag that names neither holds for all."""

    def words(component: int, sample: int) -> str:
        kinds = [
            flag.kind
            for flag in diagnostics.flags
            if flag.component in (None, component) and flag.sample in (None, sample)
        ]
        kinds += ["split"] * int(np.sum(origins == component) > 1)
        return ";".join(dict.fromkeys(kinds + ["not_converged"] * (not diagnostics.converged)))

    return [words(component, sample) for component in origins for sample in range(n_samples)]


def _notes(diagnostics: Any, samples: NDArray[Any]) -> Iterator[str]:
    """The flags' messages with labels and names for numbers, and one for all samples alike."""
    if not diagnostics.converged:
        yield diagnostics.message
    alike: dict[Any, list[Any]] = {}
    for flag in diagnostics.flags:
        key = flag.message if flag.sample is None else (flag.kind, flag.component)
        alike.setdefault(key, []).append(flag)
    for first, *others in alike.values():
        text = re.sub(r"[Cc]omponents (\d+) and (\d+)", r"P\1 and P\2", first.message)
        text = re.sub(r"[Cc]omponent (\d+)", r"P\1", text)
        if first.sample is not None:
            text = text.replace(f"ample {first.sample + 1}", f"ample {samples[first.sample]}", 1)
        if others:
            names = ", ".join(samples[flag.sample] for flag in others[:_NAMED_SAMPLES])
            more = len(others) - _NAMED_SAMPLES
            text += f" The same goes for {names}{f' and {more} more' * (more > 0)}."
        yield text
