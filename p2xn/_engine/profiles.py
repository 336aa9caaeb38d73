"""The elution profiles of all peaks, and a Gauss–Newton step in them for given spectra."""

import torch
from torch import Tensor

from p2xn._engine import shapes
from p2xn._engine.components import TINY
from p2xn._engine.cover import Cover
from p2xn.kernels import Equations, chain_steps

# A profile departs from its shape by this share of the envelope, height · exp(−q/2), and never by
# more than the envelope. That is a wider peak, since flanks follow a formula less well than tops.
_LOOSE = 0.04
_BUMP = 0.2  # the same share, from which a departure may be an isomer
_STUDENT = 3.0  # σ from the usual shape, beyond which a peak is held less and less
_DAMPING = 1e-3


class Profiles:
    """Each peak is its shape plus a departure. Arrays (E,) are over the entries of the cover.

    Attributes
    ----------
    parameters : (R·L, parameters)
    usual : (R, parameters)
        Each component's shape, which its peaks resemble.
    values, shape, unit_shape : (E,)
        The profile, the shape, and that at a height of 1.
    """

    unit_shape: Tensor
    shape: Tensor
    _envelope: Tensor
    _slopes: Tensor  # (E, parameters) of the shape

    def __init__(
        self, cover: Cover, parameters: Tensor, usual: Tensor, priors: Tensor, is_settled: Tensor
    ) -> None:
        self.cover, self.parameters, self.usual = cover, parameters.flatten(0, 1), usual
        self._n_runs, self._priors, self._is_settled = parameters.shape[1], priors, is_settled
        self._evaluate()
        self.values = self.shape.clone()

    def by_run(self, values: Tensor) -> Tensor:
        """(R·L, …) as (R, L, …)."""
        return values.unflatten(0, (len(self.usual), self._n_runs))

    def tops(self) -> Tensor:
        """Each peak's mean height, weighted by itself: about 0.7 of its apex for each axis."""
        return self.cover.total(self.values.square()) / (self.cover.total(self.values) + TINY)

    def without_bumps(self) -> Tensor:
        """The profiles, cut back where they rise far above their shapes."""
        return self.values.minimum(self.shape + _BUMP * self._envelope)

    def asymmetries(self) -> Tensor:
        """How many times further each component reaches after its apex than before it."""
        axes = shapes.AXES[: len(self.cover.where)]
        sides = (shapes.reach(self.usual.T[axis], shapes.FOOT) for axis in axes)
        return torch.stack([after / before for before, after in sides]).amax(0)

    def shifted(self, shifts: Tensor) -> Tensor:
        """The shapes as they are read so many σ (L,) later."""
        where = self.cover.where.clone()
        where[-1] += shifts[self.cover.peaks % self._n_runs]
        q = shapes.exponents(self._of_entries, where, with_slopes=False)[0]
        return q.clamp_max_(40).neg_().exp_() * self._of_entries[0] * self.cover.window

    def scale(self, factors: Tensor) -> None:
        """Multiply each peak's height (R·L,), and what follows from it."""
        self.parameters[:, 0] *= factors
        factors = factors.index_select(0, self.cover.peaks)
        self._of_entries[0] *= factors
        self.values, self.shape = self.values * factors, self.shape * factors
        self._envelope *= factors
        self._slopes[:, 1:] *= factors[:, None]

    def step(self, normal: Tensor, precision: Tensor, target: Tensor, tallest: Tensor) -> None:
        """Lower ½ pᵀHp − targetᵀp and the priors.

        H has the `normal` values between the cover's neighbours, and the diagonal `precision`.
        """
        by_peak, slopes, parameters = self.cover.by_peak, self._slopes, self.parameters
        longest, lowest, highest = self._priors[3:]
        deviations = (self.by_run(parameters) - self.usual[:, None]).flatten(0, 1)
        within = self._within(deviations)
        gradient = target - self.cover.chains.neighbours.matrix(normal, len(target)) @ self.values
        loose = _LOOSE * self._envelope + TINY
        total = 1 + precision * loose * loose
        # What the data says of the parameters, once the profile is free to depart from its shape.
        weighted = (slopes * (precision / total)[:, None]).T.contiguous()
        information = torch.stack([by_peak.sums(each, slopes) for each in weighted], 1)
        diagonal = information.diagonal(dim1=1, dim2=2)
        trust = diagonal / (diagonal + within**-2 + TINY)
        from_data = by_peak.sums(gradient, slopes)
        stiffness = within**-2 + _DAMPING * diagonal + TINY
        is_absent = (parameters[:, 0] <= 0) & (from_data[:, 0] <= 0)
        stiffness[:, 0] += is_absent * 1e6 * diagonal[:, 0]
        diagonal += stiffness
        root = diagonal.rsqrt()
        scales = root[:, :, None] * root[:, None]
        covariance = torch.linalg.inv_ex(information * scales).inverse * scales

        by_departure = loose * gradient - (self.values - self.shape) / loose
        descent = from_data - deviations / within**2, by_departure
        equations = Equations(normal, precision, slopes, loose, stiffness, covariance)
        of_shapes, change = chain_steps(self.cover.chains, equations, descent)
        wanted = self.values + change
        of_shapes = of_shapes / (of_shapes.abs() / longest).amax(1, keepdim=True).clamp_min(1)
        self.parameters = (parameters + of_shapes).clamp(lowest, highest)
        # Where its cover holds only a peak's far flank, the data leaves its height free.
        self.parameters[:, 0].clamp_max_(tallest * self.cover.total(self.unit_shape).clamp_max(1))
        self._update_usual(self.by_run(trust), self.by_run(within))
        self._evaluate()
        self.values = wanted.clamp_min(0).minimum(self.shape + self._envelope)

    def _within(self, deviations: Tensor) -> Tensor:
        """The σ that weighs each deviation from the usual shape. Far ones count less (Student)."""
        return self._priors[2].hypot(deviations / _STUDENT)

    def _evaluate(self) -> None:
        self._of_entries = self.parameters.T.contiguous().index_select(1, self.cover.peaks)
        q, slopes = shapes.exponents(self._of_entries, self.cover.where, with_slopes=True)
        root = q.clamp_max_(40).mul_(-0.5).exp_()
        self._envelope = self._of_entries[0] * root * self.cover.window
        self.unit_shape = root.square() * self.cover.window
        self.shape = self._of_entries[0] * self.unit_shape
        by_parameter = torch.stack([self.unit_shape, *(each.mul_(self.shape) for each in slopes)])
        self._slopes = by_parameter.T.contiguous()

    def _update_usual(self, trust: Tensor, within: Tensor) -> None:
        """Newton's step. A run counts by the `trust` in its data, and else follows along."""
        typical, between, _, longest, lowest, highest = self._priors
        parameters = self.by_run(self.parameters)
        pulls = ((parameters - self.usual[:, None]) / within**2).sum(1)
        pulls += (typical - self.usual) / between**2
        change = pulls / ((trust / within**2).sum(1) + between**-2 + TINY)
        change = change.clamp(-longest, longest) * ~self._is_settled
        self.usual = (self.usual + change).clamp(lowest, highest)
        parameters = parameters + (1 - trust) * change[:, None]
        self.parameters = parameters.clamp(lowest, highest).flatten(0, 1)
