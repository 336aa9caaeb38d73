"""Giving a peak its foot back when the window has no room beside it.

The baseline is fitted where the maps are flat. In a window that a peak fills, that is the peak's
own foot. It shows in the baseline's spectrum, which then holds the compound's.
"""

import torch
from torch import Tensor

from p2xn.kernels import Blur, solve, tiny

# A map has room if this share of it lies closer to the baseline than that share of the pedestal.
_FLAT_SHARE, _FLATNESS = 0.3, 0.05
# Pedestals below this share of the peak's height are left alone.
_LOWEST = 0.003
_ROUNDS = 8


def pedestals(
    maps: Tensor, blur: Blur, background: Tensor, spectra: Tensor, flat: Tensor
) -> Tensor:
    """What to move from the `background` (J, L, Q) into `maps` (R, L, …), as (R, L, Q).

    It is zero for maps with room. `flat` (J,) is a background that is equal in all channels, and
    the background's terms are orthonormal on the maps' grid.
    """
    none, root = maps.new_zeros((*maps.shape[:2], background.shape[2])), maps[0, 0].numel() ** 0.5
    if not background.shape[2]:
        return none
    uneven = background[..., 0] - flat[:, None] * (flat @ background[..., 0]) / (flat @ flat)
    highest = torch.linalg.vector_norm(uneven, dim=0) / root
    if (highest < _LOWEST * maps.flatten(2).amax(2)).all():  # the usual case, found cheaply
        return none
    smooth = blur(maps).flatten(2)
    roughness = smooth.abs().kthvalue(1 + int(_FLAT_SHARE * (smooth.shape[2] - 1)), 2).values
    lowest = _LOWEST * smooth.amax(2)

    shares, misfits = _least_absolute(background.flatten(1).T, torch.cat([spectra, flat[None]]))
    shares = shares[:, :-1].T.unflatten(1, background.shape[1:])
    doubts = (misfits @ spectra.abs().T).T.unflatten(1, background.shape[1:])[..., 0]
    heights = shares[..., 0] / root
    is_foot = (shares[..., 0] > 2 * doubts) & (heights > lowest) & (roughness > _FLATNESS * heights)
    return shares * is_foot[..., None]


def _least_absolute(rows: Tensor, spectra: Tensor) -> tuple[Tensor, Tensor]:
    """Regress `rows` (n, J) on `spectra` (R, J), unmoved by the few ions of column bleed."""
    weights = torch.ones_like(rows)
    for _ in range(_ROUNDS):
        weighted = spectra * weights[:, None]
        shares = solve(weighted @ spectra.T, weighted @ rows[..., None])[..., 0]
        misfits = (rows - shares @ spectra).abs()
        scales = misfits.mean(1, keepdim=True) + tiny(rows)
        weights = (misfits / scales + 0.1).reciprocal()
    return shares, misfits
