"""Whole GC×GC-MS runs, written as ANDI-MS files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn.io import write_andi
from p2xn.simulate._peaks import Seed, random_spectra, unit_columns
from p2xn.simulate._region import _given, _presence
from p2xn.simulate._scans import REACH, Background, Detector, Shapes, draw_scans

Floats = NDArray[np.float64]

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
    band: float | None = None,
    widening: float = 0.0,
    overload: float = 0.0,
    flicker: float = 0.0,
    compression: float = 0.0,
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
    band : float, optional
        Crowd the compounds at random along one rising band, whose σ is this share of the period.
    widening : float
        The share by which σ along rt2 grows from the start of a modulation to its end.
    overload : float
        The share by which the largest peak is wider than a trace. It also fronts and comes later.
    flicker : float
        The relative noise of every value, besides counting.
    compression : float
        The share by which the detector reads the tallest ion too low.
    random_state : int or Generator
    """
    if min(n_samples, n_compounds, n_modulations, period * rate, *widths, counts, gain) <= 0:
        raise InputError("A study needs positive sizes, widths, period, rate, counts and gain.")
    if min(band or 0, widening, overload, flicker, compression) < 0 or compression >= 1:
        raise InputError(
            "band, widening, overload and flicker cannot be negative, and compression is a share "
            "from 0 to below 1."
        )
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
    margin = min(run_drift[0] + compound_drift[0] + REACH * widths[0], n_modulations / 3)
    if band is None:
        places = _places(n_compounds, size, np.array(widths), margin, coeluting, rng)
    else:
        places = _along_a_band(n_compounds, size, margin, band, rng)
    places = _given(positions, places.shape, "positions", places * seconds) / seconds
    sigma = np.array(widths) * rng.uniform(0.85, 1.2, places.shape)
    sigma[:, 1] *= 1 + widening * places[:, 1] / size[1]
    shapes = Shapes(
        sigma=sigma,
        tails=tailing * rng.uniform(0.5, 1.5, places.shape),
        slants=slant * rng.uniform(0, 1, n_compounds),
        scans_per_modulation=size[1],
    )
    tallest = (levels * shapes.heights() * shares.max(axis=0)).max()
    areas = levels * counts / (tallest or 1.0)
    bands = Background.draw(len(masses), size, widths[1], background, bleed, streaks, rng)

    detector = Detector(threshold, flicker, compression / (1 - compression) / counts)

    Path(folder).mkdir(parents=True, exist_ok=True)
    paths, rows = [Path(folder) / f"{name}.cdf" for name in names], []
    n_scans = round(size.prod())
    for path, sample_areas in zip(paths, areas, strict=True):
        centres = places + _smooth_drift(places[:, 0] / n_modulations, run_drift, rng)
        centres += np.array(compound_drift) * rng.uniform(-1, 1, places.shape)
        loads = overload * np.sqrt(sample_areas / (areas.max() or 1.0))
        maps = [shapes.trace(n, centres[n], loads[n], n_scans) for n in range(n_compounds)]
        blocks = draw_scans(n_scans, maps, sample_areas * shares, bands, detector, rng)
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


def _along_a_band(
    n_compounds: int, size: Floats, margin: float, band: float, rng: np.random.Generator
) -> Floats:
    """Places with no regard for each other, as in a fuel or an extract."""
    first = np.sort(rng.uniform(margin / 2, size[0] - margin, n_compounds))
    second = 0.35 + 0.2 * first / size[0] + rng.normal(0, band, n_compounds)
    return np.column_stack([first, second % 1 * size[1]])


def _smooth_drift(
    progress: Floats, largest: tuple[float, float], rng: np.random.Generator
) -> Floats:
    """A parabola in each dimension, for compounds at `progress` (0 to 1) along the run."""
    start, middle, end = rng.uniform(-1, 1, (3, 2)) * largest
    x = progress[:, None]
    return (1 - x) ** 2 * start + 2 * x * (1 - x) * middle + x**2 * end
