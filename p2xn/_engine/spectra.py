"""The regression of each channel on the elution profiles."""

from functools import cached_property

import torch
from torch import Tensor

from p2xn._engine.components import TINY
from p2xn._engine.cover import Cover
from p2xn._engine.weak_ions import denoised
from p2xn.kernels import Links, Weighted

_STEPS = 8
_GLIMPSED = 0.02  # of a peak: an ion that is watched for no more of it is halved
_MOMENTUM, _STILL = 0.9, 3.0  # the share of a move that is repeated, and the χ² of a slight one


class Regression:
    """The normal equations G s = b of every channel. Arrays are (R, J).

    G is sparse, since a component meets few others. Whatever else an ion shows could be explained
    by a huge share of some peak's far tail. So a ridge keeps it small unless it was `watched` for
    enough of the peak.
    """

    def __init__(
        self, cover: Cover, profiles: Tensor, weighted: Weighted, watched: Tensor, scatter: float
    ) -> None:
        self._scatter = scatter
        self._baseline = cover.by_component.sums(profiles, weighted.baseline)
        self.diagonal = cover.by_component.sums(profiles.square(), weighted.weights) + TINY
        self.shrinkage = 1 + (_GLIMPSED * (1 / watched - 1).clamp(0, 1e6)).square()
        self._ridge = self.diagonal * (self.shrinkage - 1)
        self.target = cover.by_component.sums(profiles, weighted.data)
        self.news = torch.ones_like(self.target)  # the share of the precision that these runs give
        one, other = (profiles.index_select(0, entries) for entries in cover.couples)
        shared = cover.by_pair.sums(one.mul_(other), weighted.weights)
        heads, order = cover.pairs.flatten().sort(stable=True)
        self._others = cover.pairs.flip(0).flatten()[order]
        self._shared = shared.index_select(0, order % max(len(shared), 1))
        links = torch.arange(len(heads), device=heads.device)
        self._by_head = Links.of(heads, links, len(self.target))

    def include(self, spectra: Tensor, precision: Tensor) -> None:
        """Count what earlier runs told as one more measurement."""
        self.news = self.diagonal / (self.diagonal + precision)
        self.diagonal += precision
        self.target += precision * spectra

    def from_others(self, spectra: Tensor) -> Tensor:
        """G s without its diagonal."""
        return self._by_head.totals(spectra.index_select(0, self._others).mul_(self._shared))

    def beneath(self, spectra: Tensor) -> Tensor:
        """What the other components add to each one's ions, in the units of its spectrum."""
        return self.from_others(spectra) / self.diagonal

    def errors(self, spectra: Tensor, noise_share: float = 1.0) -> Tensor:
        """From the noise, and from what lies beneath, whose straying does not average out."""
        strayed = self._scatter * self._all_beneath(spectra)
        return (noise_share**2 / self.diagonal + strayed.square()).sqrt()

    def solved(self, spectra: Tensor, cuts: Tensor, is_fixed: Tensor) -> Tensor:
        """Steps of accelerated projected gradients (Beck and Teboulle, 2009) from `spectra`.

        An ion s with the error σ and the cut c costs (c/σ)² · log(1 + s/c) in ½χ². That makes it
        zero up to its cut, and hardly touches it far above.
        """
        target = self.target - self.news * self.diagonal * cuts * (cuts / (spectra + cuts))
        diagonal, lengths = self.diagonal + self._ridge, ~is_fixed / (self._bound + self._ridge)
        ahead = spectra
        for number in range(_STEPS):
            gradient = self.from_others(ahead).addcmul_(diagonal, ahead).sub_(target)
            spectra, before = ahead.addcmul(gradient, lengths, value=-1).clamp_min_(0), spectra
            ahead = spectra.lerp(before, -number / (number + 3))
        return spectra

    def with_weak_ions(
        self, spectra: Tensor, errors: Tensor, absorbed: Tensor, has_threshold: bool
    ) -> Tensor:
        """Spectra that are free of the sparsity's bias, and hold as much signal as the data does.

        Of what the `spectra` lack, the baseline has `absorbed` a share (R, 1).
        """
        plain = (self.target - self.from_others(spectra)) / (self.diagonal + self._ridge)
        plain = spectra.lerp(plain, 1 / (1 - absorbed))
        is_alone = 1 / (1 + (self._all_beneath(spectra) / errors).square())
        return spectra.lerp(denoised(plain, errors, is_alone, spectra, has_threshold), self.news)

    def _all_beneath(self, spectra: Tensor) -> Tensor:
        return (self.from_others(spectra) + self._baseline) / self.diagonal

    @cached_property
    def _bound(self) -> Tensor:
        """A diagonal that G does not exceed (Gershgorin)."""
        root = self.diagonal.sqrt()
        return self.from_others(1 / root).mul_(root).add_(self.diagonal)


class Momentum:
    """Carries each spectrum on the way it is going, as in Nesterov's method.

    Where peaks overlap, updates that take turns only creep. A spectrum loses its momentum as the
    latest update turns against it, or as both become smaller than its errors.
    """

    def __init__(self, strength: float) -> None:
        self._most = strength * _MOMENTUM
        self._latest: tuple[Tensor, Tensor] | None = None

    def ahead(self, spectra: Tensor, errors: Tensor) -> Tensor:
        """Where the next update of the `spectra` is to start."""
        ahead = spectra
        if self._latest is not None:
            before, start = self._latest
            move, update = (spectra - before) / errors, (spectra - start) / errors
            agreement = (move * update).sum(1) / (move.norm(dim=1) * update.norm(dim=1) + _STILL)
            carried = self._most * (2 * agreement[:, None]).clamp(0, 1)
            ahead = spectra.lerp(before, -carried).clamp_min_(0)
            ahead /= ahead.sum(1, keepdim=True) + TINY
        self._latest = spectra, ahead
        return ahead
