"""Recovering missing and saturated values from the ions that were measured.

A low-rank model is fitted to the observed values alone: to the whole scans if there are enough, and
else by alternating least squares in which each position and each channel has its own normal
equations. What it predicts then stands in for the missing values, where it adds nothing to the
residual of the fit that follows.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod

import torch
from torch import Tensor

from p2xn._solver.data import Data, Index
from p2xn.decomposition._signal import baseline as _baseline
from p2xn.decomposition._signal.regression import filters_of
from p2xn.decomposition._signal.survey import peak_widths
from p2xn.kernels import Blur, normalise, solve, tiny

# Rounds of power iteration, and of alternating least squares for each new component.
_ROUNDS = 4
# With this share of whole scans, they alone give the spectra.
_ENOUGH_WHOLE = 0.4
# Channels with this share of the sum of squares say nothing of the rest.
_NO_NEWS = 1e-4
# Keeps the systems of positions and channels with few observed values regular.
_RIDGE = 1e-6


class Gaps:
    """The missing values, marked by NaN, of unweighted `data`."""

    def __init__(self, data: Data) -> None:
        # A scan in which every ion of note is clipped says no more than one that was lost.
        marks, *powers = (_powers(data, exponent) for exponent in range(3))
        ones = data.weights.new_ones((1, *data.shape[1:]))
        counts, sums, squares = (each.accumulate(ones).double() for each in (marks, *powers))
        spreads = (squares - sums.square() / counts.clamp_min(1)).clamp_min(0) + tiny(ones)
        self.is_blank = marks.project((spreads / spreads.sum()).to(ones))[0] < _NO_NEWS
        self._data = data.mapped(
            lambda at, block: block.masked_fill(self.is_blank[at[1:]], torch.nan)
        )
        self._values = self._data.mapped(lambda _, block: block.nan_to_num(0.0))
        self.marks = replace(self._data.mapped(lambda _, block: ~block.isnan()), gain=1.0)
        self._counts = self.marks.project(data.weights[None])[0]
        self._energy = self._values.total_energy()
        self.observed_share = float(self._counts.double().sum()) / prod(data.shape)

    def filled(self, max_rank: int, known: Tensor) -> Data:
        """The data with its gaps filled, by a model of at most `max_rank` components.

        Only `known` spectra (F, J) can fill a channel that was never observed.
        """
        data, size = self._data, min(max_rank, self._data.n_channels)
        is_seen = self.marks.accumulate(torch.ones_like(self._counts)[None])[0] > 0
        is_blank, is_whole = self.is_blank, self._counts == is_seen.sum()
        if is_whole.sum() > _ENOUGH_WHOLE * (~is_blank).sum():
            maps, spectra = self._from_whole_scans(size, is_whole)
        else:
            maps, spectra = self._from_partial_scans(size)
        if len(known):
            known = known.to(spectra)
            shares = spectra @ filters_of(known * is_seen).T
            spectra = torch.where(is_seen, spectra, shares @ known)
        maps = _inpainted(maps, is_blank) if is_blank.any() else maps
        model = data.expander(maps, spectra)

        # Each sample's background may be its own, which no low rank holds.
        levels = _sums(self._residual(model)) / (_sums(self.marks) + 1e-3)
        return data.mapped(
            lambda at, block: torch.where(
                block.isnan(), (model(at) + levels[at[:2]]) / data.gain, block
            )
        )

    def explained_by(self, model: Callable[[Index], Tensor]) -> float:
        """The share of the observed values' sum of squares that a `model` of them explains."""
        return float(1 - self._residual(model).total_energy() / self._energy)

    def _residual(self, model: Callable[[Index], Tensor]) -> Data:
        def read(index: Index) -> Tensor:
            return (self._data.read(index) * self._data.gain).sub_(model(index)).nan_to_num_(0.0)

        return replace(self._data, read=read, gain=1.0)

    def _from_whole_scans(self, size: int, is_whole: Tensor) -> tuple[Tensor, Tensor]:
        """Take the spectra from the whole scans alone, such as the flanks of saturated peaks."""
        generator = torch.Generator().manual_seed(0)
        spectra = torch.randn((size, self._data.n_channels), generator=generator, device="cpu")
        spectra = spectra.to(self._counts)
        for _ in range(_ROUNDS):
            spectra = _orthonormal(
                self._values.accumulate(self._values.project(spectra) * is_whole)
            )
        maps = (self._values.project(spectra) * is_whole).flatten(1).double()
        strengths, axes = torch.linalg.eigh((maps @ maps.T).cpu())
        spectra, strengths = axes.T.flip(0).to(spectra) @ spectra, strengths.flip(0)
        # The weakest direction is noise, which is all that the others are held back by.
        floor = _RIDGE**2 * strengths[0] + 1e-300
        ridge = (strengths[-1].clamp_min(floor) / strengths.clamp_min(floor)).to(spectra)
        if (is_whole | self.is_blank).all():
            return self._values.project(spectra), spectra
        return self._maps(spectra, ridge / 2), spectra

    def _maps(self, spectra: Tensor, ridge: Tensor) -> Tensor:
        products, grams = self._values.project(spectra), self.marks.project(_pairs(spectra))
        return _solve_each(grams.flatten(1), products.flatten(1), ridge).view(products.shape)

    def _from_partial_scans(self, size: int) -> tuple[Tensor, Tensor]:
        """Grow the model one component at a time: a full one would spend some on the gaps."""
        spectra = self._counts.new_zeros((0, self._data.n_channels))
        maps, noise = self._counts.new_zeros((0, *self._counts.shape)), self._counts.new_zeros(())
        n_missing, n_idle = (1 - self.observed_share) * prod(self._data.shape), 0
        while len(spectra) < size and n_idle < 2:  # two in a row changed less than the noise
            old_maps, old_spectra = maps, spectra
            spectra = torch.cat([spectra, self._strongest_residual(maps, spectra)])
            for _ in range(_ROUNDS):
                maps, spectra, noise = self._sweep(spectra, noise)
            change = self._data.expander(
                torch.cat([maps, -old_maps]), torch.cat([spectra, old_spectra])
            )
            n_idle = n_idle + 1 if self._energy_in_gaps(change) < noise * n_missing else 0
        for _ in range(2 * _ROUNDS):
            maps, spectra, noise = self._sweep(spectra, noise)
        return maps, spectra

    def _energy_in_gaps(self, model: Callable[[Index], Tensor]) -> Tensor:
        gaps = replace(self.marks, read=lambda at: model(at).mul_(1 - self.marks.read(at)))
        return gaps.total_energy()

    def _strongest_residual(self, maps: Tensor, spectra: Tensor) -> Tensor:
        residual = self._values
        if len(spectra):
            residual = self._residual(self._data.expander(maps, spectra)).kept()
        direction = self._data.weights[None]
        for _ in range(_ROUNDS):
            direction, _ = normalise(residual.accumulate(residual.project(direction)), -1)
        return direction

    def _sweep(self, spectra: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Maps given the spectra, spectra given the maps, and the mean squared residual.

        Each is held back by the noise over its expected size, which decides what the observed
        values leave open.
        """
        sizes = self._values.project(spectra).flatten(1).square().mean(1)
        maps = self._maps(spectra, noise / (sizes + tiny(sizes)))
        products, grams = self._values.accumulate(maps), self.marks.accumulate(_pairs(maps))
        spectra = _solve_each(grams, products, noise * self._data.n_channels)
        left = self._energy - (products.double() * spectra).sum()
        noise = (left.clamp_min(0) / self._counts.sum()).to(noise.dtype)
        basis = _orthonormal(spectra)
        return torch.tensordot(basis @ spectra.T, maps, 1), basis, noise


def _powers(data: Data, exponent: int) -> Data:
    """The scaled values to a power, and 0 where they are missing."""

    def read(at: Index) -> Tensor:
        block = data.read(at) * data.gain
        return block.pow(exponent).masked_fill_(block.isnan(), 0)

    return replace(data, read=read, gain=1.0)


def _sums(data: Data) -> Tensor:
    """The unscaled sum (J, L, 1, …) of each channel in each sample."""
    sums = data.weights.new_zeros((*data.shape[:2], *[1] * len(data.grid)))
    for index, block in data.blocks():
        sums[index[:2]] += block.sum(tuple(range(2, block.ndim)), keepdim=True)
    return sums


def _orthonormal(rows: Tensor) -> Tensor:
    return torch.linalg.qr(rows.T).Q.T


def _pairs(factors: Tensor) -> Tensor:
    return (factors[:, None] * factors).flatten(0, 1)


def _solve_each(grams: Tensor, products: Tensor, ridge: Tensor) -> Tensor:
    """Solve for each column, given its flattened Gram matrix (C², n) and right side (C, n)."""
    size = len(products)
    systems = grams.T.unflatten(1, (size, size)) + torch.diag(
        ridge + _RIDGE * grams[:: size + 1].amax(1)
    )
    return solve(systems, products.T[..., None])[..., 0].T.contiguous()


def _inpainted(maps: Tensor, is_blank: Tensor) -> Tensor:
    """Positions with no observed channel follow their neighbours, or else the background."""
    terms = _baseline.baseline_terms("linear", tuple(maps.shape[2:]), maps)
    totals = torch.where(is_blank, torch.nan, maps.square().sum(0))
    levels = _baseline.evaluate(_baseline.quiet_fit(maps, totals, terms), terms)
    peaks = torch.where(is_blank, 0.0, maps - levels)
    # A long gap starts as the mean of the scans on either side, which is the top of a clipped peak.
    scans = torch.arange(maps.shape[-1], device=maps.device)
    before = torch.where(is_blank, 0, scans).cummax(-1).values
    after = torch.where(is_blank, scans[-1], scans).flip(-1).cummin(-1).values.flip(-1)
    peaks = (
        peaks.gather(-1, before.expand_as(peaks)) + peaks.gather(-1, after.expand_as(peaks))
    ) / 2
    blur = Blur([max(0.7, width / 2) for width in peak_widths(peaks[:1])], peaks)
    for _ in range(8 * _ROUNDS):
        once = blur(peaks)
        peaks = torch.where(is_blank, 2 * once - blur(once), peaks)  # keeps an apex's height
    return peaks + levels
