"""A detector that levels off smoothly, as the ratios of ions along tall peaks show it.

A reading y stands for the signal y · exp(a·u + b·u⁴), where u is y over the highest reading of
the study. Along one peak, log y is then the sum of a term for the scan, one for the ion, and
−a·u − b·u⁴.
"""

import numpy as np
from scipy.optimize import nnls

from p2xn._engine.plane import Floats, Integers
from p2xn.io import Run

_POWERS = np.array([1, 4])
_PEAKS = 12  # the tallest of a run
_FEWEST = 3  # scans and ions
_CLEAR = 5.0  # errors by which the curve must differ from a straight line


def ratios_along(
    run: Run, masses: Integers, times: Floats, sigma: float, least: float, highest: float
) -> Floats:
    """The columns log y, 1/y, y and y⁴ of the peaks at `times`, which are `sigma` scans wide.

    They are without the terms of scans and ions, and in units of their error. Readings count from
    `least` to below `highest`.
    """
    reach, parts = max(round(2 * sigma), _FEWEST), [np.empty((0, 2 + len(_POWERS)))]
    for apex in np.searchsorted(run.times, times[:_PEAKS]):
        scans = run.scans(slice(max(apex - reach, 0), apex + reach + 1), masses)
        scans = np.nan_to_num(scans.astype(float), posinf=0)
        totals = scans.sum(axis=1)
        scans = scans[(totals > totals.max() / 10) & (scans.max(axis=1) < highest)]
        ions = np.flatnonzero(scans.min(axis=0, initial=np.inf) > least)
        if min(len(scans), len(ions)) >= _FEWEST:
            parts.append(_centred(scans[:, ions], masses[ions], least))
    return np.vstack(parts)


def response_of(ratios: Floats, top: float) -> Floats:
    """The curve's (a, b), from `ratios_along` of all runs. They are 0 unless it is clear."""
    if not len(ratios):
        return np.zeros(len(_POWERS))
    # A threshold bends the low end, which is not the detector's levelling off.
    low = ratios[:, 1] / (np.linalg.norm(ratios[:, 1]) or 1)
    ratios = ratios - np.outer(low, low @ ratios)
    logs, powers = ratios[:, 0], ratios[:, 2:] / top**_POWERS
    response = nnls(powers, -logs)[0]
    variance = max(np.mean(np.square(logs + powers @ response)), 1)
    evidence = np.sum(np.square(powers @ response)) / variance
    return response * max(1 - _CLEAR**2 / max(evidence, 1), 0)


def linearised(readings: np.ndarray, response: Floats, top: float) -> np.ndarray:
    """The signal behind readings."""
    if not response.any():
        return readings
    heights = readings * readings.dtype.type(1 / top)
    first, fourth = response.astype(readings.dtype)
    return readings * np.exp(heights * (first + fourth * np.square(heights) * heights))


def _centred(scans: Floats, masses: Integers, least: float) -> Floats:
    """One peak's columns."""
    weights = 1 / (1 + 10 * least / scans.mean(axis=0))
    columns = weights * np.stack([np.log(scans), least / scans, *(scans**n for n in _POWERS)])
    # What is the same for all ions of a scan goes, and so does a skew, linear in the mass.
    basis = np.linalg.qr(np.column_stack([weights, weights * masses]))[0]
    columns -= columns @ basis @ basis.T
    columns -= columns.mean(axis=1, keepdims=True)
    columns = columns.reshape(len(columns), -1).T
    powers = columns[:, 2:] / scans.max() ** _POWERS
    misfit = columns[:, 0] - powers @ np.linalg.lstsq(powers, columns[:, 0], rcond=None)[0]
    return columns / np.sqrt(np.mean(misfit**2) + 1e-6)
