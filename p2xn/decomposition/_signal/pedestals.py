"""Giving a peak its foot back when the window has no room beside it.

The baseline is laid beneath the maps. In a window that a peak fills, it then holds the peak's own
foot. That shows in the baseline's spectrum, which holds the compound's.
"""

from math import prod

import torch
from torch import Tensor

from p2xn.kernels import Blur, solve, tiny


def pedestals(
    maps: Tensor, background: Tensor, spectra: Tensor, widths: tuple[float, ...]
) -> Tensor:
    """What to move from the `background` (J, L, Q) into `maps` (R, L, …), as (R, L, Q).

    It is zero for maps with room: those of which a third is flat beside the pedestal's height.
    """
    flat = torch.ones_like(spectra[:1])
    shares, misfits = _least_absolute(background.flatten(1).T, torch.cat([spectra, flat]))
    shares = shares[:, :-1].T.unflatten(1, background.shape[1:])
    doubts = misfits @ spectra.abs().T / (spectra.square().sum(1) + tiny(maps))
    doubts = doubts.T.unflatten(1, background.shape[1:])[..., 0]
    smooth = Blur(widths, maps)(maps).flatten(2)
    roughness = smooth.abs().kthvalue(1 + smooth.shape[2] // 3, 2).values
    heights = shares[..., 0] / prod(maps.shape[2:]) ** 0.5
    is_foot = (
        (shares[..., 0] > 2 * doubts)
        & (20 * roughness > heights)
        & (100 * roughness > smooth.amax(2))
    )
    return shares * is_foot[..., None]


def _least_absolute(rows: Tensor, spectra: Tensor) -> tuple[Tensor, Tensor]:
    """Regress `rows` (n, J) on `spectra` (R, J), unmoved by the few ions of column bleed."""
    weights = torch.ones_like(rows)
    for _ in range(8):
        weighted = spectra * weights[:, None]
        shares = solve(weighted @ spectra.T, weighted @ rows[..., None])[..., 0]
        misfits = (rows - shares @ spectra).abs()
        weights = (misfits / (misfits.mean(1, keepdim=True) + tiny(rows)) + 0.1).reciprocal()
    return shares, misfits
