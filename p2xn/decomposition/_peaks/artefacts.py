"""Telling compounds from what the detector makes of them.

An instrument may drop small values, compress large ones, or record heavy ions later than light
ones. Each adds spectral directions that stand far above the noise and are no compounds. Losing a
compound is worse than splitting one, so every test here is narrow.
"""

from dataclasses import replace
from math import prod

import torch
from torch import Tensor

from p2xn.decomposition._coupled.starts import purest
from p2xn.decomposition._signal.data import Data
from p2xn.kernels import normalise, tiny

# No artefact is stronger than this, beside the compound that causes it.
STRONGEST_ARTEFACT = 0.02
# Typical of the values that only just survive a threshold, among all that do.
_SMALL_QUANTILE = 0.3
# The share of the dropped values' energy that can gather in one direction.
_GATHERED = 0.035
_N_SAMPLED = 100_000


def dropout_energy(data: Data) -> float:
    """The strongest direction that dropping small values could have made; 0 if none were dropped.

    Wherever a peak lifts an ion over the threshold, about as much is lost on the way up.
    """
    # A prime stride, so that the sample does not fall into step with any axis.
    samples, size = [], prod(data.shape)
    stride = next((prime for prime in (1, 11, 101, 1009) if size < _N_SAMPLED * prime), 10007)
    for _, block in data.blocks():
        samples.append(block.permute(data.order).flatten()[::stride].clone())
    values = torch.cat(samples).cpu()
    positive = values[values > 0]
    if not len(positive) or (values == 0).float().mean() < 0.05:
        return 0.0
    small = (
        float(positive.kthvalue(1 + int(_SMALL_QUANTILE * (len(positive) - 1))).values) * data.gain
    )
    survivors = replace(
        data, read=lambda index: (data.read(index) > 0).to(data.weights.dtype), gain=1.0
    )
    counts = survivors.project(data.weights[None]).flatten(2)
    lifted = (counts - counts.median(2, keepdim=True).values).sum()
    return _GATHERED * small**2 * max(0.0, float(lifted))


def echo_share(scores: Tensor, basis: Tensor, accepted: list[int], index: int) -> float:
    """The most of direction `index` that one compound in the `accepted` directions predicts.

    `scores` (C, L, …) and `basis` (C, J) are on the host. A bent response makes the map a
    function of the compound's height. A slow scan makes it the compound's slope, with the
    compound's spectrum times the mass.
    """
    loadings, known = basis[accepted], scores[accepted]
    selective = loadings[:, purest(loadings.numpy(), 1e-4)]
    maps = torch.tensordot(selective.T, known, 1)
    heights = (
        maps.flatten(1) / (maps.flatten(1).abs().amax(1, keepdim=True) + tiny(maps))
    ).clamp_min(0)
    slopes = (maps.roll(-1, -1) - maps.roll(1, -1)).flatten(1)
    causes = torch.stack([heights.sqrt(), heights.square(), heights**3, slopes], dim=1)

    linear = torch.linalg.qr(known.flatten(1).T).Q
    target, _ = normalise(_beyond(scores[index].flatten(), linear), 0)
    causes = _beyond(causes, linear)
    bent = (target @ torch.linalg.qr(causes[:, :3].mT).Q).square().sum(1)
    masses = torch.arange(basis.shape[1], dtype=basis.dtype, device="cpu")
    spectra = torch.linalg.pinv(selective) @ loadings
    tilted = _beyond(spectra * masses, loadings.T)
    skewed = (
        normalise(causes[:, 3], -1)[0] @ target * (normalise(tilted, -1)[0] @ basis[index])
    ) ** 2
    parents = maps.flatten(1).square().sum(1) * spectra.square().sum(1)
    is_strong = STRONGEST_ARTEFACT * parents > scores[index].square().sum()
    return float(((bent + skewed) * is_strong).max())


def _beyond(rows: Tensor, span: Tensor) -> Tensor:
    """What is left of `rows` outside the orthonormal columns of `span`."""
    return rows - rows @ span @ span.T
