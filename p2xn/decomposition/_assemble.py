"""Turning a finished fit into the model's arrays, in the caller's units and order."""

from collections.abc import Iterable
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from p2xn.decomposition import _baseline, _flags
from p2xn.decomposition._data import Index, along_first
from p2xn.decomposition._diagnostics import Diagnostics
from p2xn.decomposition._fit import Fit
from p2xn.decomposition._layout import Layout
from p2xn.decomposition._measure import DETECTABLE
from p2xn.decomposition._missing import Gaps
from p2xn.kernels import normalise, tiny, unimodal_regression

_UNIMODAL_ROUNDS = 3


def assemble(
    fit: Fit, gaps: Gaps | None, layout: Layout, usual_unmodelled: float | None
) -> dict[str, Any]:
    """The fields of the model. `usual_unmodelled` is given when a model is applied to new samples."""
    data, n_fixed = fit.data, len(fit.fixed)
    spectra, scales = normalise(fit.spectra / fit.seen.data.weights, -1)
    spectra = torch.where(scales[:, None] > tiny(scales), spectra, data.n_channels**-0.5)
    spectra[:n_fixed] = normalise(fit.request.fixed, -1)[0].to(spectra)
    inside = _inside(layout, data.shape[1:], spectra.device)
    maps = fit.measured.maps.mul_(along_first(scales, fit.measured.maps)).mul_(inside)
    maps = _unimodal(maps, fit.request.constraints.unimodal_profiles)

    moments = fit.seen.moments / fit.seen.data.weights[:, None, None]
    baseline = moments - torch.tensordot(spectra.T, _baseline.moments_of(maps, fit.seen.terms), 1)
    explained = _explained_variance(fit, gaps, spectra, maps, baseline)
    errors = _area_errors(fit, spectra, maps, scales)

    signs = torch.where(maps.flatten(2).sum(2) < 0, -1.0, 1.0).to(maps)
    profiles, amounts = normalise(maps.flatten(2), -1)
    flat, _ = normalise(inside.flatten(1).to(maps.dtype), -1)
    profiles = torch.where(amounts[..., None] > tiny(amounts), profiles * signs[..., None], flat)
    amounts = amounts * signs
    areas = amounts * profiles.sum(2) * spectra.sum(1, keepdim=True)
    strengths = fit.measured.signal_to_noise
    detected = (strengths >= DETECTABLE) & (areas > 2 * errors)

    order = torch.arange(len(spectra), device=spectra.device)
    if usual_unmodelled is None:
        order = _elution_order(profiles, detected)
    profiles = profiles.index_select(0, order).view(maps.shape)
    spectra, detected = spectra.index_select(0, order).T, detected.index_select(0, order).T
    edges = _flags.edge_heights(profiles, inside).T
    return {
        "spectra": spectra,
        "profiles": profiles.permute(*reversed(range(profiles.ndim))),
        "amounts": amounts.index_select(0, order).T / data.gain,
        "areas": areas.index_select(0, order).T / data.gain,
        "area_errors": errors.index_select(0, order).T / data.gain,
        "signal_to_noise": strengths.index_select(0, order).T,
        "detected": detected,
        "explained_variance": explained,
        "diagnostics": _diagnostics(fit, order, (spectra, detected, edges), usual_unmodelled),
        "_baseline_weights": baseline / prod(data.grid) ** 0.5 / data.gain,
    }


def _inside(layout: Layout, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """(L, …), false where a short sample was padded."""
    inside = np.full(shape, layout.sample_shapes is None)
    for sample, sizes in enumerate(layout.sample_shapes or ()):
        inside[(sample, *(slice(sizes[mode]) for mode in reversed(layout.drifting_modes)))] = True
    return torch.from_numpy(inside).to(device)


def _unimodal(maps: Tensor, wanted: tuple[bool, ...]) -> Tensor:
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


def _explained_variance(
    fit: Fit, gaps: Gaps | None, spectra: Tensor, maps: Tensor, baseline: Tensor
) -> float:
    """1 − ‖X − model‖² / ‖X‖², over the observed values."""
    if gaps is not None:

        def model(index: Index) -> Tensor:
            peaks = torch.tensordot(spectra.T, maps[index], 1)
            return peaks + _baseline.evaluate(baseline, fit.seen.terms, index)

        return float(1 - gaps.residual_energy(model) / gaps.observed.total_energy())
    # The baseline is the least-squares one, on orthonormal terms, so it adds its own energy.
    explained = baseline.double().square().sum()
    if len(spectra):
        by_sample = maps.flatten(2).transpose(0, 1)
        gram = (by_sample @ by_sample.mT).double().sum(0)
        explained += 2 * (fit.data.accumulate(maps).double() * spectra).sum()
        explained -= (gram * (spectra.double() @ spectra.double().T)).sum()
    return min(1.0, float(explained / fit.data.total_energy()))


def _area_errors(fit: Fit, spectra: Tensor, maps: Tensor, scales: Tensor) -> Tensor:
    """The noise under each peak, and the uncertainty of its spectrum and of the mixture. (R, L)."""
    sums, volumes = spectra.sum(1) * scales, maps.flatten(2).sum(2) / (scales[:, None] + tiny(maps))
    of_volumes = fit.measured.volume_variances + fit.mix_variances @ volumes.square()
    of_sums = fit.spectral_variances @ fit.seen.data.weights**-2 + sums.square() @ fit.mix_variances
    return (of_volumes * sums[:, None].square() + of_sums[:, None] * volumes.square()).sqrt()


def _elution_order(profiles: Tensor, detected: Tensor) -> Tensor:
    """By the mean time of each peak. Flattened, the positions are in the order they were recorded."""
    times = torch.arange(profiles.shape[2], dtype=profiles.dtype, device=profiles.device)
    weights = detected + 1e-3
    return ((profiles.square() @ times * weights).sum(1) / weights.sum(1)).argsort(stable=True)


def _diagnostics(
    fit: Fit, order: Tensor, evidence: Iterable[Tensor], usual_unmodelled: float | None
) -> Diagnostics:
    progress, unmodelled = fit.progress, fit.unmodelled.numpy(force=True)
    flags = list(_flags.component_flags(*(each.numpy(force=True) for each in evidence)))
    if usual_unmodelled is not None:  # new samples may well lack a compound
        flags = [flag for flag in flags if flag.kind != "empty"]
    message = progress.message if progress.losses else "The spectra were given."
    return Diagnostics(
        converged=progress.converged,
        message=message if len(order) else "No compounds: nothing stands above the noise.",
        n_iter=len(progress.losses),
        n_refinements=progress.n_refinements,
        loss_history=torch.cat(progress.losses).numpy(force=True)
        if progress.losses
        else np.empty(0),
        start_losses=fit.start_losses,
        coupling_gaps=fit.coupling_gaps,
        unmodelled=unmodelled,
        fixed_components=tuple(order.argsort().tolist()[: len(fit.fixed)]),
        flags=(*flags, *fit.flags, *_flags.unmodelled_flags(unmodelled, usual_unmodelled)),
        rank_evidence=fit.evidence,
    )
