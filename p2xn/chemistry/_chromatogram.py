"""A run's total signal, and how much of it the compounds explain."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from p2xn.chemistry._from_model import axis_of, is_time
from p2xn.chemistry._traces import Fits, Floats, file_of, reading_of, starts_of
from p2xn.io import Grid, totals_of


class Chromatogram(NamedTuple):
    """Signals are (scans, modulations). Without folding there is no `rt2`, and one row."""

    sample: str
    rt1: Floats
    rt2: Floats | None
    measured: Floats  # NaN where there is no scan
    explained: Floats  # by the compounds, without the baseline


def chromatograms(fits: Fits, peaks: Sequence[str], samples: Sequence[str]) -> list[Chromatogram]:
    """Of these samples, with these peaks. There are none of a tensor without retention times."""
    runs: dict[str, tuple[Floats, Floats, Grid | None]] = {}
    explained: dict[str, Floats] = {}
    for data, own in fits.models([*peaks, *fits.merged]):
        modes = data["profiles"].dims[:-2]
        if len(modes) > 2 or not all(map(is_time, modes)):
            return []
        if fits.tensor is not None:
            return list(_of_window(fits, data, own, samples))
        for sample in samples:
            if sample not in runs:
                file = fits.files.get(sample) or file_of(data, sample)
                runs[sample] = totals_of(file, data["mz"].values, *reading_of(data))
                explained[sample] = np.zeros_like(runs[sample][0])
            _add(explained[sample], runs[sample][0], data, own, sample)
    return [_folded(sample, *runs[sample], explained[sample]) for sample in runs]


def _signal(data: xr.Dataset, peaks: Sequence[str], sample: str) -> Floats:
    """The total of some peaks, over the model's drifting modes."""
    run, is_own = data.get_index("sample").get_loc(sample), np.isin(data["component"], peaks)
    sizes = data["amounts"].values[run] * data["spectra"].values.sum(axis=0) * is_own
    return np.nan_to_num(data["profiles"].values[..., run, :]) @ sizes


def _add(total: Floats, times: Floats, data: xr.Dataset, peaks: Sequence[str], sample: str) -> None:
    """Add the peaks of one model to the `total` at the run's own `times`."""
    modes, run = data["profiles"].dims[:-2], data.get_index("sample").get_loc(sample)
    along, signal = axis_of(data, str(modes[0]))[:, run], _signal(data, peaks, sample)
    step = float(data.attrs["scan_interval"])
    for start, row in zip(starts_of(data, sample), np.atleast_2d(signal.T), strict=True):
        near = slice(*np.searchsorted(times, start + along[[0, -1]] + [-step / 2, step / 2]))
        total[near] += np.interp(times[near], start + along, row)


def _folded(
    sample: str, times: Floats, totals: Floats, grid: Grid | None, own: Floats
) -> Chromatogram:
    if grid is None:
        return Chromatogram(sample, times, None, totals[None], own[None])
    measured = np.where(grid.index >= 0, totals[grid.index], np.nan)
    return Chromatogram(sample, grid.rt1, grid.rt2, measured, own[grid.index])


def _of_window(
    fits: Fits, data: xr.Dataset, peaks: Sequence[str], samples: Sequence[str]
) -> Iterator[Chromatogram]:
    from p2xn.decomposition import to_numpy

    values, modes = fits.values(data), data["profiles"].dims[:-2]
    for sample in samples:
        run = data.get_index("sample").get_loc(sample)
        measured = np.atleast_2d(np.nansum(to_numpy(values[:, run]), axis=0, dtype=float).T)
        *rt2, rt1 = (axis_of(data, str(mode))[:, run] for mode in modes)
        explained = np.atleast_2d(_signal(data, peaks, sample))
        yield Chromatogram(sample, rt1, rt2[0] if rt2 else None, measured, explained)
