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
from scipy import fft
from torch import Tensor

from p2xn._solver.data import Data
from p2xn.decomposition._signal.baseline import baseline_moments, baseline_terms, evaluate
from p2xn.decomposition._signal.traces import Traces
from p2xn.kernels import gram_of, mode_product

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
    energy, share_of_zeros : float
        The scaled data's sum of squares, and how much of it is zero.
    """

    data: Data
    widths: tuple[float, ...]
    terms: Tensor
    moments: Tensor
    energy: float
    share_of_zeros: float

    @cached_property
    def grams(self) -> tuple[Tensor, Tensor]:
        """On the host: the Gram matrix (J, J) of the means less the baseline; Σ wiggle² (J,)."""
        data = self.data
        filters = _group_filters(data.shape[1:], self.widths[-1]).to(data.weights)
        size = filters.shape[1]
        smooth_terms = _grouped(self.terms, size) @ filters[0]
        gram = filters.new_zeros((data.n_channels,) * 2, dtype=torch.float64)
        squares, order = torch.zeros_like(gram[0]), [*(axis for axis in data.order if axis), 0]
        for index, block in data.blocks(scan_multiple=size):
            if block.shape[-1] < size:
                continue
            both = mode_product(_grouped(block, size), filters * data.gain, -1)
            first = (index[-1].start or 0) // size
            groups = (*index[:-1], slice(first, first + both.shape[-2]))
            smooth, rough = both.unbind(-1)
            smooth = smooth - evaluate(self.moments, smooth_terms, groups)
            gram += gram_of(smooth.permute(order).reshape(-1, data.n_channels))
            squares += rough.square().sum(tuple(range(1, rough.ndim)))
            if self.widths[-1] < 1:  # peaks under a scan wide may show in the wiggles alone
                gram += 1e-3 * gram_of(rough.permute(order).reshape(-1, data.n_channels))
        return gram.cpu(), squares.cpu()

    def channel_weights(self) -> Tensor:
        """About 1/σ by the wiggles, on the host. No channel counts as far quieter than the mean."""
        variances = self.grams[1]
        # The wiggle of two scans holds much of a narrow peak, and would mute the strongest ions.
        if not variances.any() or _group_filters(self.data.shape[1:], self.widths[-1]).shape[1] < 3:
            return torch.ones_like(variances)
        weights = (variances / variances[variances > 0].mean() + 0.3).rsqrt()
        return weights / weights.max()


def survey(data: Data, traces: Traces, baseline: str | None) -> Survey:
    terms = baseline_terms(baseline, data.grid, data.weights)
    moments = baseline_moments(traces.sums, traces.moments, terms) * data.gain
    energy = traces.energy * data.gain**2 if data.has_safe_squares else float(data.total_energy())
    totals = data.project(data.weights[None]) - evaluate(moments.sum(0, keepdim=True), terms)
    return Survey(data, peak_widths(totals), terms, moments, energy, traces.share_of_zeros)


def peak_widths(totals: Tensor | np.ndarray) -> tuple[float, ...]:
    """Fit a Gaussian to the fall of the autocovariance. Lag 0 is left out: it holds the noise."""
    widths, values = [], totals.numpy(force=True) if isinstance(totals, Tensor) else totals
    for axis in range(2, totals.ndim):
        length = totals.shape[axis]
        padded = fft.next_fast_len(2 * length, real=True)
        waves = fft.rfft(np.moveaxis(values, axis, -1).reshape(-1, length), padded)
        power = (np.square(waves.real) + np.square(waves.imag)).sum(0, dtype=float)
        covariances = fft.irfft(power, padded)[:length]
        width = _NARROWEST
        if length > 3 and covariances[1] > 4 * covariances[0] / values.size**0.5:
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
