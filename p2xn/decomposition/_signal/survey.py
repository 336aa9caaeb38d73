"""A first look at the data: how wide the peaks are, how noisy each channel is, where signal lies.

Peaks are smooth along the scans and noise is not. So each short group of scans gives two spectra:
its mean, which holds the signal and some noise, and a wiggle that holds as much noise and next to
no signal. Their Gram matrices give the spectral directions worth keeping, the channels' weights
and the evidence for the rank, whatever the noise's distribution.
"""

from dataclasses import dataclass, replace
from math import log, prod

import numpy as np
import torch
from torch import Tensor

from p2xn.decomposition._arguments.settings import Settings
from p2xn.decomposition._signal import baseline as _baseline
from p2xn.decomposition._signal.data import Data
from p2xn.kernels import mode_product

# The narrowest σ, in steps, that sampling can show.
_NARROWEST = 0.5
# Small regions keep this many groups, beyond those that the samples' baselines use up.
_FEWEST_GROUPS = 100
# A wiggle of this degree cancels a peak over 1.5 σ to about a thousandth.
_WIGGLE_DEGREE = 5
# No channel counts as quieter than this share of the mean variance, so that the sparse channels
# of thresholded data are not blown up.
_VARIANCE_FLOOR = 0.3


@dataclass(frozen=True)
class Survey:
    """What was seen. Everything is in the units of `data`, whose channels are now weighted.

    Attributes
    ----------
    widths : tuple of float
        A typical peak's σ along each axis of the grid.
    terms, moments
        The baseline's terms (Q, …) and the data's coefficients on them (J, L, Q).
    smooth, rough : (J, J), float64, on the host
        The Gram matrices of the groups' means, less the baseline, and of their wiggles.
    n_groups : int
    means : (J,)
        Each channel's mean value.
    """

    data: Data
    widths: tuple[float, ...]
    terms: Tensor
    moments: Tensor
    smooth: Tensor
    rough: Tensor
    n_groups: int
    means: Tensor

    def scaled(self, factors: Tensor) -> "Survey":
        """The survey after the channels are multiplied by `factors` (J,), on the host."""
        on_device, scaling = factors.to(self.moments), torch.outer(factors, factors)
        return replace(
            self,
            data=replace(self.data, weights=self.data.weights * on_device),
            moments=self.moments * on_device[:, None, None],
            smooth=self.smooth * scaling,
            rough=self.rough * scaling,
            means=self.means * factors,
        )


def survey(data: Data, settings: Settings) -> Survey:
    """Survey unweighted data, in three passes."""
    terms = _baseline.baseline_terms(settings.baseline, data.grid, data.weights)
    moments = _baseline.baseline_moments(data, terms)
    totals = data.project(data.weights[None])
    widths = peak_widths(totals - _baseline.evaluate(moments.sum(0, keepdim=True), terms))
    filters = _group_filters(data.shape[1:], widths[-1]).to(data.weights)
    smooth, rough, sums = _grams(data, filters, terms, moments)

    size = filters.shape[1]
    n_groups = prod(data.shape[1:-1]) * (data.grid[-1] // size)
    means = sums / (n_groups * size**0.5)
    seen = Survey(data, widths, terms, moments, smooth, rough, n_groups, means)
    variances = rough.diagonal()
    # The wiggle of two scans holds much of a narrow peak, and would mute the strongest ions.
    if settings.weighting and variances.any() and size > 2:
        weights = (variances / variances[variances > 0].mean() + _VARIANCE_FLOOR).rsqrt()
        return seen.scaled(weights / weights.max())
    return seen


def peak_widths(totals: Tensor) -> tuple[float, ...]:
    """Fit a Gaussian to the fall of the autocovariance. Lag 0 is left out: it holds the noise."""
    widths = []
    for axis in range(2, totals.ndim):
        length = totals.shape[axis]
        rows = totals.movedim(axis, -1).reshape(-1, length)
        power = torch.view_as_real(torch.fft.rfft(rows, n=2 * length)).square().sum((0, 2)).cpu()
        covariances = np.fft.irfft(power.double().numpy())[:length]
        width = _NARROWEST
        if length > 3 and covariances[1] > 4 * covariances[0] / totals.numel() ** 0.5:
            ratios = np.append(covariances[2:] / covariances[1], 0)
            lag = int(np.argmax(ratios < 0.75)) + 2
            width = ((lag**2 - 1) / (-4 * log(max(ratios[lag - 2], 0.01)))) ** 0.5
        widths.append(max(_NARROWEST, min(width, length / 6)))
    return tuple(widths)


def _group_filters(shape: tuple[int, ...], width: float) -> Tensor:
    """The mean and the wiggle of a group of about 1.5 σ scans, as two rows of unit norm."""
    n_scans = shape[-1]
    if n_scans == 1:
        return torch.tensor([[1.0], [0.0]], dtype=torch.float64, device="cpu")
    largest = max(2, min(round(1.5 * width), prod(shape) // (_FEWEST_GROUPS + 4 * shape[0])))
    size = min(range(largest, max(1, 2 * largest // 3 - 1), -1), key=lambda each: n_scans % each)
    powers = np.vander(np.linspace(-1, 1, size), min(size, _WIGGLE_DEGREE + 1), increasing=True)
    return torch.from_numpy(np.stack([np.full(size, size**-0.5), np.linalg.qr(powers).Q[:, -1]]))


def _grams(
    data: Data, filters: Tensor, terms: Tensor, moments: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The Gram matrices of the means and of the wiggles, and the means' sums."""
    size = filters.shape[1]
    smooth_terms = grouped(terms, size) @ filters[0]
    grams = filters.new_zeros((2, data.n_channels, data.n_channels), dtype=torch.float64)
    sums = grams.new_zeros(data.n_channels)
    for index, block in data.blocks(scan_multiple=size):
        if block.shape[-1] < size:
            continue
        both = mode_product(grouped(block, size), filters * data.gain, -1)
        smooth, rough = both.movedim(-1, 0).contiguous()
        sums += smooth.flatten(1).sum(1)
        first = (index[-1].start or 0) // size
        groups = (*index[:-1], slice(first, first + smooth.shape[-1]))
        smooth = (smooth - _baseline.evaluate(moments, smooth_terms, groups)).flatten(1).double()
        grams[0].addmm_(smooth, smooth.T)
        grams[1] += rough.flatten(1) @ rough.flatten(1).T
    smooth, rough = grams.cpu()
    return smooth, rough, sums.cpu()


def grouped(values: Tensor, size: int) -> Tensor:
    """The scans in groups of `size` along a new last axis, without those left over."""
    n_groups = values.shape[-1] // size
    return values[..., : n_groups * size].unflatten(-1, (n_groups, size))
