"""Other packages' decompositions behind one interface, each set up to do as well as it can.

All start from the purest ions, as is usual in curve resolution, and all are non-negative where
they can be. `fit` takes a region in p2xn's layout and normalises the result as p2xn does.
"""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matcouply.decomposition import parafac2_aoadmm
from matcouply.penalties import NonNegativity
from numpy.typing import NDArray
from pymcr.mcr import McrAR
from sklearn.decomposition import NMF
from tensorly.decomposition import parafac2
from tensorly.parafac2_tensor import Parafac2Tensor

Array = NDArray[Any]
# Profiles (samples, modulations, scans, R), of any scale, and spectra (J, R).
Factors = tuple[Array, Array]

# So that noise is not chosen, an ion counts as half as pure if it is this share of the strongest,
# or this many times the noise.
_WEAK_ION = 0.01
_NOISY_ION = 50.0
# A start of exact zeros would leave a slab without a direction.
_FLOOR = 1e-9


@dataclass(frozen=True)
class Peer:
    """A solver, the iterations that it gets here, and those that it takes by default."""

    package: str
    solve: Callable[[Array, Factors, int], Factors]
    n_iter_max: int
    default_n_iter_max: int


def fit(
    name: str, tensor: Array, rank: int, has_background: bool = False, capped: bool = True
) -> tuple[Array, Array]:
    """Fit an (I, J, …, L) region with a peer; return its spectra (J, R) and amounts (L, R).

    A background gets one more component. `capped=False` leaves the package's own iteration limit.
    """
    spectra, profiles = factors(name, tensor, rank + has_background, capped)
    return spectra, np.linalg.norm(profiles, axis=1)


def factors(
    name: str, tensor: Array, rank: int, capped: bool = True, from_scans: bool = False
) -> tuple[Array, Array]:
    """A peer's spectra (J, R) of unit norm, and its profiles (L, positions, R).

    UV spectra have no pure channels, and are better started `from_scans`.
    """
    peer = PEERS[name]
    n_scans, n_channels, *_, n_samples = tensor.shape
    stacked = tensor.reshape(n_scans, n_channels, -1, n_samples).transpose(3, 2, 0, 1)
    scale = float(tensor.max())
    slabs = np.divide(stacked, scale, order="C")
    start = (_purest_scans if from_scans else _purest_ions)(slabs, rank)
    with warnings.catch_warnings(action="ignore"):
        limit = peer.n_iter_max if capped else peer.default_n_iter_max
        profiles, spectra = peer.solve(slabs, start, limit)
    norms = np.linalg.norm(spectra, axis=0)
    profiles = profiles.reshape(n_samples, -1, len(norms)) * norms * scale
    return spectra / np.where(norms > 0, norms, 1), profiles


def _purest_ions(slabs: Array, rank: int) -> Factors:
    """Take the most selective ions' traces as profiles, choosing them by successive projection."""
    rows = slabs.reshape(-1, slabs.shape[-1])
    energies, directions = np.linalg.eigh(rows.T @ rows)
    singular_values, directions = np.sqrt(energies.clip(min=0)), directions[:, -rank:]
    ions = directions * singular_values[-rank:]
    noise = np.median(singular_values) / np.sqrt(len(rows))
    offset = max(_WEAK_ION, _NOISY_ION * noise / np.linalg.norm(ions, axis=1).max())
    strengths = np.abs(directions @ (rows.sum(axis=0) @ directions))[:, None]
    ions /= strengths + offset * strengths.max()
    chosen = []
    for _ in range(rank):
        chosen.append(np.linalg.norm(ions, axis=1).argmax())
        purest = ions[chosen[-1]]
        ions = ions - np.outer(ions @ purest, purest) / (purest @ purest)
    spectra = (directions @ np.linalg.inv(directions[chosen])).clip(min=0)
    spectra /= np.linalg.norm(spectra, axis=0)
    return (slabs @ np.linalg.pinv(spectra).T).clip(min=_FLOOR), spectra


def _purest_scans(slabs: Array, rank: int) -> Factors:
    """The same with the roles exchanged: the most selective scans are the spectra."""
    rows = slabs.reshape(-1, slabs.shape[-1])
    spectra = _purest_ions(rows.T, rank)[0]
    spectra /= np.linalg.norm(spectra, axis=0)
    return (slabs @ np.linalg.pinv(spectra).T).clip(min=_FLOOR), spectra


def _tensorly(slabs: Array, start: Factors, n_iter_max: int) -> Factors:
    """One slab for each modulation of each sample, which suits it better than one a sample."""
    profiles, spectra = start
    rank = spectra.shape[1]
    stack = profiles.reshape(-1, *profiles.shape[2:])
    projections = list(np.linalg.qr(stack).Q)
    factors = [np.linalg.norm(stack, axis=1), np.eye(rank), spectra]
    weights, (scales, shared, spectra), projections = parafac2(
        list(slabs.reshape(-1, *slabs.shape[2:])),
        rank,
        init=Parafac2Tensor((None, factors, projections)),
        nn_modes=[0, 2],
        n_iter_max=n_iter_max,
        random_state=0,
    )
    return np.stack(projections) @ shared * (scales * weights)[:, None], spectra


def _matcouply(slabs: Array, start: Factors, n_iter_max: int) -> Factors:
    """One slab for each sample, which suits it better than one a modulation."""
    profiles, spectra = start
    stack = profiles.reshape(len(slabs), -1, spectra.shape[1])
    scales = np.linalg.norm(stack, axis=1)
    factors = (scales, list(stack / scales[:, None]), spectra)
    _, (scales, shapes, spectra) = parafac2_aoadmm(
        list(slabs.reshape(len(slabs), -1, len(spectra))),
        spectra.shape[1],
        init=(None, factors),
        # Random auxiliary variables, the default, would throw the start away.
        regs=[[NonNegativity(aux_init=factor.copy(), dual_init="zeros")] for factor in factors],
        aux_init="zeros",
        dual_init="zeros",
        n_iter_max=n_iter_max,
        random_state=0,
    )
    return np.stack(shapes) * scales[:, None], spectra


def _pymcr(slabs: Array, start: Factors, n_iter_max: int) -> Factors:
    logging.getLogger("pymcr.mcr").disabled = True  # it prints among the tables
    solver = McrAR(max_iter=n_iter_max)
    solver.fit(slabs.reshape(-1, slabs.shape[-1]), ST=start[1].T)
    return solver.C_opt_, solver.ST_opt_.T


def _nmf(slabs: Array, start: Factors, n_iter_max: int) -> Factors:
    """It refuses negative values. Clipping leaves a flat background, which gets a component."""
    rows = slabs.reshape(-1, slabs.shape[-1])
    profiles, spectra = start[0].reshape(len(rows), -1), start[1]
    lift = -np.minimum(rows, 0).mean()
    if lift > _FLOOR:
        profiles = np.column_stack([profiles, np.full(len(rows), lift * len(spectra) ** 0.5)])
        spectra = np.column_stack([spectra, np.full(len(spectra), len(spectra) ** -0.5)])
    solver = NMF(spectra.shape[1], init="custom", max_iter=n_iter_max, random_state=0)
    rows.clip(min=0, out=rows)
    profiles = solver.fit_transform(rows, W=profiles, H=spectra.T.astype(rows.dtype, order="C"))
    return profiles, solver.components_.T


PEERS = {
    "TensorLy": Peer("tensorly", _tensorly, 100, 2000),
    "MatCoupLy": Peer("matcouply", _matcouply, 150, 1000),
    "pyMCR": Peer("pymcr", _pymcr, 50, 50),
    "NMF": Peer("scikit-learn", _nmf, 200, 200),
}
