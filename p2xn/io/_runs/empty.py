"""Telling a scan that was not measured from one in which nothing passed the threshold."""

from collections.abc import Callable

import numpy as np

_AROUND = 8  # scans with points that are looked at on either side of an empty stretch
# Points: by chance, such a background leaves a scan empty once in 20,000 times (e to the −10).
_DENSE = 10


def unmeasured(counts: np.ndarray, totals: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The empty scans that break off a signal, where a threshold would have let it dwindle.

    `counts` are the points in each scan, and `totals` reads the sum of some scans.
    """
    if counts.all() or not counts.any():
        return np.empty(0, int)
    filled, empty = np.flatnonzero(counts), np.flatnonzero(counts == 0)
    if len(filled) < 2 * _AROUND:
        return empty[:0]
    # A few ions will do if hardly a scan with points lacks any: nothing is near a threshold.
    fewest = counts[filled].min()
    needed = fewest if 1 < fewest < _DENSE and np.mean(counts[filled] == fewest) > 0.5 else _DENSE
    following = empty - np.arange(len(empty))  # the number, among those filled, of the next one
    holes = np.unique(following[counts[filled[following.clip(max=len(filled) - 1)]] >= needed])

    # (holes, side, distance); at an end of the run, the one side stands for both.
    places = holes[:, None, None] + np.array([-1 - np.arange(_AROUND), np.arange(_AROUND)])
    is_outside = (places[..., :1] < 0) | (places[..., :1] >= len(filled))
    around = filled[np.where(is_outside, places[:, ::-1], places).clip(0, len(filled) - 1)]
    is_break = (counts[around] >= needed).all(axis=(1, 2))
    if not is_break.any():
        return empty[:0]
    # Without noise, all ions of a peak end together. But its signal has then died away.
    scans, where = np.unique(around[is_break], return_inverse=True)
    signal = np.abs(totals(scans))[where].reshape(-1, 2, _AROUND)
    is_break[is_break] = (signal[..., 0] >= np.median(signal, axis=-1) / 2).any(axis=1)
    return empty[np.isin(following, holes[is_break])]
