"""Whole GC×GC-MS runs, written as ANDI-MS files."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn.io import write_andi
from p2xn.simulate._peaks import Seed, random_spectra, tailing_peak, unit_columns
from p2xn.simulate._region import _given, _presence

Floats = NDArray[np.float64]

_BLOCK_SCANS = 8192  # drawn at a time, so that a long run takes little memory
_REACH = 5.0  # in σ, plus twice as many tail constants: a peak is nothing beyond this
_SEPARATION = (1.0, 3.0)  # between co-eluting neighbours, in σ: a resolution of 0.25 to 0.75
_CANDIDATES = 12  # a group of compounds takes the emptiest of this many random places


@dataclass(frozen=True)
class SimulatedStudy:
    """Runs on disk and the truth behind them.

    Attributes
    ----------
    paths : list of Path
    period : float
        The modulation period, in seconds.
    truth : DataFrame
        A row for each `compound` (a column number of `spectra`) and `sample`, with its `area`
        and the apex at `rt1_s` and `rt2_s`.
    spectra : ndarray of shape (J, R)
        Columns of unit Euclidean norm.
    mz : ndarray of shape (J,)
    """

    paths: list[Path]
    period: float
    truth: pd.DataFrame
    spectra: Floats
    mz: NDArray[np.int64]


def study(
    folder: PathLike,
    n_samples: int = 6,
    n_compounds: int = 60,
    *,
    spectra: ArrayLike | None = None,
    mz: ArrayLike | None = None,
    amounts: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    names: list[str] | None = None,
    n_modulations: int = 165,
    period: float = 4.0,
    rate: float = 50.0,
    widths: tuple[float, float] = (1.1, 3.5),
    coeluting: float = 2 / 3,
    span: float = 100.0,
    absent: float = 0.1,
    run_drift: tuple[float, float] = (4.0, 8.0),
    compound_drift: tuple[float, float] = (0.5, 2.0),
    tailing: float = 0.6,
    slant: float = 0.7,
    counts: float = 20_000.0,
    background: float = 0.5,
    bleed: float = 40.0,
    streaks: int = 2,
    threshold: float = 2.0,
    gain: float = 1.0,
    random_state: Seed = 0,
) -> SimulatedStudy:
    """Simulate a study, and write a file for each sample.

    Pairs of sizes are in (modulations, scans): along the first dimension, then the second.

    Parameters
    ----------
    folder : path
        Made if it is not there.
    n_samples, n_compounds : int
    spectra : array of shape (J, n_compounds), optional
        Random spectra by default.
    mz : array of shape (J,), optional
        Nominal masses; from 40 up by default, 300 of them unless `spectra` says otherwise.
    amounts : array of shape (n_samples, n_compounds), optional
        Areas, relative to each other. By default the compounds' levels cover `span` and vary
        by half from sample to sample, and the share `absent` of the peaks is left out.
    positions : array of shape (n_compounds, 2), optional
        rt1 and rt2 before drift, in seconds. By default the share `coeluting` of the compounds
        stands in twos and threes. Peaks near either end of the period wrap round the fold.
    names : list of str, optional
        The files' names, without extension.
    n_modulations, period, rate
        The length of a run, the period in seconds, and the scans a second.
    widths : pair of float
        The typical σ of a peak.
    run_drift : pair of float
        The largest move of a run, which changes smoothly along it.
    compound_drift : pair of float
        The largest further move of a single peak.
    tailing : float
        The typical time constant of the tails, in σ.
    slant : float
        The most scans by which a peak moves from one modulation to the next.
    counts : float
        The mean count of the tallest ion in the study. Noise is Poisson.
    background, bleed : float
        The mean count in every channel, and in the base peak of the column bleed at the end.
    streaks : int
        Bands that keep their second-dimension time over most of the run, as high as the bleed.
    threshold : float
        Counts below this are dropped, as instruments do.
    gain : float
        The intensity of one count.
    random_state : int or Generator
    """
    if min(n_samples, n_compounds, n_modulations, period * rate, *widths, counts, gain) <= 0:
        raise InputError("A study needs positive sizes, widths, period, rate, counts and gain.")
    names = names or [f"sample_{number + 1:03d}" for number in range(n_samples)]
    if len(set(names)) != n_samples or len(names) != n_samples:
        raise InputError(f"names must be {n_samples} different names, one for each sample.")
    rng = np.random.default_rng(random_state)
    if mz is None:
        mz = 40 + np.arange(300 if spectra is None else len(np.asarray(spectra)))
    masses = np.asarray(mz, dtype=np.int64)
    if masses.ndim != 1 or not np.array_equal(masses, mz):
        raise InputError("mz must be a list of whole nominal masses.")
    drawn = random_spectra(len(masses), n_compounds, random_state=rng)
    true_spectra = unit_columns(_given(spectra, drawn.shape, "spectra", drawn))
    shares = true_spectra / true_spectra.sum(axis=0)

    levels = rng.permutation(np.geomspace(1, 1 / span, n_compounds))
    levels = levels * rng.uniform(0.5, 1.5, (n_samples, n_compounds))
    levels = _given(amounts, levels.shape, "amounts", levels * _presence(levels.shape, absent, rng))

    # From here on, places are in (modulations, scans).
    size = np.array([n_modulations, period * rate])
    seconds = np.array([period, 1 / rate])
    margin = min(run_drift[0] + compound_drift[0] + _REACH * widths[0], n_modulations / 3)
    places = _places(n_compounds, size, np.array(widths), margin, coeluting, rng)
    places = _given(positions, places.shape, "positions", places * seconds) / seconds
    shapes = _Shapes(
        sigma=np.array(widths) * rng.uniform(0.85, 1.2, places.shape),
        tails=tailing * rng.uniform(0.5, 1.5, places.shape),
        slants=slant * rng.uniform(0, 1, n_compounds),
        scans_per_modulation=size[1],
    )
    tallest = (levels * shapes.heights() * shares.max(axis=0)).max()
    areas = levels * counts / (tallest or 1.0)
    bands = _Background.draw(len(masses), size, widths[1], background, bleed, streaks, rng)

    Path(folder).mkdir(parents=True, exist_ok=True)
    paths, rows = [Path(folder) / f"{name}.cdf" for name in names], []
    n_scans = round(size.prod())
    for path, sample_areas in zip(paths, areas, strict=True):
        centres = places + _smooth_drift(places[:, 0] / n_modulations, run_drift, rng)
        centres += np.array(compound_drift) * rng.uniform(-1, 1, places.shape)
        maps = [shapes.trace(number, centre, n_scans) for number, centre in enumerate(centres)]
        blocks = _draw_scans(n_scans, maps, sample_areas * shares, bands, threshold, rng)
        write_andi(path, np.arange(n_scans) / rate, masses, (gain * block for block in blocks))
        for compound, (scans, values) in enumerate(maps):
            modulation, scan = divmod(scans[values.argmax()] if len(scans) else np.nan, size[1])
            area = gain * sample_areas[compound] * values.sum()
            rows.append((compound, path.stem, area, modulation * period, scan / rate))
    truth = pd.DataFrame(rows, columns=["compound", "sample", "area", "rt1_s", "rt2_s"])
    return SimulatedStudy(paths, float(period), truth, true_spectra, masses)


def _places(
    n_compounds: int,
    size: Floats,
    widths: Floats,
    margin: float,
    coeluting: float,
    rng: np.random.Generator,
) -> Floats:
    """Scatter single compounds and co-eluting groups over the plane."""
    groups, left = [], round(coeluting * n_compounds)
    while left >= 2:
        groups.append(left if left <= 3 else 2 if left == 4 else int(rng.integers(2, 4)))
        left -= groups[-1]
    groups += [1] * (n_compounds - sum(groups))
    places = np.empty((0, 2))
    for members in groups:
        candidates = rng.uniform([margin, 0], [size[0] - 1.5 * margin, size[1]], (_CANDIDATES, 2))
        gaps = np.abs(candidates[:, None] - places)
        gaps[..., 1] = np.minimum(gaps[..., 1], size[1] - gaps[..., 1])
        room = np.linalg.norm(gaps / widths, axis=-1).min(axis=1, initial=np.inf)
        # The others stand round the first, at least a quarter turn apart.
        angles = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.uniform(0.5, 1, members - 1) * np.pi)
        steps = rng.uniform(*_SEPARATION, members - 1) * [np.cos(angles), np.sin(angles)]
        group = candidates[room.argmax()] + np.vstack([[0, 0], steps.T * widths])
        places = np.vstack([places, group])
    places[:, 0] = places[:, 0].clip(0)
    places[:, 1] %= size[1]
    return places[np.argsort(places[:, 0])]


def _smooth_drift(
    progress: Floats, largest: tuple[float, float], rng: np.random.Generator
) -> Floats:
    """A parabola in each dimension, for compounds at `progress` (0 to 1) along the run."""
    start, middle, end = rng.uniform(-1, 1, (3, 2)) * largest
    x = progress[:, None]
    return (1 - x) ** 2 * start + 2 * x * (1 - x) * middle + x**2 * end


@dataclass(frozen=True)
class _Shapes:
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
        self, compound: int, centre: Floats, n_scans: int
    ) -> tuple[NDArray[np.int64], Floats]:
        """The scans that hold a compound, and its share in each."""
        sigma, tails = self.sigma[compound], self.tails[compound]
        first, last = -_REACH * sigma, _REACH * sigma * (1 + 2 * tails)
        modulations = np.arange(np.floor(centre[0] + first[0]), centre[0] + last[0] + 1)[:, None]
        along = modulations - centre[0]
        slices = tailing_peak(along / sigma[0], tails[0])
        # A slice elutes on the run's own time axis, so one that is late wraps round the fold.
        apex = modulations * self.scans_per_modulation + centre[1] - self.slants[compound] * along
        scans = np.floor(apex + first[1]) + np.arange(np.ceil(last[1] - first[1]) + 1)
        values = slices * tailing_peak((scans - apex) / sigma[1], tails[1])
        inside = (scans >= 0) & (scans < n_scans)
        unique, which = np.unique(scans[inside].astype(np.int64), return_inverse=True)
        return unique, np.bincount(which, values[inside], len(unique)) / values.sum()


@dataclass(frozen=True)
class _Background:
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
    ) -> "_Background":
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


def _draw_scans(
    n_scans: int,
    maps: list[tuple[NDArray[np.int64], Floats]],
    ion_areas: Floats,
    background: _Background,
    threshold: float,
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
        block = rng.poisson(mean).astype(np.float32)
        block[block < threshold] = 0
        yield block
