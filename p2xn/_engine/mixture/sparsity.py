"""The prior on a spectrum: no channel is negative, and many are zero."""

import numpy as np

from p2xn._engine.instrument import roughness
from p2xn._solver.host import TINY, Floats

# The odds against a channel's being within its error of zero by chance.
_ODDS = 3.0
# A channel is noisy if its error is so many times the median, and this share of the base peak.
_NOISY, _HARMLESS = 5.0, 0.035
_CLEAR = 1.75  # errors, from which a noisy channel counts


class Sparsity:
    """The negative log prior of `spectra` (R, J), whose errors have `variances`, as they are mixed.

    `leaks` (R, R) are the shares of an ion of compound r that may turn up in spectrum s by error.
    """

    def __init__(self, spectra: Floats, variances: Floats, leaks: Floats) -> None:
        self._spectra = spectra
        # What is mixed in has no noise, which the mixture would otherwise be chosen to cancel.
        self._clear = _cleared(spectra, variances)
        self._precisions = 1 / (variances + leaks.T**2 @ self._clear**2 + TINY)
        self._count = roughness(self._clear)

    def mixed(self, mix: Floats) -> Floats:
        """The spectra, when map r loses ``mix[r, s]`` times map s."""
        return self._spectra + gains(mix).T @ self._clear

    def loss(self, mix: Floats) -> float:
        """Above zero, a narrow bell on a flat floor. Below, a wall that one outlier cannot move."""
        spectra = self.mixed(mix)
        squares = spectra**2 * self._precisions
        bell = -np.log1p(_odds(squares * (spectra > 0)))
        return self._count * (bell + 4 * np.sqrt(1 + squares * (spectra < 0) / 4)).sum()

    def derivatives(self, mix: Floats) -> tuple[Floats, Floats]:
        """The loss's curvature (R², R²) and gradient (R²,), by reweighted least squares."""
        change = (inverse := gains(mix)).T @ self._clear
        spectra, moved = self._spectra + change, self._clear + change
        inverse += np.eye(len(mix))
        squares = spectra**2 * self._precisions
        odds = _odds(squares)
        weights = np.where(spectra > 0, odds / (1 + odds), 1 / np.sqrt(1 + squares / 4))
        weights *= self._count * self._precisions
        grams = (moved * weights[:, None]) @ moved.T
        # Σ_t inverse[s, t] · inverse[u, t] · grams[t, r, q], in the order r, s, q, u
        curvature = (inverse[:, None] * inverse) @ grams.reshape(len(mix), -1)
        curvature = curvature.reshape(2 * mix.shape).transpose(2, 0, 3, 1).reshape(mix.size, -1)
        return curvature, (moved @ (weights * spectra).T @ inverse.T).ravel()


def gains(mix: Floats) -> Floats:
    """(I − mix)⁻¹ − I: how much of spectrum r goes into spectrum s."""
    try:
        return np.asarray(np.linalg.solve(np.eye(len(mix)) - mix, mix), float)
    except np.linalg.LinAlgError:  # its loss is NaN, so no step leads there
        return mix * np.nan


def for_measuring(spectra: Floats, variances: Floats) -> Floats:
    """Non-negative spectra whose sums, and so whose areas, owe little to the noise.

    A few very noisy channels would decide a sum by chance. They stay only if they are clear.
    """
    usual = np.array([np.median(row[row > 0]) if row.any() else 0 for row in variances])
    limits = _NOISY**2 * usual + (_HARMLESS * spectra.max(1)) ** 2
    quietness = 1 / (1 + variances / (limits[:, None] + TINY))
    doubts = np.minimum(_CLEAR * np.sqrt(variances) / np.maximum(spectra, TINY), 1)
    if_clear = spectra * (1 - doubts**4)
    return if_clear + quietness * (_cleared(spectra, variances, quietness) - if_clear)


def _cleared(spectra: Floats, variances: Floats, weights: Floats | float = 1.0) -> Floats:
    """Non-negative spectra with the same sums, as far as clearing up to 3 σ of noise keeps them.

    Clipping alone would leave the positive half of the noise, and inflate every area.
    """
    cuts = np.arange(25)[:, None, None] / 8
    options = np.maximum(spectra - cuts**2 * (variances / np.maximum(spectra, TINY)), 0)
    best = np.abs(((options - spectra) * weights).sum(2)).argmin(0)
    return options[best, np.arange(len(spectra))]


def _odds(squares: Floats) -> Floats:
    """They are cut off long before the exponential underflows, where it is slow."""
    return _ODDS * np.exp(np.minimum(squares, 400) / -2)
