"""Which unfoldings must agree on the spectra, and how strongly."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from math import inf
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from p2xn._errors import InputError

Edge = tuple[int, int]


@dataclass(frozen=True, init=False)
class CouplingGraph:
    """The penalties ``weight · μ_A · ‖A_u − A_v‖²`` between the unfoldings' spectra.

    Parameters
    ----------
    n_modes : int
        The number of drifting modes, N. They are numbered 0 to N − 1 in the tensor's order.
    edges : pairs (u, v), or a mapping from pairs to weights, optional
        All pairs with weight 1 by default. The edges must connect every mode, because the
        unfoldings' components are averaged in the end.

    Examples
    --------
    >>> CouplingGraph(3, {(0, 1): 1.0, (1, 2): 0.5}).edges
    ((0, 1), (1, 2))
    """

    n_modes: int
    edges: tuple[Edge, ...]
    weights: tuple[float, ...]

    def __init__(
        self, n_modes: int, edges: Iterable[Edge] | Mapping[Edge, float] | None = None
    ) -> None:
        if not isinstance(n_modes, Integral) or n_modes < 1:
            raise InputError(f"A coupling graph needs 1 or more drifting modes, not {n_modes!r}.")
        if edges is None:
            edges = combinations(range(n_modes), 2)
        if not isinstance(edges, Iterable):
            raise InputError(
                f"coupling must be pairs of drifting modes, not {edges!r}. For a number, see "
                "coupling_strength and omega."
            )
        weighted: dict[Edge, float] = {}
        for pair in edges:
            weight = edges[pair] if isinstance(edges, Mapping) else 1.0
            edge = _checked_edge(pair, n_modes)
            if edge in weighted:
                raise InputError(f"The coupling edge {edge} is given twice. Keep one.")
            if not isinstance(weight, Real) or not 0 < float(weight) < inf:
                raise InputError(f"The coupling edge {edge} needs a positive weight: {weight!r}.")
            weighted[edge] = float(weight)
        object.__setattr__(self, "n_modes", int(n_modes))
        object.__setattr__(self, "edges", tuple(weighted))
        object.__setattr__(self, "weights", tuple(weighted.values()))
        if (
            np.linalg.matrix_rank(_laplacian(n_modes, self.edges, [1.0] * len(weighted)))
            < n_modes - 1
        ):
            raise InputError(
                f"The coupling edges {list(self.edges)} do not connect all {n_modes} drifting "
                "modes, so their components could not be matched. Add the missing edges."
            )

    def laplacian(self) -> NDArray[np.float64]:
        """The N×N matrix L for which the penalties add up to ``μ_A · Σ L[u, v] ⟨A_u, A_v⟩``."""
        return _laplacian(self.n_modes, self.edges, self.weights)


def _laplacian(size: int, edges: Iterable[Edge], weights: Iterable[float]) -> NDArray[np.float64]:
    """Its rank is the number of nodes less that of the connected parts."""
    matrix = np.zeros((size, size))
    for (u, v), weight in zip(edges, weights, strict=True):
        matrix[u, v] = matrix[v, u] = -weight
    return matrix - np.diag(matrix.sum(axis=1))


def _checked_edge(pair: object, n_modes: int) -> Edge:
    ends = list(pair) if isinstance(pair, Iterable) else []
    if len(ends) != 2 or ends[0] == ends[1] or any(end not in range(n_modes) for end in ends):
        raise InputError(
            f"The coupling edge {pair!r} must join two different drifting modes, which are "
            f"numbered 0 to {n_modes - 1}."
        )
    return int(min(ends)), int(max(ends))
