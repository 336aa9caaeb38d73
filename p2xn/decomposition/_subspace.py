"""The few spectral directions that hold the signal, and how many of them stand above the noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from p2xn.decomposition._diagnostics import RankEvidence
from p2xn.decomposition._survey import Survey

# The noise's largest eigenvalue scatters by about the gaps between the next ones, which are wide
# when a few channels or spikes dominate. A compound must clear it by a margin and by such gaps.
_MARGIN = 1.15
_GAPS = 3.0
_NEXT = 3
# Amplitudes below about a three-thousandth of the largest are rounding or detector artefacts.
_DYNAMIC_RANGE = 1e-7
_N_SHOWN = 10


@dataclass(frozen=True)
class Subspace:
    """Orthonormal directions, as rows on the host: `known` ones, then `others` by strength.

    `strengths` are the sums of squares along the `others`, and `rough` is the noise's Gram matrix.
    """

    known: Tensor
    others: Tensor
    strengths: Tensor
    rough: Tensor

    def basis(self, size: int) -> Tensor:
        """The first directions. There may be fewer than `size` if the data has few channels."""
        return torch.cat([self.known, self.others[: max(0, size - len(self.known))]])

    def evidence(self, max_rank: int) -> RankEvidence:
        """Count the directions that are stronger than noise alone would make any.

        The known ones are not counted. A strong peak leaks into the estimate of the noise, so
        that estimate is made again without each batch of directions that passed.
        """
        rough = self.others @ self.rough @ self.others.T
        rank, threshold = 0, 0.0
        while rank < min(max_rank, len(self.others)):
            noise = torch.linalg.eigvalsh(rough[rank:, rank:]).flip(0).clamp_min(0)
            spread = noise[0] - noise[min(_NEXT, len(noise) - 1)]
            threshold = float(noise[0] * _MARGIN + _GAPS * spread) * self._redness(rough, rank)
            threshold = max(threshold, _DYNAMIC_RANGE * float(self.strengths[0]))
            n_above = int((self.strengths > threshold).sum())
            if n_above <= rank:
                break
            rank = n_above
        rank = min(rank, max_rank)
        return RankEvidence(self.strengths[: rank + _N_SHOWN].numpy(), threshold, rank)

    def _redness(self, rough: Tensor, rank: int) -> float:
        """How much more noise the means hold than the wiggles: above 1 if scans were smoothed."""
        channels = self.others[rank:]
        smooth = self.strengths[rank:] @ channels.square()
        wiggles = (rough[rank:, rank:] @ channels * channels).sum(0)
        ratios = (smooth / wiggles)[wiggles > 1e-3 * wiggles.mean()]
        return max(1.0, float(ratios.median())) if len(ratios) > 4 * _NEXT else 1.0


def find_subspace(seen: Survey, known_spectra: Tensor) -> Subspace:
    """Decompose the survey's Gram matrix beside the span of `known_spectra` (F, J)."""
    _, values, known = torch.linalg.svd(known_spectra, full_matrices=False)
    known = known[values > 1e-10]
    gram = seen.smooth
    if seen.widths[-1] < 1 or seen.n_groups < 4 * len(known):
        gram = gram + 1e-3 * seen.rough  # peaks this narrow reach into the wiggles
    used = (gram.diagonal() > 0) | (known != 0).any(0)  # real data has many empty channels
    gram, part = gram[used][:, used], known[:, used]
    if len(known):
        gram = gram - part.T @ (part @ gram)
        gram = gram - (gram @ part.T) @ part - (1 + gram.trace()) * part.T @ part
    strengths, vectors = torch.linalg.eigh(gram)
    others = gram.new_zeros((len(gram) - len(known), len(used)))
    others[:, used] = vectors.T[len(known) :].flip(0)
    return Subspace(known, others, strengths[len(known) :].flip(0).clamp_min(0), seen.rough)
