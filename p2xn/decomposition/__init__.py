"""The PARAFAC2×N decomposition. It knows nothing of instrument files or chemistry.

To read it in order: `_fit` is the whole job, `_solver` and `_unfolding` are the paper's
Algorithm 1, and `_refine` and `_measure` are what the default method adds.
"""

from p2xn.decomposition._api import Parafac2xN, parafac2xn
from p2xn.decomposition._diagnostics import Diagnostics, Flag, RankEvidence
from p2xn.decomposition._graph import CouplingGraph
from p2xn.decomposition._model import Parafac2xNModel, load

__all__ = [
    "CouplingGraph",
    "Diagnostics",
    "Flag",
    "Parafac2xN",
    "Parafac2xNModel",
    "RankEvidence",
    "load",
    "parafac2xn",
]
