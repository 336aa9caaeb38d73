"""What all figures share: colours, labels and layout."""

import io
import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import PcolorImage

from p2xn.chemistry import is_time

# Okabe and Ito's colours, then some of Tol's: both sets stay distinct for colour-blind readers.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#555555"),
)
BLUE, VERMILION = COLOURS[:2]
GREY = "#777777"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

_TIMES = {"rt1": "First-dimension time (s)", "rt2": "Second-dimension time (s)"}


class _Figure(Figure):
    """Shows itself in a notebook, which a plain figure does only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def grid(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (7.0, 3.6), **options: Any
) -> tuple[Figure, Any]:
    """A figure outside pyplot's care, and its (rows, columns) axes of about `panel` inches."""
    size = max(columns * panel[0] + 0.8, 4.5), rows * panel[1] + 0.5
    figure = _Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(which="both", labelsize=8)
    return figure, axes


def panels(count: int, most_columns: int, panel: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, in rows."""
    rows = math.ceil(count / most_columns)
    figure, axes = grid(rows, math.ceil(count / rows), panel)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def message(text: str) -> Figure:
    """A figure that says why there is nothing to draw."""
    figure = _Figure(figsize=(6, 1))
    figure.text(0.5, 0.5, text, ha="center", va="center", color=GREY)
    return figure


def colour(number: int) -> str:
    """The colour of the component with this number."""
    return COLOURS[number % len(COLOURS)]


def literal(name: object, width: int = 30) -> str:
    """A user's text, on at most two lines, as Matplotlib must get it not to read a formula."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    if len(text) > 2 * width:  # names in a series differ at the end
        text = f"{text[:width]}…{text[-(width // 2) :]}"
    return textwrap.fill(text, width).replace("$", r"\$")


def axis_label(values: xr.DataArray, mode: object) -> str:
    """What a drifting mode of `values` measures, with its unit."""
    if is_time(mode):
        only = sum(map(is_time, values.dims)) == 1 and mode == "rt1"
        return "Retention time (s)" if only else _TIMES.get(str(mode), f"{mode} (s)")
    is_index = np.array_equal(values[mode], np.arange(values.sizes[mode]))
    return literal(f"{mode} (steps)" if is_index else mode)


def overview_axes(compounds: pd.DataFrame) -> dict[str, str]:
    """The two columns of `PeakTable.compounds` that a map of the peaks shows, and their labels."""
    labels = {f"{mode}_s": label for mode, label in _TIMES.items()}
    labels |= {c: c.replace("_", " ") for c in compounds.columns[::-1] if c.endswith("_apex")}
    labels |= {"max_area": "Largest area (counts)"}
    shown = [
        column for column in labels if column in compounds and compounds[column].notna().any()
    ][:2]
    if shown == ["rt1_s", "max_area"]:
        labels["rt1_s"] = "Retention time (s)"
    return {column: labels[column] for column in shown}


def image(ax: Axes, plane: xr.DataArray, pixels: Any = None, **options: Any) -> PcolorImage:
    """Draw a map with its first dim upwards, or `pixels` (RGB) in its place."""
    y, x = (_edges(plane[dim].values.astype(float)) for dim in plane.dims)
    drawn: Any = ax.pcolorfast(x, y, plane.values if pixels is None else pixels, **options)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    ax.locator_params(nbins=5)
    return drawn


def _edges(centres: Any) -> Any:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
