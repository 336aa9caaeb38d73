"""How wide peaks are: the one scale from which the search takes all its distances."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from p2xn._engine.candidates import HALF_WIDTH, fall_distances
from p2xn._engine.plane import Floats, Integers

NARROWEST = 0.5  # σ in steps: a peak that falls within one step cannot be told from this

_TALLEST = 40  # peaks measured: enough that the solvent and an overloaded few are outvoted
_FULL_VOTES = 3  # so many of the tallest count alike, and the others by their heights
_CLEAR = 8.0  # noise σ above the background, for a peak to be measurable
_SMOOTHING = (0.7, 2.0, 5.0)  # σ in scans, tried in turn until some peak stands clear
_AROUND = 12  # times the smoothing: the scans beside a folded peak that show its noise
_NEARBY = 51  # scans, over which the slope and the noise of a TIC are taken
_LONGEST = 25  # modulations that a peak may last
_USUAL = np.array([1.0, 1 / 60])  # σ in modulations and periods, for a run that shows no peak
_USUAL_LINE = 3.0  # the same in scans, without modulation


def peak_widths(tic: Floats) -> Floats:
    """The typical σ in (modulations, scans) of the peaks in a folded TIC, (modulations, scans)."""
    n_scans = tic.shape[1]
    without_spikes = ndimage.median_filter(tic.ravel(), 3)
    for smoothing in _SMOOTHING:
        smooth = ndimage.gaussian_filter1d(without_spikes, smoothing).reshape(tic.shape)
        # What lasts longer than any peak is a streak or bleed, even if it sags by a few scans.
        crest = ndimage.maximum_filter1d(smooth, 2 * int(smoothing) + 3, axis=1)
        lasting = ndimage.grey_opening(crest, (_LONGEST, 1))
        image = smooth - ndimage.grey_opening(smooth, (_LONGEST, 1))
        # In time order, so that the flank of a peak beyond the fold is no top.
        highest = ndimage.maximum_filter1d(image.ravel(), 2 * int(3 * smoothing) + 1)
        is_top = image == ndimage.maximum_filter1d(highest.reshape(tic.shape), 5, axis=0)
        image -= np.median(image, axis=1, keepdims=True)
        is_top &= image > _CLEAR * 1.48 * np.median(np.abs(image))
        tops = np.argwhere(is_top & (smooth - lasting > image / 2))
        heights = image[*tops.T]
        trust = 1 - _CLEAR * _noise_around(smooth, tops, int(_AROUND * smoothing)) / heights
        tallest = np.argsort(-heights * (trust > 0))[: min(np.sum(trust > 0), _TALLEST)]
        if len(tallest):
            rows, columns = tops[tallest].T[..., None]
            along = np.pad(image, ((_LONGEST, _LONGEST), (0, 0)))
            along = along[rows + np.arange(2 * _LONGEST + 1), columns]
            scans = rows * n_scans + columns + np.arange(n_scans) - n_scans // 2
            across = image.take(scans, mode="clip")
            variances = np.square([_sigma(traces, trust[tallest]) for traces in (along, across)])
            return np.sqrt(np.maximum(variances - [0, smoothing**2], NARROWEST**2))
    return np.maximum(_USUAL * [1, n_scans], NARROWEST)


def line_width(tic: Floats, n_full_votes: int = _FULL_VOTES) -> float:
    """The typical σ in scans of the peaks in the TIC of a one-dimensional run."""
    from scipy import signal  # slow to import

    smooth = ndimage.gaussian_filter1d(ndimage.median_filter(tic, 3), _SMOOTHING[0])
    tops, measures = signal.find_peaks(smooth, prominence=_CLEAR * _noise_along(tic), width=0)
    if not len(tops):
        return _USUAL_LINE
    tallest = np.argsort(-measures["prominences"])[:_TALLEST]
    widths, heights = measures["widths"][tallest], measures["prominences"][tallest]
    return max(_typical(widths, _votes(heights, n_full_votes)), NARROWEST)


def _noise_around(tic: Floats, places: Integers, reach: int) -> Floats:
    """The σ from one modulation to the next at places (n, 2), and `reach` scans to either side.

    It is higher on a streak and on bleed. Many modulations count, since a peak may fill its own.
    """
    bends = ndimage.convolve1d(tic, np.array([1, -2, 1]) / np.sqrt(6), axis=0)
    bends = np.abs(bends - np.median(bends, axis=1, keepdims=True))
    padded = np.pad(bends, [(_LONGEST // 2,) * 2, (reach, reach)], mode="reflect")
    size = _LONGEST, 2 * reach + 1
    blocks = sliding_window_view(padded, size)[*places.T].reshape(len(places), np.prod(size))
    return np.asarray(1.48 * np.median(blocks, axis=1))


def _noise_along(tic: Floats) -> Floats:
    """The σ of the steps from scan to scan, without any slope. On a tall peak it is higher."""
    steps, size = np.diff(tic, prepend=tic[0]), min(_NEARBY, len(tic))
    usual = np.median(np.abs(steps - ndimage.median_filter(steps, size)))
    bends = np.abs(np.diff(steps, append=steps[-1])) / np.sqrt(3)
    return 1.48 * np.maximum(ndimage.median_filter(bends, size), usual)


def _sigma(traces: Floats, trust: Floats) -> float:
    """The typical σ of peaks whose apexes are in the middle column, tallest first."""
    middle = traces.shape[1] // 2
    half = traces[:, middle] / 2
    sides = traces[:, middle:], traces[:, middle::-1]
    full = np.add(*(fall_distances(np.minimum.accumulate(side, axis=1), half) for side in sides))
    return _typical(full, trust * _votes(half, _FULL_VOTES))


def _votes(heights: Floats, n_full_votes: int) -> Floats:
    """For peaks that come tallest first."""
    return np.asarray(np.minimum(heights, heights[:n_full_votes].min()))


def _typical(full_widths: Floats, votes: Floats) -> float:
    """One σ from widths at half height. Neighbours only widen, so it lies low."""
    order = np.argsort(full_widths)
    votes = np.cumsum(votes[order])
    return float(full_widths[order][np.searchsorted(votes, 0.4 * votes[-1])]) / (2 * HALF_WIDTH)
