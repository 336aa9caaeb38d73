"""The last step: each compound's map, amount and uncertainty in every sample."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from p2xn.decomposition._peaks.count import DETECTABLE, matched_scores
from p2xn.decomposition._peaks.refine import Refiner
from p2xn.decomposition._peaks.resolve import MOST_STEPS, Resolved, lifts
from p2xn.decomposition._signal.data import Data, along_first
from p2xn.decomposition._signal.instrument import Response
from p2xn.decomposition._signal.readings import binned
from p2xn.decomposition._signal.regression import filters_of, first_model, levelled, solve_maps
from p2xn.kernels import Blur, nnls, normalise, solve, tiny

# The shapes are fitted to this many values of the maps at a time, which bounds the temporaries.
_BATCH = 2**16


@dataclass(frozen=True)
class Measured:
    """Maps (R, L, …) on the device; and on the host, what is known of each (R, L)."""

    maps: Tensor
    volume_variances: Tensor
    signal_to_noise: Tensor


def measure_peaks(resolved: Resolved, weights: Tensor, non_negative: bool) -> Measured:
    """Fit peaks to every sample's least-squares maps, and bring them to the full resolution."""
    spectra, data, size = resolved.spectra, resolved.readings.data, resolved.readings.n_binned
    shape, on_host = (len(spectra), *data.shape[1:]), spectra.cpu()
    if not len(spectra):
        return Measured(spectra.new_empty(shape), *on_host.new_zeros((2, *shape[:2])))
    # Each batch's plain least-squares maps are replaced by its final ones.
    filters = filters_of(on_host, weights.cpu().square()).to(spectra)
    maps = data.project(filters).cpu() if size > 1 else on_host.new_empty(shape)
    parts, first = [], 0
    for refiner, norms in _refiners(resolved, weights):
        raw, noise, objection = refiner.raw(), refiner.noise, refiner.objection()
        some = slice(first, first := first + raw.shape[1])
        peaks = refiner.shapes.unbinned(refiner.state.parameters, data.grid[-1], size) * norms
        fine = raw * norms
        if size > 1:  # within a bin, the least-squares map says how the signal is spread
            fine = maps[:, some] + _spread(fine - binned(maps[:, some], size), size, data.grid[-1])
        maps[:, some] = torch.lerp(peaks, fine, _spread(objection, size, data.grid[-1]))
        variances = refiner.volume_variances() * (size * norms.view(-1, 1)) ** 2
        strengths = matched_scores(raw, noise, refiner.blur).amax(2).clamp_min(0)
        parts.append((variances, strengths, raw * norms, noise * norms**2))
    variances, strengths, raw, noise = (torch.cat(each, 1) for each in zip(*parts, strict=True))
    if non_negative:
        maps = (maps + lifts(maps, maps) if len(resolved.readings.terms) else maps).clamp_min_(0)
    measured = _with_absent(Measured(maps, variances, strengths), raw, noise, size, non_negative)
    return replace(measured, maps=measured.maps.to(spectra))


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


def _refiners(resolved: Resolved, weights: Tensor) -> Iterator[tuple[Refiner, Tensor]]:
    """The settled shapes of the samples, a batch at a time, with the norms of their spectra."""
    readings, widths, terms = resolved.readings, resolved.widths, resolved.readings.terms.cpu()
    n_samples = readings.data.shape[1]
    if resolved.last and len(readings.samples) == n_samples:
        model, before = resolved.last
        model, noise = solve_maps(readings, model)
        batches = [(model.maps, noise)]
    else:
        readings, before = replace(readings, samples=range(n_samples)), None
        model = first_model(readings, resolved.spectra, weights.square())
        for _ in range(1 if readings.is_plain else 3):
            model, noise = solve_maps(readings, model)
        model = levelled(model, noise, terms, widths)
        n_batches = min(n_samples, 1 + noise.numel() // _BATCH)
        batches = [
            *zip(*(each.tensor_split(n_batches, 1) for each in (model.maps, noise)), strict=True)
        ]
    for maps, variances in batches:
        given = maps.contiguous(), variances.contiguous(), widths, terms
        if (rough := before) is None:
            rough = Refiner(*given)
            rough.settle(MOST_STEPS)
        refiner = Refiner(*given, rough)
        refiner.settle(2)
        yield refiner, along_first(torch.linalg.vector_norm(model.spectra, dim=1), maps)


def _spread(values: Tensor, size: int, n_scans: int) -> Tensor:
    """Each bin's value in each of its scans. Those left over take the last one's."""
    spread = values.repeat_interleave(size, -1) if size > 1 else values
    return torch.cat([spread, values[..., -1:].expand(*values.shape[:-1], n_scans % size)], -1)


def _with_absent(
    measured: Measured, raw: Tensor, noise: Tensor, size: int, non_negative: bool
) -> Measured:
    """Where no peak stands out, measure what lies under the peaks of the other samples.

    `raw` and its `noise` are in means of `size` scans.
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
    return Measured(
        torch.where(is_gap[..., None], amounts[..., None] * usual, maps).view_as(measured.maps),
        torch.where(is_gap, errors * usual.sum(2).square(), measured.volume_variances),
        torch.where(is_gap, amounts.abs() / errors.sqrt(), measured.signal_to_noise),
    )
