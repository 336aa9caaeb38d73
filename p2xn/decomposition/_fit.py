"""One fit from end to end: read the instrument, count the compounds, resolve them, measure."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from p2xn._solver.data import CHEAP_PASS, Data
from p2xn.decomposition._arguments.request import Request, weighted
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._coupled.race import Outcome, coupled_fit
from p2xn.decomposition._peaks.candidates import Candidates, find_candidates
from p2xn.decomposition._peaks.faint import faint_spectra
from p2xn.decomposition._peaks.measure import Measured, measure_peaks
from p2xn.decomposition._peaks.parts import summed
from p2xn.decomposition._peaks.resolve import Resolved, resolve
from p2xn.decomposition._peaks.unmodelled import unmodelled_peaks
from p2xn.decomposition._signal.excerpt import take_excerpt
from p2xn.decomposition._signal.readings import Readings
from p2xn.decomposition._signal.survey import Survey
from p2xn.decomposition._unrefined import averaged_fit
from p2xn.kernels import normalise, threads_for


@dataclass(frozen=True)
class Fit:
    """The results, in the units of the scaled data. Fixed spectra come first.

    There is no `outcome` if no spectrum had to be found.
    """

    seen: Survey
    found: Candidates
    outcome: Outcome | None
    resolved: Resolved
    measured: Measured
    unmodelled: Tensor


def fit(
    seen: Survey, marks: Data | None, inside: Tensor, request: Request, progress: Progress
) -> Fit:
    """Fit the complete data that was `seen`, whose `marks` are 0 where a value was filled in.

    `inside` (L, …) is false where a short sample was padded.
    """
    settings = request.settings
    excerpt, widths = take_excerpt(
        seen, marks, settings.baseline, request.rank or settings.max_rank
    )
    with threads_for(excerpt.n_values // CHEAP_PASS):
        return _from_excerpt(seen, inside, excerpt, widths, request, progress)


def _from_excerpt(
    seen: Survey,
    inside: Tensor,
    excerpt: Readings,
    widths: tuple[float, ...],
    request: Request,
    progress: Progress,
) -> Fit:
    found = find_candidates(excerpt, widths, request)
    while request.settings.max_rank < min(len(found.prominent), request.highest_rank):
        more = min(2 * request.settings.max_rank, request.highest_rank)
        request = replace(request, settings=replace(request.settings, max_rank=more))
        found = find_candidates(excerpt, widths, request)
    settings = request.settings
    if settings.refine or not (request.rank or found.rank):
        weights = found.subspace.weights
        spectra, outcome = weighted(request.fixed, torch.ones_like(weights)), None
        rank = found.rank if request.init is None else len(request.init)
        if rank > len(spectra):
            outcome = coupled_fit(
                found.rows(widths, settings.compression), rank, weights, request, progress
            )
            spectra, _ = normalise(outcome.solver.mean_spectra()[0] / weights, 1)
        resolved = summed(_resolved(spectra, found, widths, request, progress))
        measured = measure_peaks(
            seen, resolved, weights, any(request.constraints.non_negative_profiles)
        )
    else:
        outcome, resolved, measured = averaged_fit(seen, inside, found, widths, request, progress)
    unmodelled = unmodelled_peaks(seen, resolved, measured.maps, found.spectra(found.prominent))
    return Fit(seen, found, outcome, resolved, measured, unmodelled)


def _resolved(
    spectra: Tensor,
    found: Candidates,
    widths: tuple[float, ...],
    request: Request,
    progress: Progress,
) -> Resolved:
    """The compounds that come of the `spectra`, and the faint ones that those leave."""
    weights, settings = found.subspace.weights, request.settings
    start = Resolved.exact(spectra, found.readings, widths)
    first = resolve(start, weights, found.tolerance, request, progress)
    room = (request.rank or request.highest_rank) - len(first.spectra)
    is_open = settings.refine and not progress.is_stopped
    faint = faint_spectra(first, weights, min(room, settings.max_rank) if is_open else 0)
    if not len(faint):
        return first
    start = Resolved.exact(torch.cat([first.spectra, faint]), found.readings, widths)
    return resolve(start, weights, found.tolerance, request, progress)
