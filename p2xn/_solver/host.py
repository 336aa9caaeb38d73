"""What is small beside the data is worked on in NumPy, in float64.

That is an excerpt's binned maps, the spectra, and the systems that come from them. Their steps are
thousands of tiny operations, each of which costs PyTorch several times more, and a GPU a launch.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from p2xn.kernels import ridge_solve

Floats = NDArray[np.float64]

# A floor for divisors: negligible beside data scaled to 1, yet its square is not zero.
TINY = 1e-100
# A ridge at the level of rounding, which keeps a singular system finite.
ROUNDING = 16 * float(np.finfo(float).eps)
# One that keeps it positive when two spectra are the same, though they were summed in float32.
RIDGE = 1e-6
# From this many values on, the batched kernel is faster than LAPACK's one system at a time.
_MANY = 3000
_WORTH_A_DEVICE = 2**15  # values


def to_host(tensor: Tensor) -> np.ndarray:
    """In double precision, unless it holds whole numbers. It may share the tensor's memory."""
    values = tensor.numpy(force=True)
    return values.astype(float, copy=False) if tensor.is_floating_point() else values


def put(array: np.ndarray, like: Tensor) -> Tensor:
    """On the device of `like`, and in its precision."""
    return torch.from_numpy(array).to(like)


def placed(arrays: Sequence[Floats], device: torch.device) -> list[Tensor]:
    """On the `device` if the first is large enough to repay the launches, and else on the host."""
    where = device if arrays[0].size >= _WORTH_A_DEVICE else "cpu"
    return [torch.from_numpy(np.ascontiguousarray(each)).to(where) for each in arrays]


def flat(array: np.ndarray, start: int = 2) -> np.ndarray:
    """With all axes from `start` on as one: by default, the positions of maps."""
    return array.reshape(*array.shape[:start], prod(array.shape[start:]))


def diagonals(matrices: Floats) -> Floats:
    """A view that can be written to, of matrices that may have more columns than rows."""
    return np.einsum("...ii->...i", matrices[..., : matrices.shape[-2]])


def solve(grams: Floats, rhs: Floats, share: float = 0.0, least: float = 0.0) -> Floats:
    """As `kernels.ridge_solve`."""
    if grams.size < _MANY or grams.ndim == 2:
        ridged = grams.copy()
        own = diagonals(ridged)
        own += np.where(own + least > TINY**3, share * np.abs(own) + least, 1)
        try:
            # NumPy 1 would take a matrix beside a batch for a batch of vectors.
            return np.asarray(
                np.linalg.solve(ridged, rhs[(None,) * (grams.ndim - rhs.ndim)]), float
            )
        except np.linalg.LinAlgError:  # the kernel gives NaN for that system alone
            pass
    return ridge_solve(torch.from_numpy(grams), torch.from_numpy(rhs), share, least).numpy()


def inverse(grams: Floats, share: float = 0.0, least: float = 0.0) -> Floats:
    """As `solve`, for the identity."""
    return solve(grams, np.eye(grams.shape[-1]), share, least)
