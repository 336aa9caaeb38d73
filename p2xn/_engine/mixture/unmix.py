"""From components that fit the data to the mixture of them that holds compounds."""

from typing import NamedTuple

import numpy as np
import torch

from p2xn._engine.mixture.refine import MOST_STEPS, Refiner
from p2xn._engine.mixture.sparsity import Sparsity, gains
from p2xn._solver.host import RIDGE, TINY, Floats, flat, inverse, to_host
from p2xn._solver.settings import Constraints

# An ion's errors persist from scan to scan, so a spectrum's variance is this many times more.
REPEATED = 3.0
_MOST_ROUNDS = 3


class Mixture(NamedTuple):
    """The mixed `spectra` (R, J), and the `variances` (R, R) of the mixture.

    `change` is the largest step beyond two errors, as a share of what would be much.
    """

    spectra: Floats
    variances: Floats
    change: float


def best_mixture(
    refiner: Refiner,
    spectra: Floats,
    variances: Floats,
    scatter: float,
    limits: Constraints,
    n_fixed: int = 0,
    is_first: bool = True,
) -> Mixture:
    """Mix the maps to which a `refiner` has fitted peaks, and their least-squares `spectra`.

    Their channels have these `variances`, and stray from their compound by the share `scatter`.
    """
    maps, others = flat(to_host(refiner.denoised()), 1), 1 - np.eye(len(spectra))
    noise = maps.shape[1] / to_host((1 / refiner.noise).flatten(1).mean(1))
    energies = np.square(maps).sum(1) + noise
    sizes, norms = np.sqrt(energies), norms_of(spectra)
    # A mixture is much if it takes half of a map, or adds half of a spectrum.
    scales = np.minimum(sizes[:, None] / sizes, norms / norms[:, None]) * others / 2
    scales[:, :n_fixed] = 0
    # The regression gives a share of an ion's straying to the compounds that it overlaps.
    overlaps = np.abs(maps @ maps.T) * others / energies
    leaks = scatter * np.maximum(scales, overlaps / 2)
    sparsity = None
    if limits.non_negative_spectra:
        sparsity = Sparsity(spectra, REPEATED * variances, leaks)

    refiner.release(sparsity, scales, any(limits.non_negative_profiles))
    refiner.settle(MOST_STEPS)
    if is_first and any(limits.non_negative_profiles):
        refiner.try_without_overlap(MOST_STEPS)

    mix, cosines = refiner.state.mix, overlaps * sizes / sizes[:, None]
    mixed = sparsity.mixed(mix) if sparsity else spectra + gains(mix).T @ spectra
    mix_variances = refiner.mix_variances() + 2.5 * leaks**2 * cosines * (scales > 0)
    steps = (np.abs(mix) - 2 * np.sqrt(mix_variances)) / np.maximum(scales, 1e-30)
    return Mixture(mixed, mix_variances, float(steps.max()))


def unmixed(
    values: Floats, spectra: Floats, widths: tuple[float, ...], scatter: float, limits: Constraints
) -> tuple[Floats, Floats]:
    """The compounds' maps (R, P) and unit spectra (R, J), from `spectra` that span those.

    `values` (J, L, …) have no baseline, and their noise is about white.
    """
    unit, shape = np.abs(values).max() + TINY, (len(spectra), *values.shape[1:])
    rows, refiner = flat(values, 1) / unit, None
    maps = _regressed(rows, spectra)[0]
    for _ in range(_MOST_ROUNDS):
        spectra, variances = _regressed(rows.T, maps)
        given, noise = (torch.from_numpy(each).view(shape) for each in _regressed(rows, spectra))
        is_first, refiner = not refiner, Refiner(given, noise, widths, given[0, :0], refiner)
        refiner.settle(MOST_STEPS if is_first else 2)
        best = best_mixture(refiner, spectra, variances, scatter, limits, is_first=is_first)
        maps, spectra = flat(to_host(refiner.denoised()), 1).clip(0), best.spectra.clip(0)
        if best.change <= 0:
            break
    norms = norms_of(spectra)[:, None]
    return maps * unit * norms, spectra / norms


def _regressed(values: Floats, factors: Floats) -> tuple[Floats, Floats]:
    """The coefficients (R, m) of `values` (n, m) on `factors` (R, n), and their variances."""
    covariances = inverse(factors @ factors.T, RIDGE)
    coefficients = covariances @ factors @ values
    noise = np.square(values - factors.T @ coefficients).sum() / (np.count_nonzero(values) + 1)
    variances = (noise + RIDGE**2) * covariances.diagonal()
    return coefficients, np.outer(variances, np.ones(values.shape[1]))


def norms_of(rows: np.ndarray) -> Floats:
    """Of whatever each row holds."""
    return np.sqrt([np.vdot(each, each) for each in rows], dtype=float) + TINY
