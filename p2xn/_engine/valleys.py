"""Whether a peak has a summit of its own, as isomers do and a tail does not.

Its `traces` (3, n) are its profile, all else that its ions show, and the error of their sum. They
lie at `cells` (axes, n).
"""

import numpy as np
from scipy import ndimage

from p2xn._engine.plane import Floats, Integers


def is_hill(
    cells: Integers, traces: Floats, evidence: float, tolerance: float, towards: int | None = None
) -> bool:
    """Whether the signal falls clearly on all sides of the peak, before others have most of it.

    It is enough if it falls, and then rises again `towards` a cell: a host's tail may have taken
    most of the summit.
    """
    own, beside, _ = traces
    hills = _hills(cells, traces, evidence, tolerance)
    summit = hills[own.argmax()]
    rises_again = towards is not None and hills[towards] not in (0, summit)
    return rises_again or not (beside > own)[hills == summit].any()


def _hills(cells: Integers, traces: Floats, evidence: float, tolerance: float) -> Integers:
    """The number of each cell's hill, or 0 where the signal is clearly lower than at the apex.

    That fall has the χ² of `evidence`, where heights also stray by the share `tolerance`.
    """
    own, beside, errors = traces
    index = tuple(cells - cells.min(axis=1, keepdims=True))
    top, total = own.argmax(), own + beside
    depth = evidence**0.5 * np.hypot(tolerance * total[top], errors[top] / 2)
    is_high = np.zeros([each.max() + 1 for each in index], bool)
    is_high[index] = total >= total[top] - depth
    return np.asarray(ndimage.label(is_high, np.ones((3,) * len(cells)))[0][index])


def levelled(cells: Integers, traces: Floats) -> Floats:
    """The traces times an exponential slope, which makes the peak as tall as what is beside it.

    A shoulder on a taller peak's flank then shows its valley. But a single peak still has one
    summit, and a tail rises without end.
    """
    own, beside, _ = traces
    top, other, total = own.argmax(), beside.argmax(), own + beside
    offsets = cells - cells[:, [top]]
    spread = (offsets * own**2) @ offsets.T / (own @ own) + np.eye(len(cells)) / 12
    distances = np.linalg.solve(spread, offsets[:, other]) @ offsets
    fall = np.log(max(total[other] / total[top], 1))
    exponents = -fall * distances / max(distances[other], 1)
    return traces * np.exp(exponents.clip(max=50))
