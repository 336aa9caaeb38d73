"""Starts from the one thing that all slabs share: the correlations of their profiles.

In the R leading directions a slab's Gram matrix is C_s = A·D_s·Φ·D_s·Aᵀ. So with W = A⁻¹, and
positive weights, every W·C_s·Wᵀ has the same correlation matrix K_s. W is found by lowering

    log det (mean K_s) − mean (log det K_s)

which is zero only then, as in Box's test for equal covariances. Unlike the sum of squares, this
weighs weak and strong directions alike, and it seldom has a local minimum. But it follows the noise
in the weak ones, so it only gives a start. The matrices are tiny, and the work is the host's.
"""

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from p2xn._solver.host import Floats, diagonals, put, to_host
from p2xn.decomposition._exact.factors import RESOLUTION, Reduced
from p2xn.kernels import normalise

_MOST_STEPS, _TOLERANCE = 300, 1e-6
_RIDGE = 1e-7  # of a slab's trace, for one that lacks a component


def unmixed_spectra(problem: Reduced, rank: int, n_starts: int, rng: np.random.Generator) -> Tensor:
    """Spectra (S, R, J) for the first unfolding's slabs, from random rotations."""
    grams = to_host(problem.scores[0].mT @ problem.scores[0])
    strengths, axes = (each[..., -rank:] for each in np.linalg.eigh(grams.sum(0)))
    sizes = np.sqrt(strengths.clip(RESOLUTION * strengths[-1]))
    grams = (axes / sizes).T @ grams @ (axes / sizes)
    diagonals(grams)[:] += _RIDGE * diagonals(grams).sum(1, keepdims=True) + RESOLUTION
    starts = np.linalg.qr(rng.normal(size=(n_starts, rank, rank))).Q
    options = {"maxiter": _MOST_STEPS, "ftol": _TOLERANCE}
    found = optimize.minimize(
        _unlikeness, starts.ravel(), (grams,), "L-BFGS-B", jac=True, options=options
    )
    mixtures = np.linalg.pinv(found.x.reshape(starts.shape)).swapaxes(1, 2) @ (axes * sizes).T
    spectra = normalise(put(mixtures, problem.basis) @ problem.basis, 2)[0]
    return torch.where(spectra.sum(2, keepdim=True) < 0, -spectra, spectra)


def _unlikeness(flat: Floats, grams: Floats) -> tuple[float, Floats]:
    """The criterion but for a constant, summed over several W; and its gradient."""
    unmixing = flat.reshape(-1, 1, *grams.shape[1:])
    halves = unmixing @ grams
    unmixed = halves @ unmixing.swapaxes(2, 3)
    variances = diagonals(unmixed)[..., None]
    roots = 1 / np.sqrt(variances)
    scales = roots * roots.swapaxes(2, 3)
    correlations = unmixed * scales
    both = np.stack([correlations.mean(1, keepdims=True), unmixing])
    of_means, of_unmixing = np.linalg.slogdet(both)[1]
    value = np.sum(of_means - 2 * of_unmixing) + np.log(variances).sum() / len(grams)
    if not np.isfinite(value):
        return np.inf, np.zeros_like(flat)
    precisions, mixing = np.linalg.inv(both)
    slopes = precisions * scales
    diagonals(slopes)[:] += (1 - (precisions * correlations).sum(3)) / variances[..., 0]
    gradient = 2 * ((slopes @ halves).mean(1, keepdims=True) - mixing.swapaxes(2, 3))
    return float(value), gradient.ravel()
