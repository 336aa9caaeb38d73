"""A compound has the summed peak and the summed spectrum of its parts, as in a study.

Parts have like spectra, so their maps err in opposite ways, and only their sum is a peak. So they
are summed before they are measured. Each part leaves behind how its spectrum deviates from the
compound's. That has no area, but stays in the fit, or its signal would go to faint neighbours.
"""

from dataclasses import replace

import numpy as np

from p2xn._solver.host import RIDGE, TINY, flat, inverse, put, to_host
from p2xn.decomposition._peaks.resolve import Resolved
from p2xn.kernels import normalise


def summed(resolved: Resolved) -> Resolved:
    """Only the compounds, with the deviations of their parts."""
    parents, like = resolved.parents, resolved.spectra
    if parents is None or resolved.last is None:
        return resolved
    heads, families = np.unique(parents, return_inverse=True)
    if len(heads) == len(parents):
        return resolved
    model, refiner = resolved.last
    sums = np.abs(model.spectra).sum(axis=1) + TINY
    maps, is_member = (
        sums[:, None] * flat(to_host(refiner.denoised()), 1),
        heads[:, None] == parents,
    )
    shares, own = is_member * (np.abs(maps.sum(axis=1)) + TINY), model.spectra / sums[:, None]
    spectra = shares @ own / shares.sum(axis=1, keepdims=True)
    deviations = np.delete(own - spectra[families], heads, axis=0)
    # The sum's spectrum is far surer than that of a part, which the other parts could stand for.
    grams = maps @ maps.T * (parents[:, None] == parents)
    as_part = inverse(grams, RIDGE, TINY).diagonal()[heads]
    surer = (as_part * (is_member @ grams).sum(axis=1)).clip(1)
    return replace(
        resolved,
        spectra=normalise(put(spectra, like), 1)[0],
        variances=resolved.variances[heads] / surer[:, None],
        mix_variances=resolved.mix_variances[np.ix_(heads, heads)],
        parents=None,
        deviations=normalise(put(deviations, like), 1)[0],
    )
