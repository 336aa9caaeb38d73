"""The data as the solver sees it: one stack of slabs (S, slabs, R, n) for each drifting mode."""

from dataclasses import dataclass
from typing import Protocol

import tensorly as tl
import torch
from torch import Tensor

from p2xn._solver.data import Compressed, Data
from p2xn._solver.unfolding import Unfolding
from p2xn.kernels import matmul, mode_product


def unfold(maps: Tensor, mode: int) -> Tensor:
    """Maps (S, R, L, …) as slabs along a drifting mode. The samples vary slowest."""
    return tl.partial_unfold(maps, maps.ndim - 3 - mode, skip_begin=2).permute(0, 3, 1, 2)


def all_maps(unfoldings: list[Unfolding], shape: tuple[int, ...]) -> Tensor:
    """Each unfolding's B_s·D_s folded back, as (S, N, R, L, …) where (L, …) is `shape`."""
    maps = []
    for each in unfoldings:
        slabs = (each.profiles * each.slab_weights[..., None]).permute(0, 2, 3, 1)
        whole = (*slabs.shape[:2], *shape)
        maps.append(tl.partial_fold(slabs, len(shape) - 1 - each.mode, whole, skip_begin=2))
    return torch.stack(maps, 1)


class Slabs(Protocol):
    """The two products with the data that an iteration needs."""

    def project(self, spectra: Tensor) -> list[Tensor]:
        """X_s·A_u for each unfolding, from spectra (S, N, R, J)."""

    def accumulate(self, unfoldings: list[Unfolding]) -> Tensor:
        """Σ D_s·B_sᵀX_s for each unfolding, as (S, N, R, J)."""


class FullSlabs:
    """The unfoldings are views of the same rows, so one product serves all of them."""

    def __init__(self, data: Data) -> None:
        self._data = data

    def project(self, spectra: Tensor) -> list[Tensor]:
        maps = self._data.project(spectra.flatten(0, 2)).unflatten(0, spectra.shape[:3])
        return [unfold(each, mode) for mode, each in enumerate(maps.unbind(1))]

    def accumulate(self, unfoldings: list[Unfolding]) -> Tensor:
        maps = all_maps(unfoldings, self._data.shape[1:])
        return self._data.accumulate(maps.flatten(0, 2)).unflatten(0, maps.shape[:3])


class Patches:
    """Small tensors side by side, `values` (S, J, L, …): each start has its own data."""

    def __init__(self, values: Tensor) -> None:
        self._rows, self.shape = values.flatten(2), tuple(values.shape[1:])
        self.energies = values.square().sum(1)

    def maps(self, spectra: Tensor) -> Tensor:
        """X·A: spectra (S, R, J) give maps (S, R, L, …)."""
        return (spectra @ self._rows).unflatten(2, self.shape[1:])

    def project(self, spectra: Tensor) -> list[Tensor]:
        return [unfold(self.maps(each), mode) for mode, each in enumerate(spectra.unbind(1))]

    def accumulate(self, unfoldings: list[Unfolding]) -> Tensor:
        maps = all_maps(unfoldings, self.shape[1:])
        return (maps.flatten(3).flatten(1, 2) @ self._rows.mT).unflatten(1, maps.shape[1:3])


@dataclass(frozen=True)
class Stacks:
    """Each unfolding's slabs (slabs, n, K) on a `basis` (K, J), with a sum of squares of `energy`.

    Any matrix with a slab's Gram matrix may stand for it, so they need not fold into one tensor.
    """

    scores: list[Tensor]
    basis: Tensor
    energy: float

    def slab_energies(self) -> list[Tensor]:
        """‖X_s‖², with an even share of what lies outside the basis."""
        inside = [each.square().sum((1, 2)) for each in self.scores]
        outside = (self.energy - torch.cat(inside).sum()) / sum(map(len, inside))
        return [each + outside for each in inside]

    def products(self, spectra: Tensor, mode: int) -> Tensor:
        """X_s·A (S, slabs, n, R), for spectra (S, R, J)."""
        scores = self.scores[mode]
        return (scores.flatten(0, 1) @ (self.basis @ spectra.mT)).unflatten(1, scores.shape[:2])

    def project(self, spectra: Tensor) -> list[Tensor]:
        return [self.products(each, mode).mT for mode, each in enumerate(spectra.unbind(1))]

    def accumulate(self, unfoldings: list[Unfolding]) -> Tensor:
        sums = [
            (each.profiles.mT * each.slab_weights[:, :, None]).flatten(1, 2).mT @ own.flatten(0, 1)
            for each, own in zip(unfoldings, self.scores, strict=True)
        ]
        return torch.stack(sums, 1) @ self.basis


class CompressedSlabs:
    """The few compressed scores are kept in each unfolding's order, which saves rearranging."""

    def __init__(self, rows: Compressed) -> None:
        self._basis = rows.basis
        modes = range(rows.scores.ndim - 2)
        self._scores = [
            unfold(rows.scores[None], mode)[0].transpose(0, 1).contiguous() for mode in modes
        ]

    def project(self, spectra: Tensor) -> list[Tensor]:
        pairs = zip((spectra @ self._basis.T).unbind(1), self._scores, strict=True)
        return [
            mode_product(scores, loadings.flatten(0, 1), 0)
            .unflatten(0, loadings.shape[:2])
            .transpose(1, 2)
            for loadings, scores in pairs
        ]

    def accumulate(self, unfoldings: list[Unfolding]) -> Tensor:
        sums = []
        for each, scores in zip(unfoldings, self._scores, strict=True):
            maps = (each.profiles * each.slab_weights[..., None]).transpose(1, 2)
            products = matmul(tl.unfold(maps.flatten(0, 1), 0), tl.unfold(scores, 0).T)
            sums.append(products.unflatten(0, maps.shape[:2]))
        return torch.stack(sums, 1) @ self._basis
