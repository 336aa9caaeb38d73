"""Checking each compound's spectrum against the data at its own top.

A small peak may share its component with the misfit of an overloaded neighbour, or with another
faint compound, and then carries their ions. Where it stands clearest, the residual shows that.
"""

from dataclasses import replace

import numpy as np

from p2xn.study._compounds import Compound, cosine
from p2xn.study._plane import Floats

_TOP = 0.4  # of a peak's height
_MAIN_ION = 0.05  # of the base peak; weaker ions would add more noise than evidence
_MEASURABLE = 15.0  # signal-to-noise, below which noise alone could contradict a spectrum
_CONTRADICTED = 0.9  # cosine, over the main ions


def checked(compounds: list[Compound], residual: Floats) -> list[Compound]:
    """Correct the spectra that the `residual` (I, J, K, L) contradicts, and their areas."""
    total = np.sum([compound.maps for compound in compounds], axis=0)
    return [
        _corrected(compound, total, residual)
        if compound.signal_to_noise.max() >= _MEASURABLE
        else compound
        for compound in compounds
    ]


def _corrected(compound: Compound, total: Floats, residual: Floats) -> Compound:
    maps, spectrum = compound.maps, compound.spectrum.copy()
    top = np.nonzero(maps >= _TOP * maps.max())
    weights = maps[top] * np.square(maps[top] / total[top])
    ions = np.flatnonzero(spectrum >= _MAIN_ION * spectrum.max())
    sample, modulation, scan = (index[:, None] for index in top)
    left = np.nan_to_num(residual[scan, ions, modulation, sample])
    spectrum[ions] = np.maximum(spectrum[ions] + weights @ left / (weights @ maps[top]), 0)
    if not spectrum[ions].any() or cosine(spectrum[ions], compound.spectrum[ions]) > _CONTRADICTED:
        return compound
    factor = spectrum.sum()
    return replace(
        compound,
        spectrum=spectrum / factor,
        areas=factor * compound.areas,
        flags=compound.flags | frozenset(["unmodelled"]),
    )
