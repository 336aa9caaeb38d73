"""A compound has the summed peak and the summed spectrum of its parts, as in a study."""

from dataclasses import replace

import numpy as np
import torch

from p2xn._solver.host import TINY, put, to_host
from p2xn.decomposition._peaks.measure import Measured
from p2xn.decomposition._peaks.resolve import Resolved


def summed(resolved: Resolved, measured: Measured) -> tuple[Resolved, Measured]:
    """Only the compounds, with the same areas in all."""
    parents = resolved.parents
    if parents is None or len(heads := np.unique(parents)) == len(parents):
        return resolved, measured
    own, volumes = to_host(resolved.spectra), to_host(measured.maps.flatten(1).sum(1))
    is_member = heads[:, None] == parents
    spectra = is_member * (np.abs(volumes) + TINY) @ own
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + TINY
    factors = is_member * np.abs(own).sum(axis=1) / (np.abs(spectra).sum(axis=1)[:, None] + TINY)

    compounds = replace(
        resolved,
        spectra=put(spectra, resolved.spectra),
        variances=resolved.variances[heads],
        mix_variances=resolved.mix_variances[np.ix_(heads, heads)],
        parents=None,
    )
    maps = torch.tensordot(put(factors, measured.maps), measured.maps, 1)
    variances = put(factors**2, measured.volume_variances) @ measured.volume_variances
    strengths = put(is_member * 1.0, variances)[..., None] * measured.signal_to_noise
    return compounds, Measured(maps, variances, strengths.amax(1))
