"""The ingredients of a simulated compound: a spectrum and a peak shape."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq
from scipy.special import log_ndtr

from p2xn._errors import InputError

Seed = int | np.random.Generator | None


def random_spectra(
    n_channels: int,
    rank: int,
    *,
    n_peaks: int = 45,
    similarity: float = 0.0,
    random_state: Seed = 0,
) -> NDArray[np.float64]:
    """Draw sparse spectra, as the paper does.

    Parameters
    ----------
    n_channels, rank : int
        The shape of the result.
    n_peaks : int
        Ions in each spectrum; at most half of the channels.
    similarity : float
        If above 0, the spectra share a common part, so that their mean cosine is this.
    random_state : int or Generator

    Returns
    -------
    ndarray of shape (n_channels, rank)
        Columns of unit Euclidean norm.
    """
    if not 0 <= similarity < 1:
        raise InputError(f"similarity is a cosine from 0 to below 1, not {similarity}.")
    rng = np.random.default_rng(random_state)
    n_peaks = max(1, min(n_peaks, n_channels // 2))
    is_ion = rng.random((n_channels, rank + 1)).argsort(axis=0) < n_peaks
    drawn = unit_columns(is_ion * rng.exponential(size=is_ion.shape))
    own, common = drawn[:, :rank], drawn[:, rank:]

    def mixed(share: float) -> NDArray[np.float64]:
        return unit_columns((1 - share) * own + share * common)

    def excess_cosine(share: float) -> float:
        spectra = mixed(share)
        return float((spectra.T @ spectra)[np.triu_indices(rank, 1)].mean() - similarity)

    if rank < 2 or excess_cosine(0.0) >= 0:
        return own
    return mixed(brentq(excess_cosine, 0.0, 1.0))


def tailing_peak(distance: ArrayLike, tailing: ArrayLike) -> NDArray[np.float64]:
    """An exponentially modified Gaussian of unit area.

    `distance` from the centre and the time constant `tailing` are in units of the Gaussian's σ.
    """
    x = np.asarray(distance, dtype=float)
    tau = np.maximum(tailing, 1e-4)  # smaller tails are invisible, and would divide by zero
    return np.exp(0.5 / tau**2 - x / tau + log_ndtr(x - 1 / tau)) / tau


def unit_columns(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """Scale each column to unit Euclidean norm."""
    return matrix / np.linalg.norm(matrix, axis=0)
