"""Sparse peaks at some pixels of a signal, and what a detector's readings leave of them.

Arrays are (pixels, channels), in single precision.
"""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch
from p2xn.kernels._links import Links

_TINY = 1e-30
_UNWATCHED = 1e24  # the variance of a value that was not read


class NoiseLaw(NamedTuple):
    """A signal a with the squared envelope e adds to a variance these times a, a², a⁴ and e."""

    linear: float
    square: float
    quartic: float
    envelope: float

    def variances(self, floors: Tensor, signal: Tensor, envelopes: Tensor) -> Tensor:
        """The `floors`, and what the signal adds."""
        variances = signal.square().mul_(self.quartic).add_(self.square).mul_(signal)
        variances.add_(self.linear).mul_(signal)
        return variances.add_(envelopes, alpha=self.envelope).add_(floors)


class Limits(NamedTuple):
    """Readings are cut off from the `ceiling` on, and are zero up to `dropped`.

    Behind a zero lies, on average, dropped · m / √(1 + bend · m + m²), where m is the model over
    `dropped`. A residual of more than `outlier` errors loses weight.
    """

    ceiling: float
    dropped: float
    bend: float
    outlier: float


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

    def as_read(self, at_one_moment: Tensor) -> Tensor:
        """That signal with each channel at its own moment."""
        if self.skew is None:
            return at_one_moment
        lags, slopes, bends = self.skew
        signal = self.links.sums(slopes, self.spectra * lags).add_(at_one_moment)
        return signal.add_(self.links.sums(bends, self.spectra * lags.square())).clamp_min_(0)


class Pixels(NamedTuple):
    """The pixels with some `numbers` of a signal, whose background is given at knots."""

    numbers: Tensor
    all_values: Tensor
    all_zeros: Tensor | None  # the share of a pixel's scans that read zero, in 255ths
    all_watched: Tensor
    knots: Links  # from these pixels
    shares: Tensor  # the weight of each of those links
    levels: Tensor  # of the baseline, at the knots
    variances: Tensor  # of the same

    def values(self) -> Tensor:
        return self.all_values.index_select(0, self.numbers)

    def is_watched(self) -> Tensor:
        return self.all_watched.index_select(0, self.numbers)

    def baseline(self) -> Tensor:
        return self.knots.sums(self.shares, self.levels)

    def floors(self) -> Tensor:
        """The variance without any peaks."""
        floors = self.knots.sums(self.shares, self.variances)
        return floors.masked_fill_(self.is_watched().logical_not_(), _UNWATCHED)


class Residuals(NamedTuple):
    """From the model to what would have been read without the detector's limits."""

    values: Tensor
    weights: Tensor
    signal: Tensor  # the peaks, as they are read
    envelopes: Tensor  # Σ top · signal over the peaks: the square of a wider peak


class Weighted(NamedTuple):
    """The peaks' `data` and the `baseline` are already multiplied by the `weights`."""

    data: Tensor
    weights: Tensor
    baseline: Tensor


def residuals_of(pixels: Pixels, painting: Painting, law: NoiseLaw, limits: Limits) -> Residuals:
    """A weight is an inverse variance, but lower for an outlier.

    At an apex, a reading may first exceed the model by about its height, or a fit could settle on
    the tail and take the top for outliers.
    """
    return Residuals._make(_READ(pixels.all_values, pixels, painting, law, limits, None))


def weighted_pixels(
    pixels: Pixels, painting: Painting, law: NoiseLaw, limits: Limits, offsets: Tensor
) -> Weighted:
    """The data is the peaks at one moment plus the residual. The baseline is above `offsets`."""
    return Weighted._make(_READ(pixels.all_values, pixels, painting, law, limits, offsets))


def _read(
    _: Tensor,
    pixels: Pixels,
    painting: Painting,
    law: NoiseLaw,
    limits: Limits,
    offsets: Tensor | None,
) -> tuple[Tensor, ...]:
    values, baseline, at_one_moment = pixels.values(), pixels.baseline(), painting.at_one_moment()
    signal = painting.as_read(at_one_moment)
    envelopes = painting.links.sums(painting.profiles * painting.tops, painting.spectra.square())
    model = baseline + signal
    residuals = values - model
    if limits.ceiling < inf:
        residuals = torch.where(values < limits.ceiling, residuals, residuals.clamp_min(0))
    if pixels.all_zeros is not None:
        zeros = pixels.all_zeros.index_select(0, pixels.numbers)
        ratio = model.clamp_min_(0).div_(limits.dropped)
        behind = (ratio + limits.bend).mul_(ratio).add_(1).rsqrt_().mul_(ratio)
        residuals.addcmul_(behind, zeros, value=limits.dropped / 255)
    heights = signal.square().div_(envelopes + _TINY).clamp_max_(2)  # over the peaks' tops
    allowed = heights.square_().mul_(signal).div_(2).clamp_max_(residuals).clamp_min_(0)
    excess = allowed.sub_(residuals).square_().mul_(limits.outlier**-2)
    weights = law.variances(pixels.floors(), signal, envelopes).clamp_min_(excess).reciprocal_()
    if offsets is None:
        return residuals, weights, signal, envelopes
    data = residuals.add_(at_one_moment).mul_(weights)
    return data, weights, baseline.sub_(offsets).mul_(weights)


def _fused_read(
    launch: Launch,
    values: Tensor,
    pixels: Pixels,
    painting: Painting,
    law: NoiseLaw,
    limits: Limits,
    offsets: Tensor | None,
) -> tuple[Tensor, ...]:
    shape, kind = (len(pixels.numbers), values.shape[1]), Residuals if offsets is None else Weighted
    found = tuple(values.new_empty(shape) for _ in kind._fields)
    is_watched, profiles = pixels.all_watched.view(torch.uint8), painting.profiles
    zeros = is_watched[:0] if pixels.all_zeros is None else pixels.all_zeros
    lags, slopes, bends = painting.skew or (painting.spectra[:0], profiles, profiles)
    arrays = (
        *(pixels.numbers, values, zeros, is_watched),
        *(*pixels.knots, pixels.shares, pixels.levels, pixels.variances),
        *(*painting.links, torch.stack([profiles, painting.tops, slopes, bends], 1)),
        *(painting.spectra, lags, profiles[:0] if offsets is None else offsets),
        values.new_tensor([*law, *limits, _TINY, _UNWATCHED]),
    )
    launch(shape[0], 8 * found[0].numel(), *(a.contiguous() for a in arrays), *found[:3], found[-1])
    return found


_READ = Kernel("read_pixels", _read, _fused_read)
