"""The picture by which a peak is checked against the raw data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p2xn._errors import InputError
from p2xn._words import a_few
from p2xn.chemistry import Fits, PeakTable, Trace, find_peak, is_time, telling_samples
from p2xn.plot import _style as style

_MOST_SAMPLES = 12
_GAP = 0.08  # of a modulation's stretch, left empty before the next


def evidence(
    table: PeakTable,
    peak: str,
    source: Any,
    samples: Sequence[str] | str | None = None,
    *,
    tensor: Any = None,
) -> Figure:
    """Draw a peak's main ions as they were recorded, with the fit and the neighbours over them.

    GC×GC peaks are drawn modulation by modulation. Where the line misses the dots, doubt the area.

    Parameters
    ----------
    table : PeakTable
    peak : str
        Its label, name or base peak ("m/z 254").
    source : Parafac2xNModel or path
        The table's model, or the `out` folder of its study.
    samples : name or sequence of names, optional
        By default three: the one with the most of it, the weakest, and a flagged one or a blank.
    tensor : array, optional
        What the model was fitted to. Without it, the signal is read from the model's runs.
    """
    label = find_peak(table, peak)
    names = [samples] if isinstance(samples, str) else list(map(str, samples or []))
    if unknown := [name for name in names if name not in table.samples]:
        raise InputError(f"There is no sample {a_few(unknown)}. There are {a_few(table.samples)}.")
    if len(names) > _MOST_SAMPLES:
        raise InputError(f"One figure holds {_MOST_SAMPLES} samples at most. Choose fewer.")
    names = list(dict.fromkeys(names)) or telling_samples(table, None, 3)[label]
    fits = source if isinstance(source, Fits) else Fits.of(source, table, tensor)
    traces = sorted(fits.traces({label: names}), key=lambda trace: names.index(trace.sample))

    figure, axes = style.grid(len(traces[0].mz), len(traces), (4.2, 1.7), sharex="col")
    colours: dict[str, str] = {}
    rows = table.peaks[table.peaks["peak"] == label].set_index("sample")
    for column, trace in zip(axes.T, traces, strict=True):
        _draw(column, trace, colours)
        row = rows.loc[trace.sample]
        amount = f"area {row['area']:.4g}" if row["detected"] else "not detected"
        column[0].set_title(f"{style.literal(trace.sample, 40)}\n{amount}", fontsize=9)
    for ax, mz in zip(axes[:, 0], traces[0].mz, strict=True):
        ax.set_ylabel(f"m/z {mz:g}")
    drawn = [ax.get_legend_handles_labels() for ax in axes[0]]
    handles = {text: handle for pair in drawn for handle, text in zip(*pair, strict=True)}
    place: Any = "outside lower center"
    figure.legend(handles.values(), handles, loc=place, ncols=1 + 2 * len(traces), frameon=False)
    name = rows["name"].iloc[0] if "name" in rows else ""
    figure.suptitle(style.literal(f"{label} {name if isinstance(name, str) else ''}", 60))
    return figure


def _draw(column: Sequence[Axes], trace: Trace, colours: dict[str, str]) -> None:
    n_rows, n_scans = trace.raw.shape[1:]
    x = trace.times[None]
    if len(trace.starts):
        x = np.arange(n_rows)[:, None] + (1 - _GAP) * np.linspace(-0.5, 0.5, n_scans)
        column[-1].set_xticks(range(n_rows), [f"{start:.5g}" for start in trace.starts])
    column[-1].set_xlabel(style.literal(trace_axis(trace), 60), fontsize=9)

    def line(values: np.ndarray) -> np.ndarray:
        return np.pad(values.astype(float), ((0, 0), (0, 1)), constant_values=np.nan).ravel()

    size = 3 if x.size > 50 else 7
    for ion, ax in enumerate(column):
        ax.plot(
            line(x), line(trace.raw[ion]), ".", ms=size, color="#555", label="Measured", zorder=3
        )
        ax.plot(line(x), line(trace.total[ion]), color="black", linewidth=0.8, label="Fit")
        look: dict[str, Any] = {"color": style.BLUE, "alpha": 0.35, "label": trace.peak}
        ax.fill_between(line(x), line(trace.own[ion]), linewidth=0, **look)
        for name, values in trace.neighbours.items():
            colour = colours.setdefault(name, style.colour(1 + len(colours) % 11))
            ax.plot(line(x), line(values[ion]), color=colour, linewidth=1, label=name)


def trace_axis(trace: Trace) -> str:
    """What runs along a trace."""
    along, *across = trace.modes
    if not across:
        return "Retention time (s)" if is_time(along) else along
    span = "–".join(f"{end:.3g}" for end in trace.times[[0, -1]])
    if is_time(along):
        return f"Modulations by their start (s), each over rt2 {span} s"
    return f"{across[0]}, each over {along} {span}"
