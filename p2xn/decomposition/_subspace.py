"""The few spectral directions that hold the signal, and how many of them stand above the noise."""

from dataclasses import dataclass, replace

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
# Noise is as strong in the wiggles as in the means; even a peak one scan wide is several times weaker.
_SMOOTHNESS = 1.5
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

    def judged(self, max_rank: int, n_groups: int) -> tuple["Subspace", RankEvidence]:
        """Count the `others` that may hold a compound, and move them to the front.

        Such a direction holds more than its wiggles do, and more than noise would put in any.
        Narrow peaks leak into the wiggles, so the noise is judged without the candidates.
        """
        rough = self.others @ self.rough @ self.others.T
        passed = self.strengths > _SMOOTHNESS * rough.diagonal()
        passed[max_rank + _N_SHOWN :] = False
        threshold = _DYNAMIC_RANGE * float(self.strengths[:1].sum())
        if not passed.all():
            threshold = max(threshold, self._noise_edge(rough, ~passed, n_groups))
        passed &= self.strengths > threshold
        order, rank = (~passed).argsort(stable=True), min(int(passed.sum()), max_rank)
        evidence = RankEvidence(self.strengths[: rank + _N_SHOWN].numpy(), threshold, rank)
        return replace(self, others=self.others[order], strengths=self.strengths[order]), evidence

    def _noise_edge(self, rough: Tensor, rest: Tensor, n_groups: int) -> float:
        """The most that noise could put in one direction, judged from the `rest` of them."""
        wiggles, channels = rough[rest][:, rest], self.others[rest]
        noise = torch.linalg.eigvalsh(wiggles).flip(0).clamp_min(0)
        edge = float(noise[0] * _MARGIN + _GAPS * (noise[0] - noise[: _NEXT + 1][-1]))
        # The Marchenko-Pastur law says how much higher the edge is with all directions.
        edge *= ((n_groups**0.5 + len(rest) ** 0.5) / (n_groups**0.5 + len(noise) ** 0.5)) ** 2
        # An instrument that smooths its scans leaves more noise in the means, in every channel.
        in_means = self.strengths[rest] @ channels.square()
        in_wiggles = (wiggles @ channels * channels).sum(0)
        ratios = (in_means / in_wiggles)[in_wiggles > 1e-3 * in_wiggles.mean()]
        return edge * max(1.0, float(ratios.median())) if len(ratios) else edge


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
