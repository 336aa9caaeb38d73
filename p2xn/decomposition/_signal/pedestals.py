"""Giving a peak its foot back when the window has no room beside it.

The baseline is laid beneath the maps. In a window that a peak fills, it then holds the peak's own
foot. That shows in the baseline's spectrum, which holds the compound's.
"""

from math import prod

import numpy as np

from p2xn._solver.host import ROUNDING, TINY, Floats, flat, solve
from p2xn.kernels import Blur


def pedestals(
    maps: Floats, background: Floats, spectra: Floats, widths: tuple[float, ...]
) -> Floats:
    """What to move from the `background` (J, L, Q) into `maps` (R, L, …), as (R, L, Q).

    It is zero for maps with room: those of which a third is flat beside the pedestal's height.
    """
    shape, level = (len(spectra), *background.shape[1:]), np.ones_like(spectra[:1])
    shares, misfits = _least_absolute(flat(background, 1).T, np.vstack([spectra, level]))
    shares = shares[:, :-1].T.reshape(shape)
    doubts = misfits @ np.abs(spectra).T / (np.square(spectra).sum(1) + TINY)
    smooth = flat(Blur(widths, maps)(maps))
    third = smooth.shape[2] // 3
    roughness = np.partition(np.abs(smooth), third)[..., third]
    heights = shares[..., 0] / prod(maps.shape[2:]) ** 0.5
    is_foot = (
        (shares[..., 0] > 2 * doubts.T.reshape(shape)[..., 0])
        & (20 * roughness > heights)
        & (100 * roughness > smooth.max(2))
    )
    return shares * is_foot[..., None]


def _least_absolute(rows: Floats, spectra: Floats) -> tuple[Floats, Floats]:
    """Regress `rows` (n, J) on `spectra` (R, J), unmoved by the few ions of column bleed."""
    rows, pairs = (
        np.ascontiguousarray(rows),
        (spectra[:, None] * spectra).reshape(-1, rows.shape[1]),
    )
    weights = np.ones_like(rows)
    for _ in range(8):
        normals = (weights @ pairs.T).reshape(len(rows), len(spectra), -1)
        shares = solve(normals, ((weights * rows) @ spectra.T)[..., None], ROUNDING)[..., 0]
        misfits = np.abs(rows - shares @ spectra)
        means = misfits.sum(1, keepdims=True) / rows.shape[1] + TINY
        weights = means / (misfits + 0.1 * means)
    return shares, misfits
