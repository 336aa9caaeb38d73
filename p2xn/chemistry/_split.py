"""Splitting a component whose maps show several peaks, as isomers with one spectrum do.

Positions are (modulation, scan) in the region, and maps are (samples, modulations, scans).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.distance import pdist

from p2xn.chemistry._apex import Floats
from p2xn.chemistry._overlap import fit_shapes

_SMOOTHING = 0.3  # of the peaks' σ: enough to calm the noise, too little to fill a valley
_CLEAR = 4.0  # noise σ that a second peak, and the valley before it, must amount to
_VALLEY = 0.1  # of the lower peak's height; a flat or ragged top dips less
_LEAST = 0.005  # of the tallest peak: below this lie the errors of the fit itself
_TOUCHING = 7.0  # σ between apexes, within which peaks overlap
_SHOULDER = 0.08  # of its neighbour's height, from which a peak without a summit is believed
_MOST_SHAPES = 6  # a component with more peaks is noise or a streak, and not worth the time


class Piece(NamedTuple):
    """One peak of a component."""

    shares: Floats  # (L, K, I) how much of each position is this peak's
    seen: NDArray[np.bool_]  # (L,) whether it is there


def smoothed(maps: Floats, widths: Floats) -> Floats:
    return ndimage.gaussian_filter(maps, (0, *(_SMOOTHING * widths)), mode="nearest")


def share_out(
    maps: Floats, noise: Floats, places: Floats, seen: NDArray[np.bool_], widths: Floats
) -> list[Piece]:
    """Divide `maps` among peaks at `places` (L, P, 2), which were `seen` (L, P) as summits."""
    places = places.clip(0, np.array(maps.shape[1:]) - 1)
    # Each position goes with the summit that it climbs to, and that with the nearest peak.
    tops = _climb(smoothed(maps, widths), widths[1])
    gaps = np.square((tops[:, :, :, None] - places[:, None, None]) / widths).sum(axis=-1)
    nearest = gaps.argmin(axis=-1)
    shares = (nearest == np.arange(places.shape[1])[:, None, None, None]) * 1.0
    for sample in np.flatnonzero(seen.any(axis=1)) if places.shape[1] <= _MOST_SHAPES else ():
        if _touch(places[sample], widths):
            shapes = fit_shapes(maps[sample], places[sample], widths)
            heights = shapes.max(axis=(1, 2))
            seen[sample] |= heights > max(_CLEAR * noise[sample], _SHOULDER * heights.max())
            shapes += _LEAST**2 * maps[sample].max() * shares[:, sample]  # far from every shape
            shares[:, sample] = shapes / shapes.sum(axis=0)
    return list(map(Piece, shares, seen.T))


def _touch(places: Floats, widths: Floats) -> bool:
    return bool(pdist(places / widths).min() < _TOUCHING)


def _reach(width: float) -> int:
    """Scans by which a slanted peak may move between modulations and still be one ridge."""
    return int(np.ceil(width))


def find_summits(image: Floats, noise: Floats, width: float) -> Floats:
    """The tallest summit of one map, and each other that a valley parts from all taller ones."""
    is_top = image == ndimage.maximum_filter(image, (3, 2 * _reach(width) + 1))
    is_top &= image >= np.clip(_CLEAR * noise, _LEAST * image.max(), image.max())
    tops = np.argwhere(is_top)[np.argsort(-image[is_top], kind="stable")]
    kept = [tops[0]]
    # A row between each two modulations lets a slanted ridge pass from one to the next.
    wide = ndimage.maximum_filter1d(image, 2 * (_reach(width) // 2) + 1)
    ridges = np.repeat(image, 2, axis=0)[:-1]
    ridges[1::2] = np.minimum(wide[:-1], wide[1:])
    for number, top in enumerate(tops[1:], start=1):
        height = image[tuple(top)]
        level = height - max(_VALLEY * height, _CLEAR * noise[tuple(top)])
        islands = ndimage.label(ridges > level, np.ones((3, 3)))[0][::2]
        if islands[tuple(top)] not in islands[tuple(tops[:number].T)]:
            kept.append(top)
    return np.array(kept, float)


def _climb(images: Floats, width: float) -> NDArray[np.intp]:
    """The summit (L, K, I, 2) that each position reaches by always stepping to the highest."""
    reach = max(_reach(width) // 2, 1)
    numbers = np.arange(images.size).reshape(images.shape)
    margins = ((0, 0), (1, 1), (reach, reach))
    padded, padded_numbers = np.pad(images, margins, "edge"), np.pad(numbers, margins, "edge")
    highest, uphill = images, numbers
    for row, column in np.ndindex(3, 2 * reach + 1):
        view = np.s_[:, row : row + images.shape[1], column : column + images.shape[2]]
        uphill = np.where(padded[view] > highest, padded_numbers[view], uphill)
        highest = np.maximum(highest, padded[view])
    while not np.array_equal(further := uphill.ravel()[uphill], uphill):
        uphill = further
    return np.stack(np.unravel_index(uphill, images.shape)[1:], axis=-1)
