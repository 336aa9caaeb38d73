"""How far an instrument has smoothed its scans, whose noise then looks like faint peaks.

Noise is measured by differences between neighbouring scans, which peaks hardly touch. A filter
lowers those, but not the noise over a peak's width. Quiet traces show by how much.
"""

from collections.abc import Callable
from math import comb

import numpy as np

from p2xn._engine.plane import Floats, Integers

Reader = Callable[[Integers], np.ndarray]  # gives the numbered scans, (n, J)

_STRETCHES, _LENGTH = 24, 48  # spread over the run, and the scans in each
_SHARED = 2  # profiles in a stretch that are taken for compounds, since many ions have them
_FEWEST = 12  # ions in a stretch, for those to be told from noise
_FULLEST = 1 / 3  # of the traces count: a threshold cuts the others into spikes
_ENOUGH = 30  # traces
# The roughest traces hold only noise. By chance, at this quantile their correlation is so much too
# low, and their differences so many times too large.
_ROUGHEST, _CHANCE, _EXCESS = 0.1, 0.23, 1.5
_SLIGHT = 0.35  # a correlation that traces with some peaks in them also show
_LONGEST_STEP = 12


def correlation_length(read: Reader, n_scans: int) -> float:
    """The scans that are worth one independent scan: 1 + 2 Σ ρ over all lags, or 1 if slight.

    Ever fewer scans are taken, until the noise of one hardly depends on that of the next.
    """
    for step in range(1, _LONGEST_STEP + 1):
        noise = _noise(read, n_scans, step)
        correlations = np.sum(noise[:, 1:] * noise[:, :-1], axis=1)
        correlation = np.quantile(correlations, _ROUGHEST) + _CHANCE if len(noise) else 0.0
        if correlation <= _SLIGHT:
            break
    return step * (1 + 2 * float(np.clip(correlation, 0, _SLIGHT))) if step > 1 else 1.0


def understatement(read: Reader, n_scans: int, length: float, order: int) -> float:
    """The factor by which differences of an `order` understate noise of a correlation `length`."""
    if length <= 1 or not len(noise := _noise(read, n_scans, 1)):
        return length
    shares = _LENGTH * np.square(np.diff(noise, order)).mean(axis=1) / comb(2 * order, order)
    share = np.quantile(shares, 1 - _ROUGHEST) / _EXCESS
    return length / float(np.clip(share, length**-4, 1))  # no filter so short keeps less


def _noise(read: Reader, n_scans: int, step: int) -> Floats:
    """Traces (n, scans) of unit norm, in scans `step` apart. There are none if too few can tell."""
    room = n_scans - step * _LENGTH
    if room < 0:
        return np.empty((0, _LENGTH))
    firsts = np.unique(np.linspace(0, room, _STRETCHES).astype(int))
    scans = read((firsts[:, None] + step * np.arange(_LENGTH)).ravel())
    traces = np.nan_to_num(scans, posinf=0, neginf=0).reshape(len(firsts), _LENGTH, -1)
    traces = traces.swapaxes(1, 2).astype(float)
    varies, filled = np.ptp(traces, axis=2) > 0, np.count_nonzero(traces, axis=2)
    counts = varies & (varies.sum(axis=1, keepdims=True) >= _FEWEST)
    if counts.sum() < _ENOUGH / _FULLEST:
        return np.empty((0, _LENGTH))
    counts &= filled >= np.quantile(filled[counts], 1 - _FULLEST)

    line = np.linalg.qr(np.vander(np.arange(_LENGTH), 2))[0]
    traces = _unit(traces - traces @ line @ line.T) * varies[..., None]
    shared = np.linalg.eigh(traces.swapaxes(1, 2) @ traces)[1][..., -_SHARED:]
    return _unit((traces - traces @ shared @ shared.swapaxes(1, 2))[counts])


def _unit(traces: Floats) -> Floats:
    return np.asarray(traces / np.linalg.norm(traces, axis=-1, keepdims=True).clip(1e-300))
