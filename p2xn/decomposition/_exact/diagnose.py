"""What a rank is chosen by."""

from math import prod

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from tensorly.tenalg import multi_mode_dot

from p2xn._solver.data import Data
from p2xn.decomposition._diagnostics import RankEvidence
from p2xn.decomposition._exact.factors import RESOLUTION, Factors, Reduced
from p2xn.kernels import gram_of, normalise, polar, solve


def core_consistency(problem: Reduced, factors: Factors) -> float | None:
    """In per cent, for the worst unfolding (Kamstrup-Nielsen, Johnsen and Bro, 2013).

    It is Bro and Kiers's measure for the PARAFAC model of the P_sᵀX_s. There is none with fewer
    slabs than components.
    """
    spectra, rank, values = factors.spectra, factors.spectra.shape[1], []
    for mode, (reference, weights) in enumerate(zip(*factors[1:3], strict=True)):
        if weights.shape[1] < rank:
            return None
        products = problem.products(spectra, mode)
        projected = (polar(products * weights @ reference.mT).mT @ products)[0]
        columns = weights[0, :, 0], reference[0, 0]
        inverses = [solve(each.T @ each, each.T) for each in columns]
        identity = torch.eye(rank, dtype=spectra.dtype, device=spectra.device)
        inverses.append(solve(spectra[0] @ spectra[0].T, identity))
        misses = multi_mode_dot(projected, inverses) - identity.diag_embed()
        values.append(100 * (1 - float(misses.square().sum()) / rank))
    return min(values)


def agreements(factors: Factors) -> NDArray[np.float64]:
    """The factor match score (S, S) of each two starts, from their spectra and their weights."""
    weights = normalise(torch.cat(factors.weights, 1)[:, :, 0].mT.abs(), 2)[0]
    of_spectra, of_weights = (each[:, None] @ each.mT for each in (factors.spectra, weights))
    cosines = (of_spectra.abs() * of_weights).nan_to_num_(0, 0, 0).numpy(force=True)
    return np.array(
        [
            [each[linear_sum_assignment(each, maximize=True)].mean() for each in row]
            for row in cosines
        ]
    )


def directions_above_noise(data: Data, most: int) -> RankEvidence:
    """Those above Gavish and Donoho's (2014) threshold for white noise of unknown size."""
    gram = data.weights.new_zeros((data.n_channels,) * 2, dtype=torch.float64)
    for _, block in data.blocks():
        gram += gram_of((block * data.gain).flatten(1).T.contiguous())
    shorter, longer = sorted([data.n_channels, prod(data.shape[1:])])
    strengths = np.linalg.eigvalsh(gram.numpy(force=True))[::-1][:shorter].clip(0)
    factor = np.polyval([0.56, -0.95, 1.82, 1.43], shorter / longer)
    rounding = max(RESOLUTION, 10 * torch.finfo(data.weights.dtype).eps) * strengths[0]
    threshold = max(factor**2 * np.median(strengths), rounding)
    rank = int(np.clip(np.sum(strengths > threshold), 1, most))
    return RankEvidence(strengths[: rank + 10].copy(), float(threshold), rank)
