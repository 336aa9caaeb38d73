"""Which of a window's components are parts of others. The rule is a study's: `_engine.decide`."""

from math import pi, prod
from typing import NamedTuple

import numpy as np

from p2xn._engine.candidates import PRICE, evidence_of
from p2xn._engine.components import NEW, Components
from p2xn._engine.decide import Decision, decide
from p2xn._engine.instrument import FIRST_SCATTER, LEAST_SCATTER
from p2xn._engine.mixture.unmix import norms_of
from p2xn._engine.overlaps import Overlaps, Traces
from p2xn._engine.shapes import FOOT
from p2xn._solver.host import RIDGE, TINY, Floats, flat, inverse

_SHARED = 0.2  # the cosine of two peaks that lie 2.5 σ apart


class Factors(NamedTuple):
    """Maps (R, L, …) whose peaks have σ of `widths`, spectra (R, J), and the variances of both."""

    maps: Floats
    map_variances: Floats
    spectra: Floats
    variances: Floats
    widths: tuple[float, ...]

    def as_ions(self) -> "Factors":
        """Non-negative, with spectra that sum to 1. A channel with both signs is two ions."""
        spectra, variances = self.spectra, self.variances
        if (spectra < 0).any():
            spectra, variances = np.hstack([spectra, -spectra]).clip(0), np.tile(variances, 2)
        sums = spectra.sum(axis=1, keepdims=True) + TINY
        scales = sums.reshape(-1, *[1] * (self.maps.ndim - 1))
        maps, map_variances = self.maps.clip(0) * scales, self.map_variances * scales**2
        return Factors(maps, map_variances, spectra / sums, variances / sums**2, self.widths)


def judged(factors: Factors, n_fixed: int, flicker: float, allowance: float) -> Decision:
    """What an instrument with this `flicker` cannot reproduce counts by the share `allowance`.

    The parts have taken up some of its faults, so the rest are judged again with those added.
    The `heirs` are for unit spectra.
    """
    ions = factors.as_ions()
    overlaps, numbers = _overlaps(ions), np.arange(len(ions.maps))
    parents = np.where(numbers < n_fixed, numbers, NEW)
    nowhere = np.empty((len(numbers), 0))  # the rule needs no places or shapes

    def decided_with(straying: float) -> Decision:
        scatter = allowance * float(np.clip(straying, LEAST_SCATTER, FIRST_SCATTER))
        errors = np.hypot(overlaps.quiet_errors, scatter * overlaps.beneath)
        components = Components(nowhere, nowhere, ions.spectra, errors, parents)
        decision = decide(components, overlaps, scatter, allowance)
        return decision._replace(parents=_with_the_dropped(decision, overlaps, ions.spectra))

    decision = decided_with(flicker)
    if (decision.parents != numbers).any():
        of_parts = _straying(decision.parents, overlaps.grams, ions.spectra)
        decision = decided_with(np.hypot(flicker, of_parts))
    sums = np.abs(factors.spectra).sum(axis=1) + TINY
    return decision._replace(heirs=decision.heirs * sums / sums[:, None])


def _with_the_dropped(decision: Decision, overlaps: Overlaps, spectra: Floats) -> np.ndarray:
    """Parents also for the components that a study would drop.

    One that is clear of the noise, but not of its neighbours' straying, is a part of what lies
    most beneath it. Whether any other is there is left to its map.
    """
    numbers = np.arange(len(spectra))
    parents = np.where(decision.parents < 0, numbers, decision.parents)
    beneath = overlaps.grams * (spectra @ spectra.T)
    claims = beneath * decision.is_real
    is_clear = evidence_of(spectra / overlaps.quiet_errors) > PRICE
    is_part = ~decision.is_real & is_clear & (claims.max(axis=1) > beneath.diagonal())
    return np.where(is_part, parents[claims.argmax(axis=1)], parents)


def _straying(parents: np.ndarray, grams: Floats, spectra: Floats) -> float:
    """The share of the signal that is lost if each family has one map and one spectrum."""
    products = spectra @ spectra.T
    families = (np.ix_(parents == each, parents == each) for each in np.unique(parents))
    strengths = [np.linalg.eigvals(grams[own] @ products[own]).real for own in families]
    kept = sum(map(max, strengths)) / (sum(map(sum, strengths)) + TINY)
    return float(np.sqrt(max(1 - kept, 0)))


def _overlaps(ions: Factors) -> Overlaps:
    """The baseline is no part of a window's components, so none is judged against it."""
    maps, rows, others = ions.maps, flat(ions.maps, 1), 1 - np.eye(len(ions.maps))
    grams, volumes = rows @ rows.T, flat(maps).sum(axis=2)
    energies = grams.diagonal() + TINY
    units, bent = (each / norms_of(each)[:, None] for each in (rows, np.square(rows)))
    cosines = units @ units.T * others
    n_pixels = np.square(volumes).sum(axis=1) / energies
    usual = prod(2 * pi**0.5 * width for width in ions.widths)
    # The rule itself asks what the others could take, so an ion's error is that with them held.
    inflation = (energies * inverse(grams, RIDGE, TINY).diagonal()).clip(1)
    sizes = np.linalg.norm(flat(maps), axis=2)
    coelutions = grams / (sizes @ sizes.T + TINY)
    largest = maps[range(len(maps)), volumes.argmax(axis=1)]
    return Overlaps(
        volumes=volumes,
        errors=np.sqrt(flat(ions.map_variances).sum(axis=2)),
        heights=flat(maps).max(axis=2).sum(axis=1),
        breadths=(n_pixels / usual) ** (1 / len(ions.widths)),
        beneath=(grams * others) @ ions.spectra / energies[:, None],
        baselines=np.zeros_like(ions.spectra),
        quiet_errors=np.sqrt(ions.variances / inflation[:, None] + TINY),
        asymmetries=np.array([_asymmetry(peak) for peak in largest]),
        cosines=np.maximum(cosines, units @ bent.T * others),
        grams=grams,
        coelutions=coelutions,
        traces=_traces(ions, coelutions * others),
    )


def _asymmetry(peak: Floats) -> float:
    """How many times further it reaches after its apex than before it."""
    apex = np.unravel_index(peak.argmax(), peak.shape)
    offsets = np.argwhere(~(peak < np.exp(-FOOT) * peak.max())) - apex
    return float(np.max((1 + offsets.max(axis=0)) / (1 - offsets.min(axis=0))))


def _traces(ions: Factors, coelutions: Floats) -> Traces:
    """Each peak down to its foot, with what the others add there to its main ions."""
    spectra, own = ions.spectra, flat(ions.maps)
    shares = spectra @ spectra.T / (np.square(spectra).sum(axis=1, keepdims=True) + TINY)
    values = np.stack([own, np.tensordot(shares, own, 1) - own, np.sqrt(flat(ions.map_variances))])
    is_covered = own > np.exp(-FOOT) * own.max(axis=2, keepdims=True)
    is_covered = flat(_without_gaps(is_covered.reshape(ions.maps.shape)))
    # A map may hold several peaks, or one in only some samples. If a like map has those too, its
    # valleys say nothing.
    is_covered[(coelutions * (shares > 0.5)).max(axis=1) > _SHARED] = False
    pixels = is_covered.nonzero()[2]
    cells = np.array(np.unravel_index(pixels, ions.maps.shape[2:]))
    starts = np.append(0, is_covered.sum(axis=2).cumsum())
    return Traces(starts, pixels, cells, values[:, is_covered], own.shape[1])


def _without_gaps(is_covered: np.ndarray) -> np.ndarray:
    """A gap in a cover (R, L, …) would pass for a valley, though a neighbour may fill it."""
    for axis in range(2, is_covered.ndim):
        has_begun = np.logical_or.accumulate(is_covered, axis)
        goes_on = np.logical_or.accumulate(np.flip(is_covered, axis), axis)
        is_covered = has_begun & np.flip(goes_on, axis)
    return is_covered
