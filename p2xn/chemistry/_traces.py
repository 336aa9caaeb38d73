"""A peak's main ions as they were recorded, with what the fit makes of them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from p2xn._errors import InputError
from p2xn.chemistry._from_model import axis_of, labelled, peaks_of
from p2xn.chemistry._table import PeakTable
from p2xn.io import Binning, Folding, ions_at

Floats = NDArray[np.float64]

_N_IONS, _N_NEIGHBOURS, _MOST_MODULATIONS = 3, 3, 7
_FOOT = 0.03  # of a peak's height: where it ends, and below which a neighbour is not drawn


class Trace(NamedTuple):
    """One peak in one sample. Signals are (ions, modulations, scans); without folding, one row."""

    peak: str
    sample: str
    mz: Floats
    modes: tuple[str, ...]  # along the scans, and across the modulations
    times: Floats  # of the scans
    starts: Floats  # of the modulations
    raw: Floats  # NaN where nothing was measured
    total: Floats  # all compounds and the baseline
    own: Floats
    neighbours: dict[str, Floats]


class _Request(NamedTuple):
    """A trace that waits for the scans at these `times` of a run."""

    trace: Trace
    times: Floats
    reading: tuple[Folding, Binning, str | None]


@dataclass(frozen=True)
class Fits:
    """Where a table's peaks were fitted: in one model, or in the models of a study's folder.

    `homes` has each peak's `region`, `component` and `max_area` there. `merged` says into which
    peak a chemist has put another. The raw signal is the `tensor`, or that of the model's files.
    """

    source: Any
    homes: pd.DataFrame
    tensor: Any = None
    original: Any = None  # the model that `source` was transformed from
    merged: Mapping[str, str] = field(default_factory=dict)
    files: Mapping[str, Path] = field(default_factory=dict)  # of the samples, if they have moved

    @classmethod
    def of(cls, source: Any, table: PeakTable, tensor: Any = None, original: Any = None) -> "Fits":
        return cls(source, homes_of(table.peaks), tensor, original)

    def traces(self, wanted: Mapping[str, Sequence[str]]) -> list[Trace]:
        """The traces of these peaks in these samples. Each model and run is opened once."""
        found, waiting = [], dict[str, list[_Request]]()
        for data, peaks in self.models(list(wanted)):
            model = _Model(data, self.merged)
            for peak in peaks:
                for sample in wanted[peak]:
                    trace, cells = model.trace(peak, sample)
                    if self.tensor is not None:
                        found.append(trace._replace(raw=self._raw(data, trace, cells)))
                    else:
                        file = str(self.files.get(sample) or file_of(data, sample))
                        waiting.setdefault(file, []).append(model.request(trace, cells))
        for file, requests in waiting.items():
            windows = [(request.times, request.trace.mz) for request in requests]
            signals = ions_at(file, windows, *requests[0].reading)
            found += [r.trace._replace(raw=raw) for r, raw in zip(requests, signals, strict=True)]
        return found

    def models(self, peaks: list[str]) -> Iterator[tuple[xr.Dataset, list[str]]]:
        """Each model with its components labelled as peaks, and the `peaks` that it holds."""
        from p2xn.decomposition import load

        if not isinstance(self.source, str | os.PathLike):
            yield peaks_of(self.source, self.original or self.source), peaks
            return
        if "region" not in self.homes:
            raise InputError("This table is not a study's. Give its model in place of a folder.")
        for region, own in self.homes.loc[peaks].groupby("region", sort=False):
            data = labelled(load(Path(self.source).expanduser() / "models" / f"{region}.nc"))
            # A neighbour that is listed from another model has the very same areas there.
            sizes = data["areas"].values.max(axis=0)
            is_same = np.isclose(sizes[:, None], self.homes["max_area"], rtol=1e-6, atol=0)
            labels = np.where(is_same.any(1), self.homes.index[is_same.argmax(1)], "other")
            here = self.homes[self.homes["region"] == region]
            labels[here["component"].to_numpy(int)] = here.index
            yield data.assign_coords(component=labels.astype(str)), list(own.index)

    def values(self, data: xr.Dataset) -> Any:
        """The tensor as (masses, samples, …, scans), if it is that of the model `data`."""
        from p2xn.decomposition import take

        layout = self.source._layout
        sample_mode = layout.sample_mode if layout.has_sample_axis else None
        values = take(self.tensor, None, layout.spectral_mode, sample_mode).values
        if tuple(values.shape) != (data.sizes["mz"], *data["profiles"].shape[-2::-1]):
            raise InputError(f"Give the tensor that was fitted, of shape {self.source.shape}.")
        return values

    def _raw(self, data: xr.Dataset, trace: Trace, cells: tuple[Any, ...]) -> Floats:
        from p2xn.decomposition import to_numpy

        values = self.values(data)
        sample = data.get_index("sample").get_loc(trace.sample)
        channels = data.get_index("mz").get_indexer(trace.mz)
        return np.array([_cut(to_numpy(values[int(j), sample]).T, cells) for j in channels], float)


def homes_of(peaks: pd.DataFrame) -> pd.DataFrame:
    """A row for each peak of these rows of a peak table, as `Fits` wants it."""
    by_peak = peaks.groupby("peak", sort=False)
    places = by_peak[[name for name in ("region", "component") if name in peaks]].first()
    return places.reindex(by_peak.size().index).assign(max_area=by_peak["area"].max())


class _Model:
    """A labelled model as plain arrays."""

    def __init__(self, data: xr.Dataset, merged: Mapping[str, str]) -> None:
        self.data, self.samples = data, data.get_index("sample")
        self.labels = np.array([merged.get(label, label) for label in data["component"].values])
        self.modes = tuple(map(str, data["profiles"].dims[:-2]))
        self.axes = [axis_of(data, mode) for mode in self.modes[:2]]
        self.profiles, self.amounts = np.nan_to_num(data["profiles"].values), data["amounts"].values
        self.spectra, self.detected = data["spectra"].values, data["detected"].values
        self.terms = np.moveaxis(data["baseline_terms"].transpose(*self.modes, ...).values, -1, 0)
        self.weights = data["baseline_weights"].transpose("sample", "mz", ...).values
        self.mz = data["mz"].values

    def trace(self, peak: str, sample: str) -> tuple[Trace, tuple[Any, ...]]:
        """The trace without its raw signal, and the cells of the model that it covers."""
        run, is_own = self.samples.get_loc(sample), self.labels == peak
        if not is_own.any():
            raise InputError(f"The model has no peak {peak}. Give the table's own model.")
        # Where a peak is absent, look where the other samples have it.
        seen = np.asarray(self.detected[:, is_own].any(axis=1))
        shown = [run] if seen[run] or not seen.any() else np.flatnonzero(seen)
        cells = _window(self.profiles[..., is_own][..., shown, :].sum(axis=(-2, -1)))
        spectrum = self.spectra[:, is_own] @ self.amounts[:, is_own].sum(axis=0)
        ions = np.argsort(-spectrum, kind="stable")[:_N_IONS]
        ions = ions[(spectrum[ions] > _FOOT**2 * spectrum.max()) | (ions == ions[0])]

        maps = np.array([_cut(p, cells) for p in np.moveaxis(self.profiles[..., run, :], -1, 0)])
        parts = np.einsum("jr,rki->rjki", self.spectra[ions] * self.amounts[run], maps)
        terms = np.array([_cut(term, cells) for term in self.terms]).reshape(-1, *maps.shape[1:])
        total = parts.sum(axis=0) + np.tensordot(self.weights[run, ions], terms, 1)
        others = {name: parts[self.labels == name].sum(axis=0) for name in self.labels[~is_own]}
        tops = np.abs(total).max(axis=(1, 2)) + np.finfo(np.float32).tiny
        heights = {name: (part.max(axis=(1, 2)) / tops).max() for name, part in others.items()}
        tallest = sorted(others, key=lambda name: -heights[name])[:_N_NEIGHBOURS]
        times, *starts = (axis[part, run] for axis, part in zip(self.axes, cells, strict=False))
        trace = Trace(
            *(peak, sample, self.mz[ions], self.modes[:2], times, np.ravel(starts)),
            raw=np.empty(0),
            total=total,
            own=parts[is_own].sum(axis=0),
            neighbours={str(name): others[name] for name in tallest if heights[name] > _FOOT},
        )
        return trace, cells

    def request(self, trace: Trace, cells: tuple[Any, ...]) -> _Request:
        starts = starts_of(self.data, trace.sample)[cells[1] if len(cells) > 1 else slice(None)]
        return _Request(trace, starts[:, None] + trace.times, reading_of(self.data))


def file_of(data: xr.Dataset, sample: str) -> str:
    """The run of one of a model's samples."""
    if "file" not in data.coords or "scan_interval" not in data.attrs:
        raise InputError("The model names no runs. Give the tensor that it was fitted to.")
    return str(data["file"].values[data.get_index("sample").get_loc(sample)])


def reading_of(data: xr.Dataset) -> tuple[Folding, Binning, str | None]:
    """How a model's runs were read."""
    attrs, count = data.attrs, data.attrs.get("scans_per_modulation")
    folding = Folding(None if count else attrs.get("period"), count, attrs.get("phase", 0.0))
    return folding, Binning(attrs.get("mz_step"), attrs.get("mz_edge")), attrs.get("scan_kind")


def starts_of(data: xr.Dataset, sample: str) -> Floats:
    """When each of a model's modulations starts in one run. Without folding there is one, at 0."""
    modes, run = data["profiles"].dims[:-2], data.get_index("sample").get_loc(sample)
    starts = axis_of(data, str(modes[1]))[:, run] if len(modes) > 1 else np.zeros(1)
    if "rt2_offset_s" in data.coords:
        return starts + np.nan_to_num(data["rt2_offset_s"].values[:, run])
    return starts


def _window(shape: Floats) -> tuple[Any, ...]:
    """The scans and modulations around a peak, and its apex along any further modes."""
    apex: Any = np.unravel_index(shape.argmax(), shape.shape)
    plane, spans = shape[(..., *apex[2:])], []
    for axis in range(plane.ndim):
        crest = plane.max(axis=1 - axis) if plane.ndim == 2 else plane
        inside = np.flatnonzero(crest >= _FOOT * crest.max())
        first, last = (inside[0], inside[-1]) if len(inside) else (0, len(crest))
        margin = 1 if axis else max((last - first) // 2, 3)
        first, last = max(first - margin, 0), min(last + margin + 1, len(crest))
        if axis and last - first > _MOST_MODULATIONS:
            first = np.clip(apex[1] - _MOST_MODULATIONS // 2, first, last - _MOST_MODULATIONS)
            last = first + _MOST_MODULATIONS
        spans.append(slice(first, last))
    return *spans, *apex[2:]


def _cut(values: NDArray[Any], cells: tuple[Any, ...]) -> NDArray[Any]:
    """(modulations, scans) of an array over the drifting modes."""
    return np.atleast_2d(values[cells].T)


def telling_samples(table: PeakTable, groups: pd.Series | None, most: int) -> dict[str, list[str]]:
    """For each peak, the samples in which it most deserves a look.

    They are a typical one of the highest group and of the lowest, or without groups the strongest
    and the weakest detection; and a flagged one, or else the blank that holds most.
    """
    peaks = high = table.peaks.sort_values("area", ascending=False, kind="stable")
    low = peaks[peaks["detected"].astype(bool)][::-1]
    if groups is not None:
        grouped = peaks.assign(group=peaks["sample"].map(groups)).query("group != ''")
        by_group = grouped.groupby(["peak", "group"])["area"]
        typical = grouped[grouped["area"] == by_group.transform("quantile", 0.5, "higher")]
        # A peak that the groups lack is shown where it is.
        high, low = pd.concat([typical[typical["detected"].astype(bool)], peaks]), typical[::-1]
    is_odd = peaks["flags"].fillna("").str.contains("strayed|saturated|unmodelled|cut_off")
    blanks = peaks[peaks["blank"]] if "blank" in peaks else peaks[:0]
    lists = [rows.drop_duplicates("peak") for rows in (high, low, peaks[is_odd], blanks, peaks)]
    chosen = pd.concat([*lists, peaks[::-1].drop_duplicates("peak")])
    chosen = chosen.drop_duplicates(["peak", "sample"]).groupby("peak").head(most)
    return chosen.groupby("peak", sort=False)["sample"].agg(list).to_dict()
