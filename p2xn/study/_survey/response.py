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
    """For the peaks at `times`, which are `sigma` scans wide, the tables of `_summed_up`.

    Readings count from `least` to below `highest`.
    """
    reach, parts = max(round(2 * sigma), _FEWEST), []
    for apex in np.searchsorted(run.times, times[:_PEAKS]):
        scans = run.scans(slice(max(apex - reach, 0), apex + reach + 1), masses)
        scans = np.nan_to_num(scans.astype(float), posinf=0)
        totals = scans.sum(axis=1)
        scans = scans[(totals > totals.max() / 10) & (scans.max(axis=1) < highest)]
        ions = np.argsort(-scans.sum(axis=0), kind="stable")[:_IONS]
        ions = ions[scans[:, ions].min(axis=0, initial=np.inf) > least]
        if min(len(scans), len(ions)) >= _FEWEST:
            parts.append(_summed_up(scans[:, ions], masses[ions], least))
    return np.reshape(parts, (-1, 2 + len(_POWERS), 4 + len(_POWERS)))


def response_of(ratios: Floats, top: float) -> Floats:
    """The curve's (a, b, c), from `ratios_along` of all runs. They are 0 unless it is clear.

    A peak with a second compound in it bends its own way, and its readings all err together. So
    each peak's weight falls with the χ² by which its own curve would fit it better (Cauchy).
    """
    if not len(ratios):
        return np.zeros(len(_POWERS))
    ratios = ratios[np.lexsort(ratios[:, 0].T)]
    peaks, (tops, counts) = ratios[..., :-2], ratios[:, 0, -2:].T
    peaks[..., 1:-1] *= (tops / top).clip(max=1)[:, None, None] ** _POWERS
    weights = np.ones((len(tops), 1))
    for _ in range(_REWEIGHINGS):
        response, bends, misfits = _fitted(peaks, weights)
        weights = (np.square(misfits[:, :-1]).mean(axis=1, keepdims=True) + 1) ** -0.5
    variance = np.sum(np.square(misfits * weights)) / counts.sum()
    evidence = np.sum(np.square(bends)) / max(variance, 1)
    return response * max(1 - _CLEAR**2 / max(evidence, 1), 0)


def _fitted(peaks: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The curve; what it adds to the weighted logarithms; and the plain misfits."""
    weighted = (peaks * weights[..., None]).reshape(-1, peaks.shape[2])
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


def _summed_up(scans: Floats, masses: Integers, least: float) -> Floats:
    """One peak's readings as a triangle of their QR factors, then their top and their number.

    The columns are 1/√y, the powers of y over the top, and log y. They are without the terms of
    scans and ions, and in units of their error. The last row is what no curve can explain.
    """
    weights = 1 / (1 + 10 * np.sqrt(least / scans).mean(axis=0))
    # A reading's own noise would be taken for the threshold's bend.
    smooth = np.outer(scans.sum(axis=1), scans.sum(axis=0)) / scans.sum()
    columns = weights * np.stack(
        [np.sqrt(least / smooth), *((scans / scans.max()) ** n for n in _POWERS), np.log(scans)]
    )
    # What is the same for all ions of a scan goes, and so does a skew, linear in the mass.
    basis = np.linalg.qr(np.column_stack([weights, weights * masses]))[0]
    columns -= columns @ basis @ basis.T
    columns -= columns.mean(axis=1, keepdims=True)
    columns = columns.reshape(len(columns), -1).T
    powers, logs = columns[:, 1:-1], columns[:, -1]
    misfit = logs - powers @ np.linalg.lstsq(powers, logs, rcond=None)[0]
    triangle = np.linalg.qr(columns / _error(misfit.reshape(scans.shape)), "r")
    return np.hstack([triangle, np.tile([scans.max(), scans.size], (len(triangle), 1))])


def _error(misfit: Floats) -> float:
    """Of a reading, from a peak's `misfit` (scans, ions).

    What a second compound adds is one pattern over all readings, and does not average out. It
    shows as a singular value above those of white noise.
    """
    first, variance = np.linalg.norm(misfit, 2) ** 2, np.mean(np.square(misfit))
    pattern = first - variance * np.sqrt(misfit.shape).sum() ** 2
    return float(np.sqrt(variance + max(pattern, 0) + 1e-6))
