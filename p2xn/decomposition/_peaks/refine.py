"""Finding the mixture of the components in which the maps are peaks and the spectra are sparse.

Any mixture fits the data equally well: map r may lose ``mix[r, s]`` times map s, if spectrum s
gains as much of spectrum r. Damped Gauss-Newton steps choose the mixture, the shapes and the
tolerances κ together. A step is taken only if it lowers this loss:

      ½ Σ t · (e²/v + log v)     e = map − peak − offset,  v = noise + (κ · the map nearby)²
    + ½ Σ t · (what the map has below zero, beyond its noise / the least tolerance)²
    + ½ Σ log(1 + (height / its noise)²)     amounts span decades, and may be zero
    + ½ Σ (mix / its scale)²  +  the priors of `shapes` and `sparsity`

Each compound has its κ in each sample, so a map that is no peak has little say. A misfit of shape
is a few smooth lobes and not many independent values, and t ≤ 1 counts it so.

The maps are a few hundredths of the data and a step is many small ones, so this runs on the host.
"""

from math import prod
from typing import NamedTuple

import torch
from torch import Tensor

from p2xn.decomposition._peaks.shapes import Shapes
from p2xn.decomposition._peaks.sparsity import Sparsity
from p2xn.decomposition._signal.instrument import ION_SCATTER
from p2xn.kernels import Blur, peak_normals, ridge_solve, tiny, tolerant_misfits

# No real peak follows a curve better than this share of its height.
_LEAST_TOLERANCE = 0.01
# Far from a peak, the least tolerance applies to this share of its height.
_FOOT = 0.1
# The misfit must pass the noise by this many of its standard deviations before the shape yields.
_OBJECTION = 4.0


class State(NamedTuple):
    """The shapes' `parameters` (R, L, n), the compounds' `effects` on them (R, n), and the rest."""

    parameters: Tensor
    effects: Tensor
    mix: Tensor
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
        self._others = maps.new_zeros((0, *self._maps.shape[1:]))
        self._sparsity: Sparsity | None = None
        self._normal = self.shapes.start.new_zeros((0, 0))
        self._objection: tuple[State | None, Tensor] = None, noise
        self._firmness = torch.zeros_like(self._noise)
        self._scales = self.shapes.start.new_zeros((len(maps), 0))
        start, tolerances = self.shapes.start, torch.full_like(self._maps[..., :1], 0.3)
        effects = torch.zeros_like(start[:, 0])
        if before:
            start, effects, _, tolerances, *_ = before.state
            maps = before.denoised()
        self._begin(maps, start, effects, tolerances, is_rough=not before)

    def release(self, sparsity: Sparsity | None, scales: Tensor, non_negative: bool) -> None:
        """From now on, change the mixture too: by about `scales` (R, R), where 0 holds it."""
        denoised, state = self.denoised(), self.state
        self._others, self._sparsity, self._scales = denoised.flatten(2), sparsity, scales
        tops = _LEAST_TOLERANCE * self._others.abs().amax(2, keepdim=True)
        self._firmness = non_negative * self._counts / (self._noise + tops.square())
        unit = state.parameters.clone()
        unit[..., self.shapes.height] = 1
        precisions = (self.shapes.peaks(unit).square() / self._noise).sum(2).double()
        self._height_noise = 1 / (precisions + tiny(denoised)) + _LEAST_TOLERANCE**2
        self._begin(denoised, state.parameters, state.effects, state.tolerances)
        self._released = self.state

    def step(self) -> None:
        """Try one step. `gain` is then what the loss fell by, or was expected to."""
        state = self.state
        steps, effects, mix, expected = self._solve()
        steps /= (steps.abs() / self.shapes.largest_steps).amax(2, keepdim=True).clamp_min(1)
        trial = self._state(
            state.parameters + steps, state.effects + effects, state.mix + mix, state.tolerances
        )
        if trial.loss < state.loss:
            self.state, self.gain, self._damping = (
                trial,
                state.loss - trial.loss,
                self._damping / 10,
            )
        else:
            self.gain, self._damping = float(expected), self._damping * 30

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
        maps = self._others.clamp_min(0)
        slack = maps + 2 * self._noise.sqrt()
        is_main = maps > 2 * _FOOT * maps.amax(2, keepdim=True).maximum(10 * self._noise.sqrt())
        wholes = torch.stack(
            [torch.where(is_main, each / maps, torch.inf).amin((1, 2)) for each in slack]
        )
        sizes = torch.linalg.vector_norm(maps, dim=(1, 2)) + tiny(maps)
        shares = (wholes.nan_to_num(0, 0) * sizes / sizes[:, None] * (self._scales > 0)).double()
        if not float(shares.max()) > 3 * _FOOT:
            return
        mix = torch.where(shares == shares.max(), wholes, 0).double()
        left = maps - torch.tensordot(mix.to(maps), maps, 1)
        first, normal = self.state, self._normal
        parameters = self._released.parameters.clone()
        parameters[..., self.shapes.height] *= (left * maps).sum(2) / (
            maps.square().sum(2) + tiny(maps)
        )
        self.state = self._state(
            parameters, self._released.effects, mix, torch.full_like(first.tolerances, _FOOT)
        )
        self._damping = 1e-3
        self.settle(n_steps)
        if not self.state.loss < first.loss:
            self.state, self._normal = first, normal

    def mix_variances(self) -> Tensor:
        """The posterior variances (R, R) of the mixture, after a step."""
        variances = torch.linalg.inv_ex(self._normal).inverse.diagonal()
        return variances.view_as(self._scales) * self._scales.square()

    def raw(self) -> Tensor:
        """The maps after mixing, without their offsets: unbiased, noisy, of either sign."""
        return (self.state.peaks + self.state.residuals).view_as(self.noise)

    def objection(self) -> Tensor:
        """0 where the misfit nearby is noise, rising to 1 where it is much more."""
        if self._objection[0] is not self.state:
            self._objection = self.state, self._find_objection()
        return self._objection[1]

    def denoised(self) -> Tensor:
        """The peaks where they fit, and the maps where they do not."""
        return torch.lerp(self.state.peaks.view_as(self.noise), self.raw(), self.objection())

    def volume_variances(self) -> Tensor:
        """The variance (R, L) of each peak's sum, from the noise and from a misfit of its shape."""
        shapes, state = self.shapes, self.state
        misfit = (state.tolerances.square() - _LEAST_TOLERANCE**2).clamp(0, ION_SCATTER**2)
        variances = self._noise + self._lobe * misfit * self._nearby
        # With the variances for residuals, the last column sums the derivatives.
        table = self._normals(1 / variances, variances, self._others[:0], self._scales[:, :0])
        normal, sums = table[..., :-1, :-1], table[..., :-1, -1:]
        normal.diagonal(dim1=2, dim2=3).mul_(1 + 1e-6).add_(1 / shapes.spreads)
        sums[:, :, shapes.height + 1 :] = 0
        of_shape = (sums * ridge_solve(normal, sums)).sum((2, 3)).to(variances)
        # Where the shape yields, the noise comes in whole; a gap has none that could.
        kept = (self.objection().square() * self.noise).flatten(2)
        return of_shape.abs() + torch.minimum(kept, state.residuals.square()).sum(2)

    def _begin(
        self,
        maps: Tensor,
        parameters: Tensor,
        effects: Tensor,
        tolerances: Tensor,
        is_rough: bool = False,
    ) -> None:
        nearby = self.blur(maps.clamp_min(0)).flatten(2)
        foot = _FOOT * nearby.amax(2, keepdim=True)
        # A first, rough shape may miss the baseline too. Later that would cost the area dearly.
        self._nearby = nearby.square() + is_rough * foot.square()
        least = self._noise + (_LEAST_TOLERANCE * foot).square()
        systematic = (self._nearby + foot.square()) * (5 * _LEAST_TOLERANCE) ** 2
        self._counts = (self._noise + systematic) / (self._noise + self._lobe * systematic)
        slack = 3 * self._noise.sqrt()
        self._fields = torch.stack(
            [self._noise, least, self._nearby, self._counts, slack, self._firmness]
        )
        self.state = self._state(parameters, effects, torch.zeros_like(self._scales), tolerances)
        self._damping = self.gain = 1e-3

    def _find_objection(self) -> Tensor:
        count = self.blur.n_averaged
        limit = 1 + _OBJECTION * (2 / count) ** 0.5 + _OBJECTION**2 / count
        excess = self.blur(self.state.residuals.view_as(self.noise).square() / self.noise)
        # A value that is noisier than the misfit around it, as in a gap, must not beat the shape.
        trust = (excess / (self.blur(1 / self.noise) * self.noise)).clamp_max_(1)
        return trust * (1 - (limit / excess.clamp_min_(limit)).square())

    def _normals(self, weights: Tensor, residuals: Tensor, others: Tensor, by: Tensor) -> Tensor:
        shapes, parameters = self.shapes, self.state.parameters
        return peak_normals(parameters, shapes.frame, shapes.terms, others, by, weights, residuals)

    def _state(self, parameters: Tensor, effects: Tensor, mix: Tensor, tolerances: Tensor) -> State:
        """The residuals of these values, likelier tolerances for them, and the loss."""
        shapes, peaks = self.shapes, self.shapes.peaks(parameters)
        residuals = self._maps - peaks - shapes.offsets(parameters)
        if len(self._others):
            residuals -= torch.tensordot(mix.to(residuals), self._others, 1)
        tolerances, misfits, *next_step = tolerant_misfits(
            residuals, peaks, self._fields, tolerances, _LEAST_TOLERANCE, 1e2
        )
        own = parameters - effects[:, None]
        loss = misfits.sum() + (own * shapes.own.gradient(own)).sum()
        loss += (effects * shapes.compound.gradient(effects)).sum()
        if len(self._others):
            loss += (parameters[..., shapes.height].square() / self._height_noise).log1p().sum()
            loss += (mix / self._scales.clamp_min(1e-30)).square().sum()
        total = float(loss) / 2 + (float(self._sparsity.loss(mix)) if self._sparsity else 0)
        return State(parameters, effects, mix, tolerances, peaks, residuals, total, *next_step)

    def _solve(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The steps of the parameters, the effects and the mixture, and the gain that they promise.

        Each peak's parameters are eliminated, and then each compound's effects. That leaves one
        small system for the mixture.
        """
        state, shapes = self.state, self.shapes
        _, n_samples, n = state.parameters.shape
        # (R, L, ·, ·): normal equations, with the right side last
        table = self._normals(state.weights, state.pulls, self._others, self._scales)[:, :, :-1]
        table.diagonal(dim1=2, dim2=3).mul_(self._damping + (1 + 1e-6))
        if len(self._others):
            heights = state.parameters[..., shapes.height]
            stiffness = 1 / (heights.square() + self._height_noise)
            table[..., shapes.height, shapes.height] += stiffness
            table[..., shapes.height, -1] -= stiffness * heights

        springs, pulls = (
            shapes.own.stiffness.diag(),
            shapes.own.gradient(state.parameters - state.effects[:, None]),
        )
        table[..., :n, -1] -= pulls
        links = torch.cat([-springs.expand(*table.shape[:2], n, n), table[..., :n, n:]], 3)
        shares = ridge_solve(table[..., :n, :n] + springs, links)
        shared = -links[..., :-1].flatten(1, 2).mT @ shares.flatten(1, 2)
        shared[:, :n, :n] += n_samples * springs + shapes.compound.stiffness.diag()
        shared[:, :n, -1] += pulls.sum(1) - shapes.compound.gradient(state.effects)
        shared[:, n:, n:] += table[..., n:, n:].sum(1)
        by_effect = ridge_solve(shared[:, :n, :n], shared[:, :n, n:])
        mix = self._solve_mix(shared[:, n:, n:] - shared[:, n:, :n] @ by_effect)

        effects = by_effect[..., -1:] - by_effect[..., :-1] @ mix[..., None]
        both = torch.cat([effects, mix[..., None]], 1)
        steps = (shares[..., -1:] - shares[..., :-1] @ both[:, None])[..., 0]
        gain = (shares[..., -1] * links[..., -1]).sum() + (
            both[..., 0] * shared[..., -1]
        ).sum().abs()
        return steps, effects[..., 0], mix * self._scales, gain / 2

    def _solve_mix(self, tables: Tensor) -> Tensor:
        """The mixture's step in units of its scales, from each row's equations (R, R, R + 1)."""
        if not len(self._others):
            return torch.zeros_like(self._scales)
        scales, mix = self._scales.flatten(), self.state.mix
        normal, pulls = torch.block_diag(*tables[..., :-1]), tables[..., -1].flatten()
        normal.diagonal().add_(1)
        pulls = pulls - mix.flatten() / scales.clamp_min(1e-30)
        if self._sparsity:
            curvature, gradient = self._sparsity.derivatives(mix)
            normal += curvature * torch.outer(scales, scales) * (1 + self._damping)
            pulls -= gradient * scales
        self._normal = normal
        return torch.linalg.solve_ex(normal, pulls).result.view_as(mix)
