"""The last step: each compound's map, amount and uncertainty in every sample, on the full data."""

from dataclasses import dataclass
from math import prod

import torch
from torch import Tensor

from p2xn.decomposition._peaks.peaks import DETECTABLE, Peaks, filters_of, matched_snr
from p2xn.decomposition._peaks.pedestals import pedestals
from p2xn.decomposition._peaks.shapes import gate
from p2xn.decomposition._signal import baseline as _baseline
from p2xn.decomposition._signal.data import Data
from p2xn.decomposition._signal.noise import Noise
from p2xn.decomposition._signal.survey import Survey
from p2xn.kernels import Blur, nnls, normalise, solve, tiny

# A peak's area is summed wherever its map is above about this share of the noise's σ.
_FOOT = 0.15
# Two sums of one peak differ by less than its standard error, as they share most of their noise.
_DIFFERENT = 1.0
# Samples are independent here; this many map values at a time bound the temporaries.
_CPU_BATCH = 2**20
# The ratio of the spectra's extreme eigenvalues from which their maps are reconciled.
_ALIKE = 100.0
# Gauss-Newton steps for the shapes, which start anew at full resolution.
_N_SWEEPS = 2
# Below this many σ, a map is more negative than noise explains.
_NEGATIVE = 3.0


@dataclass(frozen=True)
class Measured:
    """Maps (R, L, …) in the weighted data's units, and for each (R, L) what is known of it."""

    maps: Tensor
    volume_variances: Tensor
    signal_to_noise: Tensor


def measure_peaks(
    seen: Survey, spectra: Tensor, noise: Noise, background: Tensor, non_negative: bool
) -> Measured:
    """Fit peaks to the least-squares maps of `spectra`, starting from a `background` (J, L, Q)."""
    filters = filters_of(spectra)
    raw, offsets = seen.data.project(filters), torch.tensordot(filters, background, 1)
    maps, (variances, strengths) = torch.empty_like(raw), raw.new_empty((2, *raw.shape[:2]))
    if not len(spectra):
        return Measured(maps, variances, strengths)
    sizes, axes = torch.linalg.eigh((spectra @ spectra.T).cpu())
    turn, are_alike = axes.T.to(spectra), bool(sizes[-1] > _ALIKE * sizes[0])
    blur = Blur(seen.widths, raw)
    n_values = _CPU_BATCH if raw.is_cpu else seen.data.block_bytes // 16
    step = max(1, n_values // prod((len(raw), *seen.data.grid)))
    for first in range(0, raw.shape[1], step):
        part = (slice(None), slice(first, first + step))
        start = raw[part] - _baseline.evaluate(offsets[part], seen.terms)
        feet = pedestals(start, blur, background[part], spectra, seen.data.weights)
        peaks = Peaks(start, feet, seen.terms, seen.widths)
        local = noise.of_maps(filters, spectra, peaks.shapes.maps)
        if non_negative:
            start = _lifted(peaks.raw, local, spectra) - _baseline.evaluate(feet, seen.terms)
        peaks.update(start, local, _N_SWEEPS)
        if non_negative and are_alike:
            peaks.reconcile(turn, noise.of_maps(turn @ filters, spectra, peaks.maps))
        local = noise.of_maps(filters, spectra, peaks.maps)
        raw[part], strengths[part] = peaks.raw, matched_snr(peaks.raw, local, peaks.blur)
        maps[part], variances[part] = _integrate(peaks, local, non_negative)
    local = noise.of_maps(filters, spectra, maps)
    return _with_absent(Measured(maps, variances, strengths), raw, local, non_negative)


def measure_maps(
    data: Data,
    widths: tuple[float, ...],
    spectra: Tensor,
    maps: Tensor,
    noise: Noise,
    non_negative: bool,
) -> Measured:
    """The paper's last step: keep the maps' shapes, and solve for each sample's amounts."""
    profiles, _ = normalise(maps.flatten(2).transpose(0, 1), -1)
    products = data.project(spectra)
    overlaps = (profiles * products.flatten(2).transpose(0, 1)).sum(-1, keepdim=True)
    gram = (profiles @ profiles.mT) * (spectra @ spectra.T)
    amounts = (nnls if non_negative else solve)(gram, overlaps)
    maps = (profiles * amounts).transpose(0, 1).reshape(maps.shape)

    filters, blur = filters_of(spectra), Blur(widths, maps)
    variances = noise.of_maps(filters, spectra, maps)
    raw = torch.tensordot(filters @ filters.T, products, 1)
    return Measured(maps, variances.flatten(2).sum(2), matched_snr(raw, variances, blur))


def _lifted(maps: Tensor, variances: Tensor, spectra: Tensor) -> Tensor:
    """Refit the positions where a map is more negative than noise explains."""
    slack, gram = _NEGATIVE * variances.sqrt(), spectra @ spectra.T
    raised = (maps + slack).flatten(1)
    return nnls(gram, gram @ raised, raised).view(maps.shape) - slack


def _integrate(peaks: Peaks, variances: Tensor, non_negative: bool) -> tuple[Tensor, Tensor]:
    """Maps scaled to their unbiased sums, and the variances of those.

    Clipped noise, or a shape that is slightly off, would bias a map's sum. The raw map's sum under
    the peak has no bias but more noise, so it prevails where the two really differ.
    """
    maps = peaks.maps.clamp_min(0) if non_negative else peaks.maps
    heights = peaks.blur(maps).square_()
    under = influence = heights / torch.add(heights, variances, alpha=_FOOT**2)
    if len(peaks.terms):  # what the baseline took from the quiet positions counts under the peak
        shares = solve(peaks.normal, _baseline.moments_of(under, peaks.terms)[..., None])[..., 0]
        influence = under - peaks.quiet * _baseline.evaluate(shares, peaks.terms)
    variance = (influence.square() * variances).flatten(2).sum(2) + tiny(maps)
    if non_negative:
        excess = (under * (peaks.raw - maps)).flatten(2).sum(2)
        excess = excess * gate(excess.square() / variance, _DIFFERENT)
        scales = (1 + excess / (maps.flatten(2).sum(2) + tiny(maps))).clamp(0.5, 2)
        maps = maps * scales.view(*scales.shape, *[1] * (maps.ndim - 2))
    return maps, variance


def _with_absent(
    measured: Measured, raw: Tensor, variances: Tensor, non_negative: bool
) -> Measured:
    """Where no peak stands out, measure what lies under the peaks of the other samples."""
    maps, is_found = measured.maps.flatten(2), measured.signal_to_noise >= DETECTABLE
    weights = is_found / (torch.linalg.vector_norm(maps, dim=2) + tiny(maps))
    usual, _ = normalise(weights[:, None] @ maps, -1)
    amounts = (raw.flatten(2) @ usual.mT)[..., 0]
    amounts = amounts.clamp_min(0) if non_negative else amounts
    errors = (variances.flatten(2) @ usual.mT.square())[..., 0]
    is_gap = ~is_found & is_found.any(1, keepdim=True)
    return Measured(
        torch.where(is_gap[..., None], amounts[..., None] * usual, maps).view(raw.shape),
        torch.where(is_gap, errors * usual.sum(2).square(), measured.volume_variances),
        torch.where(is_gap, amounts.abs() / (errors + tiny(maps)).sqrt(), measured.signal_to_noise),
    )
