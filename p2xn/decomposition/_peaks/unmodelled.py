"""Finding, sample by sample, peaks that the model's spectra cannot explain."""

import torch
from torch import Tensor

from p2xn.decomposition._peaks.peaks import filters_of
from p2xn.decomposition._signal.noise import Noise
from p2xn.decomposition._signal.reduce import Reduced
from p2xn.decomposition._signal.survey import Survey
from p2xn.kernels import Blur, tiny

# The spare directions were chosen as the noisiest, so the bar is higher than for detection.
_CERTAIN = 6.0
# No spectrum is known better than this, so less than this share of a peak is part of that peak.
_SPECTRAL_ERROR = 0.02


def unmodelled_peaks(seen: Survey, reduced: Reduced, spectra: Tensor, noise: Noise) -> Tensor:
    """The tallest such peak in each sample, as a share of its tallest signal; 0 if it is noise."""
    scores, basis = reduced.all_scores, reduced.rows.basis
    blur = Blur(reduced.widths, scores)
    smooth, filters = blur(scores), filters_of(spectra)
    maps = torch.tensordot(filters @ basis.T, smooth, 1)
    rest = smooth - torch.tensordot(basis @ spectra.T, maps, 1)
    outside = basis - basis @ spectra.T @ filters
    variances = noise.averaged(reduced.n_binned * blur.n_averaged).of_maps(outside, spectra, maps)
    chosen_for_noise = (1 + (basis.shape[1] / seen.n_groups) ** 0.5) ** 2

    heights = rest.square().sum(0)
    is_peak = (rest.square() > _CERTAIN**2 * chosen_for_noise * variances + tiny(rest)).any(0)
    signal = smooth.square().sum(0)
    is_peak &= heights > _SPECTRAL_ERROR**2 * signal
    tallest = signal.flatten(1).amax(1)
    return ((heights * is_peak).flatten(1).amax(1) / (tallest + tiny(rest))).sqrt()
