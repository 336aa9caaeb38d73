"""The data as the solver sees it: one stack of slabs (S, slabs, R, n) for each drifting mode."""

from typing import Protocol

import torch
from torch import Tensor

from p2xn.decomposition._data import Compressed, Data


def unfold(maps: Tensor, mode: int) -> Tensor:
    """Maps (S, R, L, …) as slabs along a drifting mode. The samples vary slowest."""
    return maps.movedim(-1 - mode, -1).flatten(2, -2).transpose(1, 2)


def fold(slabs: Tensor, mode: int, shape: tuple[int, ...]) -> Tensor:
    """Undo `unfold`, for maps whose (L, …) is `shape`."""
    others = list(shape)
    del others[-1 - mode]
    return slabs.transpose(1, 2).unflatten(2, others).movedim(-1, -1 - mode)


class Slabs(Protocol):
    """The two products with the data that an iteration needs."""

    def project(self, spectra: Tensor) -> list[Tensor]:
        """X_s·A_u for each unfolding, from spectra (S, N, R, J)."""

    def accumulate(self, profiles: list[Tensor]) -> Tensor:
        """Σ B_sᵀ·X_s for each unfolding, as (S, N, R, J)."""


class FullSlabs:
    """The unfoldings are views of the same rows, so one product serves all of them."""

    def __init__(self, data: Data) -> None:
        self._data = data

    def project(self, spectra: Tensor) -> list[Tensor]:
        maps = self._data.project(spectra.flatten(0, 2)).unflatten(0, spectra.shape[:3])
        return [unfold(each, mode) for mode, each in enumerate(maps.unbind(1))]

    def accumulate(self, profiles: list[Tensor]) -> Tensor:
        shape = self._data.shape[1:]
        maps = torch.stack([fold(each, mode, shape) for mode, each in enumerate(profiles)], 1)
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

    def accumulate(self, profiles: list[Tensor]) -> Tensor:
        pairs = zip(profiles, self._scores, strict=True)
        sums = [each.transpose(1, 2).flatten(2) @ scores.flatten(1).T for each, scores in pairs]
        return torch.stack(sums, 1) @ self._basis
