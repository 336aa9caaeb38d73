"""What stands out in a window, from the noise and from what the instrument makes of other peaks.

`prominences` asks that of each spectral direction, before the fit, and `are_peaks` of each
component, after it.
"""

import torch
from torch import Tensor

from p2xn.decomposition._signal.baseline import evaluate, moments_of
from p2xn.decomposition._signal.readings import Readings
from p2xn.decomposition._signal.subspace import Subspace
from p2xn.kernels import Blur, smoother, tiny

# Noise alone reaches this signal-to-noise ratio somewhere in about one map in 3000.
DETECTABLE = 4.5
# What an instrument may make of a channel: these shares of its signal nearby, of its tallest peak,
# and of the tallest peak of all. The last cannot make several ions rise together.
_OF_NEARBY, _OF_CHANNEL, _OF_ALL = 0.3, 0.005, 2e-4
_TOGETHER, _NEARBY = 3, 1.25  # ions, and σ
# The channels that are tried for each direction: those in which it is strongest beside the noise.
_N_TRIED = 32
# A peak rises this many times further above its baseline than anything dips below.
_LOPSIDED = 3.0
# A peak three times as wide as the others keeps this share of its area without the wandering.
_NARROW = 0.33


def prominences(
    readings: Readings, subspace: Subspace, widths: tuple[float, ...], roughness: float
) -> Tensor:
    """How far each direction stands out, at its best position and channel; 1 is enough. (K,).

    A channel counts as this share of an ion: the `roughness` of the spectra.
    """
    n_together = round(_TOGETHER / roughness)
    response, terms, found = readings.response, readings.terms, torch.zeros_like(subspace.strengths)
    is_signal = subspace.strengths > subspace.edges
    if not is_signal.any():
        return found
    chosen = is_signal.nonzero()[:, 0].to(terms.device)
    maps, directions = (
        each.index_select(0, chosen) for each in (subspace.scores, subspace.directions)
    )
    if readings.n_binned == 1:
        maps = without_spikes(maps)
    if len(terms):
        maps = _without_wandering(maps - evaluate(moments_of(maps, terms), terms), widths)
    maps = smoother(widths, maps)(maps).flatten(2).abs()
    n_values = (maps.square().sum((1, 2)) / (maps.amax((1, 2)).square() + tiny(maps))).clamp_min(1)
    channels = directions.abs().topk(min(_N_TRIED, directions.shape[1])).indices
    loadings = (directions / subspace.weights).abs().gather(1, channels)

    def tried(values: Tensor) -> Tensor:
        return values.index_select(-1, channels.flatten()).unflatten(-1, channels.shape)

    tallest = torch.stack([(c.values.amax(1) - c.values.amin(1)).amax(0) for c in readings]).amax(0)
    nearby, best = None, torch.zeros_like(n_values)
    for chunk in readings:
        values = tried(chunk.values).flatten(2).unflatten(1, readings.grid)
        nearby = nearby or nearby_blur(widths, values)
        signal = nearby.mean(values).flatten(1, -2).unflatten(2, channels.shape)
        noise = response.variances(signal, tried(response.floors)) / readings.n_binned
        peaks = (signal - signal.amin(1, keepdim=True) * bool(len(terms))).abs_()
        allowed = allowances(peaks, tried(tallest), response.threshold)
        allowed += DETECTABLE * (noise / n_values[:, None]).sqrt()
        observed = loadings if chunk.observed is None else loadings * tried(chunk.observed)
        ratios = (observed / (allowed + _OF_ALL)).amax(3)
        if n_together <= channels.shape[1]:
            ratios = ratios.maximum((observed / allowed).topk(n_together, 3).values[..., -1])
        best = best.maximum((ratios * maps[:, chunk.samples].permute(1, 2, 0)).amax((0, 1)))
    found[is_signal] = best.cpu().double()
    return found


def nearby_blur(widths: tuple[float, ...], like: Tensor) -> Blur:
    """It spreads a signal (…grid, J) as far as the instrument's faults reach."""
    return Blur([*(_NEARBY * width for width in widths), 0], like)


def allowances(nearby: Tensor, tallest: Tensor, threshold: float) -> Tensor:
    """What the instrument may make of a channel's peaks `nearby`, and of its `tallest`."""
    return _OF_NEARBY * nearby + (_OF_CHANNEL * tallest + threshold)


def matched_scores(raw: Tensor, variances: Tensor, blur: Blur) -> Tensor:
    """The signal-to-noise ratio (R, L, P) of maps, once smoothed to a peak's width.

    Weighting the values suits a peak beside noisy or missing ones, and not one with its own noise.
    """
    plain = blur(raw) / blur(variances) ** 0.5
    weighted = blur(raw / variances) / blur(1 / variances) ** 0.5
    return (
        torch.where(plain.abs() > weighted.abs(), plain, weighted).flatten(2) * blur.n_averaged**0.5
    )


def are_peaks(raw: Tensor, variances: Tensor, widths: tuple[float, ...]) -> Tensor:
    """Which maps hold a peak. A ripple, or noise that was smoothed, dips as far as it rises."""
    blur = smoother(widths, raw)
    smooth, spread = blur.mean(raw).flatten(2), (blur(1 / variances) * blur.n_averaged).rsqrt()
    smooth = smooth - smooth.kthvalue(1 + smooth.shape[2] // 3, 2, keepdim=True).values
    dips = -(smooth + 3 * spread.flatten(2)).amin((1, 2))
    scores = matched_scores(raw, variances, Blur(widths, raw)).amax((1, 2))
    rises = smooth.amax((1, 2))
    # The clearest peak may fill its window, and then has no baseline to rise from.
    is_lopsided = (rises > _LOPSIDED * dips) | (scores == scores.max()) & (rises > dips)
    return (scores > DETECTABLE) & is_lopsided


def are_narrow(maps: Tensor, widths: tuple[float, ...]) -> Tensor:
    """Which maps are more than the baseline's wandering."""
    narrow = _without_wandering(maps, widths)
    return narrow.flatten(1).abs().sum(1) > _NARROW * maps.flatten(1).abs().sum(1)


def _without_wandering(maps: Tensor, widths: tuple[float, ...]) -> Tensor:
    """What is much wider than a peak belongs to the baseline."""
    return maps - Blur([3 * width for width in widths], maps).mean(maps)


def without_spikes(maps: Tensor) -> Tensor:
    """The median of each three scans."""
    padded = torch.cat([maps[..., :1], maps, maps[..., -1:]], dim=-1)
    before, after = padded[..., :-2], padded[..., 2:]
    return maps.clamp(before.minimum(after), before.maximum(after))
