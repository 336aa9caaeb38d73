"""One region of a separation with any number of drifting modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
from scipy.interpolate import make_interp_spline

from p2xn._errors import InputError
from p2xn._memory import require_memory
from p2xn.simulate._peaks import Seed, random_spectra, tailing_peak, unit_columns

# The paper scales its data by this, to look like ion counts.
_TALLEST = 1e4
_LONG_TAIL = 6.0  # σ


@dataclass(frozen=True)
class SimulatedRegion:
    """A tensor and the truth behind it, named and normalised as on a fitted model.

    Attributes
    ----------
    tensor : ndarray of shape (I, J, K, …, L)
    spectra : ndarray of shape (J, R)
    profiles : ndarray of shape (I, K, …, L, R)
    amounts, areas : ndarray of shape (L, R)
    """

    tensor: NDArray[Any]
    spectra: NDArray[np.float64]
    profiles: NDArray[np.float64]
    amounts: NDArray[np.float64]
    areas: NDArray[np.float64]


def region(
    shape: Sequence[int] = (80, 300, 18, 6),
    rank: int = 3,
    *,
    spectra: ArrayLike | None = None,
    amounts: ArrayLike | None = None,
    span: float = 1.0,
    absent: float = 0.0,
    widths: Sequence[float] | None = None,
    drift: Sequence[float] | None = None,
    spread: float = 1.0,
    tailing: float = 0.6,
    slant: float = 0.0,
    broadening: float = 0.0,
    snr: float = 500.0,
    counts: float | None = None,
    offset: float = 0.0,
    bleed: float = 0.0,
    long_tail: float = 0.0,
    overload: float = 0.0,
    skew: float = 0.0,
    flicker: float = 0.0,
    compression: float = 0.0,
    threshold: float = 0.0,
    dtype: DTypeLike = np.float64,
    random_state: Seed = 0,
) -> SimulatedRegion:
    """Simulate co-eluting compounds that drift independently in every mode.

    Parameters
    ----------
    shape : sequence of int
        (I, J, L) for one drifting mode, (I, J, K, L) for two, and so on.
    rank : int
        The number of compounds.
    spectra : array of shape (J, rank), optional
        Random spectra by default.
    amounts : array of shape (L, rank), optional
        Relative amounts; uniform from 0.5 to 1.5 by default.
    span : float
        The first compound is this many times more abundant than the last.
    absent : float
        The share of peaks left out. Each compound stays in at least one sample.
    widths, drift : sequence of float, optional
        For each drifting mode, the peaks' σ and their largest move between samples, in steps.
        By default σ is a 16th of the first mode and a 12th of the others, and the drift
        1.6 σ and 1 σ.
    spread : float
        Centres lie within this many σ of the middle.
    tailing : float
        The typical time constant of the tails, in σ; 0 gives Gaussians.
    slant : float
        Scans by which a peak moves from one modulation to the next.
    broadening : float
        The relative change of its width from one modulation to the next.
    snr : float
        The tallest profile value over the σ of white noise.
    counts : float, optional
        Draw Poisson counts instead of white noise, with this mean at the tallest value.
    offset : float
        A constant background, in units of the tallest profile value over `snr`.
    bleed : float
        The height of a sloping background with its own spectrum, over the tallest profile value.
    long_tail : float
        The share of each peak that lies in a slow tail along the scans, of time constant 6 σ.
    overload : float
        Peaks widen with their load, by this share for the tallest, and their apex comes later.
    skew : float
        The scans by which the last channel is read after the first, as in a quadrupole.
    flicker : float
        Further noise, whose σ is this share of the signal.
    compression : float
        The share of the tallest value that the detector loses, from 0 to below 1, by bending.
    threshold : float
        Values below this are recorded as zero.
    dtype : dtype
    random_state : int or Generator

    Notes
    -----
    The truth is what reaches the detector: before its skew, compression and threshold.
    """
    if (
        min(long_tail, overload, flicker, compression, threshold) < 0
        or max(long_tail, compression) >= 1
    ):
        raise InputError(
            "long_tail and compression must be from 0 to below 1, and overload, flicker and "
            "threshold 0 or more."
        )
    if len(shape) < 3 or min(shape) < 1 or rank < 1:
        raise InputError(
            f"Cannot simulate shape {tuple(shape)} at rank {rank}. Give at least three positive "
            "sizes, (scans, channels, …, samples), and a rank of 1 or more."
        )
    require_memory(prod(shape) * np.dtype(dtype).itemsize, "This region", "Make it smaller.")
    rng = np.random.default_rng(random_state)
    n_scans, n_channels, *slow_sizes, n_samples = shape
    sizes = np.array([n_scans, *slow_sizes])
    is_first = np.arange(len(sizes)) == 0
    sigma = _given(widths, sizes.shape, "widths", sizes / np.where(is_first, 16, 12))
    moves = _given(drift, sizes.shape, "drift", sigma * np.where(is_first, 1.6, 1.0))

    drawn_spectra = random_spectra(n_channels, rank, random_state=rng)
    true_spectra = unit_columns(_given(spectra, drawn_spectra.shape, "spectra", drawn_spectra))
    levels = _given(amounts, (n_samples, rank), "amounts", rng.uniform(0.5, 1.5, (n_samples, rank)))
    levels = levels * np.geomspace(1, 1 / span, rank) * _presence(levels.shape, absent, rng)

    centres = (sizes - 1) / 2 + spread * sigma * rng.uniform(-1, 1, (rank, len(sizes)))
    centres = centres + moves * rng.uniform(-1, 1, (n_samples, rank, len(sizes)))
    tails = tailing * rng.uniform(0.5, 1.5, (rank, len(sizes)))
    loads = overload * levels / max(levels.max(), np.finfo(float).tiny)
    profiles = _profiles(sizes, centres, sigma, tails, slant, broadening, long_tail, loads)

    tallest = (profiles * levels).max(axis=tuple(range(len(sizes) + 1)))
    scale = _TALLEST / tallest.max() if tallest.any() else 1.0
    if counts is not None and tallest.any():
        scale = counts / (tallest * true_spectra.max(axis=0)).max()
    top = scale * tallest.max() if tallest.any() else _TALLEST
    true_amounts = scale * levels

    bleed_spectrum = random_spectra(n_channels, 1, n_peaks=12, random_state=rng)[:, 0]
    ramp = np.broadcast_to(np.linspace(0.5, 1, sizes[-1]), sizes)[..., None]
    highest = scale * (tallest * true_spectra.max(axis=0)).max() if tallest.any() else top
    tensor = np.empty(shape, dtype)
    for sample in range(n_samples):  # one at a time, so that a large region takes no extra memory
        clean = (profiles[..., sample, :] * true_amounts[sample]) @ true_spectra.T
        clean += offset * top / snr + bleed * top * rng.uniform(0.7, 1.3) * ramp * bleed_spectrum
        if skew:
            clean = _skewed(clean, skew)
        noisy = rng.normal(clean, top / snr) if counts is None else rng.poisson(clean)
        if flicker:
            noisy = noisy + rng.normal(0, flicker * clean)
        if compression:
            noisy = noisy / (1 + noisy.clip(0) / highest * compression / (1 - compression))
        if threshold:
            noisy = np.where(noisy < threshold, 0, noisy)
        tensor[..., sample] = np.moveaxis(noisy, -1, 1)

    volumes = profiles.reshape(-1, n_samples, rank).sum(axis=0)
    areas = true_amounts * volumes * true_spectra.sum(axis=0)
    return SimulatedRegion(tensor, true_spectra, profiles, true_amounts, areas)


def paper_region(
    rank: int = 2, shape: Sequence[int] = (200, 300, 20, 3), **changes: Any
) -> SimulatedRegion:
    """Simulate replicates by the paper's recipe.

    Gaussian peaks with σ of 20 scans and 1.5 modulations drift by up to 25 scans and 1.5
    modulations, at an SNR of 500, on an offset of 6 noise units. The paper gives no shape.
    `changes` are passed on to `region`.
    """
    n_slow = len(shape) - 3
    recipe: dict[str, Any] = {
        "widths": [20.0] + [1.5] * n_slow,
        "drift": [25.0] + [1.5] * n_slow,
        "amounts": np.ones((shape[-1], rank)),
        "tailing": 0.0,
        "offset": 6.0,
    }
    return region(shape, rank, **(recipe | changes))


def _given(
    value: ArrayLike | None, shape: tuple[int, ...], name: str, default: NDArray[Any]
) -> NDArray[np.float64]:
    array = np.asarray(default if value is None else value, dtype=float)
    if array.shape != shape or not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(
            f"{name} must be non-negative numbers of shape {shape}; got {array.shape}."
        )
    return array


def _skewed(clean: NDArray[np.float64], skew: float) -> NDArray[np.float64]:
    """`clean` (scans, …, J) with each channel read later than the one before, about the middle."""
    scans, delays = np.arange(len(clean)), skew * np.linspace(-0.5, 0.5, clean.shape[-1])
    channels = [
        make_interp_spline(scans, clean[..., j], k=min(3, len(scans) - 1))(scans + delay)
        for j, delay in enumerate(delays)
    ]
    return np.stack(channels, axis=-1).clip(0)


def _presence(shape: tuple[int, ...], absent: float, rng: np.random.Generator) -> NDArray[np.bool_]:
    n_samples, rank = shape
    priority = rng.random(shape)
    priority[rng.integers(n_samples, size=rank), np.arange(rank)] = np.inf
    order = priority.ravel().argsort().argsort().reshape(shape)
    return (order >= round(absent * priority.size)) | np.isinf(priority)


def _profiles(
    sizes: NDArray[Any],
    centres: NDArray[np.float64],
    sigma: NDArray[np.float64],
    tails: NDArray[np.float64],
    slant: float,
    broadening: float,
    long_tail: float,
    loads: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Maps of unit norm, (sizes…, L, R), for `centres` (L, R, N) and `tails` (R, N)."""
    grids = np.meshgrid(*map(np.arange, sizes), indexing="ij", sparse=True)
    distances = [grid[..., None, None] - centres[..., mode] for mode, grid in enumerate(grids)]
    modulations = distances[1] if len(sizes) > 1 else 0.0
    width = sigma[0] * np.exp(broadening * modulations) * (1 + loads)
    along = (distances[0] + slant * modulations) / width - loads
    maps = tailing_peak(along, tails[:, 0]) / width
    if long_tail:
        maps += long_tail * (tailing_peak(along, _LONG_TAIL) / width - maps)
    for mode in range(1, len(sizes)):
        maps = maps * tailing_peak(distances[mode] / sigma[mode], tails[:, mode])
    return maps / np.sqrt(np.square(maps).sum(axis=tuple(range(len(sizes)))))
