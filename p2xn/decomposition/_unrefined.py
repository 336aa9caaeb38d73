"""The paper's way: the coupled fit, finished on the full data, and its unfoldings' average."""

from dataclasses import replace

import torch
from tensorly.tenalg import mode_dot
from torch import Tensor

from p2xn._solver.data import Compressed, Data
from p2xn.decomposition._arguments.request import Request, weighted
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._coupled.race import Outcome, coupled_fit
from p2xn.decomposition._exact.firm import firm_fit
from p2xn.decomposition._peaks.candidates import SPARE, Candidates
from p2xn.decomposition._peaks.measure import Measured, measure_maps
from p2xn.decomposition._peaks.resolve import Resolved
from p2xn.decomposition._signal.baseline import evaluate, quiet_level
from p2xn.decomposition._signal.subspace import leading_directions
from p2xn.decomposition._signal.survey import Survey
from p2xn.kernels import normalise


def averaged_fit(
    seen: Survey,
    inside: Tensor,
    found: Candidates,
    widths: tuple[float, ...],
    request: Request,
    progress: Progress,
) -> tuple[Outcome, Resolved, Measured]:
    """Fit every sample and scan, with no prior on the peaks' shapes. Samples lie `inside`."""
    rank, weights = request.rank or found.rank, seen.data.weights
    # Compounds beyond the rank disturb the weak ions most, so those must not be favoured.
    if request.settings.weighting and len(found.prominent) <= rank:
        weights = seen.channel_weights().to(weights)
    size = min(max(len(found.prominent), rank), rank + SPARE) + SPARE
    rows, full = _compressed(
        seen, weights, request, size if request.settings.compression else len(weights)
    )
    if request.settings.is_firm and rank <= min(full.grid):
        outcome = firm_fit(full, inside, replace(request, rank=rank), progress)
    else:
        outcome = coupled_fit(rows, rank, weights, request, progress, full)
    spectra = outcome.solver.mean_spectra()[0].to(weights)
    maps = outcome.solver.mean_maps()[0].to(weights)
    non_negative = request.constraints.non_negative_amounts
    measured = measure_maps(full, seen.widths, spectra, maps, found.readings.response, non_negative)
    return (
        outcome,
        Resolved.exact(normalise(spectra / weights, 1)[0], found.readings, widths),
        measured,
    )


def _compressed(
    seen: Survey, weights: Tensor, request: Request, size: int
) -> tuple[Compressed, Data]:
    """The weighted data without its background: on `size` directions, and in full."""
    on_host, full = weights.cpu().double(), replace(seen.data, weights=weights)
    known = weighted(request.fixed, on_host)
    gram = seen.grams[0] * torch.outer(on_host, on_host)
    basis = leading_directions(gram, known, max(0, size - len(known)))[0].to(weights)
    scores = full.project(basis)
    if len(seen.terms):
        level = quiet_level(scores, mode_dot(scores, basis.sum(1), 0), seen.terms, seen.widths)
        excess = torch.tensordot(basis * weights, seen.moments, 1) - level
        background = (seen.moments - torch.tensordot((basis / weights).T, excess, 1)) / full.gain
        scores = scores - evaluate(level, seen.terms)
        full = full.mapped(lambda at, block: block - evaluate(background, seen.terms, at))
    return Compressed(scores, basis, full.energies()), full
