"""Figures of runs, models and results.

Each function returns a Matplotlib figure that pyplot does not know of: save it with `savefig`, or
let it be the last line of a notebook's cell.
"""

from p2xn.plot._components import maps, overlay, residuals
from p2xn.plot._diagnostics import convergence, rank_evidence
from p2xn.plot._evidence import evidence
from p2xn.plot._evidence import trace_axis as trace_axis
from p2xn.plot._groups import by_group, differences, scores, volcano
from p2xn.plot._groups import change_axis as change_axis
from p2xn.plot._results import calibration, overview, spectrum
from p2xn.plot._runs import tic
from p2xn.plot._style import COLOURS as COLOURS
from p2xn.plot._style import axis_label as axis_label
from p2xn.plot._style import overview_axes as overview_axes

# Names that this leaves out are for p2xn's own packages, and may change.
__all__ = [
    "by_group",
    "calibration",
    "convergence",
    "differences",
    "evidence",
    "maps",
    "overlay",
    "overview",
    "rank_evidence",
    "residuals",
    "scores",
    "spectrum",
    "tic",
    "volcano",
]
