"""The last step: each compound's map, amount and uncertainty in every sample."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from p2xn._engine.mixture.refine import MOST_STEPS, Refiner
from p2xn._solver.data import Data, along_first
from p2xn._solver.host import Floats, placed, put, to_host
from p2xn.decomposition._peaks.count import DETECTABLE, matched_scores
from p2xn.decomposition._peaks.resolve import Resolved, lifts
from p2xn.decomposition._signal.bilinear import Bilinear
from p2xn.decomposition._signal.instrument import Response
from p2xn.decomposition._signal.noise import with_misfits
from p2xn.decomposition._signal.readings import binned
from p2xn.decomposition._signal.regression import (
    filters_of,
    first_model,
    plain_model,
    solve_amounts,
    solve_maps,
)
from p2xn.decomposition._signal.survey import Survey
from p2xn.kernels import Blur, nnls, normalise, side_by_side, solve, tiny

# A CPU fits the shapes to this many values of the maps at a time, and a GPU to all that have room.
_BATCH = 2**16
_BYTES_A_VALUE = 1000  # ample for the temporaries
# Far tails below this are zero: their squares would be subnormal, on which processors are slow.
_NOTHING = 1e-14
_DEEPEST = 6.0  # times its median size that a map without a flat part dips


@dataclass(frozen=True)
class Measured:
    """Maps (R, L, …) on the device; and on the host, what is known of each (R, L)."""

    maps: Tensor
    volume_variances: Tensor
    signal_to_noise: Tensor


def measure_peaks(
    seen: Survey, resolved: Resolved, weights: Tensor, non_negative: bool
) -> Measured:
    """Fit peaks to every sample's least-squares maps, and bring them to the full resolution."""
    spectra, data, size = resolved.spectra, seen.data, resolved.readings.n_binned
    if not len(spectra):
        none = spectra.new_empty((0, *data.shape[1:]))
        return Measured(none, *none.new_zeros((2, *none.shape[:2]), device="cpu"))
    model, variances, before, maps = _least_squares(seen, resolved, weights)
    rank = len(spectra)  # deviations have no shape, and no area
    norms = np.linalg.norm(model.spectra[:rank], axis=1).reshape(-1, *[1] * (variances.ndim - 1))
    arrays = [model.maps[:rank], variances[:rank], model.terms, norms]
    given, noise, terms, sizes = placed(arrays, maps.device)
    maps = maps[:rank].to(given.device)

    def measure(some: slice) -> list[Tensor]:
        batch = given[:, some].contiguous(), noise[:, some].contiguous(), resolved.widths, terms
        if (rough := before) is None:
            rough = Refiner(*batch)
            rough.settle(MOST_STEPS)
        refiner = Refiner(*batch, rough)
        refiner.settle(2)
        _sharpen(maps[:, some], refiner, sizes, size)
        of_volumes = refiner.volume_variances() * (size * sizes.view(-1, 1)) ** 2
        strengths = matched_scores(refiner.raw(), refiner.noise, refiner.blur).amax(2).clamp_min(0)
        return [of_volumes, strengths, refiner.raw() * sizes, refiner.noise * sizes**2]

    at_once = _BATCH if given.is_cpu else max(data.budget // 4 // _BYTES_A_VALUE, 1)
    n_batches = 1 if before else min(data.shape[1], 1 + noise.numel() // at_once)
    batches = np.array_split(range(data.shape[1]), n_batches)
    tasks = [partial(measure, slice(each[0], each[-1] + 1)) for each in batches]
    n_threads = data.budget // (_BATCH * _BYTES_A_VALUE) if given.is_cpu else 1
    parts = zip(*side_by_side(tasks, n_threads), strict=True)
    of_volumes, strengths, raw, raw_noise = (torch.cat(each, 1).to(maps) for each in parts)
    if non_negative and len(model.terms):
        _lift(maps)
    measured = Measured(maps.clamp_min_(0) if non_negative else maps, of_volumes, strengths)
    measured = _with_absent(measured, raw, raw_noise, size, non_negative)
    if resolved.last and not resolved.readings.is_plain:
        peaks = np.concatenate([to_host(binned(measured.maps, size)) / norms, model.maps[rank:]])
        factors = _joint_factors(resolved, resolved.last[0], model.with_peaks(peaks))[:rank]
        factors = factors.clip(0) if non_negative else factors
        measured.maps.mul_(put(factors, maps).view(*factors.shape, *[1] * len(data.grid)))
    known = measured.volume_variances.cpu(), measured.signal_to_noise.cpu()
    return Measured(measured.maps.to(spectra), *known)


def measure_maps(
    data: Data,
    widths: tuple[float, ...],
    spectra: Tensor,
    maps: Tensor,
    response: Response,
    non_negative: bool,
) -> Measured:
    """The paper's last step: keep the maps' shapes, and solve for each sample's amounts.

    `spectra` and `maps` are those of the weighted `data`, and the result is for unit spectra.
    """
    profiles, _ = normalise(maps.flatten(2).transpose(0, 1), -1)
    products = data.project(spectra)
    overlaps = (profiles * products.flatten(2).transpose(0, 1)).sum(-1, keepdim=True)
    gram = (profiles @ profiles.mT) * (spectra @ spectra.T)
    amounts = (nnls if non_negative else solve)(gram, overlaps)
    maps = (profiles * amounts).transpose(0, 1).reshape(maps.shape)

    filters, norms = filters_of(spectra), torch.linalg.vector_norm(spectra / data.weights, dim=1)
    variances = response.map_variances(filters * data.weights, spectra / data.weights, maps)
    raw = torch.tensordot(filters @ filters.T, products, 1)
    strengths = matched_scores(raw, variances, Blur(widths, maps)).amax(2).clamp_min(0)
    volume_variances = variances.flatten(2).sum(2) * norms[:, None] ** 2
    return Measured(maps * along_first(norms, maps), volume_variances.cpu(), strengths.cpu())


def _least_squares(
    seen: Survey, resolved: Resolved, weights: Tensor
) -> tuple[Bilinear, Floats, Refiner | None, Tensor]:
    """The binned model of all samples; its maps' variances; a refiner to go on from; full maps.

    Those are set only if the scans are binned.
    """
    readings, spectra, data = resolved.readings, resolved.span, seen.data

    def full_maps() -> Tensor:
        if readings.n_binned == 1:
            return spectra.new_empty((len(spectra), *data.shape[1:]))
        return data.project(filters_of(spectra, weights.square()))

    if resolved.last and resolved.deviations is None and len(readings.samples) == data.shape[1]:
        return *solve_maps(readings, resolved.last[0]), resolved.last[1], full_maps()
    if readings.is_plain:
        model, noise, maps = plain_model(readings, spectra, seen.moments)
    else:
        every = replace(readings, samples=range(data.shape[1]))
        model = first_model(every, spectra, weights.square())
        for _ in range(3):
            model, noise = solve_maps(every, model)
        del every  # it holds a binned copy of the data
        maps = full_maps()
    return model.levelled(noise, resolved.widths, maps.device), noise, None, maps


def _joint_factors(resolved: Resolved, excerpt: Bilinear, peaks: Bilinear) -> Floats:
    """The paper's last step: with the `peaks` held, solve for each sample's amounts together.

    A least-squares map has the noise of every spectrum that is like its own, even where those
    compounds do not elute. And a channel now counts only as far as the `excerpt` reproduces it.
    """
    readings, n_samples = resolved.readings, peaks.maps.shape[1]
    readings = readings.with_noise(with_misfits(readings, excerpt, resolved.widths[-1]))
    if len(readings.samples) < n_samples:
        readings = replace(readings, samples=range(n_samples))
    return solve_amounts(readings, peaks)


def _sharpen(maps: Tensor, refiner: Refiner, norms: Tensor, size: int) -> None:
    """Turn full least-squares `maps` into the fitted peaks, but for where those do not fit."""
    n_bins, raw = refiner.noise.shape[-1], refiner.raw() * norms
    peaks = refiner.shapes.unbinned(refiner.state.parameters, maps.shape[-1], size).mul_(norms)
    peaks = hardshrink(peaks.to(maps.dtype), _NOTHING)

    def by_scan(values: Tensor) -> Tensor:
        """The scans that are left over go with the last bin."""
        bins = torch.arange(maps.shape[-1], device=maps.device).div(size, rounding_mode="floor")
        return values.to(maps.dtype).gather(-1, bins.clamp_max(n_bins - 1).expand_as(maps))

    if size == 1:
        maps.copy_(raw)
    else:  # within a bin, the least-squares map says how the signal is spread
        maps += by_scan(raw - binned(maps, size))
    maps.sub_(peaks).mul_(by_scan(refiner.objection())).add_(peaks)


def _lift(maps: Tensor) -> None:
    """Raise the maps that swing. A peak's flat part stays at zero, however deep a dip beside it."""
    depths = lifts(maps)
    if depths.any():
        sizes = maps.flatten(2).abs().sort(2).values
        usual = sizes[..., sizes.shape[2] // 2].view_as(depths)
        maps += depths * (depths < _DEEPEST * usual)


def _with_absent(
    measured: Measured, raw: Tensor, noise: Tensor, size: int, non_negative: bool
) -> Measured:
    """Where no peak stands out, measure what lies under the peaks of the other samples.

    Their mean profile knows no drift, and would read a faint peak low. So a sample keeps its own
    peak as far as that lies under the profile and something shows there. `raw` and its `noise` are
    in means of `size` scans.
    """
    maps, is_found = measured.maps.flatten(2), measured.signal_to_noise >= DETECTABLE
    is_gap = ~is_found & is_found.any(1, keepdim=True)
    if not is_gap.any():
        return measured
    weights = is_found / (torch.linalg.vector_norm(maps, dim=2) + tiny(maps))
    usual, _ = normalise(weights[:, None] @ maps, -1)
    coarse = binned(usual.view(len(maps), 1, *measured.maps.shape[2:]), size).flatten(2)
    filters = coarse / noise.flatten(2)
    errors = 1 / ((filters * coarse).sum(2) + tiny(maps))
    # A sample without scans has no amount, though the filling gave it a map.
    amounts = (filters * raw.flatten(2)).sum(2) * errors * (noise.flatten(2).amin(2) < 1)
    amounts = amounts.clamp_min(0) if non_negative else amounts
    scores, overlaps = amounts.abs() / errors.sqrt(), (normalise(maps, -1)[0] * usual).sum(2)
    trust = torch.where(is_gap, (scores - 1).clamp_(0, 1) * (4 * overlaps - 2).clamp_(0, 1), 1)
    return Measured(
        (amounts[..., None] * usual).lerp_(maps, trust[..., None]).view_as(measured.maps),
        (errors * usual.sum(2).square()).lerp(measured.volume_variances, trust),
        torch.where(is_gap, scores, measured.signal_to_noise),
    )
