"""A detector that levels off smoothly, as the ratios of ions along tall peaks show it.

A reading y stands for the signal y · exp(g), with g = a·u + b·u⁴ + c·u³², where u is y over the
highest reading of the study. Along one peak, log y is then the sum of a term for the scan, one for
the ion, and −g.
"""

import numpy as np
from scipy.optimize import nnls

from p2xn._engine.plane import Floats, Integers
from p2xn.io import Run

_POWERS = np.array([1, 4, 32])
_LINEAR_BELOW = 1e-4  # of the highest reading
_PEAKS, _IONS = 12, 12  # the tallest of a run, and of a peak
_FEWEST = 3  # scans and ions
_REWEIGHINGS = 20
_CLEAR = 5.0  # errors by which the curve must differ from a straight line


def ratios_along(
    run: Run, masses: Integers, times: Floats, sigma: float, least: float, highest: float
) -> Floats:
    """The columns log y, 1/√y and the powers of y for peaks at `times`, `sigma` scans wide.

    They are without the terms of scans and ions, and in units of their error. The powers are of y
    over the peak's top, which is a last column. Readings count from `least` to below `highest`.
    """
    reach, parts = max(round(2 * sigma), _FEWEST), [np.empty((0, 3 + len(_POWERS)))]
    for apex in np.searchsorted(run.times, times[:_PEAKS]):
        scans = run.scans(slice(max(apex - reach, 0), apex + reach + 1), masses)
        scans = np.nan_to_num(scans.astype(float), posinf=0)
        totals = scans.sum(axis=1)
        scans = scans[(totals > totals.max() / 10) & (scans.max(axis=1) < highest)]
        ions = np.argsort(-scans.sum(axis=0), kind="stable")[:_IONS]
        ions = ions[scans[:, ions].min(axis=0, initial=np.inf) > least]
        if min(len(scans), len(ions)) >= _FEWEST:
            parts.append(_centred(scans[:, ions], masses[ions], least))
    return np.vstack(parts)


def response_of(ratios: Floats, top: float) -> Floats:
    """The curve's (a, b, c), from `ratios_along` of all runs. They are 0 unless it is clear.

    A peak with a second compound in it bends its own way, and its readings all err together. So
    each peak's weight falls with the χ² by which its own curve would fit it better (Cauchy).
    """
    if not len(ratios):
        return np.zeros(len(_POWERS))
    ratios = ratios[np.lexsort(ratios.T)]
    tops, firsts = np.unique(ratios[:, -1], return_index=True)
    # A triangle stands for a peak's readings. Its last row is what no curve can explain.
    order = [*range(1, 2 + len(_POWERS)), 0]
    peaks = np.stack([np.linalg.qr(each, "r") for each in np.split(ratios[:, order], firsts[1:])])
    peaks[..., 1:-1] *= (tops / top).clip(max=1)[:, None, None] ** _POWERS
    weights = np.ones((len(tops), 1))
    for _ in range(_REWEIGHINGS):
        response, bends, misfits = _fitted(peaks, weights)
        weights = (np.square(misfits[:, :-1]).mean(axis=1, keepdims=True) + 1) ** -0.5
    evidence = np.sum(np.square(bends)) / max(np.sum(np.square(misfits * weights)) / len(ratios), 1)
    return response * max(1 - _CLEAR**2 / max(evidence, 1), 0)


def _fitted(peaks: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The curve; what it adds to the weighted logarithms; and the plain misfits."""
    weighted = np.vstack(peaks * weights[..., None])
    # A threshold bends the low end, which is not the detector's levelling off.
    low = weighted[:, 0] / (np.linalg.norm(weighted[:, 0]) or 1)
    weighted -= np.outer(low, low @ weighted)
    response = nnls(weighted[:, 1:-1], -weighted[:, -1])[0]
    bends = weighted[:, 1:-1] @ response
    return response, bends, (weighted[:, -1] + bends).reshape(len(peaks), -1) / weights


def linearised(readings: np.ndarray, response: Floats, top: float) -> np.ndarray:
    """The signal behind readings."""
    if not response.any():
        return readings
    tall, signal = np.flatnonzero(readings > _LINEAR_BELOW * top), readings.copy()
    heights = readings.take(tall) / np.float64(top)
    fourths = np.square(np.square(heights))
    powers = heights, fourths, np.square(np.square(np.square(fourths)))  # `_POWERS`, but quicker
    signal.put(tall, readings.take(tall) * np.exp(response @ powers))
    return signal


def _centred(scans: Floats, masses: Integers, least: float) -> Floats:
    """One peak's columns."""
    weights = 1 / (1 + 10 * np.sqrt(least / scans).mean(axis=0))
    # A reading's own noise would be taken for the threshold's bend.
    smooth = np.outer(scans.sum(axis=1), scans.sum(axis=0)) / scans.sum()
    columns = weights * np.stack(
        [np.log(scans), np.sqrt(least / smooth), *((scans / scans.max()) ** n for n in _POWERS)]
    )
    # What is the same for all ions of a scan goes, and so does a skew, linear in the mass.
    basis = np.linalg.qr(np.column_stack([weights, weights * masses]))[0]
    columns -= columns @ basis @ basis.T
    columns -= columns.mean(axis=1, keepdims=True)
    columns = columns.reshape(len(columns), -1).T
    powers = columns[:, 2:]
    misfit = columns[:, 0] - powers @ np.linalg.lstsq(powers, columns[:, 0], rcond=None)[0]
    columns = columns / np.sqrt(np.mean(misfit**2) + 1e-6)
    return np.column_stack([columns, np.full(len(columns), scans.max())])
