"""The scans of one simulated run: peaks, background, and what the detector makes of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from p2xn.simulate._peaks import random_spectra, tailing_peak

Floats = NDArray[np.float64]

REACH = 5.0  # in σ, plus twice as many tail constants: a peak is nothing beyond this
_BLOCK_SCANS = 8192  # drawn at a time, so that a long run takes little memory


@dataclass(frozen=True)
class Shapes:
    """Each compound's peak shape, which it keeps in every sample."""

    sigma: Floats
    tails: Floats
    slants: Floats
    scans_per_modulation: float

    def heights(self) -> Floats:
        """The height of each peak at unit area."""
        curves = tailing_peak(np.linspace(0, 3, 31)[:, None, None], self.tails)
        return (curves.max(axis=0) / self.sigma).prod(axis=1)

    def trace(
        self, compound: int, centre: Floats, load: float, n_scans: int
    ) -> tuple[NDArray[np.int64], Floats]:
        """The scans that hold a compound, and its share in each. `load` widens it."""
        sigma, tails = self.sigma[compound] * [1 + load / 2, 1], self.tails[compound]
        reach = REACH * sigma * (1 + load)
        first, last = -reach, reach * (1 + 2 * tails)
        modulations = np.arange(np.floor(centre[0] + first[0]), centre[0] + last[0] + 1)[:, None]
        along = modulations - centre[0]
        slices = tailing_peak(along / sigma[0], tails[0])
        # A slice elutes on the run's own time axis, so one that is late wraps round the fold.
        apex = modulations * self.scans_per_modulation + centre[1] - self.slants[compound] * along
        scans = np.floor(apex + first[1]) + np.arange(np.ceil(last[1] - first[1]) + 1)
        # The second column is overloaded slice by slice: the fullest is latest and fronts most.
        excess = load * slices / slices.max()
        across = (scans - apex) / sigma[1] - excess
        across /= 1 + excess * np.where(across < 0, 1.5, 0.5)
        values = slices / (1 + excess) * tailing_peak(across, tails[1])
        inside = (scans >= 0) & (scans < n_scans)
        unique, which = np.unique(scans[inside].astype(np.int64), return_inverse=True)
        return unique, np.bincount(which, values[inside], len(unique)) / values.sum()


@dataclass(frozen=True)
class Background:
    """What is not a compound: a level in every channel, rising column bleed, and streaks."""

    size: Floats
    level: float
    spectra: Floats  # (J, 1 + streaks) in counts, the bleed first
    streak_places: Floats
    streak_width: float

    @classmethod
    def draw(
        cls,
        n_channels: int,
        size: Floats,
        width: float,
        level: float,
        bleed: float,
        streaks: int,
        rng: np.random.Generator,
    ) -> "Background":
        spectra = random_spectra(n_channels, 1 + streaks, n_peaks=12, random_state=rng)
        places = rng.uniform(0.1, 0.9, streaks) * size[1]
        return cls(size, level, bleed * spectra / spectra.max(axis=0), places, 1.5 * width)

    def mean(self, scans: NDArray[np.int64], strength: float) -> Floats:
        progress = (scans / self.size.prod())[:, None]
        # Streaks sag as the oven warms, and fade like a solvent's tail.
        distance = (scans % self.size[1])[:, None] - self.streak_places * (1 - 0.1 * progress)
        streaks = np.exp(-0.5 * (distance / self.streak_width) ** 2 - progress)
        profiles = np.hstack([0.2 + 0.8 * progress**2, streaks])
        return self.level + strength * profiles @ self.spectra.T


@dataclass(frozen=True)
class Detector:
    """Counts ions. `dead_time` is the inverse of the count that it would read as half."""

    threshold: float
    flicker: float
    dead_time: float

    def read(self, mean: Floats, rng: np.random.Generator) -> NDArray[np.float32]:
        if self.flicker:
            mean = mean * (1 + self.flicker * rng.standard_normal(mean.shape, np.float32)).clip(0)
        block = rng.poisson(mean).astype(np.float32)
        if self.dead_time:
            np.round(block / (1 + self.dead_time * block), out=block)
        block[block < self.threshold] = 0
        return block


def draw_scans(
    n_scans: int,
    maps: list[tuple[NDArray[np.int64], Floats]],
    ion_areas: Floats,
    background: Background,
    detector: Detector,
    rng: np.random.Generator,
) -> Iterator[NDArray[np.float32]]:
    """Yield one run's counts in blocks of scans, for `ion_areas` of shape (J, R)."""
    strength = rng.uniform(0.7, 1.3)
    for start in range(0, n_scans, _BLOCK_SCANS):
        stop = min(start + _BLOCK_SCANS, n_scans)
        mean = background.mean(np.arange(start, stop), strength)
        for (scans, values), ions in zip(maps, ion_areas.T, strict=True):
            inside = slice(*np.searchsorted(scans, [start, stop]))
            mean[scans[inside] - start] += np.outer(values[inside], ions)
        yield detector.read(mean, rng)
