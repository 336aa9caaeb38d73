"""The spectra from which a window's fit starts, or starts again."""

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.instrument import are_bands
from p2xn._solver.data import Compressed
from p2xn._solver.starts import of_purest_channels, of_purest_positions
from p2xn.decomposition._signal.regression import filters_of

# A component is re-seeded if the residual holds this many times what it alone explains.
_WORTH_RESEEDING = 2.0


def purest_spectra(rows: Compressed, rank: int, n_starts: int, rng: np.random.Generator) -> Tensor:
    """Spectra (S, R, J) from the purest channels, from the purest positions, and at random.

    Selective ions give the right answer for most mass spectra, and positions where a compound
    elutes alone for the rest. The random starts take positions in proportion to their signal.
    Smooth spectra get only the purest positions: any other mixture of them would fit as well.
    """
    scores, basis = rows.scores.flatten(1).cpu().double().numpy(), rows.basis.cpu().double().numpy()
    strengths, axes = np.linalg.eigh(scores @ scores.T)
    strengths, axes = strengths[::-1].clip(1e-14 * strengths[-1] + 1e-100), axes.T[::-1]
    size = min(rank, len(axes))
    directions = axes[:size] @ basis
    positions = axes[:size] @ scores / np.sqrt(strengths[:size, None])
    noise = (
        np.sum(strengths[-1] / scores.shape[1] / strengths[:size]) if size < len(axes) else 1e-12
    )

    noises = np.array([noise])
    starts = rng.random((n_starts, rank, basis.shape[1]))
    chances = np.square(positions).sum(0) ** 2 + 1e-100
    order = chances.argsort()  # so that the order of the samples does not matter
    picks = rng.choice(order, (n_starts, size), p=chances[order] / chances.sum())
    starts[:, :size] = scores.T[picks] @ axes[:size].T @ directions
    starts[:2, :size] = of_purest_positions(directions[None], (axes[:size] @ scores)[None], noises)
    if are_bands(directions[:1]):
        return torch.from_numpy(starts[:1]).to(rows.basis)
    starts[0, :size] = of_purest_channels(directions[None], noises)
    return torch.from_numpy(starts).to(rows.basis)


def reseeded(rows: Compressed, spectra: Tensor, n_fixed: int) -> Tensor | None:
    """Replace a dead or duplicated spectrum by the residual's strongest scan, if worth it."""
    scores, basis = rows.scores.flatten(1), rows.basis
    loadings, gram = (spectra @ basis.T).cpu().double(), (scores @ scores.T).cpu().double()
    filters = filters_of(loadings)
    own_energies = (filters @ gram * filters).sum(1) / filters.square().sum(1).clamp_min(1e-300)
    outside = torch.eye(len(gram), dtype=gram.dtype, device="cpu") - loadings.T @ filters
    missed, directions = torch.linalg.eigh(outside @ gram @ outside.T)
    if n_fixed == len(spectra) or missed[-1] <= _WORTH_RESEEDING * own_energies[n_fixed:].min():
        return None
    place = (directions[:, -1].to(scores) @ scores).abs().argmax(0, keepdim=True)
    spectra = spectra.clone()
    spectra[n_fixed + int(own_energies[n_fixed:].argmin())] = (
        scores.index_select(1, place)[:, 0] @ basis
    )
    return spectra
