"""Isomers keep their order from run to run, however far they stray together."""

import numpy as np
from numpy.typing import NDArray

from p2xn._engine.components import POSITIONS, Peaks
from p2xn._engine.plane import Floats, step
from p2xn._engine.signal import Signal

_ISOMERIC = 0.95  # cosine of square roots


def put_in_order(peaks: Peaks, is_seen: NDArray[np.bool_], signal: Signal) -> None:
    """Exchange the peaks of two isomers in each run where they lie the other way round.

    When both stray, each peak may have gone to the isomer whose usual place is nearest. Only the
    runs count in which both `is_seen` (R, L).
    """
    components, parameters, period = peaks.components, peaks.parameters, signal.drift.period
    roots, usual = np.sqrt(components.spectra), components.usual_places(signal.widths)
    is_near = components.gaps(usual, signal.drift.reach, signal.widths, period) < 1
    is_open = components.is_compound | ~components.is_settled
    are_isomers = is_near & (roots @ roots.T > _ISOMERIC) & is_open[:, None] & is_open

    def apart(places: Floats, one: int, other: int) -> Floats:
        return (step(places[one], places[other], period) / signal.widths)[: signal.n_axes]

    for one, other in np.argwhere(np.triu(are_isomers, 1)).tolist():
        anchors = apart(components.places, one, other)
        gaps = anchors + parameters[other, :, POSITIONS] - parameters[one, :, POSITIONS]
        heights = parameters[[one, other], :, 0].min(axis=0) * is_seen[one] * is_seen[other]
        is_known = components.is_settled[[one, other]].all()
        direction = apart(usual, one, other) if is_known else gaps[heights.argmax()]
        for run in np.flatnonzero((gaps @ direction < 0) & (heights > 0)):
            parameters[[one, other], run] = parameters[[other, one], run]
            parameters[[one, other], run, POSITIONS] += [anchors, -anchors]
