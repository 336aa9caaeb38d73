"""Weighted least squares for ``data ≈ maps · spectra + background``, one factor at a time.

Each value is weighted by the instrument's noise at the modelled signal. A missing value has no
weight, a dropped one takes its expected size, and an outlier has Huber's weight.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from p2xn.decomposition._signal.baseline import evaluate, level_beneath, moments_of
from p2xn.decomposition._signal.instrument import ION_SCATTER
from p2xn.decomposition._signal.pedestals import pedestals
from p2xn.decomposition._signal.readings import Chunk, Readings
from p2xn.kernels import solve, tiny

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

    def lowered(self, offsets: Tensor, terms: Tensor) -> "Bilinear":
        """The same signal, with `offsets` (R, L, Q) moved from the maps to the background."""
        background = self.background + torch.tensordot(self.spectra.T, offsets, 1)
        return Bilinear(self.maps - evaluate(offsets, terms), self.spectra, background)

    def design(self, samples: slice, terms: Tensor) -> Tensor:
        """The maps and the baseline's terms side by side, (l, P, R + Q)."""
        maps = self.maps[:, samples].flatten(2).permute(1, 2, 0)
        return torch.cat([maps, terms.flatten(1).T.expand(len(maps), -1, -1)], dim=2)

    def signal(self, samples: slice, terms: Tensor) -> Tensor:
        """The model of some samples, (l, P, J)."""
        background = self.background[:, samples].permute(1, 2, 0)
        loadings = torch.cat([self.spectra.expand(len(background), -1, -1), background], dim=1)
        return self.design(samples, terms) @ loadings


def filters_of(spectra: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """The rows that give each spectrum's least-squares share of a scan, with channel `weights`."""
    weighted = spectra.double() * weights
    return (_inverse(weighted @ spectra.double().T, tiny(spectra)) @ weighted).to(spectra.dtype)


def first_model(readings: Readings, spectra: Tensor, weights: Tensor) -> Bilinear:
    """Maps and background for `spectra`, by `weights` (J,) that are the same everywhere."""
    filters, terms = filters_of(spectra, weights), readings.terms
    parts = [(chunk.values @ filters.T, terms.flatten(1) @ chunk.values) for chunk in readings]
    maps, moments = (torch.cat(each).permute(2, 0, 1) for each in zip(*parts, strict=True))
    maps = maps.unflatten(2, readings.grid).contiguous()
    return Bilinear(maps, spectra, moments - torch.tensordot(spectra.T, moments_of(maps, terms), 1))


def levelled(model: Bilinear, noise: Tensor, terms: Tensor, widths: tuple[float, ...]) -> Bilinear:
    """The same model, with the maps' share of the baseline in the background."""
    if not len(terms):
        return model
    model = model.lowered(level_beneath(model.maps, noise, terms, widths), terms)
    return model.lowered(-pedestals(model.maps, model.background, model.spectra, widths), terms)


def solve_maps(readings: Readings, model: Bilinear) -> tuple[Bilinear, Tensor]:
    """The model with a new background and then new maps, of either sign; and their variances."""
    maps, background = model.maps.flatten(2).clone(), model.background.clone()
    variances, terms, spectra = torch.empty_like(maps), readings.terms.flatten(1), model.spectra
    if readings.marks:  # where a compound's ions are missing, its spectrum's noise must not decide
        spectra = spectra * (spectra.abs() > 1e-3 * spectra.abs().amax(1, keepdim=True))
    for chunk in readings:
        residuals, weights = _weighed(readings, chunk, model)
        if len(terms) and not readings.is_plain:  # else it is the best already
            products = ((residuals * weights).mT @ terms.T)[..., None]
            step = solve(_normals(weights, terms.T), products)
            background[:, chunk.samples] += step[..., 0].transpose(0, 1)
            residuals -= terms.T @ step[..., 0].mT
        covariances = _inverse(_normals(weights.mT, spectra.T).double())
        products = (residuals.mul_(weights) @ spectra.T).double()
        maps[:, chunk.samples] += (covariances * products[..., None, :]).sum(-1).permute(2, 0, 1)
        variances[:, chunk.samples] = covariances.diagonal(dim1=-2, dim2=-1).abs().permute(2, 0, 1)
    shape = model.maps.shape
    return Bilinear(maps.view(shape), spectra, background), variances.view(shape)


def solve_spectra(readings: Readings, model: Bilinear, n_fixed: int) -> tuple[Bilinear, Tensor]:
    """The model with a new background and new spectra, of either sign; and their variances.

    Each sample's background is eliminated from the channels' normal equations, and solved last.
    """
    n_free, table, shares = len(model.spectra) - n_fixed, model.spectra.new_zeros(()), []
    for chunk in readings:
        residuals, weights = _weighed(readings, chunk, model)
        design = model.design(chunk.samples, readings.terms)[..., n_fixed:]
        products = residuals.mul_(weights).mT @ design
        # In float32 the sums must stay within a sample, and the elimination needs float64.
        both = torch.cat([_normals(weights, design), products[..., None]], dim=-1).double()
        kept = torch.cat([both[..., :n_free], both[..., -1:]], dim=-1)
        shares.append(solve(both[..., n_free:, n_free:-1], kept[..., n_free:, :]))
        table = table + (kept[..., :n_free, :] - both[..., :n_free, n_free:-1] @ shares[-1]).sum(0)
    covariances = _inverse(table[..., :-1])
    step, share = covariances @ table[..., -1:], torch.cat(shares)
    levels = (share[..., -1:] - share[..., :-1] @ step)[..., 0].transpose(0, 1)
    spectra, variances = model.spectra.clone(), torch.zeros_like(model.spectra)
    spectra[n_fixed:] += step[..., 0].T
    is_seen = table[..., :-1].diagonal(dim1=-2, dim2=-1) > tiny(spectra)
    variances[n_fixed:] = (covariances.diagonal(dim1=-2, dim2=-1).abs() * is_seen).T
    return replace(
        model, spectra=spectra, background=model.background + levels.to(spectra)
    ), variances


def misfit(readings: Readings, model: Bilinear) -> tuple[float, float]:
    """The sums of squares, without the baseline, of what the model leaves and of the data."""
    terms, sums = readings.terms.flatten(1), model.spectra.new_zeros(())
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


def _weighed(readings: Readings, chunk: Chunk, model: Bilinear) -> tuple[Tensor, Tensor]:
    """The residuals (l, P, J) and their weights, which may be (1, 1, J).

    Within a channel the weights are those of counts, whose fit keeps the channel's sum. Flicker
    makes whole channels count less, but not so far that weak ions, with all their faults, decide.
    """
    response, signal = readings.response, model.signal(chunk.samples, readings.terms)
    residuals = chunk.values - signal
    if readings.is_plain:
        return residuals, readings.n_binned / response.floors[None, None]
    if chunk.dropped is not None:
        residuals.addcmul_(chunk.dropped, response.dropped(signal))
    size = signal.abs_()
    gains = response.gain + min(response.flicker, ION_SCATTER / 3) ** 2 * size.amax(1, keepdim=True)
    counting = torch.addcmul(response.floors, size, gains).div_(readings.n_binned)
    stray = max(response.flicker, 3 * ION_SCATTER) ** 2 / readings.n_binned
    limits = torch.addcmul(counting, size, size, value=stray).sqrt_().mul_(OUTLIER)
    weights = residuals.abs().div_(limits).clamp_min_(1).mul_(counting).reciprocal_()
    return residuals, weights if chunk.observed is None else weights.mul_(chunk.observed)


def _normals(weights: Tensor, design: Tensor) -> Tensor:
    """DᵀWD (l, m, C, C) for each column of `weights` (l, n, m), where `design` is (…, n, C)."""
    pairs = (design[..., None] * design[..., None, :]).flatten(-2)
    if weights.shape[1] != design.shape[-2]:  # one weight for all
        pairs = pairs.sum(-2, keepdim=True)
    return (weights.mT @ pairs).unflatten(-1, (design.shape[-1],) * 2)


def _inverse(normals: Tensor, least: float = 1e-4) -> Tensor:
    """Their inverses, in which what was never observed has a variance far above the data's size."""
    diagonals = normals.diagonal(dim1=-2, dim2=-1)
    ridge = _RIDGE * diagonals.abs() + least
    return torch.linalg.inv_ex(normals + ridge.diag_embed()).inverse
