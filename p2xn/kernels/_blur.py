"""Gaussian smoothing as a product with a banded matrix, which beats a convolution at this size."""

from collections.abc import Sequence
from functools import lru_cache
from math import ceil, prod
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn.kernels._products import matmul

Values = TypeVar("Values", Tensor, np.ndarray)

# Longer axes are smoothed in overlapping pieces, so that the cost stays linear in the length.
_PIECE = 256
_REACH_IN_SIGMAS = 3


class Blur:
    """Smooths the last axes of what is like `like`, one σ an axis, with zeros beyond the ends.

    An axis whose σ is 0 is left alone.

    Attributes
    ----------
    n_averaged : float
        The factor by which the variance of white noise falls.
    """

    def __init__(self, sigmas: Sequence[float], like: Tensor | np.ndarray) -> None:
        self.n_averaged = 1.0
        self._matrices: dict[int, Any] = {}
        for axis, sigma in enumerate(sigmas, start=-len(sigmas)):
            if sigma:
                matrix, n_averaged = _banded(sigma, like.shape[axis])
                self._matrices[axis] = (
                    torch.from_numpy(matrix).to(like) if isinstance(like, Tensor) else matrix
                )
                self.n_averaged *= n_averaged

    def mean(self, values: Values) -> Values:
        """The same, but a mean of what lies inside: a constant stays one at the ends."""
        sizes = [
            values.shape[axis] if axis in self._matrices else 1 for axis in range(-values.ndim, 0)
        ]
        ones: Any = values.new_ones(sizes) if isinstance(values, Tensor) else np.ones(sizes)
        return self(values) / self(ones)

    def __call__(self, values: Values) -> Values:
        smooth: Any = values
        times: Any = matmul if isinstance(values, Tensor) else np.matmul
        for axis, matrix in self._matrices.items():
            length, shape = values.shape[axis], values.shape
            if length > matrix.shape[1]:
                smooth = _in_pieces(smooth, matrix, axis)
            elif axis == -1:
                smooth = times(smooth.reshape(-1, length), matrix).reshape(shape)
            else:
                rows = smooth.reshape(-1, length, prod(shape[axis + 1 :]))
                smooth = times(matrix, rows).reshape(shape)
        return smooth


def smoother(widths: Sequence[float], like: Tensor) -> Blur:
    """It calms the noise, and hardly merges two peaks whose σ are `widths`."""
    return Blur([width / 2 for width in widths], like)


def _in_pieces(values: Any, matrix: Any, axis: int) -> Any:
    if isinstance(values, np.ndarray):
        return _in_pieces(torch.from_numpy(values), torch.from_numpy(matrix), axis).numpy()
    length, (n_inputs, n_outputs) = values.shape[axis], matrix.shape
    margin = (n_inputs - n_outputs) // 2
    padded = pad(values.movedim(axis, -1), (margin, margin + -length % n_outputs))
    pieces = padded.unfold(-1, n_inputs, n_outputs) @ matrix
    return pieces.flatten(-2)[..., :length].movedim(-1, axis)


@lru_cache(maxsize=16)
def _banded(sigma: float, length: int) -> tuple[np.ndarray, float]:
    """The matrix from a piece of the axis, with its margins, to the smoothed piece."""
    reach = min(ceil(_REACH_IN_SIGMAS * sigma), length - 1)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    taps = np.where(taps > 1e-9, taps / taps.sum(), 0)
    n_outputs, margin = min(length, _PIECE), reach if length > _PIECE else 0
    distances = np.subtract.outer(np.arange(-margin, n_outputs + margin), np.arange(n_outputs))
    return np.pad(taps, 1).take(distances + reach + 1, mode="clip"), float(1 / (taps @ taps))
