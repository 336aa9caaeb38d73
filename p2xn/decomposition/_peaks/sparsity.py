"""The prior on a spectrum: no channel is negative, and many are zero."""

import torch
from torch import Tensor

from p2xn.kernels import normalise, tiny

# The odds against a channel's being within its error of zero by chance.
_ODDS = 3.0


class Sparsity:
    """The negative log prior of `spectra` (R, J), whose errors have `variances`, as they are mixed.

    `leaks` (R, R) are the shares of an ion of compound r that may turn up in spectrum s by error.
    """

    def __init__(self, spectra: Tensor, variances: Tensor, leaks: Tensor) -> None:
        self._spectra, variances = spectra.double(), variances.double()
        # What is mixed in has no noise, which the mixture would otherwise be chosen to cancel.
        self._clear = cleared(self._spectra, variances)
        self._precisions = 1 / (variances + leaks.T.square() @ self._clear.square() + tiny(spectra))
        # The channels of a smooth spectrum, such as a UV one, count as a few and not as many.
        roughness = normalise(self._clear, 1)[0].diff().square().sum(1).mean().sqrt()
        self._count = roughness.clamp(1 / spectra.shape[1], 1)

    def mixed(self, mix: Tensor) -> Tensor:
        """The spectra, when map r loses ``mix[r, s]`` times map s."""
        return self._spectra + gains(mix).T @ self._clear

    def loss(self, mix: Tensor) -> Tensor:
        """Above zero, a narrow bell on a flat floor. Below, a wall that one outlier cannot move."""
        spectra = self.mixed(mix)
        squares = spectra.square() * self._precisions
        bell = -(_ODDS * (squares * (spectra > 0) / -2).exp()).log1p()
        return self._count * (bell + 4 * (1 + squares * (spectra < 0) / 4).sqrt()).sum()

    def derivatives(self, mix: Tensor) -> tuple[Tensor, Tensor]:
        """The loss's curvature (R², R²) and gradient (R²,), by reweighted least squares."""
        inverse = gains(mix)
        change = inverse.T @ self._clear
        spectra, moved = self._spectra + change, self._clear + change
        inverse.diagonal().add_(1)
        squares = spectra.square() * self._precisions
        odds = _ODDS * (squares / -2).exp()
        weights = torch.where(spectra > 0, odds / (1 + odds), (1 + squares / 4).rsqrt())
        weights *= self._count * self._precisions
        grams = (moved * weights[:, None]) @ moved.T
        curvature = torch.einsum("st,ut,trq->rsqu", inverse, inverse, grams)
        return curvature.reshape(mix.numel(), -1), (
            moved @ (weights * spectra).T @ inverse.T
        ).flatten()


def gains(mix: Tensor) -> Tensor:
    """(I − mix)⁻¹ − I: how much of spectrum r goes into spectrum s."""
    identity = torch.eye(len(mix), dtype=mix.dtype, device=mix.device)
    return torch.linalg.solve_ex(identity - mix, mix).result


def cleared(spectra: Tensor, variances: Tensor) -> Tensor:
    """Non-negative spectra with the same sums, as far as clearing up to 3 σ of noise keeps them.

    Clipping alone would leave the positive half of the noise, and inflate every area.
    """
    cuts = torch.linspace(0, 3, 25, dtype=spectra.dtype, device=spectra.device)
    pull = variances / spectra.clamp_min(tiny(spectra))
    options = (spectra - cuts[:, None, None].square() * pull).clamp_min(0)
    best = (options - spectra).sum(2).abs().argmin(0)
    return options.gather(0, best.view(1, -1, 1).expand(1, *spectra.shape))[0]
