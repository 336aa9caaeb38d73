"""Pictures of a model over its drifting modes: maps, overlays and residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from p2xn._errors import InputError
from p2xn.chemistry import labelled, sample_map
from p2xn.plot import _style as style

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel

Samples = Sequence[str | int] | None


def maps(
    model: "Parafac2xNModel", samples: Samples = None, *, modes: Sequence[int] = (0, 1)
) -> Figure:
    """Draw each component's total signal over the drifting modes, in each sample.

    Parameters
    ----------
    model : Parafac2xNModel
    samples : sequence of names or positions, optional
        By default all, or 5 spread evenly if there are more.
    modes : pair of int
        With more than two drifting modes, the two to show. The others are summed.
    """
    data = labelled(model)
    if not data.sizes["component"]:
        return style.message("No compounds were found.")
    chosen = _choose(data, samples, most=5)
    signal = _project(_signal(data), modes).clip(min=0)
    figure, axes = style.grid(
        data.sizes["component"], len(chosen), (2.1, 1.5), sharex="col", sharey="row"
    )
    for r, row in enumerate(axes):
        top = float(signal[..., r].max()) or 1.0
        for ax, sample in zip(row, chosen, strict=True):
            plane = sample_map(data, signal[..., r], sample)
            if plane.ndim == 1:
                ax.plot(plane[plane.dims[0]], plane, color=style.colour(r))
            else:
                drawn = style.image(ax, plane, cmap=style.SEQUENTIAL, vmin=0, vmax=top)
            if r == 0:
                ax.set_title(style.literal(plane.attrs["sample"], 22), fontsize=9)
        row[0].set_ylabel(f"P{r + 1}", color=style.colour(r), fontweight="bold")
        if plane.ndim == 2:
            figure.colorbar(drawn, ax=row, aspect=12, pad=0.02).set_label("Signal", fontsize=8)
    _label(figure, plane)
    return figure


def overlay(
    model: "Parafac2xNModel",
    samples: Samples = None,
    *,
    modes: Sequence[int] = (0, 1),
    names: Sequence[str] | None = None,
) -> Figure:
    """Draw all components of each sample together, each in its own colour.

    A colour's depth is the square root of the component's signal over its largest in any sample,
    so that trace compounds show, and amounts can be compared between panels.

    Parameters
    ----------
    model : Parafac2xNModel
    samples : sequence of names or positions, optional
        By default all, or 12 spread evenly if there are more.
    modes : pair of int
        With more than two drifting modes, the two to show. The others are summed.
    names : sequence of str, optional
        The components' names, for the legend.
    """
    data = labelled(model)
    rank = data.sizes["component"]
    if not rank:
        return style.message("No compounds were found.")
    chosen = _choose(data, samples, most=12)
    signal = _project(_signal(data), modes).clip(min=0)
    tops = signal.values.reshape(-1, rank).max(axis=0)
    figure, axes = style.panels(len(chosen), 4, (4.2, 3.2) if len(chosen) < 3 else (2.6, 2.1))
    for ax, sample in zip(axes, chosen, strict=True):
        planes = [sample_map(data, signal[..., r], sample) for r in range(rank)]
        if planes[0].ndim == 2:
            heights = signal.values[..., sample, :] / np.where(tops > 0, tops, 1)
            style.image(ax, planes[0], _blend(heights))
        for r, plane in enumerate(planes):
            x = plane[plane.dims[-1]].values[plane.values.argmax() % plane.shape[-1]]
            if plane.ndim == 1:
                ax.plot(plane[plane.dims[0]], plane, color=style.colour(r))
                y = plane.values.max()
            else:
                y = plane[plane.dims[0]].values[plane.values.max(axis=1).argmax()]
            if data["detected"].values[sample, r]:
                halo = [withStroke(linewidth=2, foreground="white")]
                ax.text(x, y, f"P{r + 1}", size=8, ha="center", va="bottom", path_effects=halo)
        ax.set_title(style.literal(planes[0].attrs["sample"]), fontsize=9)
    legend = [
        Patch(color=style.colour(r), label=style.literal(f"P{r + 1} {name}", 24))
        for r, name in enumerate([""] * rank if names is None else names)
    ]
    figure.legend(handles=legend, loc="outside right upper", frameon=False, fontsize=8)
    figure.set_figwidth(figure.get_figwidth() + 1)
    _label(figure, planes[0])
    return figure


def residuals(
    model: "Parafac2xNModel", tensor: Any, samples: Samples = None, *, modes: Sequence[int] = (0, 1)
) -> Figure:
    """Draw the data, the model and their difference, each summed over the measured masses.

    A peak in the difference is a compound that the model lacks or describes badly.

    Parameters
    ----------
    model : Parafac2xNModel
    tensor : array or DataArray
        What the model was fitted to.
    samples : sequence of names or positions, optional
        By default the 3 whose difference is largest.
    modes : pair of int
        With more than two drifting modes, the two to show. The others are summed.
    """
    data = labelled(model)
    observed, fitted = (_project(total, modes) for total in _totals(model, data, tensor))
    difference = observed - fitted
    worst = np.abs(difference.values).reshape(-1, data.sizes["sample"]).max(axis=0).argsort()[-3:]
    chosen = _choose(data, sorted(worst) if samples is None else samples)
    figure, axes = style.grid(len(chosen), 3, (3.3, 2.0), sharex="row")
    for row, sample in zip(axes, chosen, strict=True):
        planes = [sample_map(data, values, sample) for values in (observed, fitted, difference)]
        top, spread = (float(np.abs(planes[i]).max()) or 1.0 for i in (0, 2))
        scales = [(style.SEQUENTIAL, 0.0, top)] * 2 + [(style.DIVERGING, -spread, spread)]
        for ax, plane, (cmap, low, high) in zip(row, planes, scales, strict=True):
            if plane.ndim == 1:
                ax.plot(plane[plane.dims[0]], plane, color=style.BLUE, linewidth=1)
                ax.set_ylim(1.05 * low, 1.05 * high)
            else:
                bar = figure.colorbar(style.image(ax, plane, cmap=cmap, vmin=low, vmax=high))
                bar.ax.tick_params(labelsize=8)
        row[0].set_ylabel(style.literal(planes[0].attrs["sample"], 22), fontsize=9)
    for ax, title in zip(axes[0], ("Data", "Model", "Data − model"), strict=True):
        ax.set_title(f"{title} (total signal)", fontsize=10)
    _label(figure, planes[0])
    return figure


def _blend(heights: np.ndarray) -> np.ndarray:
    """RGB from `heights` (…, R) between 0 and 1. The tallest sets the hue, or overlaps go muddy."""
    inks = 1 - np.array([to_rgb(style.colour(r)) for r in range(heights.shape[-1])])
    weights = heights.astype(float) ** 2 + np.finfo(float).tiny
    ink = weights @ inks / weights.sum(axis=-1, keepdims=True)
    return (1 - np.sqrt(heights.max(axis=-1, keepdims=True)) * ink).clip(0, 1)


def _signal(data: xr.Dataset) -> xr.DataArray:
    """Each component's signal summed over masses, (drifting modes…, sample, component)."""
    return data["profiles"] * data["amounts"] * data["spectra"].sum("mz")


def _totals(model: "Parafac2xNModel", data: xr.Dataset, tensor: Any) -> list[xr.DataArray]:
    """Data and model summed over the channels measured at each position, (drifting…, sample)."""
    from p2xn.decomposition import take, to_numpy

    layout = model._layout
    sample_mode = layout.sample_mode if layout.has_sample_axis else None
    given = take(tensor, None, layout.spectral_mode, sample_mode)
    template = data["profiles"].sum("component")
    if tuple(given.values.shape) != (data.sizes["mz"], *template.shape[::-1]):
        raise InputError(f"Give the tensor that the model was fitted to, of shape {model.shape}.")
    totals = np.empty((2, *template.shape))
    for sample in range(data.sizes["sample"]):  # so that the model is never built whole
        values = to_numpy(given.values[:, sample]).T
        measured = ~np.isnan(values)
        if given.mask is not None:
            measured &= to_numpy(given.mask[:, sample]).T != 0
        own = data.isel(sample=sample)
        peaks = (own["profiles"] * own["amounts"]).values * (measured @ own["spectra"].values)
        background = own["baseline_terms"].values * (measured @ own["baseline_weights"].values)
        totals[0, ..., sample] = values.sum(axis=-1, where=measured, dtype=float)
        totals[1, ..., sample] = peaks.sum(axis=-1) + background.sum(axis=-1)
    return [template.copy(data=total) for total in totals]


def _project(values: xr.DataArray, modes: Sequence[int]) -> xr.DataArray:
    drifting = [dim for dim in values.dims if dim not in ("sample", "component")]
    if len(drifting) <= 2:
        return values
    if len(set(modes)) != 2 or not set(modes) <= set(range(len(drifting))):
        raise InputError(f"modes must be two of 0 to {len(drifting) - 1}, not {modes}.")
    shown = [drifting[mode] for mode in modes]
    return values.sum([dim for dim in drifting if dim not in shown]).transpose(*shown, ...)


def _choose(data: xr.Dataset, samples: Samples, most: int = 0) -> list[int]:
    names = list(data["sample"].values)
    if samples is None:
        return list(np.linspace(0, len(names) - 1, min(most, len(names))).round().astype(int))
    positions: dict[Any, int] = {i: i % len(names) for i in range(-len(names), len(names))}
    positions |= {name: i for i, name in enumerate(names)}
    wanted = [samples] if isinstance(samples, str | int) else list(samples)
    if not wanted or any(sample not in positions for sample in wanted):
        raise InputError(
            f"Cannot draw samples {wanted}. Give names such as '{names[0]}', or positions from 0 "
            f"to {len(names) - 1}."
        )
    return [positions[sample] for sample in wanted]


def _label(figure: Figure, plane: xr.DataArray) -> None:
    labels = [style.axis_label(plane, dim) for dim in plane.dims]
    figure.supxlabel(labels[-1], fontsize=10)
    figure.supylabel(labels[0] if plane.ndim == 2 else "Total signal (counts)", fontsize=10)
