"""Finding the mixture of the components in which the maps are peaks and the spectra are sparse.

Any mixture fits the data equally well: map r may lose ``mix[r, s]`` times map s, if spectrum s
gains as much of spectrum r. Damped Gauss-Newton steps choose the mixture, the shapes and the
tolerances κ together. A step is taken only if it lowers this loss:

      ½ Σ t · (e²/v + log v)     e = map − peak − offset,  v = noise + (κ · the map nearby)²
    + ½ Σ t · (what the map has below zero, beyond its noise / the least tolerance)²
    + ½ Σ log(1 + (height / its noise)²)     amounts span decades, and may be zero
    + ½ Σ (mix / its scale)²  +  the priors of `shapes` and `sparsity`

Each compound has its κ in each sample, so a map that is no peak has little say. A misfit of shape
is a few smooth lobes and not many independent values, and t ≤ 1 counts it so. The noise includes
the baseline's wandering, or a shape would give up its peak to follow that.

The peaks are fitted on the device of the maps. The mixture is small, and is kept on the host.
"""

from math import prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.instrument import ION_SCATTER
from p2xn._engine.mixture.misfit import tolerant_misfits
from p2xn._engine.mixture.shapes import Shapes
from p2xn._engine.mixture.sparsity import Sparsity
from p2xn._solver.host import TINY, Floats, inverse, put, solve, to_host
from p2xn.kernels import Blur, peak_normals, ridge_solve

MOST_STEPS = 10

# No real peak follows a curve better than this share of its height.
_LEAST_TOLERANCE = 0.01
# Far from a peak, the least tolerance applies to this share of its height.
_FOOT = 0.1
# The misfit must pass the noise by this many of its standard deviations before the shape yields.
_OBJECTION = 4.0
# The baseline wanders by this many times the median misfit, where that exceeds the noise.
_WANDERING = 3.0


class State(NamedTuple):
    """The shapes' `parameters` (R, L, n), the compounds' `effects` on them (R, n), and the rest."""

    parameters: Tensor
    effects: Tensor
    mix: Floats
    tolerances: Tensor
    peaks: Tensor
    residuals: Tensor
    loss: float
    weights: Tensor  # for the next step, with the wall below zero
    pulls: Tensor  # the residuals likewise


class Refiner:
    """Fits peaks to least-squares `maps` (R, L, …), whose variances are `noise`.

    The shapes go on from those of a refiner `before`. The mixture is held until `release`.
    """

    state: State
    gain: float
    _damping: float

    def __init__(
        self,
        maps: Tensor,
        noise: Tensor,
        widths: tuple[float, ...],
        terms: Tensor,
        before: "Refiner | None" = None,
    ) -> None:
        self.shapes: Shapes = before.shapes if before else Shapes(maps, noise, widths, terms)
        self.blur, self.noise = Blur(widths, maps), noise
        self._maps, self._noise = maps.flatten(2), noise.flatten(2)
        self._lobe = prod(max(1.0, 1.5 * width) for width in widths)
        self._others, self._firmness = self._maps[:0], torch.zeros_like(self._noise)
        self._scales, self._normal = np.zeros((len(maps), 0)), np.zeros((0, 0))
        self._sparsity: Sparsity | None = None
        self._wandering = maps.new_zeros(())
        self._objection: tuple[State | None, Tensor] = None, noise
        start, tolerances = self.shapes.start, maps.new_full((*maps.shape[:2], 1), 0.3)
        effects = torch.zeros_like(start[:, 0])
        if before:
            start, effects, _, tolerances, peaks, *_ = before.state
            self.shapes, start = self.shapes.following(maps, noise, start, effects, peaks)
            maps = before.denoised()
        self._begin(maps, start, effects, tolerances, is_rough=not before)

    def release(self, sparsity: Sparsity | None, scales: Floats, non_negative: bool) -> None:
        """From now on, change the mixture too: by about `scales` (R, R), where 0 holds it."""
        denoised, state = self.denoised(), self.state
        self._others, self._sparsity, self._scales = denoised.flatten(2), sparsity, scales
        tops = _LEAST_TOLERANCE * self._others.abs().amax(2, keepdim=True)
        self._firmness = non_negative * self._counts / (self._noise + tops**2)
        excesses = (state.residuals**2 - self._noise).sort(2).values
        excess = excesses[..., (excesses.shape[2] - 1) // 2, None]
        self._wandering, self.shapes = _WANDERING**2 * excess.clamp_min(0), self.shapes.unclipped()
        unit = state.parameters.clone()
        unit[..., self.shapes.height] = 1
        precisions = (self.shapes.peaks(unit) ** 2 / self._noise).sum(2)
        self._height_noise = 1 / (precisions + TINY) + _LEAST_TOLERANCE**2
        self._begin(denoised, state.parameters, state.effects, state.tolerances)
        self._released = self.state

    def step(self) -> None:
        """Try one step. `gain` is then what the loss fell by, or was expected to."""
        state = self.state
        steps, effects, mix, self.gain = self._solve()
        steps /= (steps.abs() / self.shapes.largest_steps).amax(2, keepdim=True).clamp_min(1)
        trial = self._state(
            state.parameters + steps, state.effects + effects, state.mix + mix, state.tolerances
        )
        if trial.loss < state.loss:
            self.state, self.gain = trial, state.loss - trial.loss
        self._damping *= 0.1 if self.state is trial else 30

    def settle(self, n_steps: int) -> None:
        """Step until the loss falls by less than 1 a peak, in the second of two steps."""
        for done in range(1, n_steps + 1):
            self.step()
            if done % 2 == 0 and self.gain < self.state.tolerances.numel():
                return

    def try_without_overlap(self, n_steps: int) -> None:
        """If a map holds much of another whole, start again without that, and keep the better end.

        Mixed so far, two peaks fit one curve, and no small step would part them.
        """
        maps, spread = to_host(self._others).clip(0), np.sqrt(to_host(self._noise))
        slack = maps + 2 * spread
        is_main = maps > 2 * _FOOT * np.maximum(maps.max(2, keepdims=True), 10 * spread)
        wholes = np.zeros(self._scales.shape)
        for other in np.flatnonzero(is_main.any((1, 2))):
            wholes[:, other] = (slack[:, is_main[other]] / maps[other, is_main[other]]).min(1)
        energies = (maps**2).sum(2)
        sizes = np.sqrt(energies.sum(1)) + TINY
        shares = wholes * sizes / sizes[:, None] * (self._scales > 0)
        if not shares.max() > 3 * _FOOT:
            return
        mix = np.where(shares == shares.max(), wholes, 0)
        left = maps - np.tensordot(mix, maps, 1)
        first, normal, shapes, released = self.state, self._normal, self.shapes, self._released
        parameters, kept = released.parameters.clone(), (left * maps).sum(2) / (energies + TINY)
        parameters[..., shapes.height] *= put(kept, parameters)
        # What the map loses may be its taller peak.
        left = (put(left, parameters) + shapes.offsets(parameters)).view_as(self.noise)
        moved, parameters = shapes.following(
            left, self.noise, parameters, released.effects, released.peaks
        )
        self.shapes, tolerances = moved.unclipped(), torch.full_like(first.tolerances, _FOOT)
        self.state = self._state(parameters, released.effects, mix, tolerances)
        self._damping = 1e-3
        self.settle(n_steps)
        if not self.state.loss < first.loss:
            self.state, self._normal, self.shapes = first, normal, shapes

    def mix_variances(self) -> Floats:
        """The posterior variances (R, R) of the mixture, after a step."""
        return inverse(self._normal).diagonal().reshape(self._scales.shape) * self._scales**2

    def raw(self) -> Tensor:
        """The maps after mixing, without their offsets: unbiased, noisy, of either sign."""
        return (self.state.peaks + self.state.residuals).view(self.noise.shape)

    def objection(self) -> Tensor:
        """0 where the misfit nearby is noise, rising to 1 where it is much more."""
        if self._objection[0] is not self.state:
            self._objection = self.state, self._find_objection()
        return self._objection[1]

    def denoised(self) -> Tensor:
        """The peaks where they fit, and the maps where they do not."""
        maps = self.state.peaks.addcmul(self.objection().flatten(2), self.state.residuals)
        return maps.view(self.noise.shape)

    def volume_variances(self) -> Tensor:
        """The variance (R, L) of each peak's sum, from the noise and from a misfit of its shape."""
        shapes, state = self.shapes, self.state
        misfit = (state.tolerances**2 - _LEAST_TOLERANCE**2).clamp(0, ION_SCATTER**2)
        variances = self._noise + self._lobe * misfit * self._nearby
        # With the variances for residuals, the last column sums the derivatives.
        table = self._normals(1 / variances, variances, self._others[:0], self._scales[:, :0])
        normal, sums = table[..., :-1, :-1], table[..., :-1, -1:]
        _diagonals(normal).mul_(1 + 1e-6).add_(1 / shapes.spreads)
        sums[:, :, shapes.height + 1 :] = 0
        of_shape = (sums * ridge_solve(normal, sums)).sum((2, 3))
        # Where the shape yields, the noise comes in whole; a gap has none that could.
        kept = self.objection().flatten(2) ** 2 * self._noise
        return of_shape.abs() + kept.minimum(state.residuals**2).sum(2)

    def _begin(
        self,
        maps: Tensor,
        parameters: Tensor,
        effects: Tensor,
        tolerances: Tensor,
        is_rough: bool = False,
    ) -> None:
        nearby = self.blur(maps.clamp_min(0)).flatten(2).square_()
        foot = _FOOT**2 * nearby.amax(2, keepdim=True)
        # A first, rough shape may miss the baseline too. Later that would cost the area dearly.
        self._nearby = nearby + foot if is_rough else nearby
        least = self._noise + self._wandering + _LEAST_TOLERANCE**2 * foot
        slack = 3 * self._noise.sqrt()
        systematic = (self._nearby + foot) * (5 * _LEAST_TOLERANCE) ** 2
        self._counts = (self._noise + systematic) / self._noise.add(systematic, alpha=self._lobe)
        self._fields = self._noise, least, self._nearby, self._counts, slack, self._firmness
        self.state = self._state(parameters, effects, np.zeros_like(self._scales), tolerances)
        self._damping = self.gain = 1e-3

    def _find_objection(self) -> Tensor:
        count = self.blur.n_averaged
        limit = 1 + _OBJECTION * (2 / count) ** 0.5 + _OBJECTION**2 / count
        excess = self.blur(self.state.residuals.view(self.noise.shape) ** 2 / self.noise)
        # A value that is noisier than the misfit around it, as in a gap, must not beat the shape.
        trust = (excess / (self.blur(1 / self.noise) * self.noise)).clamp_max(1)
        return trust * (1 - (limit / excess.clamp_min(limit)) ** 2)

    def _normals(self, weights: Tensor, residuals: Tensor, others: Tensor, by: Floats) -> Tensor:
        shapes, linear = self.shapes, (others, put(by, others))
        parameters = self.state.parameters
        return peak_normals(parameters, shapes.frame, shapes.terms, *linear, weights, residuals)

    def _state(self, parameters: Tensor, effects: Tensor, mix: Floats, tolerances: Tensor) -> State:
        """The residuals of these values, likelier tolerances for them, and the loss."""
        shapes, peaks = self.shapes, self.shapes.peaks(parameters)
        residuals = (self._maps - peaks).sub_(shapes.offsets(parameters))
        if len(self._others):
            residuals.flatten(1).addmm_(put(mix, peaks), self._others.flatten(1), alpha=-1)
        tolerances, misfits, weights, pulls = tolerant_misfits(
            residuals, peaks, self._fields, tolerances, _LEAST_TOLERANCE, 1e2
        )
        own = parameters - effects[:, None]
        misfits += (own * shapes.own.gradient(own)).sum(2)
        if len(self._others):
            misfits += (parameters[..., shapes.height] ** 2 / self._height_noise).log1p()
        loss = float(misfits.sum() + (effects * shapes.compound.gradient(effects)).sum())
        loss += ((mix / np.maximum(self._scales, 1e-30)) ** 2).sum()
        loss = loss / 2 + (self._sparsity.loss(mix) if self._sparsity else 0)
        return State(parameters, effects, mix, tolerances, peaks, residuals, loss, weights, pulls)

    def _solve(self) -> tuple[Tensor, Tensor, Floats, float]:
        """The steps of the parameters, the effects and the mixture, and the gain that they promise.

        Each peak's parameters are eliminated, and then each compound's effects. That leaves one
        small system for the mixture.
        """
        state, shapes = self.state, self.shapes
        _, n_samples, n = state.parameters.shape
        # (R, L, ·, ·): normal equations, with the right side last
        table = self._normals(state.weights, state.pulls, self._others, self._scales)[:, :, :-1]
        _diagonals(table).mul_(self._damping + (1 + 1e-6))
        if len(self._others):
            heights = state.parameters[..., shapes.height]
            stiffness = 1 / (heights**2 + self._height_noise)
            table[..., shapes.height, shapes.height].add_(stiffness)
            table[..., shapes.height, -1].sub_(stiffness * heights)

        springs = shapes.own.stiffness
        pulls = shapes.own.gradient(state.parameters - state.effects[:, None])
        table[..., :n, -1].sub_(pulls)
        _diagonals(table)[..., :n].add_(springs)
        links = table[..., :n, :].clone(memory_format=torch.contiguous_format)
        links[..., :n] = (-springs).diag()
        shares = ridge_solve(table[..., :n, :n], links)
        shared = -(links.flatten(1, 2)[..., :-1].mT @ shares.flatten(1, 2))
        _diagonals(shared)[:, :n].add_(n_samples * springs + shapes.compound.stiffness)
        shared[:, :n, -1].add_(pulls.sum(1) - shapes.compound.gradient(state.effects))
        shared[:, n:, n:].add_(table[..., n:, n:].sum(1))
        by_effect = ridge_solve(shared[:, :n, :n], shared[:, :n, n:])
        mix = self._solve_mix(shared[:, n:, n:] - shared[:, n:, :n] @ by_effect)

        of_mix = put(mix, table)[..., None]
        effects = by_effect[..., -1:] - by_effect[..., :-1] @ of_mix
        both = torch.cat([effects, of_mix], 1)
        steps = (shares[..., -1:] - shares[..., :-1] @ both[:, None])[..., 0]
        gain = (shares[..., -1] * links[..., -1]).sum() + (both * shared[..., -1:]).sum().abs()
        return steps, effects[..., 0], mix * self._scales, float(gain) / 2

    def _solve_mix(self, tables: Tensor) -> Floats:
        """The mixture's step in units of its scales, from each row's equations (R, R, R + 1)."""
        if not len(self._others):
            return np.zeros_like(self._scales)
        scales, mix, rows = self._scales.ravel(), self.state.mix, np.arange(len(tables))
        normal = np.eye(mix.size)
        normal.reshape(2 * mix.shape)[rows, :, rows] += to_host(tables[..., :-1])
        pulls = to_host(tables[..., -1]).ravel() - mix.ravel() / np.maximum(scales, 1e-30)
        if self._sparsity:
            curvature, gradient = self._sparsity.derivatives(mix)
            normal += curvature * np.outer(scales, scales) * (1 + self._damping)
            pulls -= gradient * scales
        self._normal = normal
        return solve(normal, pulls[:, None]).reshape(mix.shape)


def _diagonals(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)
