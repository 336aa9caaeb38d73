"""The model ``data ≈ maps · spectra + background``, on the host."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from p2xn._solver.host import Floats, flat, placed, to_host
from p2xn.decomposition._signal.baseline import evaluate, level_beneath, moments_of
from p2xn.decomposition._signal.pedestals import pedestals


@dataclass(frozen=True)
class Bilinear:
    """`maps` (R, L, …), `spectra` (R, J), and the `background`'s coefficients (J, L, Q).

    Those are of the baseline's `terms` (Q, …).
    """

    maps: Floats
    spectra: Floats
    background: Floats
    terms: Floats

    def design(self, samples: slice) -> Floats:
        """The maps above the baseline's terms, (l, R + Q, P)."""
        maps = flat(self.maps[:, samples]).swapaxes(0, 1)
        return np.concatenate([maps, flat(self.terms, 1)[None].repeat(len(maps), 0)], 1)

    def loadings(self, samples: slice) -> Floats:
        """The spectra above the background, (l, R + Q, J)."""
        background = self.background[:, samples].transpose(1, 2, 0)
        return np.concatenate([self.spectra[None].repeat(len(background), 0), background], 1)

    def levelled(
        self, noise: Floats, widths: tuple[float, ...], device: torch.device
    ) -> "Bilinear":
        """The same signal, with the maps' share of the baseline in the background."""
        if not len(self.terms):
            return self
        maps, variances, terms = placed([self.maps, noise, self.terms], device)
        model = self._lowered(to_host(level_beneath(maps, variances, terms, widths)))
        return model._lowered(-pedestals(model.maps, model.background, model.spectra, widths))

    def with_peaks(self, peaks: Floats) -> "Bilinear":
        """With these in place of its maps, whose offsets from them go to the background."""
        lowered = self._lowered(moments_of(self.maps - peaks, self.terms))
        return replace(lowered, maps=peaks)

    def _lowered(self, offsets: Floats) -> "Bilinear":
        """With `offsets` (R, L, Q) moved from the maps to the background."""
        background = self.background + np.tensordot(self.spectra.T, offsets, 1)
        maps = self.maps - evaluate(offsets, self.terms)
        return Bilinear(maps, self.spectra, background, self.terms)
