"""A second try for a region that lacks a compound which the survey saw, or cuts one off.

The automatic rank is cautious, since it has only the region to go by. Ions that peak together and
are still in the residual are evidence of another kind.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import ndimage

from p2xn.study._compounds import STREAK
from p2xn.study._found import Found
from p2xn.study._ions import SMOOTHING
from p2xn.study._plane import Floats, Scale, distance
from p2xn.study._regions import Region, Witness

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel

_LACKING = 0.35  # of a sighting's height, left in the residual
_MOST_ADDED = 4  # components
# The share of a peak's height at an edge from which the window is moved out there. It is small,
# because the baseline can rise to meet a peak that is cut off.
_CUT = 0.03
_CLEAR = 6.0  # noise σ that this height has to reach
_GROWTH = 0.4  # of the window's size
_NEAR = 1.0  # σ from the sighting within which its apex is looked for


def fit_with_witnesses(
    tensor: xr.DataArray, region: Region, scale: Scale, options: Mapping[str, Any]
) -> "Parafac2xNModel":
    """Fit at the automatic rank, or at another if that explains more of the sightings."""
    from p2xn.decomposition import parafac2xn

    def count_lacking(model: "Parafac2xNModel") -> int:
        return int(np.sum(_left_over(model, tensor, region.witnesses, scale) > _LACKING))

    model = parafac2xn(tensor, region.rank or "auto", **options)
    evidence, n_lacking = model.diagnostics.rank_evidence, count_lacking(model)
    if evidence is None:
        return model
    # A component too many can tear a compound apart. A smaller model that fits better shows it.
    has_spare = any(flag.kind in ("empty", "duplicate") for flag in model.diagnostics.flags)
    if model.rank > 1 and (has_spare or n_lacking):
        smaller = parafac2xn(tensor, model.rank - 1, **options)
        if smaller.explained_variance > model.explained_variance and not count_lacking(smaller):
            return smaller
    above_noise = int(np.count_nonzero(evidence.strengths > evidence.threshold))
    rank = min(max(above_noise, model.rank + 1), model.rank + _MOST_ADDED)
    if n_lacking and rank <= min(options.get("max_rank", rank), tensor.sizes["mz"]):
        larger = parafac2xn(tensor, rank, **options)
        return larger if count_lacking(larger) < n_lacking else model
    return model


def widened(region: Region, found: Found, period: float) -> Region | None:
    """A larger window, if this one cuts off a compound that it was drawn for.

    A given rank belongs to the given window, which then stays.
    """
    wanted = found.sighted & (found.floors[:, 0].min(axis=1) < STREAK) & (region.rank is None)
    levels = np.maximum(_CUT, _CLEAR / found.signal_to_noise.max(axis=1, initial=1))
    is_cut = (found.edges > levels[:, None, None])[wanted].any(axis=0)
    window = np.array([region.rt1, region.rt2])
    growth = _GROWTH * np.ptp(window, axis=1)
    growth[1] = np.clip((period - np.ptp(window[1])) / 2, 0, growth[1])
    moves = is_cut * growth[:, None] * [-1, 1]
    (start, stop), (low, high) = (window + moves).tolist()
    return region._replace(rt1=(start, stop), rt2=(low, high)) if moves.any() else None


def _left_over(
    model: "Parafac2xNModel", tensor: xr.DataArray, witnesses: Sequence[Witness], scale: Scale
) -> Floats:
    """The share of each sighting's height that stands in the residual as a peak."""
    spectra, profiles, amounts = map(np.asarray, (model.spectra, model.profiles, model.amounts))
    masses, rt1, rt2 = (tensor[name].values for name in ("mz", "rt1_s", "rt2_s"))
    steps = np.array([tensor.attrs["period"], tensor.attrs["scan_interval"]])
    shares = np.zeros(len(witnesses))
    for number, (run, place, mz, heights) in enumerate(witnesses):
        channels = np.searchsorted(masses, mz)
        fitted = profiles[:, :, run] @ (amounts[run] * spectra[channels].sum(axis=0))
        residual = (tensor.values[..., run][:, channels].sum(axis=1) - fitted).T
        grid = np.stack(np.meshgrid(rt1[:, run], rt2[:, run], indexing="ij"), axis=-1)
        near = distance(place, grid, np.maximum(scale.widths, steps), scale.period) <= _NEAR
        if near.any() and np.isfinite(residual).any():
            residual = np.nan_to_num(residual - np.nanmedian(residual))  # the baseline goes too
            smooth = ndimage.gaussian_filter(residual, SMOOTHING * scale.widths / steps)
            shares[number] = smooth[near].max() / heights.sum()
    return shares
