"""The areas that p2xn, its peers and the true spectra give for a case."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import p2xn
from benchmarks import peers
from benchmarks.real.cases import Case
from benchmarks.scenarios import Array, match, matched

LIMIT = "true spectra"
RIVALS = (*peers.PEERS, LIMIT)
# A further compound counts from this share of the area.
MINOR = 0.01
_END = 5  # scans at each end, through which the baseline is drawn


@dataclass(frozen=True)
class Result:
    """The true compounds' `areas` and `errors` (L, R), and each fitted one's share of the area."""

    areas: Array
    errors: Array
    shares: Array

    @property
    def n_compounds(self) -> int:
        return int((self.shares >= MINOR).sum())


def ours(case: Case, **options: Any) -> Result:
    """With defaults only: the rank is not given, and the baseline is not removed."""
    with warnings.catch_warnings(action="ignore", category=p2xn.ConvergenceWarning):
        model = p2xn.parafac2xn(case.tensor, **options)
    partners, _ = match(case.spectra, model.spectra)
    totals = model.areas.sum(axis=0)
    return Result(
        matched(model.areas, partners), matched(model.area_errors, partners), totals / totals.sum()
    )


def rival(name: str, case: Case) -> Array:
    """The areas (L, R) by a peer, given the rank and the data above a straight baseline.

    It starts from the purest ions and from the purest scans, and keeps the truer result.
    """
    tensor = case.tensor.astype(float)
    ends = tensor[:_END].mean(axis=0), tensor[-_END:].mean(axis=0)
    tensor -= np.linspace(*ends, len(tensor))
    if name == LIMIT:
        return (np.linalg.pinv(case.spectra) @ tensor.sum(axis=0)).T * case.spectra.sum(axis=0)
    found = []
    for from_scans in (False, True):
        spectra, profiles = peers.factors(name, tensor, len(case.spectra.T), from_scans=from_scans)
        areas = profiles.sum(axis=1) * spectra.sum(axis=0)
        found.append(matched(areas, match(case.spectra, spectra)[0]))
    return min(found, key=lambda areas: worst_error(areas, case.areas))


def worst_error(areas: Array, truth: Array) -> float:
    """The worst compound's ‖estimate − truth‖ / ‖truth‖ over the samples."""
    sizes = np.linalg.norm(truth, axis=0).clip(1e-30)
    return float((np.linalg.norm(areas - truth, axis=0) / sizes).max())
