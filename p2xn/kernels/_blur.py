"""Gaussian smoothing as a product with a banded matrix, which beats a convolution at this size."""

from collections.abc import Sequence
from math import ceil

import torch
from torch import Tensor
from torch.nn.functional import pad

# Longer axes are smoothed in overlapping pieces, so that the cost stays linear in the length.
_PIECE = 256
_REACH_IN_SIGMAS = 3


class Blur:
    """Smooths the last axes of tensors like `like`, one σ an axis, with zeros beyond the ends.

    Attributes
    ----------
    n_averaged : float
        The factor by which the variance of white noise falls.
    """

    def __init__(self, sigmas: Sequence[float], like: Tensor) -> None:
        self.n_averaged = 1.0
        self._matrices = []
        for sigma, length in zip(sigmas, like.shape[-len(sigmas) :], strict=True):
            reach = min(ceil(_REACH_IN_SIGMAS * sigma), length - 1)
            margin = reach if length > _PIECE else 0
            outputs = torch.arange(min(length, _PIECE), dtype=like.dtype, device=like.device)
            inputs = torch.arange(-margin, len(outputs) + margin).to(outputs)
            distances = inputs[:, None] - outputs
            taps = (torch.arange(-reach, reach + 1, device="cpu") / sigma).square().div(-2).exp()
            bell = (distances / sigma).square().div(-2).exp() / float(taps.sum())
            self._matrices.append(torch.where(distances.abs() <= reach, bell, 0.0))
            self.n_averaged *= float(taps.sum() ** 2 / taps.square().sum())

    def __call__(self, values: Tensor) -> Tensor:
        for axis, matrix in enumerate(self._matrices, start=-len(self._matrices)):
            length, (n_inputs, n_outputs) = values.shape[axis], matrix.shape
            if length > n_outputs:
                margin = (n_inputs - n_outputs) // 2
                padded = pad(values.movedim(axis, -1), (margin, margin + -length % n_outputs))
                pieces = padded.unfold(-1, n_inputs, n_outputs) @ matrix
                values = pieces.flatten(-2)[..., :length].movedim(-1, axis)
            elif axis == -1:
                values = values @ matrix
            else:
                values = (matrix @ values.flatten(axis + 1)).view(values.shape)
        return values
