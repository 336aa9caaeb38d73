"""One fit from end to end: survey the data, count the compounds, find their spectra, measure."""

from dataclasses import dataclass, replace
from math import prod

from torch import Tensor

from p2xn.decomposition._arguments.request import Request, weighted
from p2xn.decomposition._coupled import starts as _starts
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._coupled.race import Outcome, coupled_fit
from p2xn.decomposition._diagnostics import RankEvidence
from p2xn.decomposition._peaks.measure import Measured, measure_maps, measure_peaks
from p2xn.decomposition._peaks.rank import Count, count_compounds, separate_compounds
from p2xn.decomposition._peaks.refine import Estimate, Refiner
from p2xn.decomposition._peaks.unmodelled import unmodelled_peaks
from p2xn.decomposition._signal import baseline as _baseline
from p2xn.decomposition._signal.data import Data
from p2xn.decomposition._signal.noise import Noise, estimate_noise
from p2xn.decomposition._signal.survey import Survey, survey
from p2xn.kernels import threads_for

# Weights that stay above this make too little difference to be worth undoing.
_MILD_WEIGHT = 0.5


@dataclass(frozen=True)
class Fit:
    """The results, in the units of the weighted data `seen.data`. Fixed spectra come first.

    There is no `outcome` if no spectrum had to be found.
    """

    seen: Survey
    estimate: Estimate
    measured: Measured
    outcome: Outcome | None
    evidence: RankEvidence | None
    unmodelled: Tensor


def fit(data: Data, request: Request, progress: Progress, observed_share: float) -> Fit:
    """Fit complete `data`, of whose values `observed_share` were measured and the rest filled."""
    seen, count = _look(data, request)
    is_refined = request.settings.refine or not (request.rank or count.n_compounds)
    n_maps = max(1, count.n_compounds) * (1 if is_refined else request.settings.n_init)
    with threads_for(n_maps * prod(data.shape[1:])):
        noise = estimate_noise(seen, count.signal).over(count.reduced.levels)
        # Filled values hide their share of the noise, and leave fewer values to average.
        noise = noise.averaged(observed_share**2)
        method = _refined if is_refined else _averaged
        estimate, measured, outcome = method(seen, count, noise, request, progress)

    spectra = estimate.spectra
    unmodelled = spectra.new_zeros(data.shape[1])
    if count.n_found > len(spectra):
        unmodelled = unmodelled_peaks(seen, count.reduced, spectra, noise)
    evidence = replace(count.evidence, rank=len(spectra)) if request.rank is None else None
    return Fit(seen, estimate, measured, outcome, evidence, unmodelled)


def _look(data: Data, request: Request) -> tuple[Survey, Count]:
    seen = survey(data, request.settings)
    count = count_compounds(seen, request)
    weights = seen.data.weights
    if count.n_found > count.n_compounds > len(request.fixed) and weights.min() < _MILD_WEIGHT:
        # Compounds beyond the rank disturb the weak ions most, so those must not be favoured.
        seen = seen.scaled(1 / weights.cpu().double())
        count = count_compounds(seen, replace(request, rank=count.n_compounds))
    return seen, count


def _refined(
    seen: Survey, count: Count, noise: Noise, request: Request, progress: Progress
) -> tuple[Estimate, Measured, Outcome | None]:
    """The default way: the coupled fit, then the peaks' shapes."""
    weights, reduced, n_fixed = seen.data.weights, count.reduced, len(request.fixed)
    rank = count.n_compounds if request.init is None else len(request.init)
    estimate, outcome = Estimate.exact(weighted(request.fixed, weights)), None
    if rank > n_fixed:
        outcome = coupled_fit(reduced.coarse(seen), rank, weights, request, progress)
        estimate = Estimate.exact(outcome.solver.mean_spectra()[0])

    while len(estimate.spectra) > n_fixed:
        refiner = Refiner(reduced, estimate.spectra, noise, weights, request.constraints, n_fixed)
        progress.refine(refiner)
        estimate = refiner.estimate(seen.data)
        if request.rank or len(kept := separate_compounds(refiner)) == len(estimate.spectra):
            break
        estimate = Estimate.exact(estimate.spectra[kept])

    if request.rank and request.rank > rank:
        # Components that the data does not have stay out of the fit, where they would split a
        # compound in two. They take what is left over.
        spare = _starts.leftover_spectra(reduced.rows, rank, request.rank, request.rng)
        estimate = estimate.beside(_starts.valid(spare, request.constraints))
    non_negative = any(request.constraints.non_negative_profiles)
    measured = measure_peaks(seen, estimate.spectra, noise, reduced.background, non_negative)
    return estimate, measured, outcome


def _averaged(
    seen: Survey, count: Count, noise: Noise, request: Request, progress: Progress
) -> tuple[Estimate, Measured, Outcome]:
    """The paper's way: the coupled fit, finished on the full data, and its unfoldings' average."""
    full, weights = seen.data, seen.data.weights
    if len(seen.terms):
        background = count.reduced.background / (weights[:, None, None] * full.gain)
        full = full.mapped(lambda at, block: block - _baseline.evaluate(background, seen.terms, at))
    rows = replace(count.reduced.rows, full_energies=full.energies())
    outcome = coupled_fit(rows, request.rank or count.n_compounds, weights, request, progress, full)
    spectra, maps = outcome.solver.mean_spectra()[0], outcome.solver.mean_maps()[0]
    non_negative = request.constraints.non_negative_amounts
    measured = measure_maps(full, seen.widths, spectra, maps, noise, non_negative)
    return Estimate.exact(spectra), measured, outcome
