"""Sharpening the spectra with the shape that a peak has within one sample.

Any mixture of the components fits the data equally well. The right one is where each map looks
like a peak and nothing is negative. Alternating updates creep towards it, so the mixture is found
by Gauss-Newton steps instead: map r gains ``mix[r, s]`` times map s, and spectrum s loses as much
of spectrum r.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from p2xn.decomposition._data import Compressed
from p2xn.decomposition._noise import Noise
from p2xn.decomposition._peaks import Peaks
from p2xn.decomposition._settings import Constraints
from p2xn.kernels import normalise, solve, tiny

# A misfit of shape is a few smooth lobes, so it weighs as this many observations, not as thousands.
_LOBES = 5.0
# A map counts as negative below this many σ.
_NEGATIVE = 2.5
# A channel that looks empty may hold a small ion, so it is trusted this much less than its noise.
_SPARSITY = 0.2
# No step mixes in more than this share of a map or a spectrum.
_LARGEST_MIX = 0.3
# Spectra are cleared of noise below at most this many σ; the level is chosen among a few.
_HIGHEST_CUT = 3.0
_N_CUTS = 13
# Keeps maps finite when two spectra are the same, at a negligible bias otherwise.
_RIDGE = 1e-6


def filters_of(vectors: Tensor) -> Tensor:
    """The rows that, multiplied with a mixture of `vectors` (R, n), give each one's weight."""
    units, norms = normalise(vectors.double(), -1)
    gram = units @ units.T
    gram.diagonal().add_(_RIDGE)
    return (solve(gram, units) / (norms[:, None] + tiny(vectors))).to(vectors.dtype)


def without_noise(spectra: Tensor, variances: Tensor, weights: Tensor) -> Tensor:
    """Non-negative spectra with the same sums, as far as clearing noise can keep them.

    Clipping alone would leave the positive half of the noise, and inflate every area.
    """
    cuts = torch.linspace(0, _HIGHEST_CUT, _N_CUTS, dtype=spectra.dtype, device=spectra.device)
    pull = variances / spectra.clamp_min(tiny(spectra))
    options = (spectra - cuts[:, None, None].square() * pull).clamp_min(0)
    excess = (options - spectra) @ weights.reciprocal()
    best = excess.abs().argmin(0)
    return options.gather(0, best.view(1, -1, 1).expand(1, *spectra.shape))[0]


@dataclass
class Refiner:
    """Refines `spectra` (R, J) on `rows`; the first `n_fixed` are held.

    Attributes
    ----------
    change : scalar tensor
        The last step's size, as a share of the components, beyond what noise would cause.
    mix_variances : (R, R)
        How uncertain the mixture remains.
    """

    rows: Compressed
    spectra: Tensor
    noise: Noise
    terms: Tensor
    widths: tuple[float, ...]
    constraints: Constraints
    n_fixed: int
    channel_weights: Tensor
    share_of_samples: float

    def __post_init__(self) -> None:
        rank = len(self.spectra)
        self.spectra = self.spectra.clone()
        free = self.spectra[self.n_fixed :]
        free.copy_(free @ self.rows.basis.T @ self.rows.basis)
        self.peaks = Peaks(self.rows.project(filters_of(self.spectra)), self.terms, self.widths)
        self._movable = 1 - torch.eye(rank, dtype=free.dtype, device=free.device)
        self._movable[:, : self.n_fixed] = 0
        self._last_mix, self._pace = torch.zeros_like(self._movable), free.new_ones(())
        self.n_steps = 0

    def step(self) -> None:
        """Fit the shapes to the present maps, and then the spectra to the shapes."""
        filters = filters_of(self.spectra)
        variances = self.variances = self.noise.of_maps(filters, self.spectra, self.peaks.maps)
        self.peaks.update(self.rows.project(filters), variances, 1 if self.n_steps else 3)
        self.n_steps += 1
        maps = self.peaks.maps
        if any(self.constraints.non_negative_profiles):
            maps = maps.clamp_min(0)
        self._follow_data(maps, filters, variances)
        self._remix(maps, variances)

    def cleared_spectra(self) -> Tensor:
        """The spectra to report."""
        if not self.constraints.non_negative_spectra:
            return self.spectra
        cleared = without_noise(self.spectra, self.spectral_variances, self.channel_weights)
        cleared[: self.n_fixed] = self.spectra[: self.n_fixed]
        return cleared

    def _follow_data(self, maps: Tensor, filters: Tensor, variances: Tensor) -> None:
        """Least squares for the part of the spectra that lies outside their own span."""
        flat_terms = self.terms.flatten(1)
        centred = maps.flatten(2) - maps.flatten(2) @ flat_terms.T @ flat_terms
        centred = centred.flatten(1)
        gram = (centred @ centred.T).double()
        # An empty map must not throw its spectrum about: it is held back by the noise's energy.
        gram.diagonal().add_(variances.flatten(1).mean(1) * maps.shape[1] * _LOBES)
        duals = (
            solve(gram, torch.eye(len(gram), dtype=gram.dtype, device=gram.device)).to(maps.dtype)
            @ centred
        )
        fitted = self.rows.accumulate(duals)
        outside = fitted - fitted @ filters.T @ self.spectra
        self.spectra[self.n_fixed :] += outside[self.n_fixed :]
        variances = self.noise.of_spectra(duals, self.spectra, maps) * self.share_of_samples
        self.spectral_variances = variances + 1e-12

    def _remix(self, maps: Tensor, variances: Tensor) -> None:
        rank = len(maps)
        by_map = self._shape_terms(maps, variances)
        if any(self.constraints.non_negative_profiles):
            by_map += self._negative_terms(maps, variances)
        sizes = (
            torch.linalg.vector_norm(maps.flatten(1), dim=1).double()
            + variances.flatten(1).mean(1).sqrt()
        )
        limits = _LARGEST_MIX * (sizes[:, None] / sizes).clamp_max(1) * self._movable

        identity = torch.eye(rank, dtype=by_map.dtype, device=maps.device)
        normal = by_map[:, :rank, None, :rank] * identity[:, None, :, None]
        gradient = by_map[:, :rank, rank]
        if self.constraints.non_negative_spectra:
            by_spectrum = self._spectral_terms()
            normal = (
                normal
                + by_spectrum[:, :rank, :rank].permute(1, 0, 2)[..., None] * identity[:, None]
            )
            gradient = gradient - by_spectrum[:, :rank, rank].T
        scale = limits.flatten()
        normal = normal.reshape(rank**2, -1) * torch.outer(scale, scale)
        normal.diagonal().add_(1)
        covariance = torch.linalg.inv_ex(normal).inverse
        step = -(covariance @ (gradient.flatten() * scale)).view(rank, rank)
        errors = covariance.diagonal().view(rank, rank).abs()
        self.mix_variances = (errors * limits.square()).to(maps.dtype)

        # The terms switch on and off, so steps can swing; each swing halves the pace.
        swings = (step * self._last_mix).sum() < -0.5 * self._last_mix.square().sum()
        self._pace = torch.where(swings, self._pace / 2, self._pace)
        step = self._pace * step / step.abs().max().clamp_min(1)
        self._last_mix = step
        self.change = _LARGEST_MIX * (step.abs() - 0.5 * errors.sqrt()).max()
        mixing = identity + step * limits
        self.spectra, norms = normalise(
            torch.linalg.solve_ex(mixing.T, self.spectra.double()).result.to(maps.dtype), -1
        )
        offsets = torch.tensordot((norms[:, None] * mixing).to(maps.dtype), self.peaks.offsets, 1)
        self.peaks.offsets = offsets

    def _shape_terms(self, maps: Tensor, variances: Tensor) -> Tensor:
        """Normal equations (R, R + 1, R + 1) for making each map fit its shape.

        A map is trusted by the noise, and by the misfit that no mixture would remove.
        """
        shapes, rank = self.peaks.shapes, len(maps)
        grams = shapes.unexplained_grams(maps, self.peaks.raw - shapes.maps).double()
        grams[..., :rank, :] *= self._movable[:, None, :, None]
        grams[..., :, :rank] *= self._movable[:, None, None, :]
        variances = shapes.rows(variances).flatten(2)
        activity = normalise(shapes.rows(maps).square().sum(0).flatten(1), -1)[0].square()
        local, total = (variances * activity).sum(-1), variances.sum(-1)

        normal, products = grams[..., :rank, :rank].clone(), grams[..., :rank, rank:]
        normal.diagonal(dim1=-2, dim2=-1).mul_(1.01).clamp_min_(0).add_(local[..., None])
        misfit = grams[..., rank, rank] - (products * solve(normal, products)).sum((-2, -1))
        excess = (misfit - total * (1 + 3 * (2 / variances.shape[-1]) ** 0.5)).clamp_min(0)
        return (grams / (local + excess / _LOBES + tiny(grams))[..., None, None]).sum(1)

    def _negative_terms(self, maps: Tensor, variances: Tensor) -> Tensor:
        """The same for lifting each map where it is clearly negative."""
        variances = variances.flatten(1)
        depths = torch.add(self.peaks.raw.flatten(1), variances.sqrt(), alpha=_NEGATIVE)
        return _normal_equations(maps.flatten(1), depths, (depths < 0) / variances)

    def _spectral_terms(self) -> Tensor:
        """The same for the channels in which each spectrum should be zero."""
        cleared = without_noise(self.spectra, self.spectral_variances, self.channel_weights)
        precisions = self.spectral_variances.reciprocal()
        weights = _SPARSITY * precisions * (cleared == 0)
        # Taking too much of another spectrum away always empties one channel, which proves nothing.
        loudest = (weights[:, None] * cleared.square()).argmax(-1)
        trusted = torch.ones_like(cleared).scatter_(1, loudest, 0.0)
        depths = torch.add(self.spectra, self.spectral_variances.sqrt(), alpha=_NEGATIVE)
        terms = _normal_equations(cleared, depths, (depths < 0) * precisions)
        terms[:, :-1, :-1] += (cleared * (weights * trusted)[:, None]) @ cleared.T
        terms[:, :-1, -1] += (
            (self.spectra - cleared) * _SPARSITY * precisions * trusted
        ) @ cleared.T
        return terms


def _normal_equations(regressors: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """For each row of `targets` and `weights`, the weighted Gram matrix of [regressors, target]."""
    stack = torch.cat([regressors.expand(len(targets), -1, -1), targets[:, None]], dim=1)
    return ((stack * weights[:, None]) @ stack.mT).double()
