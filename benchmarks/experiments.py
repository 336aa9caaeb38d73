"""Experiments on the default fit alone, shared by the accuracy benchmark and the tests."""

import numpy as np
from numpy.typing import NDArray

import p2xn
from benchmarks.scenarios import calibration, match, matched, score
from p2xn.simulate import SimulatedRegion, region

CALIBRATIONS = {
    "plain": "all eight standards",
    "saturated": "values above 40% of the tallest are missing",
    "transform": "`transform` with a model of four standards",
}
LEAST_R2 = 0.999
MODE_SHAPES = {1: (80, 300, 6), 3: (40, 100, 14, 12, 4), 4: (24, 60, 12, 10, 8, 3)}
LEAST_COSINE = 0.999

_SATURATION = 0.4
# An area may miss by this share of itself, plus this share of the top standard.
_RELATIVE_ALLOWANCE, _ABSOLUTE_ALLOWANCE = 0.05, 0.002
_Z_95 = 1.96


def calibration_result(variant: str, seed: int) -> tuple[float, float, float]:
    """For the worse acid: R², the worst miss over its allowance, and blank over top standard."""
    truth = calibration(seed)
    tensor = truth.tensor
    if variant == "saturated":
        tensor = np.where(tensor > _SATURATION * tensor.max(), np.nan, tensor)
    if variant == "transform":
        model = p2xn.parafac2xn(tensor[..., 1::2], 3).transform(tensor)
    else:
        model = p2xn.parafac2xn(tensor, 3)
    partners, _ = match(truth.spectra, model.spectra)
    areas, expected = matched(model.areas, partners)[:, :2], truth.areas[:, :2]
    r2 = np.min([np.corrcoef(pair)[0, 1] ** 2 for pair in zip(areas.T, expected.T, strict=True)])
    allowance = _RELATIVE_ALLOWANCE * expected + _ABSOLUTE_ALLOWANCE * expected[-1]
    misses = np.abs(areas - expected)
    return float(r2), float((misses / allowance).max()), float((misses[0] / expected[-1]).max())


def covered(truth: SimulatedRegion) -> NDArray[np.bool_]:
    """Whether each true area (L, R) lies within ±1.96 standard errors of the fitted one."""
    model = p2xn.parafac2xn(truth.tensor, truth.spectra.shape[1])
    partners, _ = match(truth.spectra, model.spectra)
    misses = np.abs(matched(model.areas, partners) - truth.areas)
    return misses <= _Z_95 * matched(model.area_errors, partners)


def modes_result(n_modes: int, seed: int) -> tuple[float, float]:
    """The score on three compounds that drift in `n_modes` modes."""
    truth = region(MODE_SHAPES[n_modes], 3, random_state=seed)
    model = p2xn.parafac2xn(truth.tensor, 3)
    return score(truth, model.spectra, model.amounts)
