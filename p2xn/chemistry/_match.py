"""Match factors on NIST's scale, after Samokhin (doi 10.1021/jasms.4c00350).

A search scores every pair exactly, with no pre-selection. It is quick because each library peak is
read once for a whole block of unknowns, which the processor handles side by side.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from p2xn._numba import cache_folder, caching_in

# Unknowns scored side by side: enough to fill the vector units, and few enough that their tables
# stay in the cache.
LANES = 64


def match_factors(
    unknowns: NDArray[Any],
    measured: NDArray[np.bool_],
    library: tuple[NDArray[Any], NDArray[Any], NDArray[Any]],
    *,
    identity: bool,
    reverse: bool,
) -> NDArray[np.float32]:
    """Score up to `LANES` unknowns against each library spectrum.

    Parameters
    ----------
    unknowns : array of shape (Q, M)
        Rounded intensities at every nominal mass from 0 to M − 1.
    measured : bool array of shape (M,)
        Library peaks at other masses are left out.
    library : (starts, masses, intensities)
        Spectrum e is the slice starts[e]:starts[e + 1], with masses ascending and below M.
    identity, reverse : bool
        The identity search rather than the similarity one; with a cosine that leaves out the
        unknown's own peaks.

    Returns
    -------
    array of shape (entries, Q)
    """
    n_unknowns, n_masses = unknowns.shape
    lanes = np.zeros((n_masses, LANES), np.float32)
    lanes[:, :n_unknowns] = unknowns.T
    weights = np.arange(n_masses, dtype=np.float32) if identity else np.ones(n_masses, np.float32)
    own = lanes > 1  # where the library lacks such a peak, it breaks a pair
    # Row m: how many such peaks lie below mass m, and what they weigh from mass m up.
    n_below = np.pad(own.cumsum(axis=0), ((1, 0), (0, 0))).astype(np.float32)
    weight_above = (own * lanes * weights[:, None])[::-1].cumsum(axis=0, dtype=float)[::-1]
    weight_above *= not reverse
    lowest = (lanes > 0).argmax(axis=0).astype(np.float32)
    tables = np.sqrt(lanes), n_below, weight_above.astype(np.float32), lowest
    return _score(*library, measured, weights, *tables, identity, reverse)[:, :n_unknowns]


def _compiled(function: Any) -> Any:
    kernel = numba.njit(function, nogil=True, fastmath=True, error_model="numpy")
    is_compiled = kernel is not function  # NUMBA_DISABLE_JIT leaves it as it is
    if is_compiled and (folder := cache_folder("matching", Path(__file__).parent)):
        with caching_in(folder), suppress(OSError):  # the source may be in an archive
            kernel.enable_caching()
    return kernel


@_compiled
def _score(
    starts: NDArray[Any],
    masses: NDArray[Any],
    intensities: NDArray[Any],
    measured: NDArray[np.bool_],
    weights: NDArray[np.float32],
    roots: NDArray[np.float32],
    n_below: NDArray[np.float32],
    weight_above: NDArray[np.float32],
    lowest: NDArray[np.float32],
    identity: bool,
    reverse: bool,
) -> NDArray[np.float32]:
    zero, one = np.float32(0), np.float32(1)
    scores = np.zeros((len(starts) - 1, LANES), np.float32)
    # Rows of one array, so that the compiler can see that they do not overlap.
    sums = np.empty((9, LANES), np.float32)
    cross, known, unknown, n_shared, n_pairs, agreement, pair_mass, last_ratio, last_count = range(
        9
    )
    for entry in range(len(scores)):
        sums[:] = 0
        first = -1
        for peak in range(starts[entry], starts[entry + 1]):
            m = masses[peak]
            if not measured[m]:
                continue
            first = m if first < 0 else first
            mass, weight, root = np.float32(m), weights[m], np.sqrt(intensities[peak])
            inverse_root = one / root
            for q in range(LANES):
                u, before, after = roots[m, q], n_below[m, q], n_below[m + 1, q]
                counts = (mass >= lowest[q]) & ((u > one) | (root > one))
                shared = counts & (u > zero)
                ratio, previous = u * inverse_root, sums[last_ratio, q]
                paired = shared & (previous > zero) & (before == sums[last_count, q])
                closeness = min(ratio, previous) / max(ratio, previous, np.float32(1e-9))
                sums[cross, q] += weight * u * root if shared else zero
                sums[known, q] += weight * root * root if counts else zero
                is_uncounted = reverse | (before == after)  # by `weight_above`
                sums[unknown, q] += weight * u * u if shared & is_uncounted else zero
                sums[n_shared, q] += one if shared else zero
                sums[n_pairs, q] += one if paired else zero
                sums[agreement, q] += mass * closeness if paired else zero
                sums[pair_mass, q] += mass if paired else zero
                sums[last_ratio, q] = ratio if counts else previous
                sums[last_count, q] = after if counts else sums[last_count, q]
        for q in range(LANES):
            n1, n2 = sums[n_shared, q], sums[n_pairs, q]
            if n1 > 0:
                norms = sums[known, q] * (sums[unknown, q] + weight_above[first, q])
                score = sums[cross, q] ** 2 / norms
                if identity and n2 > 0:
                    score = (n1 * score + n2 * sums[agreement, q] / sums[pair_mass, q]) / (n1 + n2)
                scores[entry, q] = max(1000 * score - 0.5, 0)
    return scores
