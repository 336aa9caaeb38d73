"""Turning a finished fit into the model's arrays, in the caller's units and order."""

from collections.abc import Iterable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from p2xn._solver.host import put, to_host
from p2xn._solver.starts import valid
from p2xn.decomposition import _flags
from p2xn.decomposition._arguments.layout import Layout
from p2xn.decomposition._arguments.request import Request
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._diagnostics import Diagnostics, Flag
from p2xn.decomposition._exact.diagnose import directions_above_noise
from p2xn.decomposition._fit import Fit
from p2xn.decomposition._peaks.count import DETECTABLE
from p2xn.decomposition._peaks.measure import Measured
from p2xn.decomposition._peaks.resolve import Resolved
from p2xn.decomposition._signal import baseline as _baseline
from p2xn.decomposition._signal.faults import Faults
from p2xn.decomposition._signal.missing import Gaps
from p2xn.decomposition._signal.survey import Survey
from p2xn.kernels import normalise, tiny, unimodal_regression

_UNIMODAL_ROUNDS = 3
# The relative error of what is interpolated across missing scans.
_GUESS_ERROR = 0.15


def assemble(
    fit: Fit,
    request: Request,
    progress: Progress,
    gaps: Gaps | None,
    faults: Faults,
    layout: Layout,
    usual_unmodelled: float | None,
) -> dict[str, Any]:
    """The model's fields. There is a `usual_unmodelled` when a model meets new samples."""
    data, (spectra, maps, errors, strengths) = fit.seen.data, _components(fit, request)
    measured = layout.inside(data.shape[1:])
    inside = torch.from_numpy(measured).to(spectra.device)
    maps = unimodal(maps.mul_(inside), request.constraints.unimodal_profiles)

    moments = fit.seen.moments
    baseline = moments - torch.tensordot(spectra.T, _baseline.moments_of(maps, fit.seen.terms), 1)
    explained = _explained_variance(fit.seen, gaps, spectra, maps, baseline)

    has_peaks = not request.settings.is_firm or all(request.constraints.non_negative_profiles)
    signs = torch.where(_leanings(fit, maps, has_peaks) < 0, -1.0, 1.0).to(maps)
    amounts = torch.linalg.vector_norm(maps.flatten(2), dim=-1)
    flat, _ = normalise(inside.flatten(1).to(maps.dtype), -1)
    is_empty = (amounts <= tiny(amounts))[..., None]
    # In place, since the maps are the largest thing that a fit holds.
    factors = torch.where(is_empty, 0, (signs / amounts)[..., None])
    profiles = maps.flatten(2).mul_(factors).addcmul_(flat, is_empty)
    amounts = amounts * signs
    areas = amounts * profiles.sum(2) * spectra.sum(1, keepdim=True)
    guessed = torch.zeros_like(amounts)
    if gaps is not None:  # the share of each peak that lies in scans that were never measured
        guessed = (profiles * gaps.is_blank.flatten(1)).abs().sum(2) / profiles.abs().sum(2)
        errors = errors.hypot(_GUESS_ERROR * guessed * areas)
    detected = (strengths >= DETECTABLE) & ((areas > errors) | (not has_peaks))

    order = torch.arange(len(spectra), device=spectra.device)
    if usual_unmodelled is None:
        order = elution_order(profiles, detected)
    profiles = profiles.index_select(0, order).view(maps.shape)
    spectra, detected = spectra.index_select(0, order).T, detected.index_select(0, order).T
    edges = _flags.edge_heights(profiles, measured).T * has_peaks
    results = spectra, detected, edges, guessed.index_select(0, order).T
    flags = _all_flags(fit, request, results, explained, usual_unmodelled)
    fixed_components = tuple(order.argsort().tolist()[: len(request.fixed)])
    return {
        "spectra": spectra,
        "profiles": profiles.permute(*reversed(range(profiles.ndim))),
        "amounts": amounts.index_select(0, order).T / data.gain,
        "areas": areas.index_select(0, order).T / data.gain,
        "area_errors": errors.index_select(0, order).T / data.gain,
        "signal_to_noise": strengths.index_select(0, order).T,
        "detected": detected,
        "explained_variance": explained,
        "diagnostics": _diagnostics(fit, request, progress, faults, flags, fixed_components),
        "_baseline_weights": baseline / prod(data.grid) ** 0.5 / data.gain,
    }


def unimodal(maps: Tensor, wanted: tuple[bool, ...]) -> Tensor:
    """Make the final maps unimodal: averaging unfoldings, or refining, does not keep them so."""
    axes = [-1 - mode for mode, is_wanted in enumerate(wanted) if is_wanted and len(maps)]
    for axis in axes * (_UNIMODAL_ROUNDS if len(axes) > 1 else 1):
        maps = unimodal_regression(maps.movedim(axis, -1).contiguous(), False).movedim(-1, axis)
    while len(axes) > 1:  # each mode's regression leaves small dents along the others: fill them
        before = maps
        for axis in axes:
            falling = maps.flip(axis).cummax(axis).values.flip(axis)
            maps = torch.minimum(maps.cummax(axis).values, falling)
        if not (maps > before).any():
            break
    return maps.contiguous()


def _leanings(fit: Fit, maps: Tensor, has_peaks: bool) -> Tensor:
    """Numbers (R, L) with the amounts' signs, which a peak's sum shows.

    Other profiles may have any sum. They are signed as in the exact method, by the samples' D_s.
    """
    if has_peaks or fit.outcome is None:
        return maps.flatten(2).sum(2)
    first, *others = fit.outcome.solver.unfoldings
    weights = first.slab_weights[0].T
    return weights.new_ones(maps.shape[:2]) if others else weights


def _unexplained_swings(seen: Survey, explained: float) -> float:
    """In data of both signs, the share of the sum of squares that is neither model nor noise."""
    if explained > 1 - _flags.SHAPELESS:
        return 0.0
    data = seen.data
    below = replace(data, read=lambda at: data.read(at).clamp_max(0)).total_energy()
    if below < _flags.SHAPELESS * seen.energy:
        return 0.0
    evidence = directions_above_noise(data, data.n_channels)
    return float(evidence.strengths[: evidence.rank].sum()) / seen.energy - explained


def _explained_variance(
    seen: Survey, gaps: Gaps | None, spectra: Tensor, maps: Tensor, baseline: Tensor
) -> float:
    """1 − ‖X − model‖² / ‖X‖², over the observed values."""
    data, terms = seen.data, seen.terms
    if gaps is not None:
        peaks = data.expander(maps, spectra) if len(spectra) else lambda _: 0
        return gaps.explained_by(lambda at: peaks(at) + _baseline.evaluate(baseline, terms, at))
    # The baseline is the least-squares one, on orthonormal terms, so it adds its own energy.
    explained = baseline.double().square().sum()
    if len(spectra):
        by_sample = maps.flatten(2).transpose(0, 1)
        gram = (by_sample @ by_sample.mT).double().sum(0)
        explained += 2 * (data.accumulate(maps).double() * spectra).sum()
        explained -= (gram * (spectra.double() @ spectra.double().T)).sum()
    return min(1.0, float(explained) / seen.energy)


def _components(fit: Fit, request: Request) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The spectra, the maps, and the areas' errors and signal-to-noise ratios, at the full rank.

    Components that the data does not have stayed out of the fit, where they would split a
    compound in two. They are added here, with the next directions for spectra and no amounts.
    """
    spectra, measured = fit.resolved.spectra, fit.measured
    spectra = torch.where(spectra.any(1, keepdim=True), spectra, spectra.shape[1] ** -0.5)
    spectra[: len(request.fixed)] = normalise(request.fixed, -1)[0].to(spectra)
    parts = [measured.maps, _area_errors(fit.resolved, measured), measured.signal_to_noise]
    if n_spare := max(0, (request.rank or 0) - len(spectra)):
        spare = fit.found.spectra(slice(None))[-n_spare:]
        spare = torch.cat([spare, spectra.new_ones((n_spare - len(spare), spectra.shape[1]))])
        spectra = torch.cat([spectra, valid(spare, request.constraints)])
        parts = [torch.cat([each, each.new_zeros((n_spare, *each.shape[1:]))]) for each in parts]
    return spectra, parts[0], parts[1], parts[2].to(spectra)


def _area_errors(resolved: Resolved, measured: Measured) -> Tensor:
    """The noise under each peak, and the uncertainty of its spectrum and of the mixture. (R, L)."""
    sums, volumes = to_host(resolved.spectra.sum(1)), to_host(measured.maps.flatten(2).sum(2))
    of_volumes = to_host(measured.volume_variances) + resolved.mix_variances @ volumes**2
    of_sums = resolved.variances.sum(1) + sums**2 @ resolved.mix_variances
    variances = of_volumes * sums[:, None] ** 2 + of_sums[:, None] * volumes**2
    return put(np.sqrt(variances), measured.maps)


def elution_order(profiles: Tensor, detected: Tensor) -> Tensor:
    """By each peak's mean time. Flattened, the positions are in the order of recording."""
    times = torch.arange(profiles.shape[2], dtype=profiles.dtype, device=profiles.device)
    weights = detected + 1e-3
    return ((profiles.square() @ times * weights).sum(1) / weights.sum(1)).argsort(stable=True)


def _all_flags(
    fit: Fit,
    request: Request,
    results: Iterable[Tensor],
    explained: float,
    usual_unmodelled: float | None,
) -> tuple[Flag, ...]:
    spectra, detected, edges, guessed = (each.numpy(force=True) for each in results)
    flags = list(_flags.component_flags(spectra, detected, edges))
    flags += _flags.gap_flags(guessed)
    empty = [flag.component for flag in flags if flag.kind == "empty"]
    if usual_unmodelled is not None:  # new samples may well lack a compound
        flags = [flag for flag in flags if flag.kind != "empty"]
    else:
        swings = _unexplained_swings(fit.seen, explained) if request.settings.refine else 0.0
        flags += _flags.shape_flags(max(fit.resolved.shapelessness(), swings))
    if fit.outcome is not None:
        rivals = fit.outcome.rivals.numpy()
        doubts = _flags.start_flags(spectra, rivals, request.settings.refine)
        flags += [flag for flag in doubts if flag.component not in empty]
    return (*flags, *_flags.unmodelled_flags(fit.unmodelled.numpy(force=True), usual_unmodelled))


def _diagnostics(
    fit: Fit,
    request: Request,
    progress: Progress,
    faults: Faults,
    flags: tuple[Flag, ...],
    fixed_components: tuple[int, ...],
) -> Diagnostics:
    evidence = replace(fit.found.evidence, rank=len(fit.resolved.spectra))
    diagnostics = Diagnostics(
        converged=progress.converged and progress.is_refined,
        message="No spectrum had to be found.",
        unmodelled=fit.unmodelled.numpy(force=True),
        fixed_components=fixed_components,
        flags=flags,
        rank_evidence=None if request.rank else evidence,
        instrument=fit.resolved.readings.response.report(1 / fit.seen.data.gain, *faults),
    )
    if not len(fit.resolved.spectra):
        return replace(diagnostics, converged=True, message="No compounds stand above the noise.")
    if fit.outcome is None:
        has_faint = len(fit.resolved.spectra) > len(request.fixed)
        return replace(diagnostics, message=progress.message) if has_faint else diagnostics
    solver = fit.outcome.solver
    gaps = [float(gap.sqrt()) for gap in solver.spectral_gaps()]
    return replace(
        diagnostics,
        message=progress.message,
        n_iter=len(solver.losses),
        n_refinements=progress.n_refinements,
        loss_history=torch.cat(solver.losses).numpy(force=True),
        start_losses=fit.outcome.start_losses,
        coupling_gaps=dict(zip(solver.problem.graph.edges, gaps, strict=True)),
    )
