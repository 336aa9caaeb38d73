"""Checks on a finished fit that tell a chemist where to look twice."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from p2xn.decomposition._diagnostics import Flag

_DUPLICATE = 0.99
# Real chromatograms stay below a third of this, unless they hold little but background.
SHAPELESS = 0.15
_CANCELLING = -0.85  # the usual limit for a degenerate solution
# A Gaussian cut at this share of its height has lost about 3% of its area.
_CUT_OFF = 0.17
# A few lost scans are interpolated well; this share of a peak is not.
_GUESSED = 0.15
# Below this cosine, two starts have found different compounds.
_SAME_COSINE = 0.8
# An unexplained peak is reported from this share of a sample's tallest signal.
_UNMODELLED = 0.05
# For new samples: from this share, and this many times what the model's own samples showed.
_NEW_UNMODELLED = 0.003
_BEYOND_USUAL = 2.0


def component_flags(spectra: NDArray, detected: NDArray, edges: NDArray) -> Iterator[Flag]:
    """From `spectra` (J, R), and each (L, R) peak's detection and share of height at an edge."""
    yield from duplicate_flags(spectra)
    for component in np.flatnonzero(~detected.any(axis=0)).tolist():
        message = f"Component {component + 1} is detected in no sample. The rank may be too high."
        yield Flag("empty", message, component)
    for component, sample in np.argwhere((detected & (edges > _CUT_OFF)).T).tolist():
        message = (
            f"Component {component + 1} is cut off by the window's edge in sample {sample + 1}, "
            "so its area is too low. Widen the window."
        )
        yield Flag("cut_off", message, component, sample)


def duplicate_flags(spectra: NDArray) -> Iterator[Flag]:
    """From unit `spectra` (J, R)."""
    cosines = spectra.T @ spectra
    for first, second in combinations(range(len(cosines)), 2):
        if cosines[first, second] > _DUPLICATE:
            message = (
                f"Components {first + 1} and {second + 1} have nearly the same spectrum (cosine "
                f"{cosines[first, second]:.3f}). They are isomers, or the rank is too high."
            )
            yield Flag("duplicate", message, second)


def cancelling_flags(cosines: NDArray) -> Iterator[Flag]:
    """From the cosines (R, R) between the components' whole signals."""
    for first, second in np.argwhere(np.triu(cosines < _CANCELLING, 1)).tolist():
        message = (
            f"Components {first + 1} and {second + 1} largely cancel each other (cosine "
            f"{cosines[first, second]:.2f}), so neither means anything alone. Try a lower rank, or "
            "non-negativity (nn_modes)."
        )
        yield Flag("cancelling", message, second)


def shape_flags(shapelessness: float) -> Iterator[Flag]:
    if shapelessness > SHAPELESS:
        message = (
            "The components are no peaks, and the default method expects peaks, so the factors may "
            'be wrong. For data that is no chromatogram, use method="exact".'
        )
        yield Flag("no_peaks", message)


def gap_flags(guessed: NDArray) -> Iterator[Flag]:
    """From the share of each (L, R) peak that lies in scans without any observed value."""
    for sample, component in np.argwhere(guessed > _GUESSED).tolist():
        message = (
            f"Component {component + 1} lies where sample {sample + 1} has no scans, or only "
            f"clipped ones, so {guessed[sample, component]:.0%} of its area there is a guess."
        )
        yield Flag("not_measured", message, component, sample)


def edge_heights(maps: Tensor, inside: NDArray) -> Tensor:
    """Each map's highest value on the border of `inside` (L, …), as a share of its apex. (R, L)."""
    border = np.zeros_like(inside)
    for axis in range(1, inside.ndim):
        if inside.shape[axis] > 2:  # a shorter mode is all edge, and was not meant to hold a peak
            along, marks = inside.swapaxes(axis, 0), border.swapaxes(axis, 0)
            marks[0] = True
            marks[-1] = True
            marks[:-1] |= ~along[1:]
    at_border = maps * torch.from_numpy(border).to(maps.device)
    return at_border.flatten(2).amax(2) / maps.flatten(2).amax(2)


def start_flags(spectra: NDArray, rivals: NDArray, may_remix: bool) -> Iterator[Flag]:
    """The `spectra` (J, R) that some of the equally good starts' `rivals` (·, ·, J) lack.

    If the refinement `may_remix` the components, it is enough that a rival's span holds them.
    """
    cosines = np.ones(spectra.shape[1])
    for rival in rivals:
        if may_remix:
            found = np.linalg.norm(np.linalg.qr(rival.T).Q.T @ spectra, axis=0)
        else:
            found = (rival @ spectra).max(axis=0)
        cosines = np.minimum(cosines, found)
    for component in np.flatnonzero(cosines < _SAME_COSINE).tolist():
        message = (
            f"Component {component + 1} is missing from a start that fitted as well (cosine "
            f"{cosines[component]:.2f}), so it is in doubt. Try another rank."
        )
        yield Flag("starts_disagree", message, component)


def unmodelled_flags(heights: NDArray, usual: float | None) -> Iterator[Flag]:
    """From each sample's tallest unexplained peak; for new samples, against the `usual` one."""
    limit = _UNMODELLED if usual is None else max(_NEW_UNMODELLED, _BEYOND_USUAL * usual)
    remedy = (
        "Try a higher rank."
        if usual is None
        else "Fit it with a rank of its own, or with these spectra held fixed."
    )
    for sample in np.flatnonzero(heights > limit).tolist():
        message = (
            f"Sample {sample + 1} holds something that the model lacks, at {heights[sample]:.1%} "
            f"of its tallest signal, so its areas may be off. {remedy}"
        )
        yield Flag("unmodelled", message, None, sample)
