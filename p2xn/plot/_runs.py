"""Pictures of whole runs."""

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from p2xn._files import PathLike
from p2xn.io import Folding, Run, fold_tic, read_run
from p2xn.plot import _style as style

Limits = tuple[float | None, float | None]

# The colour scale ends at these percentiles, so that a solvent peak does not hide everything else.
_CONTRAST = (5, 99.9)


def tic(
    run: Run | PathLike,
    *,
    period: float | None = None,
    scans_per_modulation: int | None = None,
    phase: float = 0.0,
    rt1: Limits | None = None,
    rt2: Limits | None = None,
) -> Figure:
    """Draw a run's total ion current, folded if a period is given, with a region marked.

    Parameters
    ----------
    run : Run or path
        It needs no spectra.
    period, scans_per_modulation, phase, rt1, rt2
        As for `read_region`.
    """
    run = run if isinstance(run, Run) else read_run(run)
    figure, axes = style.grid(panel=(9.0, 3.4))
    ax = axes[0, 0]
    ax.set_title(style.literal(run.name, 80), fontsize=10)
    left, right = _closed(rt1, run.times[0], run.times[-1])
    if period is None and scans_per_modulation is None:
        ax.plot(run.times, run.tic, color=style.BLUE, linewidth=0.7)
        ax.set(xlabel="Retention time (s)", ylabel="Total ion current (counts)")
        ax.margins(x=0)
        ax.set_xlim(ax.get_xlim())  # a region beyond the run must not stretch the axis
        if rt1 is not None:
            ax.axvspan(left, right, color=style.VERMILION, alpha=0.2, linewidth=0)
        return figure

    folded = fold_tic(run, Folding(period, scans_per_modulation, phase))
    low, high = np.nanpercentile(folded, _CONTRAST)
    scale = PowerNorm(0.5, low, high if high > low else max(float(folded.max()), low + 1))
    drawn = style.image(ax, folded.clip(min=low), cmap=style.SEQUENTIAL, norm=scale)
    figure.colorbar(drawn, pad=0.01, extend="max").set_label("Total ion current (counts)")
    ax.set(xlabel=style.axis_label(folded, "rt1"), ylabel=style.axis_label(folded, "rt2"))
    ax.locator_params(nbins=10)
    ax.minorticks_on()
    if rt1 is not None or rt2 is not None:
        turn = folded.attrs["period"]
        bottom, top = _closed(rt2, 0.0, turn)
        height = top - bottom + turn * (top < bottom)
        for wrap in (-turn, 0, turn):  # what lies beyond the fold shows on its other side
            corner = left - wrap, bottom + wrap
            ax.add_artist(Rectangle(corner, right - left, height, fill=False, ec="white", lw=1.5))
    return figure


def _closed(limits: Limits | None, first: float, last: float) -> tuple[float, float]:
    low, high = limits or (None, None)
    return first if low is None else low, last if high is None else high
