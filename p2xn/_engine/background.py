"""The baseline and the noise, learnt from what the peaks leave."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from p2xn._engine.baseline import Baseline
from p2xn._engine.signal import Batch, Signal
from p2xn.kernels import Painting, Pixels, Residuals, residuals_of

_PROBED_PIXELS = 600  # from which the noise is learnt
_UNDER_PEAKS = 0.2  # of the peaks' signal: how wrong a baseline read beneath them may be


class Residual(NamedTuple):
    """The residual (l, T, J) of some runs, smoothed to the width of a peak, with its variance."""

    runs: slice
    values: Tensor
    variances: Tensor
    peaks: Tensor  # their signal, not smoothed
    n_scans: float  # as many scans, averaged, would have the same noise


class Background:
    """All that a fit knows of a signal besides its peaks."""

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.instrument = signal.instrument
        self.baseline = Baseline(signal)

    def at(self, numbers: Tensor, runs: slice = slice(None)) -> Pixels:
        """The signal and its present background at pixels, which count through the `runs`."""
        baseline, signal = self.baseline, self.signal
        floors = self._floors(runs, signal.n_scans) * baseline.excess[runs]
        return Pixels(
            numbers,
            signal.values[runs].flatten(0, 1),
            None if signal.zeros is None else signal.zeros[runs].flatten(0, 1),
            signal.is_watched[runs].flatten(0, 1),
            *baseline.spline.knots_of(numbers),
            baseline.levels[runs].flatten(0, 2).clone(),
            floors.flatten(0, 2),
        )

    def update(self, paintings: Iterator[Painting], is_fitted: bool) -> Iterator[Residual]:
        """Follow what the peaks leave in each batch of runs, and yield that residual."""
        signal, instrument, baseline, probes = self.signal, self.instrument, self.baseline, []
        step = signal.values[..., 0].numel() // _PROBED_PIXELS | 1
        for batch, painting in zip(signal.batches, paintings, strict=True):
            runs, (residuals, _, *peaks) = batch.runs, self._follow_baseline(batch, painting)
            smoothed, left = signal.smooth(residuals)
            n_scans = signal.n_scans / left
            floors, law = self._floors(runs, n_scans), instrument.noise_law(n_scans, is_pixel=False)
            variances = law.variances(baseline.spline.curves(floors), *peaks)
            plain = smoothed[:, ::step] * variances[:, ::step].sqrt()
            if is_fitted:
                baseline.update_excess(runs, smoothed.square().div_(variances), instrument)
            baseline.spline.add_to(variances, floors * (baseline.excess[runs] - 1))
            plain *= variances[:, ::step].rsqrt()  # without the local excess
            levels = baseline.sampled(runs, step)
            probes.append(torch.stack([plain, *(each[:, ::step] for each in peaks), levels]))
            yield Residual(runs, smoothed, variances, peaks[0], n_scans)
        self.instrument = instrument.learnt(torch.cat(probes, 1).flatten(1, 2), n_scans, is_fitted)

    def _follow_baseline(self, batch: Batch, painting: Painting) -> Residuals:
        """Move the baseline of some runs, and give what is then left, as (l, T, J)."""
        signal, instrument, baseline = self.signal, self.instrument, self.baseline
        shape, before = signal.values[batch.runs].shape, baseline.levels[batch.runs].clone()
        pixels = self.at(torch.arange(shape[0] * shape[1], device=before.device), batch.runs)
        law = instrument.noise_law(signal.n_scans, is_pixel=True)._replace(square=_UNDER_PEAKS**2)
        read = residuals_of(pixels, painting, law, instrument.limits())
        left = Residuals._make(each.view(shape) for each in read)
        left.weights.view(-1).index_fill_(0, batch.unwatched, 0)
        baseline.update(batch.runs, left.values, left.weights)
        baseline.spline.add_to(left.values, before - baseline.levels[batch.runs])
        left.values.view(-1).index_fill_(0, batch.unwatched, 0)
        return left

    def _floors(self, runs: slice, n_scans: float) -> Tensor:
        """The variance at the knots, before any local excess."""
        return self.instrument.background_variances(self.baseline.levels[runs]).div_(n_scans)
