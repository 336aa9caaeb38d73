"""Pictures of a comparison of groups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p2xn._errors import InputError
from p2xn._words import a_few
from p2xn.chemistry import SIGNIFICANT, Comparison
from p2xn.plot import _style as style

_LABELLED = 8
_LABEL_SIZE = (0.06, 0.04)  # of the axes
_MARKERS = {"QC": "D", "blank": "x", "standard": "+"}


def volcano(comparison: Comparison) -> Figure:
    """Draw each peak's fold change against its p-value. Those with q below 0.05 are in colour."""
    table = comparison.table.dropna(subset="p_value")
    if table.empty:
        return style.message("There are too few replicates for p-values.")
    x, y = table["log2_fold_change"], -np.log10(table["p_value"].clip(lower=1e-300))
    differs = table["q_value"] < SIGNIFICANT
    figure, axes = style.grid(panel=(6.0, 4.0))
    ax = axes[0, 0]
    ax.scatter(x[~differs], y[~differs], 14, color=style.GREY, alpha=0.4, linewidth=0)
    for number, group in enumerate(comparison.groups):
        if (own := differs & (table["highest_in"] == group)).any():
            label = style.literal(f"Highest in {group} ({own.sum():,})", 40)
            ax.scatter(x[own], y[own], 18, color=style.colour(number), linewidth=0, label=label)
    _annotate(ax, x[differs], y[differs])
    ax.set(xlabel=style.literal(change_axis(comparison), 70), ylabel="−log₁₀ p")
    if differs.any():
        figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def differences(comparison: Comparison) -> Figure:
    """Draw the map of the peaks, coloured by their fold change. Those that differ are larger."""
    table = comparison.table.assign(max_area=comparison.values.max())
    titles = style.overview_axes(table)
    x, y = (table[column] for column in titles)
    change, differs = table["log2_fold_change"], table["q_value"] < SIGNIFICANT
    top, is_pair = max(change.abs().quantile(0.95), 1), len(comparison.compared) == 2
    figure, axes = style.grid(panel=(8.0, 4.0))
    ax = axes[0, 0]
    dots = ax.scatter(
        *(x[::-1], y[::-1], np.where(differs, 42, 10)[::-1], change[::-1]),
        cmap=style.DIVERGING if is_pair else "Reds",
        vmin=-top * is_pair,
        vmax=top,
        edgecolors=style.GREY,
        linewidths=0.4,
    )
    figure.colorbar(dots, label=style.literal(change_axis(comparison), 45), extend="both")
    across, up = titles.values()
    if y.name == "max_area":
        up = "Largest normalised area"
        ax.set_yscale("log")
    _annotate(ax, x[differs], y[differs])
    ax.set(xlabel=style.literal(across), ylabel=style.literal(up))
    return figure


def scores(comparison: Comparison) -> Figure:
    """Draw the samples' first two principal components, with the QC runs and blanks among them."""
    places, shares = comparison.principal_components()
    figure, axes = style.grid(panel=(6.0, 4.0))
    ax = axes[0, 0]
    for name, (rows, colour, marker) in _sets(comparison).items():
        x, y = places.loc[rows].to_numpy().T
        ax.scatter(x, y, s=30, color=colour, marker=marker, label=style.literal(name))
    ax.set(xlabel=f"PC1 ({shares[0]:.0%})", ylabel=f"PC2 ({shares[1]:.0%})")
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return figure


def by_group(comparison: Comparison, peaks: Sequence[str] | str | None = None) -> Figure:
    """Draw some peaks' normalised areas by group, with the means. Hollow dots are not detected.

    Parameters
    ----------
    comparison : Comparison
    peaks : label or sequence of labels, optional
        By default the six with the clearest difference.
    """
    table, sets = comparison.table, _sets(comparison)
    labels = (
        [peaks] if isinstance(peaks, str) else list(table.index[:6] if peaks is None else peaks)
    )
    if unknown := [str(label) for label in labels if label not in table.index]:
        raise InputError(f"There is no peak {a_few(unknown)}. Give labels such as P3.")
    if not labels:
        return style.message("No peak was chosen.")
    figure, axes = style.panels(len(labels), 3, (max(3.0, 0.7 * len(sets)), 2.6))
    for ax, label in zip(axes, labels, strict=True):
        for number, (rows, colour, _) in enumerate(sets.values()):
            values = comparison.values.loc[rows, label]
            x = number + np.linspace(-0.2, 0.2, len(rows) + 2)[1:-1]
            fills = np.where(comparison.detected.loc[rows, label], colour, "white")
            ax.scatter(x, values, 20, fills, edgecolors=colour)
            ax.plot([number - 0.3, number + 0.3], [values.mean()] * 2, color=colour, linewidth=1)
        name, q = table.loc[label].get("name"), table.loc[label, "q_value"]
        title = style.literal(f"{label} {name if isinstance(name, str) else ''}", 34)
        ax.set_title(title + f"\nq = {q:.2g}" * bool(pd.notna(q)), fontsize=9)
        ax.set_xticks(range(len(sets)), [style.literal(name, 12) for name in sets])
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
    figure.supylabel("Normalised area", fontsize=10)
    return figure


def change_axis(comparison: Comparison) -> str:
    """What a fold change sets against what."""
    reference, other, *more = comparison.compared
    return f"log₂ ({'highest group ÷ lowest' if more else f'{other} ÷ {reference}'})"


def _sets(comparison: Comparison) -> dict[str, tuple[pd.Index, str, str]]:
    """The samples, colour and marker of each group, and then of the other kinds of run."""
    samples = comparison.samples
    sets = {
        group: (samples.index[samples["group"] == group], style.colour(number), "o")
        for number, group in enumerate(comparison.groups)
    }
    for role, marker in _MARKERS.items():
        if len(rows := samples.index[samples["role"] == role]):
            sets[role] = rows, style.GREY, marker
    return sets


def _annotate(ax: Axes, x: pd.Series, y: pd.Series) -> None:
    """Label the first few points, but none that would cover another's label."""
    taken: list[np.ndarray] = []
    ax.autoscale_view()
    for label in x.index[:_LABELLED]:
        place = (ax.transScale + ax.transLimits).transform((x[label], y[label]))
        if any((abs(place - other) < _LABEL_SIZE).all() for other in taken):
            continue
        taken.append(place)
        ax.annotate(
            style.literal(label), (x[label], y[label]), (4, 3), textcoords="offset points", size=8
        )
