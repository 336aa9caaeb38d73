"""The spectral directions that may hold compounds, from which the fit starts."""

from dataclasses import dataclass, replace

import torch
from tensorly.tenalg import mode_dot
from torch import Tensor

from p2xn._engine.instrument import ION_SCATTER, roughness
from p2xn._solver.data import Compressed
from p2xn._solver.host import to_host
from p2xn.decomposition._arguments.request import Request, weighted
from p2xn.decomposition._diagnostics import RankEvidence
from p2xn.decomposition._peaks.count import prominences
from p2xn.decomposition._signal.baseline import evaluate, moments_of, quiet_level
from p2xn.decomposition._signal.readings import Readings, binned
from p2xn.decomposition._signal.skew import find_delays
from p2xn.decomposition._signal.subspace import Subspace, channel_weights, find_subspace

# Directions kept beyond the rank: room for the spectra to move, and for what the model lacks.
SPARE = 4
# With a given rank, a direction this much stronger than the last spare one is signal in any case.
_CLEAR_GAP = 3.0
# The share of the usual faults that is still allowed for, where the data shows none.
_LENIENT = 1 / 3


@dataclass(frozen=True)
class Candidates:
    """The directions of a `subspace` that are `chosen`, and all that are `prominent`.

    Those of fixed spectra come first in both. `rank` counts them and the chosen others.
    `tolerance` is the share of an instrument's usual faults that was allowed for.
    """

    readings: Readings
    subspace: Subspace
    chosen: list[int]
    prominent: list[int]
    rank: int
    tolerance: float
    evidence: RankEvidence

    def spectra(self, which: list[int] | slice) -> Tensor:
        """Some directions, in the data's own units."""
        return (
            self.subspace.directions.cpu()[which].to(self.subspace.weights) / self.subspace.weights
        )

    def rows(self, widths: tuple[float, ...], compression: bool) -> Compressed:
        """The data for the coupled fit: without its background, and in even fewer scans.

        Its energies include the noise in the other directions, so that the loss is to scale.
        """
        subspace, readings = self.subspace, self.readings
        scores, basis = subspace.scores, subspace.directions
        if compression:  # the weakest direction comes too, as a measure of the noise
            which = torch.tensor(
                [*dict.fromkeys([*self.chosen, len(basis) - 1])], device=basis.device
            )
            scores, basis = scores.index_select(0, which), basis.index_select(0, which)
        totals = mode_dot(scores, basis.sum(1), 0)
        level = quiet_level(scores, totals, readings.terms, widths)
        size = max(1, min(int(widths[-1]), scores.shape[-1]))
        scores = binned(scores - evaluate(level, readings.terms), size)
        noise = readings.response.floors @ subspace.weights.square() / (size * readings.n_binned)
        return Compressed(scores, basis, scores.square().sum(0) + noise)


def find_candidates(readings: Readings, widths: tuple[float, ...], request: Request) -> Candidates:
    """Find them, up to any given rank, once the instrument's skew is removed."""
    settings, n_fixed, n_channels = request.settings, len(request.fixed), readings.data.n_channels
    limit = max(0, (request.rank or settings.max_rank) - n_fixed)
    size = max(limit, settings.max_rank) + SPARE if settings.compression else n_channels
    weights = channel_weights(readings) if settings.weighting else readings.data.weights
    known = weighted(request.fixed, weights)
    subspace = find_subspace(readings, weights, known, size, widths)
    if settings.refine and (delays := find_delays(readings, subspace, widths)) is not None:
        readings = replace(readings, response=replace(readings.response, delays=delays))
        subspace = find_subspace(readings, weights, known, size, widths)

    strengths, first = subspace.strengths, list(range(subspace.n_known))
    rough = roughness(to_host(subspace.directions[:1] / subspace.weights)) if settings.refine else 1
    others = range(len(first), len(strengths))
    found = prominences(readings, subspace, widths, rough)
    tolerance = _tolerance(subspace, found, _LENIENT * rough)
    prominent = chosen = [k for k in others if found[k] > tolerance]
    scatter = rough * ION_SCATTER
    if not ((strengths > subspace.edges) & (found < tolerance))[len(first) :].any():
        scatter *= _LENIENT
    readings = readings.with_noise(replace(readings.response, scatter=scatter))
    rest = [k for k in others if k > max(prominent, default=-1)][:1] or [len(strengths) - 1]
    threshold = float(
        subspace.edges[rest[0]]
        if rest[0] in prominent
        else max(subspace.edges[rest[0]], strengths[rest[0]])
    )
    if request.rank:  # a given rank is believed, unless it reaches into plain noise
        gap = _CLEAR_GAP * strengths[: len(first) + limit + SPARE][-1] * (len(others) > limit + 1)
        is_clear = strengths > torch.minimum(subspace.edges, gap + 1e-12 * strengths.max())
        chosen = prominent + [k for k in others if is_clear[k] and k not in prominent]
    if request.rank and len(prominent) > limit:
        subspace = _by_size(subspace, prominent, readings.terms)
    rank = n_fixed + len(chosen[:limit])
    evidence = RankEvidence(
        strengths[len(first) :][: len(prominent) + 10].numpy().copy(), threshold, rank
    )
    return Candidates(
        readings, subspace, first + chosen[:limit], first + prominent, rank, tolerance, evidence
    )


def _tolerance(subspace: Subspace, found: Tensor, least: float) -> float:
    """The share of an instrument's usual faults that is allowed for, given the prominences `found`.

    Faults come as a series of ever weaker directions. One far above all that follows is none.
    """
    strengths = torch.cat([subspace.strengths, subspace.strengths.new_zeros(1)])
    for share in (least, _LENIENT):
        last = max((k for k in range(subspace.n_known, len(found)) if found[k] > share), default=0)
        if strengths[last] > _CLEAR_GAP**2 * strengths[last + 1]:
            return share
    return 1.0


def _by_size(subspace: Subspace, which: list[int], terms: Tensor) -> Subspace:
    """Turn some directions so that the first hold the most signal, whatever its noise.

    With too low a rank, it is the largest compounds that are wanted.
    """
    index = torch.tensor(which, device=terms.device)
    scores, directions = (
        each.index_select(0, index) for each in (subspace.scores, subspace.directions)
    )
    peaks = (scores - evaluate(moments_of(scores, terms), terms)).flatten(1).double()
    spectra = (directions / subspace.weights).double()
    root = torch.linalg.qr(spectra.T.cpu(), mode="r").R
    axes = torch.linalg.eigh(root @ (peaks @ peaks.T).cpu() @ root.T).eigenvectors.flip(1)
    turn = torch.linalg.qr(torch.linalg.solve(root, axes)).Q.T.to(scores)
    return replace(
        subspace,
        scores=subspace.scores.index_copy(0, index, torch.tensordot(turn, scores, 1)),
        directions=subspace.directions.index_copy(0, index, turn @ directions),
    )
