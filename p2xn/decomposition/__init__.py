"""The PARAFAC2×N decomposition. It knows nothing of instrument files or chemistry.

`_fit` is the whole job on one page. Its steps lie in five folders, each of which uses only those
before it: `_arguments`, `_signal`, `_coupled`, `_exact` and `_peaks`.
"""

from p2xn._solver.graph import CouplingGraph
from p2xn.decomposition._api import Parafac2xN, parafac2xn
from p2xn.decomposition._arguments.input import take as take
from p2xn.decomposition._arguments.input import to_numpy as to_numpy
from p2xn.decomposition._diagnostics import Diagnostics, Flag, Instrument, RankEvidence
from p2xn.decomposition._given import model_of as model_of
from p2xn.decomposition._model import Parafac2xNModel, load
from p2xn.decomposition._storage import write_model as write_model

# Names that this leaves out are for p2xn's own packages, and may change.
__all__ = [
    "CouplingGraph",
    "Diagnostics",
    "Flag",
    "Instrument",
    "Parafac2xN",
    "Parafac2xNModel",
    "RankEvidence",
    "load",
    "parafac2xn",
]
