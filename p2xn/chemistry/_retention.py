"""Retention indices from a ladder of n-alkanes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import make_interp_spline

from p2xn._errors import InputError


def retention_index(times: ArrayLike, ladder: Mapping[Any, float]) -> NDArray[np.float64]:
    """Linear retention indices (van den Dool and Kratz), for a temperature programme.

    Parameters
    ----------
    times : array
        First-dimension retention times.
    ladder : mapping of carbon number to time
        At least two n-alkanes, in the units of `times`. Carbon numbers may be skipped. Any
        other compound can stand at a hundredth of its own index.

    Returns
    -------
    ndarray
        100 times the interpolated carbon number. The ladder is extended by one carbon at either
        end; a time further out gives NaN.
    """
    carbons, rungs = np.array(sorted(dict(ladder).items()), dtype=float).reshape(-1, 2).T
    if len(carbons) < 2 or not np.isfinite(rungs).all():
        raise InputError("An alkane ladder needs the retention times of at least two alkanes.")
    for early in np.flatnonzero(np.diff(rungs) <= 0):
        raise InputError(
            f"In the alkane ladder, C{carbons[early + 1]:g} ({rungs[early + 1]:g}) does not elute "
            f"after C{carbons[early]:g} ({rungs[early]:g}). Check these two times."
        )
    carbon = make_interp_spline(rungs, carbons, k=1)(np.asarray(times, dtype=float))
    return np.where((carbon >= carbons[0] - 1) & (carbon <= carbons[-1] + 1), 100 * carbon, np.nan)
