"""A window of several runs as one labelled tensor."""

import math
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike
from p2xn._memory import require_memory
from p2xn.io._paths import as_known, expand_paths, unique_names
from p2xn.io._runs.binning import Binning
from p2xn.io._runs.folding import Folding, as_fitted
from p2xn.io._runs.masses import filled_axis, mass_axis, unscanned
from p2xn.io._runs.period import check_period
from p2xn.io._runs.run import Run, open_run, warn_of_other_scans
from p2xn.io._runs.watched import warn_of_switches
from p2xn.io._runs.window import Placement, Span, Window, folded_window, unfolded_window

if TYPE_CHECKING:
    import xarray as xr

Limits = tuple[float | None, float | None]
_SECONDS = {"units": "s"}


def read_region(
    paths: PathLike | Run | Iterable[PathLike | Run],
    *,
    period: float | None = None,
    scans_per_modulation: int | None = None,
    phase: float = 0.0,
    rt1: Limits | None = None,
    rt2: Limits | None = None,
    mz: Limits | None = None,
    exclude_mz: Iterable[float] = (),
    saturation: float | None = None,
    shifts: ArrayLike | None = None,
    scan_interval: float | None = None,
    scan_kind: str | None = None,
    mz_step: float | None = None,
    mz_edge: float | None = None,
) -> "xr.DataArray":
    """Read one window of several runs as a tensor that `parafac2xn` takes.

    Only the scans in the window are read. Limits are (low, high), both included, and None leaves
    an end open.

    Parameters
    ----------
    paths
        Files, folders, patterns or open runs: one sample each.
    period, scans_per_modulation, phase
        The folding; see `Folding`. With neither a period nor a count the runs are not folded.
    rt1
        Seconds after injection: the modulations that start within these limits, or without
        folding the scans. By default, what all the runs cover.
    rt2
        Seconds into the modulation. (7, 1) wraps round the fold, as do (7, 9) and (-1, 1) with a
        period of 8 s.
    mz
        Nominal masses. By default, from the lowest to the highest in the window.
    exclude_mz
        Masses to leave out, such as those of column bleed.
    saturation
        Intensities at or above this level count as missing.
    shifts : (samples, 2)
        Seconds by which each run's window is put later along rt1 and rt2, rounded to whole
        modulations and scans. Without folding, (samples,) will do.
    scan_interval
        Seconds between rows; by default, that of the slowest run. A run of another rate is
        averaged over these intervals, which keeps its areas comparable. To match a region read
        earlier, pass its attribute of this name. Folding by count never resamples.
    scan_kind
        Which scans to read of files with several kinds; see `read_run`.
    mz_step
        The width of a mass channel, such as 0.01 for high-resolution data. The axis then has only
        the channels that hold a signal. By default, masses are nominal.
    mz_edge
        The fraction of a channel above which an m/z goes to the next: 0.5 rounds, and 0.3 suits
        heavy halogenated ions at unit resolution. By default 0.649, except for exact masses that
        show a long chain or many halogens; with `mz_step`, 0.5.

    Returns
    -------
    DataArray of float32, (rt2, mz, rt1, sample), or (rt1, mz, sample) without folding
        NaN is a value that was saturated or not measured. The coordinates `rt1_s` and `rt2_s` give
        each run's own times, and `rt1_s + rt2_s + rt2_offset_s` is when a scan was made: the
        offset is the fraction of a scan by which a modulation's rows are late.
    """
    folding, binning = Folding(period, scans_per_modulation, phase), Binning(mz_step, mz_edge)
    for name, value in (("saturation", saturation), ("scan_interval", scan_interval)):
        if value is not None and not (isinstance(value, Real) and value > 0):
            raise InputError(f"{name} must be a positive number, not {value!r}.")
    span1, span2, mz_span = (
        checked_span("rt1", rt1),
        checked_span("rt2", rt2),
        checked_span("mz", mz),
    )
    given = _open(paths, scan_kind)
    runs = [as_fitted(run, folding, binning) for run in given]
    moves = _shifts(shifts, len(runs))

    if period is not None or scans_per_modulation is not None:
        window = folded_window(runs, folding, span1, span2, moves, scan_interval)
        check_period(given, folding)
    elif rt2 is None:
        window = unfolded_window(runs, span1, moves, scan_interval)
    else:
        raise InputError("An rt2 window needs the period or the scans per modulation. Give one.")
    _report_absent(window)

    axis = filled_axis if binning.is_fine else mass_axis
    masses = axis(window.placements, binning.limits(mz_span), binning.excluded(exclude_mz))
    values, signal = _fill(window.placements, masses, saturation)
    for sample, missing in enumerate(unscanned(runs, masses, signal, binning.step)):
        values[:, missing, :, sample] = np.nan
    if window.period is None:
        warn_of_switches(window.placements, masses)

    settings: dict[str, Any] = {
        "period": window.period,
        "scan_interval": window.interval,
        "saturation": saturation,
    }
    settings |= {"scan_kind": scan_kind or given[0]._scan_kind, **asdict(binning)}
    if window.period is not None:
        settings |= {"scans_per_modulation": scans_per_modulation, "phase": phase}
    attributes = {name: value for name, value in settings.items() if value is not None}
    return _labelled(values, window, binning.labels(masses)).assign_attrs(attributes)


def _open(paths: PathLike | Run | Iterable[PathLike | Run], scan_kind: str | None) -> list[Run]:
    runs: list[Run] = []
    opened: list[Run] = []
    for item in [paths] if isinstance(paths, str | os.PathLike | Run) else paths:
        if isinstance(item, Run) and scan_kind in (None, item._scan_kind):
            runs.append(item)
            continue
        files = [item.path] if isinstance(item, Run) else expand_paths(item)
        new = [open_run(file, scan_kind) for file in files]
        runs, opened = runs + new, opened + new
    warn_of_other_scans(opened, stacklevel=4)
    if not runs:
        raise InputError("No runs were given. Give at least one file.")
    for run in runs:
        if not run.has_spectra:
            raise run._no_spectra()
    return runs


def checked_span(name: str, limits: Limits | None) -> Span:
    try:
        low, high = (None, None) if limits is None else limits
        span = (-math.inf if low is None else float(low), math.inf if high is None else float(high))
        if isinstance(limits, str) or not (span[0] < math.inf and span[1] > -math.inf):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be two numbers, (low, high), not {limits!r}.") from None
    if span[1] < span[0] and name != "rt2":
        raise InputError(f"The {name} window {low:g}:{high:g} is empty. Put the lower limit first.")
    return span


def _shifts(shifts: ArrayLike | None, n_runs: int) -> np.ndarray:
    moves = np.zeros((n_runs, 2)) if shifts is None else np.asarray(shifts, float)
    if moves.shape in ((n_runs,), (n_runs, 1)):
        moves = np.column_stack([moves, np.zeros(n_runs)])
    if moves.shape != (n_runs, 2) or not np.isfinite(moves).all():
        raise InputError(
            f"shifts must be finite seconds, a row (rt1, rt2) for each of {n_runs} runs."
        )
    return moves


def _report_absent(window: Window) -> None:
    absent = [p.run.name for p in window.placements if (p.scans() < 0).all()]
    where = f"{window.rt1[0]:g}–{window.rt1[-1]:g} s"
    if len(absent) == len(window.placements):
        raise InputError(f"The window is empty: no run has scans at {where}. Choose another one.")
    if absent:
        warnings.warn(
            f"There are no scans at {where} in {', '.join(absent)}, so nothing can be found there.",
            DataWarning,
            stacklevel=3,
        )


def _fill(
    placements: Sequence[Placement], masses: np.ndarray, saturation: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The tensor (I, J, K, L), and the size (L, J) of each mass in each run."""
    shape = (placements[0].n_rows, len(masses), len(placements[0].first), len(placements))
    in_work = 2 + max(placement.step for placement in placements)  # copies of one run's window
    require_memory(
        4 * math.prod(shape[:3]) * (shape[3] + in_work),
        f"A region of {' × '.join(map(str, shape))} values",
        "Choose a smaller window, a narrower mass range or fewer runs.",
    )
    values, signal = np.empty(shape, np.float32), np.empty((shape[3], shape[1]))
    for sample, placement in enumerate(placements):
        scans = placement.scans()
        rows = placement.run.scans(scans, masses)
        signal[sample] = np.abs(rows.sum(axis=0, dtype=float))
        if saturation is not None:
            rows[rows >= saturation] = np.nan
        rows[scans.ravel() < 0] = np.nan
        columns = rows.reshape(*scans.shape, -1)
        if placement.step != 1:
            columns = _resampled(columns, placement.edges())
        values[..., sample] = columns.transpose(1, 2, 0)
    return values, signal


def _resampled(columns: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Average each column's scans (K, n, J) between its edges, by the overlap of scan and row."""
    from scipy import sparse

    averaged = np.empty((len(columns), edges.shape[1] - 1, columns.shape[2]), np.float32)
    for out, scans, borders in zip(averaged, columns, edges - np.floor(edges[:, :1]), strict=True):
        cuts = np.union1d(borders, np.arange(1, math.ceil(borders[-1])))
        widths = np.diff(cuts)
        middles = (cuts[:-1] + widths / 2)[widths > 1e-6]  # a sliver must not spread a NaN
        cells = (np.searchsorted(borders, middles) - 1, middles.astype(int))
        weights = widths[widths > 1e-6] / (borders[1] - borders[0])
        out[:] = sparse.csr_array((weights, cells), shape=(len(out), len(scans))) @ scans
    return averaged


def _labelled(values: np.ndarray, window: Window, masses: np.ndarray) -> "xr.DataArray":
    import xarray as xr

    paths = [placement.run.path for placement in window.placements]
    coords: dict[str, Any] = {
        "mz": masses,
        "rt1": ("rt1", window.rt1, _SECONDS),
        "sample": unique_names(paths),
        "file": ("sample", [str(as_known(path)) for path in paths]),
    }
    if window.rt2 is None:
        times = np.transpose([placement.times()[0] for placement in window.placements])
        coords["rt1_s"] = (("rt1", "sample"), times, _SECONDS)
        return xr.DataArray(values[:, :, 0], coords, ("rt1", "mz", "sample"), name="intensity")

    rt2, offsets = [], []
    for placement in window.placements:
        delays = placement.times() - placement.origins[:, None]
        rt2.append(delays.mean(axis=0))
        offsets.append(delays.mean(axis=1) - delays.mean())
    origins = [placement.origins for placement in window.placements]
    coords |= {
        "rt2": ("rt2", window.rt2, _SECONDS),
        "rt1_s": (("rt1", "sample"), np.transpose(origins), _SECONDS),
        "rt2_s": (("rt2", "sample"), np.transpose(rt2), _SECONDS),
        "rt2_offset_s": (("rt1", "sample"), np.transpose(offsets), _SECONDS),
    }
    return xr.DataArray(values, coords, ("rt2", "mz", "rt1", "sample"), name="intensity")
