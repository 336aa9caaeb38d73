"""Compounds that are too faint for a spectral direction of their own.

A direction is judged over the whole window, with one weight for each channel. So it misses a small
peak in a long window, or one whose ions a huge peak has elsewhere. Such a peak shows in the
residual, where each value has its own variance. It is judged as in a study, by its ions' evidence.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn._engine.candidates import ALIKE, PRICE, SMOOTHING, evidence_of
from p2xn._engine.instrument import OUTLIER, are_bands
from p2xn._solver.host import Floats, put, to_host
from p2xn.decomposition._peaks.count import allowances, nearby_blur, without_spikes
from p2xn.decomposition._peaks.resolve import Resolved
from p2xn.decomposition._signal.bilinear import Bilinear
from p2xn.decomposition._signal.noise import noise_from_model
from p2xn.decomposition._signal.readings import Readings
from p2xn.decomposition._signal.regression import first_model
from p2xn.kernels import Blur, normalise

_LEAST_SMOOTHING = 0.85  # steps. Within less, a faint peak cannot be told from a lone count
_OF_BASE_PEAK = 0.002  # so much of it may turn up in any channel beside a peak
_TAILS = 10.0  # σ over which a peak may leave a little of its ions
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly between 0 and 1


def faint_spectra(resolved: Resolved, weights: Tensor, most: int) -> Tensor:
    """Unit spectra (n, J) of the clearest peaks that the `resolved` components leave."""
    readings, none = resolved.readings, resolved.spectra[:0]
    if most <= 0 or readings.response.is_white:  # in white noise, the directions see all
        return none
    if resolved.last:
        model = resolved.last[0]
    else:
        model = first_model(readings, resolved.spectra, weights)
        readings = readings.with_noise(noise_from_model(readings, model, resolved.widths[-1], True))
    parts = [
        (*_candidates(smoothed, in_errors), _evidence_by_chance(in_errors))
        for smoothed, in_errors in _residuals(readings, model, resolved.widths)
    ]
    heights, scores, by_chance = map(np.concatenate, zip(*parts, strict=True))
    if not len(heights) or are_bands(model.spectra if len(model.spectra) else heights):
        return none

    evidence = evidence_of(scores) - 2 * np.median(by_chance)
    spectra = heights * (scores > 1)
    roots = np.sqrt(spectra / spectra.sum(1, keepdims=True))
    picks: list[int] = []
    while len(picks) < most and evidence.max() > PRICE:
        picks.append(int(evidence.argmax()))
        evidence[roots @ roots[picks[-1]] > ALIKE] = 0
    return normalise(put(spectra[picks], weights), 1)[0]


def _residuals(
    readings: Readings, model: Bilinear, widths: tuple[float, ...]
) -> Iterator[tuple[Tensor, Tensor]]:
    """For a few samples at a time: the smoothed residual (l, P, J), and the same in its errors."""
    response, rank, grid = readings.response, len(model.spectra), readings.grid
    like = readings.data.weights.expand(*grid, -1)
    blur = Blur([*(max(SMOOTHING * width, _LEAST_SMOOTHING) for width in widths), 0], like)
    wide, tails = nearby_blur(widths, like), Blur([*(_TAILS * w for w in widths), 0], like)
    for chunk in readings:
        design = put(model.design(chunk.samples), like).mT
        loadings = put(model.loadings(chunk.samples), like)
        signal, peaks = design @ loadings, (design[..., :rank] @ loadings[:, :rank]).abs_()
        residual = chunk.values - signal
        if chunk.dropped is not None:
            residual.addcmul_(chunk.dropped, response.dropped(signal))
        if chunk.observed is not None:
            residual *= chunk.observed
        # With zeros beyond them, the ends are no noisier than the middle.
        traces = without_spikes(pad(residual.unflatten(1, grid).mT, (1, 1)))[..., 1:-1]
        smoothed = blur(traces.mT).flatten(1, -2)
        noise = blur.mean(response.variances(signal).expand_as(signal).unflatten(1, grid))
        noise = noise.flatten(1, -2) / (readings.n_binned * blur.n_averaged)
        nearby = wide.mean(peaks.unflatten(1, grid)).flatten(1, -2)
        around = tails(peaks.unflatten(1, grid)).flatten(1, -2).mul_(_TAILS ** len(grid))
        faults = allowances(nearby, around.minimum(peaks.amax(1, True)), response.threshold)
        faults += _OF_BASE_PEAK * nearby.amax(2, keepdim=True)
        yield smoothed, smoothed / noise.addcmul_(faults, faults, value=OUTLIER**-2).sqrt_()


def _candidates(smoothed: Tensor, scores: Tensor) -> tuple[Floats, Floats]:
    """The same (n, J) on the host, wherever the evidence passes the price."""
    stands_out = scores.amax(2) > OUTLIER
    heights, own = to_host(smoothed[stands_out]), to_host(scores[stands_out])
    passes = evidence_of(own) > PRICE
    return heights[passes], own[passes]


def _evidence_by_chance(scores: Tensor) -> Floats:
    """Each sample's highest evidence once its channels are moved apart in time.

    That keeps the noise, whatever its law, and leaves no compound.
    """
    n_positions, n_channels = scores.shape[1:]
    shifts = (np.arange(n_channels) * _GOLDEN % 1 * n_positions).astype(int)
    positions = torch.from_numpy((np.arange(n_positions)[:, None] + shifts) % n_positions)
    apart = scores.gather(1, positions.to(scores.device).expand_as(scores))
    rows = (to_host(each[each.amax(1) > OUTLIER]) for each in apart)
    return np.array([evidence_of(each).max(initial=0) for each in rows])
