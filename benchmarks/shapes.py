"""Regions whose peaks the simulator cannot make, and that break the refinement's assumptions.

The refinement expects one profile along the scans, shifted steadily from modulation to modulation.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.scenarios import Array, Scenario, make
from p2xn.simulate import SimulatedRegion

# It has the size, drift, noise and targets of the usual region.
SCENARIO = Scenario("shapes", "peaks of other shapes")
_SIGMA_SCANS, _SIGMA_MODULATIONS, _SNR = 5.0, 1.5, 500


def _bell(x: Array) -> Array:
    return np.exp(-0.5 * x**2)


# Each gives a map from distances in σ along the scans and the modulations, and from a random
# number for each modulation.
SHAPES: dict[str, Callable[[Array, Array, Array], Array]] = {
    "fronting": lambda x, y, _: _bell(np.where(x < 0, x / 1.8, x / 0.5)) * _bell(y),
    "Lorentzian wings": lambda x, y, _: _bell(y) / (1 + x**2),
    "flat-topped": lambda x, y, _: np.tanh(3 * _bell(x) * _bell(y)),
    "overloaded": lambda x, y, _: _bell((x - _bell(y)) / (0.6 + 0.8 * _bell(y))) * _bell(y),
    "jittering": lambda x, y, chance: _bell(x + 0.3 * chance) * _bell(y),
    "two isomers": lambda x, y, _: sum(_bell(x + s) * _bell(y - s) * (2 + s) for s in (-1.2, 1.2)),
}


def make_shaped(shape: str, seed: int, library: bool = False) -> SimulatedRegion:
    """The spectra and amounts of a usual region, with peaks of another shape."""
    usual = make("faint", seed, library)
    n_scans, n_modulations, n_samples, rank = usual.profiles.shape
    rng = np.random.default_rng(seed)

    def distances(length: int, sigma: float, drift: float) -> Array:
        centres = rng.uniform(-1, 1, rank) + drift * rng.uniform(-1, 1, (n_samples, rank))
        return (np.arange(length)[:, None, None] - (length - 1) / 2) / sigma - centres

    x, y = distances(n_scans, _SIGMA_SCANS, 1.6), distances(n_modulations, _SIGMA_MODULATIONS, 1)
    profiles = SHAPES[shape](x[:, None], y, rng.normal(size=(n_modulations, n_samples, 1)))
    profiles /= np.linalg.norm(profiles, axis=(0, 1))
    maps = profiles * usual.amounts
    tensor = rng.normal(
        np.einsum("iklr,jr->ijkl", maps, usual.spectra, optimize=True), maps.max() / _SNR
    )
    areas = maps.sum(axis=(0, 1)) * usual.spectra.sum(axis=0)
    return SimulatedRegion(tensor, usual.spectra, profiles, usual.amounts, areas)
