"""Weighted least squares for ``data ≈ maps · spectra + background``, one factor at a time.

Each value is weighted by the instrument's noise at the modelled signal. A missing value has no
weight, a dropped one takes its expected size, and an outlier has Huber's weight.

The model is small and lives on the host. Each step takes it to the device that has the readings.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from p2xn.decomposition._signal.baseline import evaluate, level_beneath, moments_of
from p2xn.decomposition._signal.instrument import ION_SCATTER
from p2xn.decomposition._signal.pedestals import pedestals
from p2xn.decomposition._signal.readings import Chunk, Readings
from p2xn.kernels import matmul, ridge_solve, solve, tiny, weighed_residuals

# Residuals beyond this many σ count in proportion to their size, not to its square.
OUTLIER = 3.0
# Keeps the systems positive when two spectra are the same, though they were summed in float32.
_RIDGE = 1e-6


@dataclass(frozen=True)
class Bilinear:
    """`maps` (R, L, …), `spectra` (R, J), and the `background`'s coefficients (J, L, Q)."""

    maps: Tensor
    spectra: Tensor
    background: Tensor

    def to(self, device: torch.device | str) -> "Bilinear":
        """The same model there."""
        return Bilinear(*(each.to(device) for each in (self.maps, self.spectra, self.background)))

    def lowered(self, offsets: Tensor, terms: Tensor) -> "Bilinear":
        """The same signal, with `offsets` (R, L, Q) moved from the maps to the background."""
        background = self.background + torch.tensordot(self.spectra.T, offsets, 1)
        return Bilinear(self.maps - evaluate(offsets, terms), self.spectra, background)

    def design(self, samples: slice, terms: Tensor) -> Tensor:
        """The maps and the baseline's terms side by side, (l, P, R + Q)."""
        maps = self.maps[:, samples].flatten(2).permute(1, 2, 0)
        return torch.cat([maps, terms.flatten(1).T.expand(len(maps), -1, -1)], dim=2)

    def loadings(self, samples: slice) -> Tensor:
        """The spectra above the background, (l, R + Q, J)."""
        background = self.background[:, samples].permute(1, 2, 0)
        return torch.cat([self.spectra.expand(len(background), -1, -1), background], dim=1)


def filters_of(spectra: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """The rows that give each spectrum's least-squares share of a scan, with channel `weights`."""
    weighted = spectra.double() * weights
    return ridge_solve(weighted @ spectra.double().T, weighted, _RIDGE, tiny(spectra)).to(spectra)


def first_model(readings: Readings, spectra: Tensor, weights: Tensor) -> Bilinear:
    """Maps and background for `spectra`, by `weights` (J,) that are the same everywhere."""
    spectra, terms = spectra.cpu(), readings.terms
    filters = filters_of(spectra, weights.cpu()).to(terms)
    parts = [
        (matmul(filters, chunk.values.mT), matmul(terms.flatten(1), chunk.values))
        for chunk in readings
    ]
    maps, moments = (torch.cat(each).cpu() for each in zip(*parts, strict=True))
    maps = maps.transpose(0, 1).unflatten(2, readings.grid).contiguous()
    own = torch.tensordot(spectra.T, moments_of(maps, terms.cpu()), 1)
    return Bilinear(maps, spectra, moments.permute(2, 0, 1) - own)


def levelled(model: Bilinear, noise: Tensor, terms: Tensor, widths: tuple[float, ...]) -> Bilinear:
    """The same model, with the maps' share of the baseline in the background."""
    if not len(terms):
        return model
    model = model.lowered(level_beneath(model.maps, noise, terms, widths), terms)
    return model.lowered(-pedestals(model.maps, model.background, model.spectra, widths), terms)


def solve_maps(readings: Readings, model: Bilinear) -> tuple[Bilinear, Tensor]:
    """The model with a new background and then new maps, of either sign; and their variances."""
    terms, spectra, parts = readings.terms.flatten(1), model.spectra, []
    if readings.marks:  # where a compound's ions are missing, its spectrum's noise must not decide
        spectra = spectra * (spectra.abs() > 1e-3 * spectra.abs().amax(1, keepdim=True))
    there, used, background = model.to(terms.device), spectra.to(terms), model.background.clone()
    for chunk in readings:
        if readings.is_plain:  # the background is the best already, and no residual is needed
            weights, (design, loadings) = _plain(readings, chunk, there)
            filters = (used * weights[0]).T
            products = matmul(chunk.values, filters) - design @ (loadings @ filters)
        else:
            weighted, weights = _weighed(readings, chunk, there)
            if len(terms):
                step = solve(_normals(weights, terms), matmul(terms, weighted).mT[..., None])[
                    ..., 0
                ]
                background[:, chunk.samples] += step.transpose(0, 1).cpu()
                weighted.addcmul_(weights, matmul(terms.T, step.mT.contiguous()), value=-1)
            products = matmul(used, weighted.mT).mT
        covariances = _inverse(_normals(weights.mT, used).double())
        steps = (
            (covariances * products[..., None, :]).sum(-1)
            if len(weights[0]) > 1
            else products.double() @ covariances[0]
        )
        own = covariances.diagonal(dim1=-2, dim2=-1).abs().expand_as(steps)
        parts.append(torch.stack([steps, own]).to(terms))
    steps, variances = torch.cat(parts, 1).permute(0, 3, 1, 2).cpu().contiguous()
    maps = model.maps + steps.view_as(model.maps)
    return Bilinear(maps, spectra, background), variances.view_as(maps)


def solve_spectra(readings: Readings, model: Bilinear, n_fixed: int) -> tuple[Bilinear, Tensor]:
    """The model with a new background and new spectra, of either sign; and their variances.

    Each sample's background is eliminated from the channels' normal equations, and solved last.
    """
    there, n_free = model.to(readings.terms.device), len(model.spectra) - n_fixed
    table, shares = there.spectra.new_zeros(()), []
    for chunk in readings:
        if readings.is_plain:
            weights, (whole, loadings) = _plain(readings, chunk, there)
            design = whole[..., n_fixed:].mT
            products = ((matmul(design, chunk.values) - design @ whole @ loadings) * weights).mT
        else:
            weighted, weights = _weighed(readings, chunk, there)
            design = there.design(chunk.samples, readings.terms)[..., n_fixed:].mT
            products = matmul(design, weighted).mT
        # In float32 the sums must stay within a sample, and the elimination needs float64.
        both = torch.cat([_normals(weights, design), products[..., None]], dim=-1).double()
        kept = torch.cat([both[..., :n_free], both[..., -1:]], dim=-1)
        shares.append(solve(both[..., n_free:, n_free:-1], kept[..., n_free:, :]))
        taken = torch.einsum("ljrq,ljqs->jrs", both[..., :n_free, n_free:-1], shares[-1])
        table = table + (kept[..., :n_free, :].sum(0) - taken)
    covariances = _inverse(table[..., :-1])
    step, share = (covariances @ table[..., -1:])[..., 0], torch.cat(shares)
    levels = (share[..., -1] - (share[..., :-1] * step[:, None]).sum(-1)).transpose(0, 1)
    is_seen = table[..., :-1].diagonal(dim1=-2, dim2=-1) > tiny(model.spectra)
    spectra, variances = model.spectra.clone(), torch.zeros_like(model.spectra)
    spectra[n_fixed:] += step.T.cpu()
    variances[n_fixed:] = (covariances.diagonal(dim1=-2, dim2=-1).abs() * is_seen).T.cpu()
    return Bilinear(model.maps, spectra, model.background + levels.to(spectra)), variances


def misfit(readings: Readings, model: Bilinear) -> tuple[float, float]:
    """The sums of squares, without the baseline, of what the model leaves and of the data."""
    terms, model = readings.terms.flatten(1), model.to(readings.terms.device)
    sums = model.spectra.new_zeros(())
    for chunk in readings:
        maps = model.maps[:, chunk.samples].flatten(2).transpose(0, 1)
        maps = maps - maps @ terms.T @ terms
        whole = (
            torch.linalg.vector_norm(chunk.values, dim=2).double().square().sum()
            - (terms @ chunk.values).double().square().sum()
        )
        overlaps = maps @ chunk.values * 2 - maps @ maps.mT @ model.spectra
        sums = sums + torch.stack([whole - (overlaps * model.spectra).double().sum(), whole])
    left, whole_sum = sums.tolist()
    return max(0.0, left), whole_sum


def _plain(
    readings: Readings, chunk: Chunk, model: Bilinear
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """The weights (1, 1, J) of white noise, and the two factors of the model's signal."""
    factors = model.design(chunk.samples, readings.terms), model.loadings(chunk.samples)
    return readings.n_binned / readings.response.floors[None, None], factors


def _weighed(readings: Readings, chunk: Chunk, model: Bilinear) -> tuple[Tensor, Tensor]:
    """The residuals (l, P, J) times their weights; and those.

    Within a channel the weights are those of counts, whose fit keeps the channel's sum. Flicker
    makes whole channels count less, but not so far that weak ions, with all their faults, decide.
    """
    response, values, n_binned = readings.response, chunk.values, readings.n_binned
    design, loadings = model.design(chunk.samples, readings.terms), model.loadings(chunk.samples)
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
    if weights.shape[1] != design.shape[-1]:  # one weight for all
        return weights.mT[..., None] * (design @ design.mT).unsqueeze(-3)
    rows, columns, places = (torch.from_numpy(each).to(design.device) for each in _half(size))
    pairs = design.index_select(-2, rows) * design.index_select(-2, columns)
    return matmul(pairs, weights).index_select(1, places).mT.unflatten(-1, (size, size))


@cache
def _half(size: int) -> tuple[np.ndarray, ...]:
    """The rows and the columns of a symmetric matrix's lower half, and each entry's place in it."""
    (rows, columns), places = np.tril_indices(size), np.empty((size, size), np.int64)
    places[rows, columns] = places[columns, rows] = range(len(rows))
    return rows, columns, places.ravel()


def _inverse(normals: Tensor) -> Tensor:
    """Their inverses, in which what was never observed has a variance far above the data's size."""
    identity = torch.eye(normals.shape[-1], dtype=normals.dtype, device=normals.device)
    return ridge_solve(normals, identity, _RIDGE, 1e-4)
