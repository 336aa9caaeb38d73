"""How strongly each slab's profiles are pulled towards the shared reference: μ_s."""

import torch
from torch import Tensor

from p2xn._solver.data import Compressed
from p2xn._solver.slabs import Patches, unfold
from p2xn._solver.unfolding import Unfolding

# The paper's rule underflows on clean slabs and is 0/0 on empty ones. These floors, relative to
# the slab's own mean d² and to the mean over all slabs, keep every system well posed.
_FLOOR_OF_SLAB = 1e-6
_FLOOR_OF_ALL = 1e-10
# A gap below this means that the coupling already holds, as it always does at rank 1.
_CLOSED_GAP = 1e-4
# Independent drift really does change BᵀB, so a pull above this share of d² mixes weak compounds.
_WEAK = 1e-4


def slab_snr(rows: Compressed, mode: int) -> Tensor:
    """The ratio of the first two singular values of each column-centred slab.

    What compression left out is noise, and adds evenly to the squared singular values. This runs
    once, on the host, where small eigenproblems are batched at any size.
    """
    slabs = unfold(rows.scores[None], mode)[0].double()
    left_out = slab_energies(rows, mode) - slabs.square().sum((1, 2))
    centred = slabs - slabs.mean(-1, keepdim=True)
    grams = centred @ centred.mT if slabs.shape[1] <= slabs.shape[2] else centred.mT @ centred
    squares = torch.nn.functional.pad(torch.linalg.eigvalsh(grams.cpu()), (1, 0))[:, -2:]
    squares = (
        squares.to(slabs.device).clamp_min(0) + left_out.clamp_min(0)[:, None] / slabs.shape[2]
    )
    return (squares[:, 1] / squares[:, 0].clamp_min(1e-300)).sqrt()


def slab_energies(data: Compressed | Patches, mode: int) -> Tensor:
    """‖X_s‖², from the sums of squares at each position."""
    n_axes = len(data.shape) - 2  # of the samples, and of the other drifting modes
    return data.energies.double().sum(-1 - mode).flatten(-n_axes)


def from_snr(unfolding: Unfolding, residuals: Tensor, snr: Tensor) -> Tensor:
    """The paper's rule: 10^(−SNR/10) · ‖X_s − B_s·D_s·Aᵀ‖² / ‖B_s − P_s·B*‖²."""
    return _floored(_slab_scales(unfolding), 10 ** (-snr / 10) * _over_gaps(residuals, unfolding))


def from_noise(unfolding: Unfolding, residuals: Tensor, n_channels: int) -> Tensor:
    """The likeliest weight: the noise's variance over that of the profiles about P_s·B*."""
    rank, scales = unfolding.slab_weights.shape[-1], _slab_scales(unfolding)
    likeliest = _over_gaps(residuals, unfolding) * (rank / n_channels)
    return _floored(scales, torch.minimum(likeliest, _WEAK * scales))


def from_scale(unfolding: Unfolding, share: float) -> Tensor:
    """A fixed share of each slab's mean d²."""
    scales = _slab_scales(unfolding)
    return _floored(scales, share * scales)


def _slab_scales(unfolding: Unfolding) -> Tensor:
    return unfolding.slab_weights.square().mean(-1)


def _over_gaps(residuals: Tensor, unfolding: Unfolding) -> Tensor:
    return torch.where(unfolding.gaps > _CLOSED_GAP, residuals / unfolding.gaps, 0.0)


def _floored(scales: Tensor, coupling: Tensor) -> Tensor:
    floor = torch.add(_FLOOR_OF_ALL * scales.mean(-1, keepdim=True), scales, alpha=_FLOOR_OF_SLAB)
    return torch.maximum(coupling.to(scales.dtype), floor)
