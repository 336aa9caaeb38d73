"""Pictures of the chemistry: spectra, calibration curves and the map of all peaks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p2xn.chemistry import Calibration, PeakTable, Spectrum, find_peak, nominal_spectrum
from p2xn.plot import _style as style

_LABELLED_IONS = 6
_FAINTEST_LABELLED = 3  # per cent of the base peak
_LABELLED_PEAKS = 25


def spectrum(table: PeakTable, peak: str, reference: Spectrum | pd.Series | None = None) -> Figure:
    """Draw a peak's mass spectrum, mirrored against a reference if one is given.

    Parameters
    ----------
    table : PeakTable
    peak : str
        Its label, name or base peak ("m/z 254").
    reference : library entry or Series of intensities by m/z, optional
    """
    label = find_peak(table, peak)
    figure, axes = style.grid(panel=(6.5, 3.0))
    ax = axes[0, 0]
    _sticks(ax, table.spectra.T[label], 1, style.BLUE, label)
    if reference is not None:
        known = reference if isinstance(reference, pd.Series) else nominal_spectrum(reference)
        _sticks(ax, known, -1, style.VERMILION, "Reference" if known.name is None else known.name)
    ax.axhline(0, color="black", linewidth=0.6)
    ticks = np.arange(0 if reference is None else -100, 101, 50)
    ax.set_yticks(ticks, np.abs(ticks))
    ax.set(xlabel="m/z", ylabel="Intensity (% of base peak)", ylim=(1.3 * ticks[0], 130))
    return figure


def calibration(calibration: Calibration, peaks: Sequence[str] | None = None) -> Figure:
    """Draw calibration curves: the standards, the line, R² and the limits.

    Parameters
    ----------
    calibration : Calibration
    peaks : sequence of labels, optional
        By default every calibrated peak.
    """
    curves = calibration.curves if peaks is None else calibration.curves.loc[list(peaks)]
    if curves.empty:
        return style.message("No peak was calibrated.")
    standard = calibration.internal_standard
    figure, axes = style.panels(len(curves), 3, (3.4, 2.7))
    for ax, (peak, curve) in zip(axes, curves.iterrows(), strict=True):
        points = calibration.points[calibration.points["peak"] == peak]
        span = np.linspace(0, curve["highest"])
        line = np.polyval([curve.get("quadratic", 0), curve["slope"], curve["intercept"]], span)
        ax.plot(span, line, color=style.GREY, linewidth=1)
        ax.errorbar(
            *(points["known"], points["response"], points["response_error"].abs()),
            fmt="o",
            color=style.BLUE,
            markersize=4,
        )
        facts = {"R² = {:.5f}": "r_squared", "LOD {:.2g}": "lod", "LOQ {:.2g}": "loq"}
        lines = [text.format(curve[key]) for text, key in facts.items() if pd.notna(curve[key])]
        ax.text(0.04, 0.96, "\n".join(lines), transform=ax.transAxes, va="top", fontsize=9)
        ax.set_title(style.literal(f"{peak} {curve['compound']}", 36), fontsize=10)
        ax.set_xlabel(style.literal(f"Concentration ({curve['unit'] or 'as in the sheet'})", 40))
        ax.set_ylabel(f"Area ÷ area of {standard}" if standard else "Area (counts)")
    return figure


def overview(table: PeakTable) -> Figure:
    """Draw every peak at its median position, sized by its largest area.

    Flagged peaks are hollow diamonds. With one drifting mode, the area is the second axis.
    """
    compounds = table.compounds
    if compounds.empty:
        return style.message("No compounds were found.")
    titles = style.overview_axes(compounds)
    x, y = titles
    areas = compounds["max_area"].clip(lower=0)
    sizes = 8 + 160 * np.sqrt(areas / (areas.max() or 1))
    flagged = compounds["flags"] != ""

    figure, axes = style.grid(panel=(8.0, 4.0))
    ax = axes[0, 0]
    for shown, look in (
        (~flagged, {"color": style.BLUE, "alpha": 0.6, "linewidth": 0, "label": "Peak"}),
        (flagged, {"marker": "D", "color": "none", "ec": style.VERMILION, "label": "Flagged peak"}),
    ):
        ax.scatter(compounds[x][shown], compounds[y][shown], sizes[shown], **look)
    for label, peak in compounds.nlargest(_LABELLED_PEAKS, "max_area").iterrows():
        ax.annotate(
            style.literal(label), (peak[x], peak[y]), (6, 5), textcoords="offset points", size=8
        )
    ax.set(xlabel=style.literal(titles[x]), ylabel=style.literal(titles[y]))
    ax.margins(0.08)
    if flagged.any():
        figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=8)
    return figure


def _sticks(ax: Axes, intensities: pd.Series, sign: int, colour: str, name: object) -> None:
    heights = 100 * intensities[intensities > 0] / intensities.max()
    ax.vlines(heights.index, 0, sign * heights, color=colour, linewidth=1)
    side = "bottom" if sign > 0 else "top"
    clearance = 0.035 * np.ptp(intensities.index) if len(intensities) else 0
    labelled: list[float] = []
    tall = heights[heights > _FAINTEST_LABELLED].sort_values(ascending=False)
    for mz, height in zip(tall.index.to_numpy(float), tall, strict=True):
        if len(labelled) < _LABELLED_IONS and all(abs(mz - at) > clearance for at in labelled):
            ax.text(mz, sign * (height + 2), f"{mz:g}", ha="center", va=side, fontsize=8)
            labelled.append(mz)
    title = style.literal(name, 60)
    corner = 0.99, 0.5 + 0.49 * sign
    inwards = "top" if sign > 0 else "bottom"
    ax.text(*corner, title, color=colour, size=9, ha="right", va=inwards, transform=ax.transAxes)
