"""A region's compounds as ordinary models, a few neighbours in each, for `p2xn.load`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import ndimage

from p2xn._engine.plane import Floats, Integers, step, unwrap
from p2xn.study._found import Detail, Found, Patch
from p2xn.study._regions import Region
from p2xn.study._survey.scale import Scale
from p2xn.study._survey.shifts import Shifts

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel

_CELL = 10.0  # σ along each side of the cell whose compounds share a model
_REACH = np.array([-4.0, 6.0])  # σ by which a model's window reaches beyond their apexes
_NEAR = 8.0  # σ between two apexes within which one peak's foot shows beside the other
_SECONDS = {"units": "s"}


def assign_models(places: Floats, region: Region, scale: Scale) -> tuple[np.ndarray, Integers]:
    """Each compound's model, by name, and its component there."""
    cells = np.floor(unwrap(places, scale.period) / (_CELL * region.widths))
    numbers = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    components = [np.sum(numbers[:n] == number) for n, number in enumerate(numbers)]
    names = [f"{region.name}-{number + 1}" for number in numbers]
    return np.array(names, str), np.array(components, np.intp)


def models_of(
    found: Found,
    detail: Detail,
    region: Region,
    scale: Scale,
    shifts: Shifts,
    labels: dict[str, list[str]],
    attrs: dict[str, Any],
) -> Iterator[tuple[str, "Parafac2xNModel"]]:
    """One model at a time. After its own compounds come the others in its window or near them."""
    from p2xn.decomposition import model_of

    steps = np.array([scale.period if scale.is_folded else scale.interval, scale.interval])
    places = unwrap(found.places, scale.period)
    is_listed = found.is_clear & (region.depths(found.places, scale.period) > -1)
    for name in dict.fromkeys(found.models[is_listed]):
        own = np.flatnonzero(found.models == name)
        ends = np.column_stack([places[own].min(axis=0), places[own].max(axis=0)])
        ends = np.round((ends + _REACH * region.widths[:, None]) / steps[:, None])
        ends[1, 1] = min(ends[1, 1], ends[1, 0] + scale.period // scale.interval - 1)
        ends[1] *= scale.is_folded
        axes = [
            np.arange(low, high + 1) * size for (low, high), size in zip(ends, steps, strict=True)
        ]
        centre, half = ends.mean(axis=1) * steps, np.ptp(ends, axis=1) * steps / 2
        inside = (np.abs(step(centre, places, scale.period)) <= half).all(axis=1)
        apart = np.abs(step(places[own][:, None], places, scale.period)) / region.widths
        inside |= (np.linalg.norm(apart, axis=-1) <= _NEAR).any(axis=0)
        members = np.append(own, np.flatnonzero(inside & (found.models != name)))

        moves = np.round(shifts.at(*centre) / steps) * steps
        # Onto each run's own modulations or scans, which need not start at zero.
        firsts = [p.corner[0] - (p.steps[0] - steps[0]) / 2 for p in detail.patches[own[0]]]
        late = found.apexes[own[0], :, 0] + firsts - axes[0][0] - moves[:, 0]
        moves[:, 0] += (late + steps[0] / 2) % steps[0] - steps[0] / 2
        offsets = step(centre + moves, found.apexes[members], scale.period)
        grid = np.stack(np.meshgrid(*axes)) - centre[:, None, None]
        maps = np.empty((*grid.shape[1:], len(moves), len(members)), np.float32)
        for (component, run), _ in np.ndenumerate(offsets[..., 0]):
            patch, area = (
                detail.patches[members[component]][run],
                found.areas[members[component], run],
            )
            where = grid - offsets[component, run][:, None, None]
            maps[..., run, component] = area * _sampled(patch, where, steps, scale.is_folded)

        coords: dict[str, Any] = {
            "mz": scale.mz,
            "sample": list(labels["sample"]),
            "file": ("sample", list(labels["file"])),
        }
        dims = ("rt2", "mz", "rt1", "sample") if scale.is_folded else ("rt1", "mz", "sample")
        for axis, mode in enumerate(("rt1", "rt2")[: 1 + scale.is_folded]):
            coords[mode] = (mode, axes[axis], _SECONDS)
            coords[f"{mode}_s"] = ((mode, "sample"), axes[axis][:, None] + moves[:, axis], _SECONDS)
        misses, total = detail.energies[own].sum(axis=0)
        yield (
            name,
            model_of(
                dims,
                xr.Dataset(coords=coords, attrs=attrs),
                maps if scale.is_folded else maps[0],
                found.spectra[members].T,
                detail.baselines[own].mean(axis=0).T,
                areas=found.areas[members].T,
                area_errors=found.errors[members].T,
                signal_to_noise=found.signal_to_noise[members].T,
                detected=found.detected[members].T,
                explained_variance=float(1 - misses / total) if total else 0.0,
            ),
        )


def _sampled(patch: Patch, where: Floats, steps: Floats, is_folded: bool) -> np.ndarray:
    """The share of a peak at each place (2, …) from its apex, for cells as large as `steps`."""
    pixels = (where - patch.corner[:, None, None]) / patch.steps[:, None, None]
    pixels[1] *= is_folded
    size = (steps / patch.steps)[: 1 + is_folded].prod() / (patch.values.sum() or 1)
    # Straight lines between the pixels would cut a tenth off a peak's top.
    values = ndimage.map_coordinates(patch.values, pixels, order=3, mode="grid-constant")
    return size * values.clip(0)
