"""The noise's variance: a floor for each channel, plus a part that grows with the signal."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from p2xn.decomposition._signal.survey import Survey

# Noise-free data is given this σ, relative to its largest value: a little above float32's rounding.
_LEAST_NOISE = 1e-6
# Smoothing by the instrument can put this much more noise in the means than in the wiggles.
# Anything beyond is signal that the model lacks.
_REDDEST = 3.0
# Instruments drop small values, so a channel of zeros is not exact. It counts as this many ions.
_LEAST_COUNTS = 0.1
# A channel is noisier than the law if it exceeds it by this factor, which chance seldom does.
_CLEARLY = 1.3
_ROUNDS = 4


@dataclass(frozen=True)
class Noise:
    """The variance of channel j is ``floors[j] + gains[j] · signal``; counting noise has a gain."""

    floors: Tensor
    gains: Tensor

    def averaged(self, count: float) -> "Noise":
        """The noise in means of `count` values."""
        return replace(self, floors=self.floors / count, gains=self.gains / count)

    def over(self, background: Tensor) -> "Noise":
        """The noise when a `background` (J,) lies under the signal."""
        return replace(self, floors=self.floors + self.gains * background.clamp_min(0))

    def of_maps(self, filters: Tensor, spectra: Tensor, maps: Tensor) -> Tensor:
        """The variance at each position of ``filters @ X``, where X is `maps` times `spectra`."""
        squares = filters.square()
        slopes = (squares * self.gains) @ spectra.clamp_min(0).T
        floors = (squares @ self.floors).clamp_min(_LEAST_NOISE**2 / 1e4)  # a filter may be empty
        variances = torch.addmm(floors[:, None], slopes, maps.flatten(1).abs())
        return variances.view(len(filters), *maps.shape[1:])

    def of_spectra(self, filters: Tensor, spectra: Tensor, maps: Tensor) -> Tensor:
        """The variance in each channel of ``filters @ X``, for filters over the positions."""
        squares = filters.flatten(1).square()
        signal = squares @ maps.flatten(1).abs().T @ spectra.clamp_min(0)
        return squares.sum(1, keepdim=True) * self.floors + signal * self.gains


def estimate_noise(seen: Survey, span: Tensor) -> Noise:
    """Fit the variance to what lies outside the signal's `span` (orthonormal rows, on the host).

    The groups' means are used where possible, so that noise which is correlated between scans
    counts as it does in an area.
    """
    weights, means = seen.data.weights.cpu().double(), seen.means.clamp_min(0)
    n_free = seen.n_groups - len(span) - seen.moments[0].numel()
    used = seen.smooth.diagonal() + seen.rough.diagonal() > 0
    if used.sum() < len(span) + 2:
        span = span[:0]
    left = _outside(seen.rough, span) / seen.n_groups
    if len(span) and n_free > 3:
        left = torch.minimum(_outside(seen.smooth, span) / n_free, _REDDEST * left)

    # Projecting mixes the channels' variances, by the squares of the projector's entries.
    mixing = (torch.eye(len(left), dtype=left.dtype, device="cpu") - span.T @ span).square()
    causes = torch.stack([weights.square(), weights * means], dim=1) * used[:, None]
    design = mixing @ causes
    floor, gain = _fit_variances(design[used].numpy(), left[used].numpy())
    # On sparse data most channels hold only faint unmodelled peaks, which pass for a large gain.
    gain = min(gain, 1.0, float(left.sum() / design[:, 1].sum().clamp_min(1e-300)))
    own = (left - _CLEARLY * (floor * design[:, 0] + gain * design[:, 1])).clamp_min(0)

    floor += _LEAST_COUNTS * gain**2 + _LEAST_NOISE**2
    floors, gains = own + floor * weights.square(), gain * weights
    return Noise(floors.to(seen.data.weights), gains.to(seen.data.weights))


def _outside(gram: Tensor, span: Tensor) -> Tensor:
    """Each channel's sum of squares once `span` is projected out."""
    mixed = span @ gram
    return (gram.diagonal() - (span * (2 * mixed - mixed @ span.T @ span)).sum(0)).clamp_min(0)


def _fit_variances(design: np.ndarray, observed: np.ndarray) -> tuple[float, float]:
    """Non-negative least squares on relative errors, as befits variances."""
    if not observed.any():
        return 0.0, 0.0
    expected = np.full_like(observed, observed.mean())
    for _ in range(_ROUNDS):
        scales = expected + observed / 4 + 1e-3 * observed.mean()
        coefficients = optimize.nnls(design / scales[:, None], observed / scales)[0]
        expected = design @ coefficients
    # Weighting by the observed values resists outliers but reads low; the median ratio does not.
    ratios = observed[expected > 0] / expected[expected > 0]
    floor, gain = coefficients * max(1.0, np.median(ratios) if len(ratios) else 1.0)
    return float(floor), float(gain)
