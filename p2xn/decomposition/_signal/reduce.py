"""A small stand-in for the data, on which the spectra are found.

The directions that the spectra span come from all of the data. Telling them apart within that
span needs only a few samples, and only a few scans across each peak.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from p2xn.decomposition._signal import baseline as _baseline
from p2xn.decomposition._signal.data import Compressed
from p2xn.decomposition._signal.survey import Survey, grouped
from p2xn.kernels import Blur, solve, tiny

# Binned to no fewer scans in a σ than this, a peak still interpolates to a thousandth.
_SCANS_PER_SIGMA = 2.4
_FEWEST_SCANS = 1.2
_FEWEST_SAMPLES = 12


@dataclass(frozen=True)
class Reduced:
    """Compressed `rows` without their background, and how they relate to the full data.

    They hold some `samples`; `all_scores` are those of all. `background` (J, L, Q) is a first
    estimate of the full data's baseline coefficients.
    """

    rows: Compressed
    all_scores: Tensor
    background: Tensor
    terms: Tensor
    widths: tuple[float, ...]
    n_binned: int
    samples: Tensor

    @property
    def share_of_samples(self) -> float:
        return len(self.samples) / self.all_scores.shape[1]

    @property
    def levels(self) -> Tensor:
        """Each channel's mean background."""
        n_positions = self.all_scores[0, 0].numel() * self.n_binned
        return self.background[..., :1].sum(-1).mean(1) / n_positions**0.5

    def coarse(self, seen: Survey) -> Compressed:
        """The rows for the coupled fit, which needs no interpolation and so even fewer scans.

        Their energies include the noise in the other directions, so that the loss is to scale.
        """
        size, basis = max(1, int(self.widths[-1] / _FEWEST_SCANS)), self.rows.basis.cpu().double()
        scores = _binned(self.rows.scores, size)
        outside = float(seen.smooth.trace() - (basis @ seen.smooth * basis).sum())
        noise = max(0.0, outside) / (seen.n_groups * self.n_binned * size)
        return Compressed(scores, self.rows.basis, scores.square().sum(0) + noise)

    def along(self, directions: list[int]) -> "Reduced":
        """With only some of the directions."""
        rows = Compressed(self.rows.scores[directions], self.rows.basis[directions])
        return replace(self, rows=rows, all_scores=self.all_scores[directions])


def reduce(seen: Survey, basis: Tensor, rank: int, shrink: bool) -> Reduced:
    """Compress the data to `basis` (C, J); to `shrink` it, also bin the scans and pick samples."""
    scores, terms, size = seen.data.project(basis), seen.terms, 1
    if shrink:
        size = max(1, int(seen.widths[-1] / _SCANS_PER_SIGMA))
        scores, terms = _binned(scores, size), _binned(terms, size)
    widths = (*seen.widths[:-1], seen.widths[-1] / size)
    # Smoothed, so that the lowest positions are not just those with the most negative noise.
    totals = torch.tensordot(basis.sum(1), scores, 1)
    blur = Blur(widths, totals)
    quiet = _baseline.quiet_fit(scores, blur(totals) / blur(torch.ones_like(totals)), terms)
    scores = all_scores = scores - _baseline.evaluate(quiet, terms)
    excess = torch.tensordot(basis, seen.moments, 1) - quiet
    background = seen.moments - torch.tensordot(basis.T, excess, 1)

    n_samples, n_kept = scores.shape[1], max(_FEWEST_SAMPLES, 2 * rank)
    samples = torch.arange(n_samples, device=scores.device)
    if shrink and rank and n_samples > n_kept:
        samples = _most_telling(scores[:rank], n_kept)
        scores = scores.index_select(1, samples)
    rows = Compressed(scores, basis)
    return Reduced(rows, all_scores, background, terms * size**0.5, widths, size, samples)


def _binned(values: Tensor, size: int) -> Tensor:
    return grouped(values, size).mean(-1)


def _most_telling(scores: Tensor, count: int) -> Tensor:
    """Pick samples one by one, each for what it shows that those before it did not."""
    by_sample = scores.flatten(2).transpose(0, 1)
    grams = (by_sample @ by_sample.mT).double()
    covered = 1e-3 * grams.mean(0) + tiny(scores) * torch.eye(len(scores), device=grams.device)
    taken, picks = torch.zeros_like(grams[:, 0, 0]), []
    for _ in range(count):
        novelty = solve(covered.expand_as(grams), grams).diagonal(dim1=1, dim2=2).sum(1)
        picks.append((novelty + taken).argmax(0, keepdim=True))
        covered = covered + grams.index_select(0, picks[-1])[0]
        taken = taken.index_fill(0, picks[-1], -torch.inf)
    return torch.cat(picks).sort().values
