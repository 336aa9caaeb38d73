"""From the coupled fit's spectra to the compounds': rounds of regression and refinement."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.mixture.refine import MOST_STEPS, Refiner
from p2xn._engine.mixture.sparsity import for_measuring
from p2xn._engine.mixture.unmix import REPEATED, best_mixture, norms_of
from p2xn._solver.host import TINY, Floats, flat, placed, put, to_host
from p2xn.decomposition._arguments.request import Request
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._peaks.compounds import Factors, judged
from p2xn.decomposition._peaks.count import are_narrow, are_peaks
from p2xn.decomposition._signal.baseline import evaluate, moments_of
from p2xn.decomposition._signal.bilinear import Bilinear
from p2xn.decomposition._signal.noise import noise_from_model
from p2xn.decomposition._signal.readings import Readings
from p2xn.decomposition._signal.regression import first_model, misfit, solve_maps, solve_spectra
from p2xn.decomposition._signal.survey import peak_widths
from p2xn.kernels import normalise, tiny

_BELIEVED = 0.5  # of an instrument's usual faults count against a component that was asked for
# A share of the sum of squares that does not matter to a compound.
NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Resolved:
    """Unit `spectra` (R, J), the `variances` of their channels, and those of the mixture (R, R).

    They were found on `readings`, whose response is now the final one and whose peaks have σ of
    `widths`. `last` is the model there, and the refiner that shaped it, if there was one.
    Each component's entry in `parents` is itself, or the compound that it is a part of. Once the
    parts are summed, only their `deviations` (n, J) are left of them.
    """

    spectra: Tensor
    variances: Floats
    mix_variances: Floats
    readings: Readings
    widths: tuple[float, ...]
    last: tuple[Bilinear, Refiner] | None = None
    parents: np.ndarray | None = None
    deviations: Tensor | None = None

    @classmethod
    def exact(cls, spectra: Tensor, readings: Readings, widths: tuple[float, ...]) -> "Resolved":
        zeros = np.zeros(tuple(spectra.shape))
        return cls(spectra, zeros, zeros @ zeros.T, readings, widths)

    @property
    def span(self) -> Tensor:
        """The spectra, and then any deviations."""
        spectra, deviations = self.spectra, self.deviations
        return spectra if deviations is None else torch.cat([spectra, deviations])

    def shapelessness(self) -> float:
        """The share of the maps that no peak's shape follows, times that of the window they fill.

        Several peaks in one map have only the first, and one peak in a tight window the second.
        """
        if self.last is None:
            return 0.0
        model, refiner = self.last
        norms = norms_of(model.spectra)[:, None, None]
        maps, peaks = _maps(refiner) * norms, to_host(refiner.state.peaks) * norms
        energy = np.square(maps).sum() + TINY
        filled = np.square(np.abs(maps).sum(2)).sum() / maps.shape[2] / energy
        return float(np.square(maps - peaks).sum() / energy * filled)


def resolve(
    start: Resolved, weights: Tensor, tolerance: float, request: Request, progress: Progress
) -> Resolved:
    """Refine the spectra. Go on until each component is a compound, or a part that stays in one.

    A given rank is believed further, but what it has to spare stays empty.
    """
    allowance = tolerance * (_BELIEVED if request.rank else 1)
    while len(start.spectra):
        resolved = _refined(start, weights, request, progress)
        members, parents = _members(resolved, request, allowance)
        if len(members) == len(start.spectra):
            return replace(resolved, parents=parents)
        spectra = normalise(put(members, weights) @ resolved.spectra, 1)[0]
        start = Resolved.exact(spectra, start.readings, start.widths)
    return start


def _members(resolved: Resolved, request: Request, allowance: float) -> tuple[Floats, np.ndarray]:
    """How the unit spectra add up to those that stay, (n, R); and each component's parent.

    A part, such as a tail, stays in the fit, or its signal would go to faint neighbours. But a
    given rank has no room for it, and nor has a fixed spectrum. A blend goes to its compounds.
    """
    assert resolved.last is not None
    (model, refiner), widths, n_fixed = resolved.last, resolved.widths, len(request.fixed)
    norms = norms_of(model.spectra).reshape(-1, *[1] * (model.maps.ndim - 1))
    maps, noise = to_host(refiner.denoised()) * norms, to_host(refiner.noise) * norms**2
    is_peak = are_peaks(refiner.raw().cpu(), refiner.noise.cpu(), widths).numpy()
    if request.rank:
        is_peak &= are_narrow(torch.from_numpy(maps), widths).numpy()
        is_peak |= _matters(flat(maps), model.terms)
    is_peak &= model.spectra.any(axis=1)  # all its ions may have been cleared as noise
    is_peak[:n_fixed] = True
    factors = Factors(maps, noise, to_host(resolved.spectra), resolved.variances, widths)
    decision = judged(factors, n_fixed, resolved.readings.response.flicker, allowance)

    parents, numbers, sizes = decision.parents, np.arange(len(maps)), norms_of(maps.clip(0))
    has_no_room = ~is_peak | (parents < n_fixed) | bool(request.rank)
    is_blend = np.count_nonzero(decision.heirs, axis=1) > 1
    is_part = (parents != numbers) & ~is_blend[parents]
    leaves = is_blend | is_part & has_no_room
    to_parents = (numbers[:, None] == parents) * sizes / sizes[:, None]
    shares = np.where(decision.is_coeluting, decision.heirs.T, to_parents) * leaves
    shares[:n_fixed] = 0
    np.fill_diagonal(shares, 1)
    return shares[is_peak[parents] & ~leaves], parents


def _maps(refiner: Refiner) -> Floats:
    """The denoised maps (R, L, P) on the host."""
    return flat(to_host(refiner.denoised()))


def _matters(maps: Floats, terms: Floats) -> np.ndarray:
    """Which maps hold a notable share of the signal that the baseline could not take."""
    energies = np.square(maps - flat(evaluate(moments_of(maps, terms), terms))).sum((1, 2))
    return energies > NEGLIGIBLE * energies.sum()


def _refined(start: Resolved, weights: Tensor, request: Request, progress: Progress) -> Resolved:
    """Alternate between the data and the priors until the mixture moves by less than its error."""
    readings, n_fixed = start.readings, len(request.fixed)
    model = first_model(readings, start.spectra, weights.square())
    peaks = model.maps - evaluate(moments_of(model.maps, model.terms), model.terms)
    widths = peak_widths((peaks.T / norms_of(peaks)).T)
    model, _ = solve_maps(readings, model)
    model, _ = solve_spectra(readings, model, n_fixed)
    response = noise_from_model(readings, model, widths[-1], request.settings.weighting)
    readings, refiner, progress.n_refinements = readings.with_noise(response), None, 0
    while True:
        model, variances = solve_spectra(readings, model, n_fixed)
        model, noise = solve_maps(readings, model)
        model = model if refiner else model.levelled(noise, widths, weights.device)
        maps, spreads, terms = placed([model.maps, noise, model.terms], weights.device)
        is_first, refiner = not refiner, Refiner(maps, spreads, widths, terms, refiner)
        refiner.settle((3 if readings.marks else 1) * MOST_STEPS if is_first else 2)
        model, mix_variances, change = _remixed(
            readings, model, variances, refiner, request, is_first
        )
        # A faint compound's spectrum is better once its map has been denoised.
        is_faint = is_first and (variances.sum(1) > NEGLIGIBLE * norms_of(model.spectra) ** 2).any()
        if progress.refined(max(change, float(is_faint))):
            break

    if request.constraints.non_negative_spectra:
        free = for_measuring(model.spectra, REPEATED * variances)[n_fixed:]
        model = replace(model, spectra=np.vstack([model.spectra[:n_fixed], free]))
    norms = norms_of(model.spectra)[:, None]
    spectra, squares = put(model.spectra / norms, weights), norms**2 + tiny(weights)
    mix_variances, last = mix_variances * squares / squares.T, (model, refiner)
    return Resolved(spectra, variances / squares, mix_variances, readings, widths, last)


def _remixed(
    readings: Readings,
    model: Bilinear,
    variances: Floats,
    refiner: Refiner,
    request: Request,
    is_first: bool,
) -> tuple[Bilinear, Floats, float]:
    """The model in its best mixture; that mixture's variances; and its step beyond its error."""
    limits, n_fixed = request.constraints, len(request.fixed)
    unmixed = _denoised(model, model.spectra, refiner, limits.non_negative_profiles)
    rank, before = len(model.spectra), (refiner.state, refiner.shapes)
    if rank in (1, n_fixed):
        return unmixed, np.zeros((rank, rank)), 0.0
    scatter = readings.response.scatter
    best = best_mixture(refiner, model.spectra, variances, scatter, limits, n_fixed, is_first)
    mixed = _denoised(model, best.spectra, refiner, limits.non_negative_profiles)
    least = 0 if limits.non_negative_spectra else -np.inf
    if best.change > 0 and _is_worse(readings, mixed, unmixed, least):
        refiner.state, refiner.shapes = before
        return unmixed, best.variances, 0.0
    return mixed, best.variances, best.change


def _denoised(
    model: Bilinear, spectra: Floats, refiner: Refiner, non_negative: tuple[bool, ...]
) -> Bilinear:
    """The model with the refiner's maps, on their offsets, and the `spectra` that go with them."""
    maps = refiner.denoised()
    if any(non_negative):
        maps = maps.maximum(-lifts(maps, put(norms_of(spectra), maps)) * bool(len(model.terms)))
    offsets = refiner.shapes.offsets(refiner.state.parameters).view(maps.shape)
    return replace(model, maps=to_host(maps + offsets), spectra=spectra)


def lifts(maps: Tensor, norms: Tensor | float = 1.0) -> Tensor:
    """What raises `maps` to zero, (R, L, 1, …), for those that lie notably below it.

    A map that is no peak swings about its offset. `norms` are those of their spectra.
    """
    below = (torch.stack([each.clamp_max(0).norm() for each in maps]) * norms) ** 2
    energies = (maps.flatten(1).norm(dim=1) * norms) ** 2
    swings = (below > NEGLIGIBLE * energies.sum()) & (below > 0.02 * energies)
    depths = -maps.flatten(2).amin(2).clamp_max(0) * swings[:, None]
    return depths.reshape(*depths.shape, *[1] * (maps.ndim - 2))


def _is_worse(readings: Readings, new: Bilinear, old: Bilinear, least: float) -> bool:
    """Whether the new model fits much worse, with spectra of `least` or more: it has no peaks.

    No model fits better than the ions stray from their compounds.
    """
    (new_misfit, energy), (old_misfit, _) = (
        misfit(readings, replace(each, spectra=np.maximum(each.spectra, least)))
        for each in (new, old)
    )
    return new_misfit > 2 * old_misfit + readings.response.scatter**2 * energy
