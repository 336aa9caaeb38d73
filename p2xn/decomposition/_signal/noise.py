"""Estimating how the noise grows with the signal: floor + gain · signal + (flicker · signal)².

The scans are averaged over about a peak's σ first, so that noise which the instrument smoothed
counts as it does in an area. A few slabs tell the law, so the work is done on the host.
"""

from dataclasses import replace
from math import ceil, prod
from statistics import median

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize
from torch import Tensor

from p2xn._engine.instrument import ION_SCATTER, OUTLIER
from p2xn._engine.mixture.unmix import REPEATED
from p2xn._solver.host import TINY, put, to_host
from p2xn.decomposition._signal.bilinear import Bilinear
from p2xn.decomposition._signal.instrument import Response
from p2xn.decomposition._signal.readings import Readings, binned

# Noise-free data is given this σ, relative to its largest value: a little above float32's rounding.
_LEAST_NOISE = 1e-6
# This many values tell the law to a few percent.
_N_VALUES = 20_000
_N_LEVELS = 16
# The steps of a peak with a σ of half a scan have a correlation of −0.2, and those of noise −0.5.
_SHARPEST = 0.3


def noise_from_neighbours(readings: Readings, width: float) -> Response:
    """A first law, with no model: from the mixture of five spectra in a row that holds least.

    That cancels up to four compounds, however narrow their peaks, and leaves the noise.
    """
    size = max(1, min(round(width), readings.grid[-1] // 10))
    values, _, seen = _some_slabs(readings, size, None)
    if values.shape[1] < 5:  # too few scans: the next slabs must serve as neighbours
        values, seen = (each.reshape(1, -1, each.shape[-1]) for each in (values, seen))
    if values.shape[1] < 5:
        return _with_law(readings, 0.0, 0.0, 0.0)
    windows = sliding_window_view(values, 5, axis=1)
    mixtures = np.linalg.eigh(windows.swapaxes(2, 3) @ windows).eigenvectors[..., :1]
    # A value's signal is read from those beside it, which do not share its noise.
    padded = np.pad(values, ((0, 0), (1, 1), (0, 0)), mode="reflect")
    beside = sliding_window_view((padded[:, :-2] + padded[:, 2:]) / 2, 5, axis=1)
    squares, signal = np.square(windows @ mixtures)[..., 0], (beside @ mixtures**2)[..., 0]
    left = max(0.3, 1 - 3 / np.sqrt(values.shape[2]))  # choosing the least finds less noise, too
    shares = (sliding_window_view(seen * (values != 0), 5, axis=1) @ mixtures**2)[..., 0]
    response = _fitted(readings, squares * size / left, signal, shares)
    response = _with_jitter(response, values, seen, size * readings.n_binned)
    if size > 1 and readings.n_binned == 1:  # a small window has too few means to show all jitter
        values, _, seen = _some_slabs(readings, 1, None)
        response = _with_jitter(response, values, seen, readings.n_binned)
    # Where more compounds meet, the regression leaves signal, which reads as flicker.
    return replace(response, flicker=min(response.flicker, ION_SCATTER))


def noise_from_model(
    readings: Readings, model: Bilinear, width: float, weighting: bool
) -> Response:
    """The law of what a `model` leaves; without `weighting`, one variance for all values."""
    size = max(1, min(round(width), readings.grid[-1]))
    values, signal, seen = _some_slabs(readings, size, model)
    # Each spectrum takes one channel's worth of the noise, and each map one position's.
    rank, n_samples = model.maps.shape[:2]
    n_used = (rank / n_samples + len(readings.terms)) * size / prod(readings.grid)
    left = max(0.1, 1 - rank / readings.data.n_channels) * max(0.5, 1 - n_used)
    squares = np.square(values - signal) * size / left
    if not weighting:
        return _with_law(readings, float((squares * seen).mean()) * readings.n_binned, 0.0, 0.0)
    response = _fitted(readings, squares, signal, seen * (values != 0))
    return _with_jitter(response, values, seen, size * readings.n_binned)


def with_misfits(readings: Readings, model: Bilinear, width: float) -> Response:
    """The law, with each channel's floor raised by all that a finished `model` leaves there.

    That holds the peaks which it lacks and its misfit of the others, and they last several scans.
    """
    response, size = readings.response, max(1, min(round(width), readings.grid[-1]))
    values, signal, seen = _some_slabs(readings, size, model)
    left = (np.square(values - signal) * seen).mean(axis=(0, 1)) * size * readings.n_binned
    return replace(response, floors=response.floors + put(REPEATED * left, response.floors))


def _with_jitter(
    response: Response, values: np.ndarray, seen: np.ndarray, n_scans: int
) -> Response:
    """With higher floors for ions that go up and down on their own, faster than any peak.

    This is read from the raw `values`, which are means of `n_scans`, since a fit would explain such
    an ion by a component.
    """
    steps = np.diff(values, axis=1) * seen[:, 1:] * seen[:, :-1]
    if steps.shape[1] < 2:
        return response
    # Noise of variance v gives reversals of v, and squared steps of 2v.
    reversals = -np.einsum("sij,sij->j", steps[:, 1:], steps[:, :-1]) / steps[:, 1:, 0].size
    steps = steps.reshape(-1, steps.shape[2])
    squares = np.square(steps)
    sums = squares.sum(axis=0) + TINY
    jitter = n_scans * (reversals - _SHARPEST * sums / len(steps)) / (1 - 2 * _SHARPEST)
    # It is as uncertain as the steps that make it up are few, so a single spike is no jitter.
    doubts = OUTLIER * np.linalg.norm(squares, axis=0) / sums
    floors = to_host(response.floors)
    expected = floors + response.gain * np.abs(values).mean(axis=(0, 1))
    excess = (jitter * (1 - doubts).clip(0) - expected * (1 + doubts)).clip(0)
    noisy = np.flatnonzero(excess)
    units = steps[:, noisy] / np.sqrt(sums[noisy])
    shared = np.square(units.T @ units - np.eye(len(noisy))).max(axis=1, initial=0)
    excess[noisy] *= (1 - 2 * shared).clip(0)
    return replace(response, floors=put(floors + excess, response.floors))


def _some_slabs(
    readings: Readings, size: int, model: Bilinear | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Means of `size` bins as (slabs, groups, J): the values, their model, and the share observed.

    Peaks are few, so each sample gives its tallest slabs and ever fewer of the lower ones.
    """
    (*slow, n_scans), n_channels = readings.grid, readings.data.n_channels
    n_values = _N_VALUES * (4 if readings.response.threshold else 1)  # most of those are zeros
    count = ceil(n_values * size / (n_scans * n_channels * len(readings.samples)))
    ranks = np.arange(prod(slow))
    if count < prod(slow):
        ranks = np.unique(_geometric(1, prod(slow), max(2, count)).round().astype(int)) - 1
    parts = []
    for chunk in readings:
        heights = to_host(chunk.values.unflatten(1, (-1, n_scans)).amax((2, 3)))
        chosen = np.argsort(-heights, kind="stable")[:, ranks]
        values = signal = _means(chunk.values, chosen, n_scans, size)
        if model:  # it is linear, so one factor is averaged
            design = torch.from_numpy(model.design(chunk.samples)).mT
            signal = _means(design, chosen, n_scans, size) @ model.loadings(chunk.samples)[:, None]
        seen = np.ones_like(values)
        if chunk.observed is not None:
            seen = _means(chunk.observed, chosen, n_scans, size)
        parts.append(np.stack([values, signal, seen]))
    taken = np.concatenate(parts, 1).reshape(3, -1, *values.shape[2:])
    return taken[0], taken[1], taken[2]


def _means(rows: Tensor, slabs: np.ndarray, n_scans: int, size: int) -> np.ndarray:
    """The means of `size` scans in some `slabs` (l, n) of `rows` (l, P, ·)."""
    every = rows.reshape(-1, n_scans, rows.shape[2])
    index = slabs + len(every) // len(rows) * np.arange(len(rows))[:, None]
    chosen = every.index_select(0, torch.from_numpy(index.ravel()).to(rows.device))
    return to_host(binned(chosen, size, -2).unflatten(0, slabs.shape))


def _geometric(first: int, last: int, count: int) -> np.ndarray:
    """As `numpy.geomspace`, in a tenth of its time."""
    steps = first * (last / first) ** (np.arange(count) / (count - 1))
    steps[-1] = last
    return steps


def _fitted(
    readings: Readings, squares: np.ndarray, signal: np.ndarray, seen: np.ndarray
) -> Response:
    """Fit the law to `squares` (…, J) of residuals, and give noisier channels their own floors.

    `seen` is the share that was observed and is not zero: where few ions arrive, the floor is
    then the size of one.
    """
    squares, signal, seen = (each.reshape(-1, each.shape[-1]) for each in (squares, signal, seen))
    squares, signal, seen = squares * readings.n_binned / seen.clip(0.5), np.abs(signal), seen > 0.5
    if not squares[seen].any():
        return _with_law(readings, 0.0, 0.0, 0.0)
    response = _with_law(readings, *_law(squares[seen], signal[seen]))
    law = float(response.floors[0]) + response.gain * signal + (response.flicker * signal) ** 2
    # A channel's floor shows where its signal is lowest, and must pass the estimate's own scatter.
    weights = seen * np.square(law.min(axis=0) / law)
    total = weights.sum(axis=0) + 1e-9
    own = (weights * (squares - law * (1 + 2 * OUTLIER / np.sqrt(total)))).sum(axis=0) / total
    return replace(
        response, floors=response.floors + torch.from_numpy(own.clip(0)).to(response.floors)
    )


def _law(squares: np.ndarray, signal: np.ndarray) -> tuple[float, float, float]:
    """Fit the mean squares at a few levels of the signal, with most levels near the top."""
    order = np.argsort(signal)
    ends = (
        len(order)
        - np.unique(_geometric(min(30, len(order)), len(order), _N_LEVELS).astype(int))[::-1]
    )
    starts = np.unique(ends)
    counts, squares, signal = np.diff(starts, append=len(order)), squares[order], signal[order]
    design = (
        np.add.reduceat([np.ones_like(signal), signal, signal**2], starts, axis=1).T
        / counts[:, None]
    )
    means = np.add.reduceat(squares, starts) / counts
    for _ in range(2):  # outliers are cut back
        limits = np.repeat((OUTLIER + 1) ** 2 * means, counts)
        means = (
            np.add.reduceat(np.minimum(squares, limits), starts) / counts
            + (_LEAST_NOISE / 100) ** 2
        )
    errors = np.sqrt(2 / counts + 0.1**2)  # no law holds better than a tenth
    typical = median(means.tolist())
    if (np.log(means / typical) < OUTLIER * errors).all() and means[0] > typical / 2:
        return float(means @ counts / counts.sum()), 0.0, 0.0
    expected = means
    for _ in range(3):
        rows = design / (expected * errors)[:, None]
        norms = np.linalg.norm(rows, axis=0) + 1e-300
        terms = optimize.nnls(rows / norms, means / (expected * errors))[0] / norms
        expected = np.sqrt(means * np.maximum(design @ terms, means / 4))
    # Where no ion is expected, one may still come.
    return (
        max(float(terms[0]), min(terms[1] ** 2, means[0])),
        float(terms[1]),
        float(np.sqrt(terms[2])),
    )


def _with_law(readings: Readings, floor: float, gain: float, flicker: float) -> Response:
    """A dropped value is known only to the threshold."""
    response = readings.response
    floor = max(floor, (response.threshold / 2) ** 2, _LEAST_NOISE**2)
    floors: Tensor = torch.full_like(response.floors, floor)
    return replace(response, floors=floors, gain=gain, flicker=flicker)
