"""The PARAFAC2×N decomposition. It knows nothing of instrument files or chemistry.

`_fit` is the whole job on one page. Its modules, in the order that the data meets them:

================================  =========================================================
`_api`, `_run`                    the function and the estimator; one call from end to end
`_input`, `_layout`, `_spectra`   the caller's tensor, its axes, and given spectra
`_settings`, `_graph`, `_request` what was asked for
`_device`, `_data`, `_missing`    the values on the device, in blocks, with the gaps filled
`_survey`, `_baseline`, `_noise`  peak widths, background and noise
`_subspace`, `_rank`, `_reduce`   the directions that hold compounds and not `_artefacts`
`_solver`, `_unfolding`           the paper's Algorithm 1, on `_slabs`, with μ from `_strength`
`_starts`, `_race`, `_iterate`    where it begins, which start wins, and when it stops
`_refine`, `_peaks`, `_shapes`    sharper spectra from the shape of the peaks
`_measure`, `_pedestals`          each sample's maps, and `_unmodelled`: what they leave out
`_assemble`, `_flags`             the results in the caller's units, and `_diagnostics`
`_model`, `_storage`, `_tensorly` the model, its file, and its TensorLy side
================================  =========================================================
"""

from p2xn.decomposition._api import Parafac2xN, parafac2xn
from p2xn.decomposition._arguments.graph import CouplingGraph
from p2xn.decomposition._diagnostics import Diagnostics, Flag, RankEvidence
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
