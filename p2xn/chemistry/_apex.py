"""Where a peak's top lies, between the points at which it was measured."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Points above this share of the height place the apex: enough of them to average out noise and
# flat tops, and too high up for a tail to pull on them.
_TOP = 0.7
# Stands in for a neighbour of zero, as a share of the height, so that it has a logarithm.
_FLOOR = 1e-3


def apex_positions(maps: Floats) -> Floats:
    """Fractional indices (M, N) of the tallest peak in each of M maps with N drifting modes.

    The first mode is the fast one: its apex is taken in the tallest modulation. Along the other
    modes the apex is that of the modulations' areas, which a slanted peak does not disturb.
    """
    n_maps, *sizes = maps.shape
    rows = np.arange(n_maps)
    slices = np.moveaxis(maps, 1, -1)
    areas = slices.sum(axis=-1)
    tallest = np.unravel_index(
        slices.max(axis=-1).reshape(n_maps, -1).argmax(axis=1), sizes[1:] or 1
    )
    tallest = tallest[: len(sizes) - 1]
    traces = [slices[(rows, *tallest)]]
    for mode in range(len(tallest)):
        others = tallest[:mode] + tallest[mode + 1 :]
        traces.append(np.moveaxis(areas, mode + 1, -1)[(rows, *others)])
    return np.column_stack([_summit(trace) for trace in traces])


def _summit(traces: Floats) -> Floats:
    """The centre of a Gaussian fitted to the top of each row's tallest peak."""
    length = traces.shape[1]
    top = traces.argmax(axis=1)[:, None]
    height = np.take_along_axis(traces, top, axis=1)
    relative = np.maximum(traces / np.where(height > 0, height, 1), _FLOOR)
    offset = np.arange(length) - top

    low = relative < _TOP
    left = np.where(low & (offset < 0), offset, -top - 1).max(axis=1, keepdims=True)
    right = np.where(low & (offset > 0), offset, length - top).min(axis=1, keepdims=True)
    used = ((offset > left) & (offset < right)) | (np.abs(offset) <= 1)
    weights = used * relative
    centroid = (weights * offset).sum(axis=1) / weights.sum(axis=1)

    powers = offset[..., None] ** np.arange(3) * weights[..., None]
    parabola = np.linalg.pinv(powers) @ (weights * np.log(relative))[..., None]
    _, slope, curvature = parabola[..., 0].T
    curved = curvature < -np.finfo(np.float32).eps
    vertex = -slope / (2 * np.where(curved, curvature, -1))
    trusted = curved & (vertex > left[:, 0]) & (vertex < right[:, 0])
    inside = (top[:, 0] > 0) & (top[:, 0] < length - 1)
    return np.clip(top[:, 0] + inside * np.where(trusted, vertex, centroid), 0, length - 1)
