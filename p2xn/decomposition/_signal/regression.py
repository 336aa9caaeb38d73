"""Weighted least squares for ``data ≈ maps · spectra + background``, one factor at a time.

Each value is weighted by the instrument's noise at the modelled signal. A missing value has no
weight, a dropped one takes its expected size, and an outlier has Huber's weight. White noise needs
none of that, and no residuals: one product with the data is enough.

The readings stay on their device, and only their products with the model come to the host.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.instrument import ION_SCATTER, OUTLIER
from p2xn._solver import host
from p2xn._solver.host import RIDGE, Floats, diagonals, flat, put, to_host
from p2xn.decomposition._signal.baseline import baseline_terms, moments_of
from p2xn.decomposition._signal.bilinear import Bilinear
from p2xn.decomposition._signal.readings import Chunk, Readings, binned
from p2xn.kernels import matmul, ridge_solve, solve, tiny, weighed_residuals

# What was never observed then has a variance far above the data's size.
_UNOBSERVED = 1e-4


def filters_of(spectra: Tensor, weights: Tensor | None = None) -> Tensor:
    """The rows that give each spectrum's least-squares share of a scan, with channel `weights`."""
    rows = to_host(spectra)
    weighted = rows if weights is None else rows * to_host(weights)
    return put(host.solve(weighted @ rows.T, weighted, RIDGE, tiny(spectra)), spectra)


def first_model(readings: Readings, spectra: Tensor, weights: Tensor) -> Bilinear:
    """Maps and background for `spectra`, by `weights` (J,) that are the same everywhere."""
    filters, terms = filters_of(spectra, weights), readings.terms.flatten(1)
    parts = [(matmul(filters, chunk.values.mT), matmul(terms, chunk.values)) for chunk in readings]
    maps, moments = (to_host(torch.cat(each)) for each in zip(*parts, strict=True))
    maps = np.ascontiguousarray(maps.swapaxes(0, 1)).reshape(
        len(spectra), len(maps), *readings.grid
    )
    rows, own_terms = to_host(spectra), to_host(readings.terms)
    background = moments.transpose(2, 0, 1) - np.tensordot(rows.T, moments_of(maps, own_terms), 1)
    return Bilinear(maps, rows, background, own_terms)


def plain_model(
    readings: Readings, spectra: Tensor, moments: Tensor
) -> tuple[Bilinear, Floats, Tensor]:
    """In white noise, all samples' model from one pass; its maps' variances; and the full maps.

    `moments` (J, L, Q) are the full data's coefficients on the baseline's terms.
    """
    rows, data = to_host(spectra), readings.data
    filters, variances = _white_filters(readings, rows)
    full = data.project(put(filters, spectra))
    own = to_host(moments_of(full, baseline_terms(readings.baseline, data.grid, full)))
    background = to_host(moments) - np.tensordot(rows.T, own, 1)
    background *= (readings.grid[-1] / data.grid[-1]) ** 0.5  # the terms have unit norms
    maps = to_host(binned(full, readings.n_binned).clone())
    noise = np.broadcast_to(variances.reshape(-1, *[1] * (maps.ndim - 1)), maps.shape).copy()
    return Bilinear(maps, rows, background, to_host(readings.terms)), noise, full


def solve_maps(readings: Readings, model: Bilinear) -> tuple[Bilinear, Floats]:
    """The model with a new background and then new maps, of either sign; and their variances."""
    spectra, background = model.spectra, model.background.copy()
    if readings.marks:  # where a compound's ions are missing, its spectrum's noise must not decide
        spectra = spectra * (np.abs(spectra) > 1e-3 * np.abs(spectra).max(1, keepdims=True))
    maps, variances = flat(model.maps).copy(), np.empty(flat(model.maps).shape)
    for chunk in readings:
        if readings.is_plain:  # the background is the best already
            steps, own = _plain_map_steps(readings, chunk, model)
        else:
            steps, own, levels = _weighted_map_steps(readings, chunk, model, spectra)
            background[:, chunk.samples] += levels.swapaxes(0, 1)
        maps[:, chunk.samples] += steps
        variances[:, chunk.samples] = np.abs(own)
    shape = model.maps.shape
    return Bilinear(maps.reshape(shape), spectra, background, model.terms), variances.reshape(shape)


def solve_spectra(readings: Readings, model: Bilinear, n_fixed: int) -> tuple[Bilinear, Floats]:
    """The model with a new background and new spectra, of either sign; and their variances."""
    parts = [_without_background(readings, chunk, model, n_fixed) for chunk in readings]
    tables, pulls, levels, shares = map(np.concatenate, zip(*parts, strict=True))
    table, pulls = tables.sum(0), pulls.sum(0)
    if readings.is_plain:
        weights = _white_weights(readings)[:, None, None]
        table, pulls = table * weights, pulls * weights
    covariances = host.inverse(table, RIDGE, _UNOBSERVED)
    steps = covariances @ pulls
    spectra, variances = model.spectra.copy(), np.zeros_like(model.spectra)
    spectra[n_fixed:] += steps[..., 0].T
    is_seen = diagonals(table) > tiny(readings.terms)
    variances[n_fixed:] = (np.abs(diagonals(covariances)) * is_seen).T
    background = model.background + (levels - shares @ steps)[..., 0].swapaxes(0, 1)
    return replace(model, spectra=spectra, background=background), variances


def solve_amounts(readings: Readings, model: Bilinear) -> Floats:
    """The factors (R, L) that fit all of a sample's maps at once. Each is 1 ± 1 beforehand."""
    factors = np.ones(model.maps.shape[:2])
    for chunk in readings:
        tables, pulls, _, _ = _without_background(readings, chunk, model, 0)
        normals = np.einsum("ljrs,rj,sj->lrs", tables, model.spectra, model.spectra)
        products = np.einsum("ljrx,rj->lrx", pulls, model.spectra)
        factors[:, chunk.samples] += host.solve(normals, products, RIDGE, 1.0)[..., 0].T
    return factors


def misfit(readings: Readings, model: Bilinear) -> tuple[float, float]:
    """The sums of squares, without the baseline, of what the model leaves and of the data."""
    terms, left, whole = flat(model.terms, 1), 0.0, 0.0
    for chunk in readings:
        maps = flat(model.maps[:, chunk.samples]).swapaxes(0, 1)
        maps = maps - maps @ terms.T @ terms
        levels = readings.terms.flatten(1) @ chunk.values
        norms = torch.linalg.vector_norm(chunk.values, dim=2)
        whole += float(norms.double().square().sum() - levels.double().square().sum())
        products = to_host(matmul(put(maps, chunk.values), chunk.values))
        left -= ((2 * products - maps @ maps.swapaxes(1, 2) @ model.spectra) * model.spectra).sum()
    return max(0.0, whole + left), whole


def _white_weights(readings: Readings) -> Floats:
    return readings.n_binned / to_host(readings.response.floors)


def _white_filters(readings: Readings, spectra: Floats) -> tuple[Floats, Floats]:
    """As `filters_of` in white noise, with the variances (R,) of what they give."""
    weighted = spectra * _white_weights(readings)
    covariances = host.inverse(weighted @ spectra.T, RIDGE, _UNOBSERVED)
    return covariances @ weighted, np.abs(covariances.diagonal())


def _plain_map_steps(readings: Readings, chunk: Chunk, model: Bilinear) -> tuple[Floats, Floats]:
    """The maps' steps (R, l, P) in white noise, and their variances."""
    filters, variances = _white_filters(readings, model.spectra)
    seen = to_host(matmul(put(filters, chunk.values), chunk.values.mT))
    modelled = filters @ model.loadings(chunk.samples).swapaxes(1, 2) @ model.design(chunk.samples)
    return (seen - modelled).swapaxes(0, 1), variances[:, None, None]


def _weighted_map_steps(
    readings: Readings, chunk: Chunk, model: Bilinear, spectra: Floats
) -> tuple[Floats, Floats, Floats]:
    """The maps' steps (R, l, P) and their variances, after the background's step (l, J, Q)."""
    (weighted, weights), terms = _weighed(readings, chunk, model), readings.terms.flatten(1)
    levels, rows = weights.new_zeros((*weights.shape[::2], 0)), put(spectra, weights)
    if len(terms):
        levels = solve(_normals(weights, terms), matmul(terms, weighted).mT[..., None])[..., 0]
        weighted.addcmul_(weights, matmul(terms.T, levels.mT.contiguous()), value=-1)
    identity = torch.eye(len(rows), dtype=torch.float64, device=rows.device)
    covariances = ridge_solve(_normals(weights.mT, rows).double(), identity, RIDGE, _UNOBSERVED)
    steps = (covariances * matmul(rows, weighted.mT).mT[..., None, :]).sum(-1)
    both = to_host(torch.stack([steps, covariances.diagonal(dim1=-2, dim2=-1)]).movedim(-1, 1))
    return both[0], both[1], to_host(levels)


def _without_background(
    readings: Readings, chunk: Chunk, model: Bilinear, n_fixed: int
) -> tuple[Floats, ...]:
    """The normal equations (l, J, F, F) and (l, J, F, 1) of the free spectra in each sample.

    The background is eliminated from them. Its step is the third array, less the fourth times
    their solution.
    """
    n_free = len(model.spectra) - n_fixed
    normals, products = _channel_equations(readings, chunk, model)
    normals, products = normals[..., n_fixed:, n_fixed:], products[..., n_fixed:, None]
    across, of_terms = normals[..., n_free:, :n_free], normals[..., n_free:, n_free:]
    inverses = host.inverse(of_terms, host.ROUNDING)
    shares, levels = inverses @ across, inverses @ products[..., n_free:, :]
    tables = normals[..., :n_free, :n_free] - across.swapaxes(2, 3) @ shares
    return tables, products[..., :n_free, :] - across.swapaxes(2, 3) @ levels, levels, shares


def _channel_equations(readings: Readings, chunk: Chunk, model: Bilinear) -> tuple[Floats, Floats]:
    """Each sample's and channel's normal matrix (l, J, C, C) and right side (l, J, C).

    In white noise they are unweighted, and all channels have one matrix. In float32 the sums must
    stay within a sample.
    """
    design = model.design(chunk.samples)
    there = put(design, chunk.values)
    if readings.is_plain:
        normals = design @ design.swapaxes(1, 2)
        products = to_host(matmul(there, chunk.values)) - normals @ model.loadings(chunk.samples)
        return normals[:, None], products.swapaxes(1, 2)
    weighted, weights = _weighed(readings, chunk, model)
    return to_host(_normals(weights, there)), to_host(matmul(there, weighted).mT)


def _weighed(readings: Readings, chunk: Chunk, model: Bilinear) -> tuple[Tensor, Tensor]:
    """The residuals (l, P, J) times their weights; and those.

    Within a channel the weights are those of counts, whose fit keeps the channel's sum. Flicker
    makes whole channels count less, but not so far that weak ions, with all their faults, decide.
    """
    response, values, n_binned = readings.response, chunk.values, readings.n_binned
    design = put(model.design(chunk.samples), values).mT
    loadings = put(model.loadings(chunk.samples), values)
    if chunk.dropped is not None:
        values = torch.addcmul(values, chunk.dropped, response.dropped(matmul(design, loadings)))
    flicker = min(response.flicker, ION_SCATTER / 3) ** 2
    stray = max(response.flicker, 3 * ION_SCATTER) ** 2
    law = response.floors / n_binned, response.gain / n_binned, flicker / n_binned, stray / n_binned
    weighted, weights = weighed_residuals(values, design, loadings, *law, OUTLIER)
    if chunk.observed is None:
        return weighted, weights
    return weighted.mul_(chunk.observed), weights.mul_(chunk.observed)


def _normals(weights: Tensor, design: Tensor) -> Tensor:
    """DᵀWD (l, m, C, C) for each column of `weights` (l, n, m), where `design` is Dᵀ (…, C, n)."""
    size = design.shape[-2]
    rows, columns, places = (torch.from_numpy(each).to(design.device) for each in _half(size))
    pairs = design.index_select(-2, rows) * design.index_select(-2, columns)
    return matmul(pairs, weights).index_select(1, places).mT.unflatten(-1, (size, size))


@cache
def _half(size: int) -> tuple[np.ndarray, ...]:
    """The rows and the columns of a symmetric matrix's lower half, and each entry's place in it."""
    (rows, columns), places = np.tril_indices(size), np.empty((size, size), np.int64)
    places[rows, columns] = places[columns, rows] = range(len(rows))
    return rows, columns, places.ravel()
