"""The spectral directions of the data, from the strongest down."""

from dataclasses import dataclass

import torch
from torch import Tensor

from p2xn.decomposition._signal.survey import Survey


@dataclass(frozen=True)
class Subspace:
    """Orthonormal directions, as rows on the host: those of `known` spectra, and the `others`.

    `strengths` are the sums of squares along the `others`, and `rough` is the noise's Gram matrix.
    """

    known: Tensor
    others: Tensor
    known_strength: float
    strengths: Tensor
    rough: Tensor


def find_subspace(seen: Survey, known_spectra: Tensor) -> Subspace:
    """Decompose the survey's Gram matrix beside the span of `known_spectra` (F, J)."""
    _, values, known = torch.linalg.svd(known_spectra, full_matrices=False)
    known = known[values > 1e-10]
    gram = seen.smooth
    if seen.widths[-1] < 1:
        gram = gram + 1e-3 * seen.rough  # peaks this narrow may show in the wiggles alone
    used = (gram.diagonal() > 0) | (known != 0).any(0)  # real data has many empty channels
    used |= used.sum() <= len(known)
    gram, part = gram if used.all() else gram[used][:, used], known[:, used]
    if len(known):
        gram = gram - part.T @ (part @ gram)
        gram = gram - (gram @ part.T) @ part - (1 + gram.trace()) * part.T @ part
    strengths, vectors = torch.linalg.eigh(gram)
    others = gram.new_zeros((len(gram) - len(known), len(used)))
    others[:, used] = vectors.T[len(known) :].flip(0)
    known_strength = float((known @ seen.smooth * known).sum())
    strengths = strengths[len(known) :].flip(0).clamp_min(0)
    return Subspace(known, others, known_strength, strengths, seen.rough)
