"""The data as the solver sees it: one stack of slabs (S, slabs, R, n) for each drifting mode."""

from typing import Protocol

import torch
from torch import Tensor

from p2xn.decomposition._coupled.unfolding import Unfolding
from p2xn.decomposition._signal.data import Compressed, Data


def unfold(maps: Tensor, mode: int) -> Tensor:
    """Maps (S, R, L, …) as slabs along a drifting mode. The samples vary slowest."""
    return maps.movedim(-1 - mode, -1).flatten(2, -2).transpose(1, 2)


def all_maps(unfoldings: list[Unfolding], shape: tuple[int, ...]) -> Tensor:
    """Each unfolding's B_s·D_s folded back, as (S, N, R, L, …) where (L, …) is `shape`."""
    maps = []
    for each in unfoldings:
        others = list(shape)
        del others[-1 - each.mode]
        slabs = (each.profiles * each.slab_weights[..., None]).transpose(1, 2)
        maps.append(slabs.unflatten(2, others).movedim(-1, -1 - each.mode))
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
        return [torch.tensordot(loadings, scores, 1).transpose(1, 2) for loadings, scores in pairs]

    def accumulate(self, unfoldings: list[Unfolding]) -> Tensor:
        sums = []
        for each, scores in zip(unfoldings, self._scores, strict=True):
            # Weighting each slab's few products is cheaper than weighting its profiles.
            products = each.profiles.transpose(0, 1).flatten(1, 2) @ scores.permute(1, 2, 0)
            weights = each.slab_weights.permute(0, 2, 1).flatten(0, 1)[:, None]
            sums.append(
                (weights @ products.transpose(0, 1)).view(len(each.profiles), -1, len(scores))
            )
        return torch.stack(sums, 1) @ self._basis
