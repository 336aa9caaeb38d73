"""Sparse peaks at some pixels of a signal, and the weighted data for fitting them.

Arrays are (pixels, channels), in single precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch
from p2xn.kernels._links import Links
from p2xn.kernels._readings import TINY, Limits, NoiseLaw, residuals_of

_UNWATCHED = 1e24  # the variance of a value that was not read


class Painting(NamedTuple):
    """Peaks as links from pixels to `spectra` (R, J), with a value of a profile at each link.

    If the channels are read at different `lags` (R, J), a profile has a slope and a bend in them.
    """

    links: Links
    spectra: Tensor
    profiles: Tensor
    tops: Tensor  # the height of each link's peak
    skew: tuple[Tensor, Tensor, Tensor] | None  # lags, slopes and bends

    def of_rows(self, starts: Tensor) -> "Painting":
        """With other pixels, whose links begin at `starts`."""
        span = slice(int(starts[0]), int(starts[-1]))
        links = Links(starts - span.start, self.links.columns[span])
        skew = self.skew and (self.skew[0], self.skew[1][span], self.skew[2][span])
        return Painting(links, self.spectra, self.profiles[span], self.tops[span], skew)

    def at_one_moment(self) -> Tensor:
        """The signal as a perfect instrument would read it."""
        return self.links.sums(self.profiles, self.spectra)

    def as_read(self, at_one_moment: Tensor | None = None) -> Tensor:
        """The signal with each channel at its own moment. The other may be given, to save work."""
        signal = self.at_one_moment() if at_one_moment is None else at_one_moment
        if self.skew is None:
            return signal
        lags, slopes, bends = self.skew
        signal = self.links.sums(slopes, self.spectra * lags).add_(signal)
        return signal.add_(self.links.sums(bends, self.spectra * lags.square())).clamp_min_(0)

    def envelopes(self) -> Tensor:
        """Σ top · signal over the peaks: the square of a wider peak."""
        return self.links.sums(self.profiles * self.tops, self.spectra.square())


class Pixels(NamedTuple):
    """The pixels with some `numbers` of a signal, whose background is given at knots."""

    numbers: Tensor
    all_values: Tensor
    all_zeros: Tensor | None  # the share of a pixel's scans that read zero, in 255ths
    all_watched: Tensor
    knots: Links  # from these pixels
    hats: Tensor  # the weight of each of those links
    levels: Tensor  # of the baseline, at the knots
    variances: Tensor  # of the same

    def values(self) -> Tensor:
        return self.all_values.index_select(0, self.numbers)

    def zeros(self) -> Tensor | None:
        return None if self.all_zeros is None else self.all_zeros.index_select(0, self.numbers)

    def is_watched(self) -> Tensor:
        return self.all_watched.index_select(0, self.numbers)

    def baseline(self) -> Tensor:
        return self.knots.sums(self.hats, self.levels)

    def floors(self) -> Tensor:
        """The variance without any peaks."""
        floors = self.knots.sums(self.hats, self.variances)
        return floors.masked_fill_(self.is_watched().logical_not_(), _UNWATCHED)


class Weighted(NamedTuple):
    """The `weights`, and those times the peaks' `data` and the `baseline`."""

    weights: Tensor
    data: Tensor
    baseline: Tensor


def weighted_pixels(
    offsets: Tensor,
    pixels: Pixels,
    painting: Painting,
    noise: tuple[NoiseLaw, Limits, float],
) -> Weighted:
    """The data is the peaks at one moment plus the residual. The baseline is above `offsets` (J,).

    `noise` is as for `residuals_of`.
    """
    return _WEIGHTED(offsets, pixels, painting, noise)


def _weighted(
    offsets: Tensor,
    pixels: Pixels,
    painting: Painting,
    noise: tuple[NoiseLaw, Limits, float],
) -> Weighted:
    signal, baseline = painting.at_one_moment(), pixels.baseline()
    background, peaks = (
        (baseline, pixels.floors()),
        (painting.as_read(signal), painting.envelopes()),
    )
    residuals, weights = residuals_of(pixels.values(), pixels.zeros(), background, peaks, *noise)
    data = residuals.add_(signal).mul_(weights)
    return Weighted(weights, data, baseline.sub_(offsets).mul_(weights))


def _fused_weighted(
    launch: Launch,
    offsets: Tensor,
    pixels: Pixels,
    painting: Painting,
    noise: tuple[NoiseLaw, Limits, float],
) -> Weighted:
    shape, (law, limits, outlier) = (len(pixels.numbers), len(offsets)), noise
    found = Weighted._make(offsets.new_empty(shape) for _ in Weighted._fields)
    is_watched, profiles = pixels.all_watched.view(torch.uint8), painting.profiles
    zeros = is_watched[:0] if pixels.all_zeros is None else pixels.all_zeros
    lags, slopes, bends = painting.skew or (painting.spectra[:0], profiles, profiles)
    arrays = (
        *(pixels.numbers, pixels.all_values, zeros, is_watched),
        *(*pixels.knots, pixels.hats, pixels.levels, pixels.variances, offsets),
        *(*painting.links, torch.stack([profiles, painting.tops, slopes, bends], 1)),
        *(painting.spectra, lags),
    )
    numbers = tuple(map(float, law)), tuple(map(float, limits)), outlier, TINY, _UNWATCHED
    given = (each.contiguous() for each in arrays)
    launch(shape[0], 8 * found.weights.numel(), *given, *numbers, *found)
    return found


_WEIGHTED = Kernel("weighted_pixels", _weighted, _fused_weighted)
