"""A first look at all of the data: how wide the peaks are, and where the signal lies.

Peaks are smooth along the scans and noise is not. So each short group of scans gives two spectra:
its mean, which holds the signal and some noise, and a wiggle that holds as much noise and next to
no signal.
"""

from dataclasses import dataclass
from functools import cached_property
from math import log, prod

import numpy as np
import torch
from torch import Tensor

from p2xn.decomposition._signal.baseline import baseline_moments, baseline_terms, evaluate
from p2xn.decomposition._signal.data import Data
from p2xn.kernels import mode_product

# The narrowest σ, in steps, that sampling can show.
_NARROWEST = 0.5
# Small regions keep this many groups, beyond those that the samples' baselines use up.
_FEWEST_GROUPS = 100
# A wiggle of this degree cancels a peak over 1.5 σ to about a thousandth.
_WIGGLE_DEGREE = 5


@dataclass(frozen=True)
class Survey:
    """What a few passes over the `data` show.

    Attributes
    ----------
    widths : tuple of float
        A typical peak's σ along each axis of the grid.
    terms, moments
        The baseline's terms (Q, …) and the data's coefficients on them (J, L, Q).
    """

    data: Data
    widths: tuple[float, ...]
    terms: Tensor
    moments: Tensor

    @cached_property
    def grams(self) -> tuple[Tensor, Tensor]:
        """The Gram matrices (J, J), on the host, of the means less the baseline, and of wiggles."""
        data = self.data
        filters = _group_filters(data.shape[1:], self.widths[-1]).to(data.weights)
        size = filters.shape[1]
        smooth_terms = _grouped(self.terms, size) @ filters[0]
        grams = filters.new_zeros((2, data.n_channels, data.n_channels), dtype=torch.float64)
        for index, block in data.blocks(scan_multiple=size):
            if block.shape[-1] < size:
                continue
            both = mode_product(_grouped(block, size), filters * data.gain, -1)
            smooth, rough = both.movedim(-1, 0).contiguous()
            first = (index[-1].start or 0) // size
            groups = (*index[:-1], slice(first, first + smooth.shape[-1]))
            smooth = (smooth - evaluate(self.moments, smooth_terms, groups)).flatten(1).double()
            grams[0].addmm_(smooth, smooth.T)
            grams[1] += rough.flatten(1) @ rough.flatten(1).T
        smooth, rough = grams.cpu()
        # Peaks under a scan wide may show in the wiggles alone.
        return smooth + 1e-3 * (self.widths[-1] < 1) * rough, rough

    def channel_weights(self) -> Tensor:
        """About 1/σ by the wiggles, on the host. No channel counts as far quieter than the mean."""
        variances = self.grams[1].diagonal()
        # The wiggle of two scans holds much of a narrow peak, and would mute the strongest ions.
        if not variances.any() or _group_filters(self.data.shape[1:], self.widths[-1]).shape[1] < 3:
            return torch.ones_like(variances)
        weights = (variances / variances[variances > 0].mean() + 0.3).rsqrt()
        return weights / weights.max()


def survey(data: Data, baseline: str | None) -> Survey:
    terms = baseline_terms(baseline, data.grid, data.weights)
    moments = baseline_moments(data, terms)
    totals = data.project(data.weights[None]) - evaluate(moments.sum(0, keepdim=True), terms)
    return Survey(data, peak_widths(totals), terms, moments)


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


def _grouped(values: Tensor, size: int) -> Tensor:
    """The scans in groups of `size` along a new last axis, without those left over."""
    n_groups = values.shape[-1] // size
    return values[..., : n_groups * size].unflatten(-1, (n_groups, size))
