"""What a command fits: a window of some runs, or a ready-made tensor."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from p2xn import plot
from p2xn._errors import InputError
from p2xn._memory import require_memory
from p2xn.cli import _console as console
from p2xn.io import (
    Folding,
    Run,
    expand_paths,
    open_run,
    read_region,
    read_tensor,
    warn_of_other_scans,
)

Limits = tuple[float | None, float | None] | None

_TENSOR_SUFFIXES = (".mat", ".npy", ".npz")
# Summing a larger file's TIC for the report's picture would take longer than the fit.
_LARGEST_DRAWN = 1e9


@dataclass(frozen=True)
class Reading:
    """The arguments of `read_region`."""

    period: float | None = None
    scans_per_modulation: int | None = None
    phase: float = 0.0
    rt1: Limits = None
    rt2: Limits = None
    mz: Limits = None
    exclude_mz: Sequence[float] = field(default_factory=list)
    saturation: float | None = None
    scan_interval: float | None = None
    scan_kind: str | None = None
    mz_step: float | None = None
    mz_edge: float | None = None

    @property
    def folding(self) -> Folding | None:
        folding = Folding(self.period, self.scans_per_modulation, self.phase)
        return folding if self.period or self.scans_per_modulation else None


@dataclass(frozen=True)
class Layout:
    """Where a tensor lies in its file, and which axes are which."""

    variable: str | None = None
    spectral_mode: int = 1
    sample_mode: int | None = -1


@dataclass(frozen=True)
class Runs:
    """Open runs and the window to read."""

    runs: list[Run]
    reading: Reading

    @property
    def files(self) -> list[Path]:
        return [run.path for run in self.runs]

    samples = files
    has_masses = True

    def read(self, align_to: Run | None = None, offset: Sequence[float] = (0, 0)) -> xr.DataArray:
        """The region; with `align_to`, as it lies `offset` seconds later in that run."""
        shifts = None if align_to is None else self._shifts(align_to, np.asarray(offset))
        with console.working(f"Reading {len(self.runs)} run{'s' * (len(self.runs) > 1)}"):
            region = read_region(self.runs, shifts=shifts, **asdict(self.reading))
        return region.assign_attrs(aligned=1) if align_to else region

    def figure(self, region: xr.DataArray) -> Figure | None:
        """The first run's TIC with the region marked."""
        if self.runs[0].path.stat().st_size > _LARGEST_DRAWN:
            return None
        first = region.isel(sample=0)
        margin = region.attrs.get("period", 0) / 2
        limits: dict[str, Any] = {
            mode: (float(first[f"{mode}_s"].min()) - pad, float(first[f"{mode}_s"].max()) + pad)
            for mode, pad in (("rt1", margin), ("rt2", 0))
            if mode in region.dims
        }
        return plot.tic(self.runs[0], **asdict(self.reading.folding or Folding()), **limits)

    def _shifts(self, reference: Run, offset: np.ndarray) -> np.ndarray:
        from p2xn.study import estimate_shifts

        reading = self.reading
        if reading.folding is None or reading.rt1 is None or None in reading.rt1:
            raise InputError(
                "--align needs the period or scans per modulation, and both ends of --rt1."
            )
        runs = self.runs if reference is self.runs[0] else [reference, *self.runs]
        period = reading.folding.grid(reference).period
        low, high = reading.rt2 or (None, None)
        low, high = low or 0.0, period if high is None else high
        centre = offset + np.array(
            [np.mean(np.array(reading.rt1, float)), (low + high + period * (high < low)) / 2]
        )
        with console.working("Estimating the drift"):
            drift = estimate_shifts(runs, reading.folding)
        moves = drift.at(*drift.to_reference(0, centre[None])[0])
        return (moves - moves[0] + offset)[-len(self.runs) :]


@dataclass(frozen=True)
class Tensor:
    """A ready-made region, whose samples are named 1, 2, …"""

    files: list[Path]
    region: xr.DataArray
    has_masses: bool

    @property
    def samples(self) -> list[Path]:
        return [Path(name) for name in self.region["sample"].values]


def is_tensor(paths: Sequence[Path]) -> bool:
    """Whether these files are a tensor rather than runs."""
    if not any(path.suffix.lower() in _TENSOR_SUFFIXES for path in paths):
        return False
    if len(paths) > 1:
        raise InputError("Give one tensor file alone, with the samples along its last axis.")
    return True


def open_input(files: Sequence[str], reading: Reading, layout: Layout) -> Runs | Tensor:
    """Open the files and check them, without reading the runs' spectra."""
    paths = expand_paths(files)
    if is_tensor(paths):
        return _open_tensor(paths[0], reading, layout)
    if layout != Layout():
        raise InputError("--variable, --spectral-mode and --sample-mode are for tensor files only.")
    runs = [open_run(path, reading.scan_kind) for path in paths]
    warn_of_other_scans(runs)
    return Runs(runs, reading)


def _open_tensor(path: Path, reading: Reading, layout: Layout) -> Tensor:
    if reading.folding or reading.rt1 or reading.rt2 or reading.phase:
        raise InputError(
            f"{path} is a region already. Leave out the period, --phase, --rt1 and --rt2."
        )
    if reading.scan_kind or reading.mz_step or reading.mz_edge is not None:
        raise InputError(
            f"{path} is binned already. Leave out --scan-kind, --mz-step and --mz-edge."
        )
    values = _arranged(path, read_tensor(path, layout.variable), layout)
    n_channels, n_samples = values.shape[1], values.shape[-1]
    low, high = reading.mz or (0, None)
    first = low if low is not None else (high or 0) - n_channels + 1
    if first < 0 or first % 1 or high not in (None, first + n_channels - 1):
        raise InputError(
            f"{path} has {n_channels} channels. For a tensor, --mz says which masses they are, as "
            f"in --mz 40:{39 + n_channels}."
        )
    drifting = [f"drift_{mode}" for mode in range(values.ndim - 2)]
    region = xr.DataArray(
        values,
        {
            "mz": int(first) + np.arange(n_channels),
            "sample": [str(n + 1) for n in range(n_samples)],
        },
        (drifting[0], "mz", *drifting[1:], "sample"),
    )
    if reading.exclude_mz or reading.saturation is not None:
        require_memory(
            3 * values.nbytes, f"Editing {path}", "Leave out --exclude-mz and --saturation."
        )
        region = region.drop_sel(mz=np.rint(reading.exclude_mz).astype(int), errors="ignore")
    if reading.saturation is not None:
        if not reading.saturation > 0:
            raise InputError(f"--saturation must be a positive level, not {reading.saturation}.")
        region = region.where(region < reading.saturation).assign_attrs(
            saturation=reading.saturation
        )
    return Tensor([path.absolute()], region, has_masses=first > 0)


def _arranged(path: Path, values: np.ndarray, layout: Layout) -> np.ndarray:
    """A view with the masses second and the samples last."""
    modes = [layout.spectral_mode] + [layout.sample_mode] * (layout.sample_mode is not None)
    try:
        if values.ndim <= len(modes):
            raise ValueError
        values = np.moveaxis(values, modes, (1, -1)[: len(modes)])  # type: ignore[arg-type]
    except ValueError:
        raise InputError(
            f"{path} has the shape {values.shape}, but needs axes for scans, masses and samples. "
            "Say which is which with --spectral-mode and --sample-mode (counted from 0), or give "
            "--sample-mode none for a single sample."
        ) from None
    return values[..., None] if layout.sample_mode is None else values
