"""A small stand-in for the data, on which the instrument is estimated and the spectra are found.

That needs only a few samples, and only a few scans across each peak.
"""

from collections.abc import Sequence
from math import ceil, prod

import torch
from torch import Tensor

from p2xn._solver.data import Data
from p2xn.decomposition._signal.baseline import evaluate
from p2xn.decomposition._signal.faults import find_threshold
from p2xn.decomposition._signal.instrument import Response
from p2xn.decomposition._signal.noise import noise_from_neighbours
from p2xn.decomposition._signal.readings import Readings, binned
from p2xn.decomposition._signal.subspace import leading_directions
from p2xn.decomposition._signal.survey import Survey
from p2xn.kernels import solve, tiny

# Binning leaves at least this many scans in a σ of the total signal, which overlap makes too wide.
_SCANS_PER_SIGMA = 1.6
# Scans are binned to come near this many values. An excerpt has all samples up to a few times that.
_N_VALUES, _FEWEST_SAMPLES = 250_000, 12


def take_excerpt(
    seen: Survey, marks: Data | None, baseline: str | None, rank: int
) -> tuple[Readings, tuple[float, ...]]:
    """The excerpt for up to `rank` compounds, with a first law of its noise; and its peaks' σ."""
    data = seen.data
    size = max(1, min(int(seen.widths[-1] / _SCANS_PER_SIGMA), ceil(prod(data.shape) / _N_VALUES)))
    count = max(_FEWEST_SAMPLES, rank, 4 * _N_VALUES * size // (data.n_channels * prod(data.grid)))
    samples: Sequence[int] = range(data.shape[1])
    if len(samples) > count:
        samples = _most_telling(_scores(seen, max(1, rank), size), count)
    response = Response(data.weights, threshold=find_threshold(data, samples, seen.share_of_zeros))
    readings = Readings(data, marks, samples, size, baseline, response)
    widths = (*seen.widths[:-1], seen.widths[-1] / size)
    return readings.with_noise(noise_from_neighbours(readings, widths[-1])), widths


def _scores(seen: Survey, rank: int, size: int) -> Tensor:
    """All samples, without their baseline, along the directions that stand furthest above noise."""
    smooth, weights = seen.grams[0], seen.channel_weights()
    directions = leading_directions(smooth * torch.outer(weights, weights), smooth[:0], rank)[0]
    filters = (directions * weights).to(seen.moments)
    baseline = evaluate(torch.tensordot(filters, seen.moments, 1), binned(seen.terms, size))
    return binned(seen.data.project(filters), size) - baseline


def _most_telling(scores: Tensor, count: int) -> list[int]:
    """Pick samples one by one, each for what it shows that those before it did not."""
    by_sample = scores.flatten(2).transpose(0, 1)
    grams = (by_sample @ by_sample.mT).double().cpu()
    covered = 1e-3 * grams.mean(0) + tiny(scores) * torch.eye(len(scores), device="cpu")
    picks: list[int] = []
    for _ in range(count):
        novelty = solve(covered.expand_as(grams), grams).diagonal(dim1=1, dim2=2).sum(1)
        novelty[picks] = -torch.inf
        picks.append(int(novelty.argmax()))
        covered = covered + grams[picks[-1]]
    return sorted(picks)
