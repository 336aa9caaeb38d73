"""From noisy least-squares maps to peaks: the shape where it fits, the data where it does not."""

import torch
from torch import Tensor

from p2xn.decomposition._peaks.shapes import Shapes
from p2xn.decomposition._signal import baseline as _baseline
from p2xn.kernels import Blur, normalise, solve, tiny

# Noise alone reaches this signal-to-noise ratio somewhere in about one map in 3000.
DETECTABLE = 4.5
# Keeps the maps finite when two spectra are the same, at a negligible bias otherwise.
_RIDGE = 1e-7
# The misfit must pass the noise by this many of its standard deviations before the shape yields.
_OBJECTION = 4.0
# Positions count as background while the smoothed map is within this many of its σ of zero.
_QUIET = 5.0


def filters_of(spectra: Tensor) -> Tensor:
    """The rows that give each spectrum's least-squares weight in a mixture of `spectra` (R, J)."""
    units, norms = normalise(spectra.double(), -1)
    gram = units @ units.T
    gram.diagonal().add_(_RIDGE)
    return (solve(gram, units) / (norms[:, None] + tiny(spectra))).to(spectra.dtype)


def matched_snr(raw: Tensor, variances: Tensor, blur: Blur) -> Tensor:
    """Each map's highest signal-to-noise ratio, once it is smoothed to a peak's width. (R, L)."""
    ratios = blur(raw) * (blur(variances) / blur.n_averaged).rsqrt()
    return ratios.flatten(2).amax(2).clamp_min(0)


class Peaks:
    """Follows a set of least-squares maps (R, L, …) as they change from round to round.

    A map with a pedestal in `feet` (R, L, Q) gets that back, and does not move the baseline.

    Attributes
    ----------
    offsets : (R, L, Q)
        The share of the baseline that was still in the maps.
    raw : maps
        The least-squares maps without it: unbiased, noisy, of either sign.
    maps : maps
        The denoised peaks.
    quiet : maps
        The weight of each position in the fit of the baseline.
    """

    def __init__(
        self,
        maps: Tensor,
        feet: Tensor,
        terms: Tensor,
        widths: tuple[float, ...],
        n_binned: int = 1,
    ) -> None:
        self.terms, self.widths, self.blur = terms, widths, Blur(widths, maps)
        self.offsets, self._has_room = -feet, feet[..., :1] == 0
        self.raw = self.maps = maps + _baseline.evaluate(feet, terms)
        self.shapes = Shapes(self.raw, widths, n_binned)

    def update(self, maps: Tensor, variances: Tensor, n_sweeps: int = 1) -> None:
        """Take new least-squares `maps`, whose noise has `variances`."""
        self.raw = maps - _baseline.evaluate(self.offsets, self.terms)
        for _ in range(n_sweeps):
            self._level(variances)
            self.shapes.sweep(self.raw, variances)
        misfit = self.raw - self.shapes.maps
        self.maps = torch.addcmul(self.shapes.maps, self._objection(misfit, variances), misfit)

    def reconcile(self, turn: Tensor, variances: Tensor) -> None:
        """Yield also where a combination of the maps objects.

        The maps of similar spectra are each noisy, but their sum is known well. `turn` (R, R) is
        orthogonal, and `variances` are those of the turned maps.
        """
        misfit = torch.tensordot(turn, self.raw - self.maps.clamp_min(0), 1)
        change = torch.tensordot(turn.T, self._objection(misfit, variances).mul_(misfit), 1)
        self.maps = change.add_(self.maps.clamp_min(0))

    def _level(self, variances: Tensor) -> None:
        """Move the baseline so that the maps are zero away from their peaks."""
        if not len(self.terms):
            return
        smooth = self.blur(self.raw).square_()
        band = variances * (_QUIET**2 / self.blur.n_averaged)
        quiet = band.sqrt().div_(smooth.add_(band)).square_()
        self.quiet = quiet.div_(quiet.amax(tuple(range(2, quiet.ndim)), keepdim=True) + tiny(quiet))
        step, self.normal = _baseline.weighted_fit(self.raw, self.quiet, self.terms)
        step = step * self._has_room
        self.offsets = self.offsets + step
        self.raw = self.raw - _baseline.evaluate(step, self.terms)

    def _objection(self, misfit: Tensor, variances: Tensor) -> Tensor:
        """0 where the misfit nearby is noise, rising to 1 where it is much more."""
        count = self.blur.n_averaged
        limit = 1 + _OBJECTION * (2 / count) ** 0.5 + _OBJECTION**2 / count
        excess = self.blur(misfit.square().div_(variances)).clamp_min_(limit)
        return excess.reciprocal_().square_().mul_(-(limit**2)).add_(1)
