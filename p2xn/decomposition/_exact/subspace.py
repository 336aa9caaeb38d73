"""The data on a few spectral directions, which follow the fit.

They span the spectra and the data's products with the profiles. So the loss has the same gradient
on them as on all channels, and the iterations cost the same however many there are. A missing value
stands for what the model is about to predict (expectation–maximisation, with Nesterov's momentum).
"""

from dataclasses import replace
from math import prod

import numpy as np
import torch
from torch import Tensor

from p2xn._solver.data import Data
from p2xn._solver.exact import Limits
from p2xn.decomposition._arguments.request import Request
from p2xn.decomposition._exact.factors import Factors, Reduced, roots_of, total
from p2xn.kernels import polar

_POWER_STEPS = 3
_LEAK = 1e-2  # of the last direction wanted: with weaker ones beyond, one step has found them
# Where the data leaves a direction of P_s open, this much of a random one decides it.
_JITTER = 1e-11


class Subspace:
    """`data` is zero where `inside` (L, …) is false, and NaN where a value is missing. `filled` has
    a first guess there, and is `data` itself if nothing is missing.

    Attributes
    ----------
    problem : Reduced
        The data on the present directions. At first those are its leading ones.
    """

    problem: Reduced
    _scores: list[Tensor]  # (K, L, …) for each unfolding

    def __init__(self, data: Data, filled: Data, inside: Tensor, request: Request) -> None:
        assert request.rank
        self.data, self._request = data, request
        self._modes, self.has_gaps = range(len(data.grid)), filled is not data
        self._inside = [unfolded(inside[None], mode) for mode in self._modes]
        self._filled = [filled] * len(self._modes)
        self._energy = float(filled.total_energy()) * len(self._modes)
        self.observed_energy = self._energy
        if self.has_gaps:
            self.observed_energy = float(observed(data).total_energy()) * len(self._modes)
        size = min(2 * request.rank, data.n_channels)
        basis = torch.from_numpy(request.rng.normal(size=(size, data.n_channels)))
        for _ in range(_POWER_STEPS):
            rows = filled.accumulate(filled.project(basis.to(data.weights))).cpu().double()
            basis, strengths = _spanning(rows), torch.linalg.svdvals(rows)
            if strengths[-1] < _LEAK * strengths[request.rank - 1]:
                break
        given = [] if request.init is None else [request.init]
        self._spectra = basis[:0]
        self._model: tuple[list[Tensor], Tensor] | None = None
        self._project(torch.cat([basis, request.fixed, *given]))

    def by_samples(self) -> Reduced:
        """An easier problem: its slabs are whole samples, and its spectra may be negative."""
        slabs = self._scores[0].flatten(2).permute(1, 2, 0)
        energy = self._energy / len(self._modes)
        limits = [Limits(self._request.constraints.non_negative_amounts, False, False)]
        scores = [roots_of(slabs.mT @ slabs)]
        return Reduced(scores, self.problem.basis, energy, limits, False, self.problem.n_fixed)

    def with_whole_slabs(self, pull: float) -> Reduced:
        """The problem in which the constrained profiles keep their positions."""
        scores = [
            self._slabs(mode) if limits.binds_profiles else self.problem.scores[mode]
            for mode, limits in enumerate(self.problem.limits)
        ]
        return replace(self.problem, scores=scores, pull=pull)

    def profiles(self, factors: Factors, mode: int, pull: float) -> Tensor:
        """The first start's B_s = P_s·B*, (slabs, n, R)."""
        reference, weights = factors.references[mode][0], factors.weights[mode][0]
        products = self._slabs(mode) @ (self.problem.basis @ factors.spectra[0].T)
        held = replace(self.problem, pull=pull).pull_on(factors, mode)
        products = held.on_products(products[None])[0]
        crossed = products * weights @ reference.mT
        jitter = np.random.default_rng(0).normal(0, _JITTER, crossed.shape[1:])
        sizes = crossed.abs().amax((1, 2), keepdim=True)
        crossed += (sizes + (sizes == 0)) * torch.from_numpy(jitter).to(crossed)
        return polar(crossed * self._inside[mode], 3) @ reference

    def follow(self, spectra: Tensor, slabs: list[Tensor], momentum: float) -> float:
        """Fill the gaps from a model, and turn the directions to it. Gives its loss there.

        It has the `spectra` (R, J), and for each unfolding the `slabs` B_s·D_s. The gaps are
        filled further on the way from the model before, by the share `momentum` of that step.
        """
        data = self.data
        maps = [folded(each, mode, data.shape[1:]) for mode, each in enumerate(slabs)]
        if self.has_gaps:
            old_maps, old_spectra = self._model or (maps, spectra)
            both, self._model = torch.cat([spectra, old_spectra]), (maps, spectra)
            self._filled = [
                self._filled_from(torch.cat([(1 + momentum) * new, -momentum * old]), both)
                for new, old in zip(maps, old_maps, strict=True)
            ]
            self._energy = float(sum(each.total_energy() for each in self._filled))
        pairs = zip(self._filled, maps, strict=True)
        products = total(filled.accumulate(each.to(data.weights)) for filled, each in pairs)
        before, self._spectra = self._spectra, spectra.cpu()
        self._project(torch.cat([self._spectra, products.cpu().double(), before]))

        explained = spectra.new_zeros(())
        for scores, each in zip(self._scores, maps, strict=True):
            rows = each.flatten(1)
            overlaps = rows @ scores.flatten(1).T @ self.problem.basis
            explained += ((2 * overlaps - rows @ rows.T @ spectra) * spectra).sum()
        return 1 - float(explained) / self._energy

    def _filled_from(self, maps: Tensor, spectra: Tensor) -> Data:
        like = self.data.weights
        model = self.data.expander((maps / self.data.gain).to(like), spectra.to(like))
        return self.data.mapped(lambda at, block: torch.where(block.isnan(), model(at), block))

    def _project(self, rows: Tensor) -> None:
        like, constraints = self.data.weights, self._request.constraints
        basis = _spanning(rows).to(like.device)
        distinct = self._filled if self.has_gaps else self._filled[:1]
        self._scores = [each.project(basis.to(like)).double() for each in distinct]
        self._scores *= len(self._modes) // len(distinct)
        self.problem = Reduced(
            scores=[roots_of((slabs := self._slabs(mode)).mT @ slabs) for mode in self._modes],
            basis=basis,
            energy=self._energy,
            limits=[Limits.of(constraints, mode, self._inside[mode]) for mode in self._modes],
            non_negative_spectra=constraints.non_negative_spectra,
            n_fixed=len(self._request.fixed),
        )

    def _slabs(self, mode: int) -> Tensor:
        return unfolded(self._scores[mode], mode)


def observed(data: Data) -> Data:
    """With zero where a value is missing."""
    return replace(data, read=lambda at: data.read(at).nan_to_num(0.0))


def unfolded(maps: Tensor, mode: int) -> Tensor:
    """Maps (R, L, …) as slabs (slabs, n, R) along a drifting mode."""
    moved = maps.movedim((-1 - mode, 0), (-2, -1))
    return moved.reshape(prod(moved.shape[:-2]), *moved.shape[-2:])


def folded(slabs: Tensor, mode: int, shape: tuple[int, ...]) -> Tensor:
    """The inverse, where (L, …) is `shape`."""
    others = [size for axis, size in enumerate(shape) if axis != len(shape) - 1 - mode]
    return slabs.unflatten(0, others).movedim((-2, -1), (-1 - mode, 0))


def _spanning(rows: Tensor) -> Tensor:
    """Orthonormal rows on the host, whose span holds these."""
    return torch.linalg.qr(rows.cpu().double().T).Q.T
