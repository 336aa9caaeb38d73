"""Recovering missing and saturated values from the ions that were measured.

A low-rank model is fitted to the observed values alone, by alternating least squares in which each
position and each channel has its own normal equations. What it predicts then stands in for the
missing values, where it adds nothing to the residual of the fit that follows.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod

import torch
from torch import Tensor

from p2xn.decomposition._data import Data, Index
from p2xn.decomposition._survey import peak_widths
from p2xn.kernels import Blur, normalise, solve, tiny

_POWER_ITERATIONS = 3
_SWEEPS = 3
_LAST_SWEEPS = 4
_INPAINTING_ROUNDS = 30


class Gaps:
    """The missing values, marked by NaN, of unweighted `data`."""

    def __init__(self, data: Data) -> None:
        self._data = data
        self.observed = data.mapped(lambda _, block: block.nan_to_num(0.0))
        marks = data.mapped(lambda _, block: (~block.isnan()).to(block.dtype))
        self._marks = replace(marks, gain=1.0)
        self._counts = self._marks.project(data.weights[None])[0]
        self._energy = self.observed.total_energy()
        self.observed_share = float(self._counts.sum()) / prod(data.shape)

    def filled(self, max_rank: int) -> Data:
        """The data with its gaps filled, by a model that grows while the filling still changes.

        A model that started at its full rank would spend components on the gaps themselves.
        """
        spectra = self._data.weights.new_zeros((0, self._data.n_channels))
        maps, noise, n_idle = self._counts.new_zeros((0, *self._counts.shape)), 0.0, 0
        n_missing = (1 - self.observed_share) * prod(self._data.shape)
        while len(spectra) < min(max_rank, self._data.n_channels) and n_idle < 2:
            before = (maps, spectra)
            spectra = torch.cat([spectra, self._strongest_residual(maps, spectra)])
            for _ in range(_SWEEPS):
                maps, spectra, noise = self._sweep(spectra, noise)
            change = self._energy_in_gaps(
                torch.cat([maps, -before[0]]), torch.cat([spectra, before[1]])
            )
            n_idle = n_idle + 1 if change < noise * n_missing else 0
        for _ in range(_LAST_SWEEPS):
            maps, spectra, noise = self._sweep(spectra, noise)
        maps = self._inpainted(maps)

        def fill(index: Index, block: Tensor) -> Tensor:
            return torch.where(block.isnan(), self._model(maps, spectra, index), block)

        return self._data.mapped(fill)

    def residual_energy(self, model: Callable[[Index], Tensor]) -> Tensor:
        """The sum of squares of the observed values about a `model` of the scaled data."""
        data = self._data
        read = lambda index: (data.read(index) * data.gain - model(index)).nan_to_num(0.0)  # noqa: E731
        return replace(data, read=read, gain=1.0).total_energy()

    def _model(self, maps: Tensor, spectra: Tensor, index: Index) -> Tensor:
        return torch.tensordot(spectra.T, maps[index], 1) / self._data.gain

    def _energy_in_gaps(self, maps: Tensor, spectra: Tensor) -> float:
        def read(index: Index) -> Tensor:
            return (1 - self._marks.read(index)) * torch.tensordot(spectra.T, maps[index], 1)

        return float(replace(self._marks, read=read).total_energy())

    def _strongest_residual(self, maps: Tensor, spectra: Tensor) -> Tensor:
        residual = self._data.mapped(
            lambda index, block: (block - self._model(maps, spectra, index)).nan_to_num(0.0)
        )
        direction = self._data.weights[None]
        for _ in range(_POWER_ITERATIONS):
            direction, _ = normalise(residual.accumulate(residual.project(direction)), -1)
        return direction

    def _sweep(self, spectra: Tensor, noise: float) -> tuple[Tensor, Tensor, float]:
        """Maps given the spectra, spectra given the maps, and the mean squared residual.

        Each is held back by the noise over its expected size, which decides what the observed
        values leave open.
        """
        products = self.observed.project(spectra).flatten(1)
        grams = self._marks.project(_pairs(spectra)).flatten(1)
        maps = _solve_each(grams, products, noise / (products.square().mean(1) + tiny(grams)))
        maps = maps.view(len(maps), *self._counts.shape)

        products, grams = self.observed.accumulate(maps), self._marks.accumulate(_pairs(maps))
        spectra = _solve_each(
            grams, products, torch.full_like(spectra[:, 0], noise * len(products.T))
        )
        explained = (products.double() * spectra).sum()
        noise = float((self._energy - explained).clamp_min(0) / self._counts.sum())

        # Orthonormal spectra with uncorrelated maps keep the next systems well conditioned.
        flat = maps.flatten(1).double()
        left, values, _ = torch.linalg.svd((flat @ flat.T).cpu())
        root = left * values.sqrt()
        _, _, directions = torch.linalg.svd(root.T @ spectra.cpu().double(), full_matrices=False)
        mixing = (directions @ spectra.cpu().double().T).to(maps)
        return torch.tensordot(mixing, maps, 1), directions.to(maps), noise

    def _inpainted(self, maps: Tensor) -> Tensor:
        """Positions with no observed channel follow their neighbours, or else the background."""
        is_blank = self._counts == 0
        if not is_blank.any():
            return maps
        levels = torch.where(is_blank, torch.nan, maps).flatten(2).nanmedian(2).values.nan_to_num(0)
        levels = levels.view(*levels.shape, *[1] * (maps.ndim - 2))
        peaks = torch.where(is_blank, 0.0, maps - levels)
        blur = Blur([max(0.7, width / 2) for width in peak_widths(peaks[:1])], peaks)
        for _ in range(_INPAINTING_ROUNDS):
            once = blur(peaks)
            peaks = torch.where(is_blank, 2 * once - blur(once), peaks)  # keeps an apex's height
        return peaks + levels


def _pairs(factors: Tensor) -> Tensor:
    return (factors[:, None] * factors).flatten(0, 1)


def _solve_each(grams: Tensor, products: Tensor, ridge: Tensor) -> Tensor:
    """Solve for each column, given its flattened Gram matrix (C², n) and right side (C, n)."""
    systems = grams.T.unflatten(1, (len(products), -1)) + torch.diag(
        ridge + 1e-6 * grams[:: len(products) + 1].amax(1)
    )
    return solve(systems, products.T[..., None])[..., 0].T.contiguous()
