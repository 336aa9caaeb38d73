"""Sharpening the spectra with the shape that a peak has within one sample.

Any mixture of the components fits the data equally well. The right one is where each map looks
like a peak and nothing is negative. Alternating updates only creep towards it, so it is found by
Gauss-Newton steps instead: map r gains ``mix[r, s]`` times map s, and spectrum s loses as much of
spectrum r.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn.decomposition._arguments.settings import Constraints
from p2xn.decomposition._peaks.peaks import Peaks, filters_of
from p2xn.decomposition._peaks.pedestals import pedestals
from p2xn.decomposition._signal import baseline as _baseline
from p2xn.decomposition._signal.data import Data
from p2xn.decomposition._signal.noise import Noise
from p2xn.decomposition._signal.reduce import Reduced
from p2xn.kernels import Blur, normalise, solve, tiny

# A misfit of shape is a few smooth lobes, so it weighs as this many observations, not as thousands.
_LOBES = 5.0
# A map or a spectrum counts as negative below this many σ.
_NEGATIVE = 2.5
# A channel that looks empty may hold a small ion, so it is trusted this much less than its noise.
_SPARSITY = 0.2
# A spectrum or a map seldom holds more than this share of another. Much more costs this χ².
_USUAL_SHARE, _RELUCTANCE = 0.08, 6.0
_MAIN_PART = 0.1  # of its tallest value
# No step mixes in more than this share of a map or a spectrum.
_LARGEST_MIX = 0.3
# A step within this share of its own standard error changes nothing that matters.
_NEGLIGIBLE = 0.5
# From a step this small, the shapes may follow each modulation.
_NEARLY_THERE = 0.02
# Spectra are cleared of noise below at most this many σ; the level is chosen among a few.
_HIGHEST_CUT, _N_CUTS = 3.0, 13
# A spectrum with more than this share of its sum of squares in noise is a faint compound's.
_FAINT = 1e-3
_FIRST_SWEEPS = 3


@dataclass(frozen=True)
class Estimate:
    """`spectra` (R, J), the `variances` of their channels, and those of the mixture (R, R)."""

    spectra: Tensor
    variances: Tensor
    mix_variances: Tensor

    @classmethod
    def exact(cls, spectra: Tensor) -> "Estimate":
        return cls(spectra, torch.zeros_like(spectra), spectra.new_zeros((len(spectra),) * 2))

    def beside(self, others: Tensor) -> "Estimate":
        """With `others` added, as exact spectra."""
        n_more = len(others)
        variances, mix_variances = (
            pad(self.variances, (0, 0, 0, n_more)),
            pad(self.mix_variances, (0, n_more) * 2),
        )
        return Estimate(torch.cat([self.spectra, others]), variances, mix_variances)


class Refiner:
    """Refines `spectra` (R, J) on data whose channels have `weights`; the first `n_fixed` are held.

    Attributes
    ----------
    peaks : Peaks
    variances : maps
        The noise in the maps.
    change : scalar tensor
        The last step's size, as a share of the components, beyond what noise would cause.
    """

    def __init__(
        self,
        reduced: Reduced,
        spectra: Tensor,
        noise: Noise,
        weights: Tensor,
        constraints: Constraints,
        n_fixed: int,
    ) -> None:
        self.n_fixed, self._reduced, self._weights = n_fixed, reduced, weights
        self._noise, self._constraints = noise.averaged(reduced.n_binned), constraints
        basis = reduced.rows.basis
        self.spectra = torch.cat([spectra[:n_fixed], spectra[n_fixed:] @ basis.T @ basis])
        maps = reduced.rows.project(filters_of(self.spectra))
        background = reduced.background.index_select(1, reduced.samples) / reduced.n_binned**0.5
        feet = pedestals(maps, Blur(reduced.widths, maps), background, self.spectra, weights)
        self.peaks = Peaks(maps, feet, reduced.terms, reduced.widths, reduced.n_binned)
        # Supple shapes would fit two mixed peaks as one, so they start stiff.
        self.peaks.shapes.may_jitter = self.peaks.shapes.is_held
        self._identity = torch.eye(len(spectra), dtype=torch.float64, device=spectra.device)
        self._movable = 1 - self._identity
        self._movable[:, :n_fixed] = 0
        self._last_step, self._pace = torch.zeros_like(self._movable), self._movable.new_ones(())
        self._n_sweeps, self.change = _FIRST_SWEEPS, self._pace

    def step(self) -> None:
        """Fit the shapes to the present maps, and then the spectra to the shapes."""
        filters = filters_of(self.spectra)
        self.variances = self._noise.of_maps(filters, self.spectra, self.peaks.maps)
        self.peaks.update(self._reduced.rows.project(filters), self.variances, self._n_sweeps)
        self._n_sweeps, maps = 1, self.peaks.maps
        if any(self._constraints.non_negative_profiles):
            maps = maps.clamp_min(0)
        self._follow_data(maps, filters)
        self._remix(maps)
        shapes = self.peaks.shapes
        shapes.may_jitter = shapes.may_jitter | (self.change < _NEARLY_THERE)
        self._last_step = self._last_step * ~(shapes.may_jitter & shapes.is_held)
        self._pace = torch.where(shapes.may_jitter & shapes.is_held, 1.0, self._pace)
        self.change = torch.where(shapes.is_held, _NEARLY_THERE, 0).maximum(self.change)

    def estimate(self, full: Data) -> Estimate:
        """The spectra to report.

        A faint compound's direction was found among all the noise of the region. With its peaks
        known, one more look at the `full` data gives it better.
        """
        is_faint = self._spectral_variances[self.n_fixed :].sum(1).max() > _FAINT
        if is_faint and self._reduced.share_of_samples == 1:
            size = self._reduced.n_binned
            duals = (
                self._duals.view(-1, *self.peaks.maps.shape[1:]).repeat_interleave(size, -1) / size
            )
            self._widen(
                full.accumulate(pad(duals, (0, full.grid[-1] % size))), filters_of(self.spectra)
            )
        spectra, held = self.spectra, self.n_fixed
        if self._constraints.non_negative_spectra:
            spectra = torch.cat([spectra[:held], normalise(self._cleared()[held:], -1)[0]])
        variances = pad(self._spectral_variances[held:], (0, 0, held, 0))
        return Estimate(spectra, variances, self._mix_variances.to(spectra.dtype))

    def _follow_data(self, maps: Tensor, filters: Tensor) -> None:
        """Least squares for the part of the spectra that lies outside their own span."""
        terms = self._reduced.terms
        centred = (maps - _baseline.evaluate(_baseline.moments_of(maps, terms), terms)).flatten(1)
        # An empty map must not throw its spectrum about: the noise's energy holds it back.
        restraint = self.variances.flatten(1).mean(1) * (maps.shape[1] * _LOBES)
        gram = (centred @ centred.T + restraint.diag()).double()
        duals = solve(gram, self._identity).to(maps.dtype) @ centred
        self._duals = duals[self.n_fixed :]
        self._widen(self._reduced.rows.accumulate(self._duals), filters)
        variances = self._noise.of_spectra(duals, self.spectra, maps)
        self._spectral_variances = variances * self._reduced.share_of_samples + 1e-14

    def _widen(self, fitted: Tensor, filters: Tensor) -> None:
        self.spectra[self.n_fixed :] += fitted - fitted @ filters.T @ self.spectra

    def _remix(self, maps: Tensor) -> None:
        """One damped Gauss-Newton step for the mixture."""
        rank, identity = len(maps), self._identity
        sizes = (maps.square() + self.variances / maps[0].numel()).flatten(1).sum(1).sqrt()
        limits = _LARGEST_MIX * (sizes[:, None] / sizes).clamp_max(1) * self._movable
        normal, gradient = self._normal_equations(maps)
        # In units of the limits, which also serve as the prior.
        normal = normal.reshape(rank**2, -1) * torch.outer(limits.flatten(), limits.flatten())
        normal.diagonal().add_(1)
        covariance = torch.linalg.inv_ex(normal).inverse
        step = -(covariance @ (gradient * limits).flatten()).view(rank, rank)
        errors = covariance.diagonal().abs().sqrt().view(rank, rank)

        # The terms switch on and off, so steps can swing; each swing halves the pace.
        swings = (step * self._last_step).sum() < -self._last_step.square().sum() / 2
        self._pace = torch.where(swings, self._pace / 2, self._pace)
        step = self._last_step = self._pace * step / step.abs().max().clamp_min(1)
        self.change = _LARGEST_MIX * (step.abs() - _NEGLIGIBLE * errors).max()
        self._mix_variances = (errors * limits).square()

        mixing = identity + step * limits
        spectra, norms = normalise(
            torch.linalg.solve_ex(mixing.T, self.spectra.double()).result, -1
        )
        self.spectra = spectra.to(maps.dtype)
        self.peaks.offsets = torch.tensordot(
            (norms[:, None] * mixing).to(maps), self.peaks.offsets, 1
        )

    def _normal_equations(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix (R, R, R, R) and the gradient (R, R). Maps fix rows, spectra columns."""
        by_map, is_misfit = self._shape_terms(maps)
        if any(self._constraints.non_negative_profiles):
            rows = (maps.flatten(1), self.peaks.raw.flatten(1), self.variances.flatten(1))
            by_map += _lifting_terms(*rows) + _purity_terms(*rows) * is_misfit.sum(1)[:, None, None]
        normal = by_map[:, :-1, None, :-1] * self._identity[:, None, :, None]
        if not self._constraints.non_negative_spectra:
            return normal, by_map[:, :-1, -1]
        by_spectrum = self._spectral_terms()
        normal += by_spectrum[:, :-1, :-1].transpose(0, 1)[..., None] * self._identity[:, None]
        return normal, by_map[:, :-1, -1] - by_spectrum[:, :-1, -1].T

    def _shape_terms(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        """For each map, the Gram matrix of [all maps, its misfit of shape]: (R, R + 1, R + 1).

        A sample is trusted by its noise, and by the misfit that no mixture would remove.
        Also returned is whether there is such a misfit, for each map and group.
        """
        shapes = self.peaks.shapes
        grams = shapes.unexplained_grams(maps, self.peaks.raw - shapes.maps).double()
        usable = pad(self._movable, (0, 1), value=1)[:, None]
        grams *= usable[..., None] * usable[..., None, :]
        variances = shapes.rows(self.variances).flatten(2)
        activity = normalise(shapes.rows(maps).square().sum(0).flatten(1), -1)[0].square()
        at_peaks = (variances * activity).sum(-1) + tiny(maps)

        normal, products = grams[..., :-1, :-1].clone(), grams[..., :-1, -1:]
        normal.diagonal(dim1=-2, dim2=-1).mul_(1.01).clamp_min_(0).add_(at_peaks[..., None])
        misfit = grams[..., -1, -1] - (products * solve(normal, products)).sum((-2, -1))
        noise = variances.sum(-1) * (1 + 3 * (2 / variances.shape[-1]) ** 0.5)  # mean plus 3 σ
        n_lobes = _LOBES * maps.shape[1] / grams.shape[1]  # a group may hold all samples
        spreads = at_peaks + (misfit - noise).clamp_min(0) / n_lobes
        return (grams / spreads[..., None, None]).sum(1), misfit > noise

    def _spectral_terms(self) -> Tensor:
        """The same for each spectrum, from the channels in which it should be zero."""
        cleared, variances = self._cleared(), self._spectral_variances
        # Taking too much of another spectrum away always empties one channel, which proves nothing.
        loudest = (((cleared == 0) / variances)[:, None] * cleared.square()).argmax(-1)
        is_small = self.spectra.square() < (_HIGHEST_CUT + 1) ** 2 * variances
        weights = (is_small / variances * _SPARSITY).scatter_(1, loudest, 0.0)
        terms = _lifting_terms(cleared, self.spectra, variances)
        terms[:, :-1, :-1] += (cleared * (weights * (cleared == 0))[:, None]) @ cleared.T
        terms[:, :-1, -1] += ((self.spectra - cleared) * weights) @ cleared.T
        return terms + _purity_terms(cleared, self.spectra, variances)

    def _cleared(self) -> Tensor:
        """Non-negative spectra with the same sums, as far as clearing noise can keep them.

        Clipping alone would leave the positive half of the noise, and inflate every area.
        """
        spectra = self.spectra
        cuts = torch.linspace(0, _HIGHEST_CUT, _N_CUTS, dtype=spectra.dtype, device=spectra.device)
        pull = self._spectral_variances / spectra.clamp_min(tiny(spectra))
        options = (spectra - cuts[:, None, None].square() * pull).clamp_min(0)
        best = ((options - spectra) @ self._weights.reciprocal()).abs().argmin(0)
        return options.gather(0, best.view(1, -1, 1).expand(1, *spectra.shape))[0]


def _lifting_terms(regressors: Tensor, values: Tensor, variances: Tensor) -> Tensor:
    """For each row of `values`, the Gram matrix of [regressors, row] where it is negative."""
    depths = torch.add(values, variances.sqrt(), alpha=_NEGATIVE)
    stack = torch.cat([regressors.expand(len(values), -1, -1), depths[:, None]], dim=1)
    return ((stack * ((depths < 0) / variances)[:, None]) @ stack.mT).double()


def _purity_terms(regressors: Tensor, values: Tensor, variances: Tensor) -> Tensor:
    """The same for a row's holding much of a regressor whole, which is possible but unlikely.

    It decides where the shapes say little, as when two peaks are mixed so far that they fit one.
    """
    room = torch.add(values, variances.sqrt(), alpha=_NEGATIVE).clamp_min(tiny(values))
    sizes = torch.linalg.vector_norm(regressors, dim=1).double() + tiny(values)
    scales = sizes / sizes[:, None]
    # Only the regressor's main part counts: beneath its foot, some value is always low by chance.
    main = regressors * (regressors > _MAIN_PART * regressors.amax(1, keepdim=True))
    shares = (scales / (main / room[:, None]).amax(-1)).clamp(_USUAL_SHARE, 1)
    pull = _RELUCTANCE * (shares > _USUAL_SHARE) / shares.square()
    terms = pad((pull * scales.square()).diag_embed(), (0, 1, 0, 1))
    terms[:, :-1, -1] = pull * scales * (shares - _USUAL_SHARE)
    return terms
