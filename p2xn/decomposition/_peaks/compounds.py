"""Which of a window's components are parts of others. The rule is a study's: `_engine.decide`."""

from math import pi, prod
from typing import NamedTuple

import numpy as np

from p2xn._engine.components import NEW, Components
from p2xn._engine.decide import Decision, decide
from p2xn._engine.instrument import FIRST_SCATTER, LEAST_SCATTER
from p2xn._engine.mixture.unmix import norms_of
from p2xn._engine.overlaps import APART, Overlaps, Traces
from p2xn._engine.shapes import FOOT
from p2xn._solver.host import RIDGE, TINY, Floats, flat, inverse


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

    Whether a component is there at all is left to its map. The `heirs` are for unit spectra.
    """
    scatter = allowance * float(np.clip(flicker, LEAST_SCATTER, FIRST_SCATTER))
    ions = factors.as_ions()
    overlaps, numbers = _overlaps(ions), np.arange(len(ions.maps))
    errors = np.hypot(overlaps.quiet_errors, scatter * overlaps.beneath)
    parents = np.where(numbers < n_fixed, numbers, NEW)
    nowhere = np.empty((len(numbers), 0))  # the rule needs no places or shapes
    components = Components(nowhere, nowhere, ions.spectra, errors, parents)
    decision = decide(components, overlaps, scatter, allowance)
    sums = np.abs(factors.spectra).sum(axis=1) + TINY
    return decision._replace(
        parents=np.where(decision.parents < 0, numbers, decision.parents),
        heirs=decision.heirs * sums / sums[:, None],
    )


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
        coelutions=grams / (sizes @ sizes.T + TINY),
        traces=_traces(ions, cosines),
    )


def _asymmetry(peak: Floats) -> float:
    """How many times further it reaches after its apex than before it."""
    apex = np.unravel_index(peak.argmax(), peak.shape)
    offsets = np.argwhere(~(peak < np.exp(-FOOT) * peak.max())) - apex
    return float(np.max((1 + offsets.max(axis=0)) / (1 - offsets.min(axis=0))))


def _traces(ions: Factors, cosines: Floats) -> Traces:
    """Each peak down to its foot, with what the others add there to its main ions."""
    spectra, own = ions.spectra, flat(ions.maps)
    shares = spectra @ spectra.T / (np.square(spectra).sum(axis=1, keepdims=True) + TINY)
    values = np.stack([own, np.tensordot(shares, own, 1) - own, np.sqrt(flat(ions.map_variances))])
    is_covered = own > np.exp(-FOOT) * own.max(axis=2, keepdims=True)
    # A map may hold several peaks. Their valleys do not part it from one that has them too.
    is_covered[(cosines * (shares > 0.5)).max(axis=1) > APART] = False
    pixels = is_covered.nonzero()[2]
    cells = np.array(np.unravel_index(pixels, ions.maps.shape[2:]))
    starts = np.append(0, is_covered.sum(axis=2).cumsum())
    return Traces(starts, pixels, cells, values[:, is_covered], own.shape[1])
