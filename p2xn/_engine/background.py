"""The baseline and the noise, learnt from what the peaks leave."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from p2xn._engine.baseline import Baseline
from p2xn._engine.instrument import Painted, robust_weights
from p2xn._engine.signal import Signal

_PROBED_PIXELS = 600  # from which the noise is learnt
_UNDER_PEAKS = 0.2  # of the peaks' signal: how wrong a baseline read beneath them may be
_UNWATCHED = 1e24  # the variance of a value that was not read


class Residual(NamedTuple):
    """One run's residual (T, J), smoothed to the width of a peak, with its variance."""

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

    def at(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """The baseline and its variance (P, J) at pixels, which count through all runs."""
        baseline, signal = self.baseline, self.signal
        floors = baseline.at(pixels, self._floors(slice(None), signal.n_scans) * baseline.excess)
        is_watched = signal.is_watched.flatten(0, 1).index_select(0, pixels)
        return baseline.at(pixels, baseline.levels), floors.where(is_watched, _UNWATCHED)

    def update(
        self, painted: Iterator[tuple[Tensor, Painted]], is_fitted: bool
    ) -> Iterator[Residual]:
        """Follow what each run's peaks leave, and yield that residual.

        `painted` gives the pixels that the peaks cover, and the peaks there.
        """
        signal, instrument, baseline, probes = self.signal, self.instrument, self.baseline, []
        picked = slice(0, None, signal.values.shape[:2].numel() // _PROBED_PIXELS | 1)
        for run, (pixels, peaks) in enumerate(painted):
            image = torch.zeros_like(signal.values[run]).index_copy_(0, pixels, peaks.signal)
            residual = self._follow_baseline(run, pixels, peaks, image)
            smoothed, left = signal.smooth(residual)
            n_scans = signal.n_scans / left
            floors = self._floors(run, n_scans)
            of_peaks = instrument.variances(peaks, n_scans, is_pixel=False)
            variances = _plus(baseline.of_run(floors), pixels, of_peaks)
            plain = smoothed[picked] * variances[picked].sqrt()
            if is_fitted:
                baseline.update_excess(run, smoothed.square().div_(variances), instrument)
            baseline.add_to(variances, floors * (baseline.excess[run] - 1))
            plain *= variances[picked].rsqrt()  # without the local excess
            probes.append([plain, *self._model_at(run, picked.step, pixels, peaks)])
            yield Residual(smoothed, variances, image, n_scans)
        residuals, levels, *probed = (torch.cat(each) for each in zip(*probes, strict=True))
        self.instrument = instrument.learnt(residuals, Painted(*probed), levels, n_scans, is_fitted)

    def _follow_baseline(self, run: int, pixels: Tensor, peaks: Painted, image: Tensor) -> Tensor:
        """Move one run's baseline, and give the residual (T, J) that is then left."""
        signal, instrument, baseline = self.signal, self.instrument, self.baseline
        before, unwatched = baseline.levels[run].clone(), signal.unwatched[run]
        model = baseline.of_run(before).add_(image)
        zeros = None if signal.zeros is None else signal.zeros[run]
        residual = instrument.residuals(signal.values[run], zeros, model)
        of_peaks = instrument.variances(peaks, signal.n_scans, is_pixel=True)
        of_peaks.addcmul_(peaks.signal, peaks.signal, value=_UNDER_PEAKS**2)
        floors = baseline.of_run(self._floors(run, signal.n_scans) * baseline.excess[run])
        weights = robust_weights(residual, _plus(floors, pixels, of_peaks))
        weights.view(-1).index_fill_(0, unwatched, 0)
        baseline.update(run, residual, weights)
        baseline.add_to(residual, before - baseline.levels[run])
        residual.view(-1).index_fill_(0, unwatched, 0)
        return residual

    def _model_at(self, run: int, step: int, pixels: Tensor, peaks: Painted) -> list[Tensor]:
        """The baseline and the fields of `Painted`, at every so many of one run's pixels."""
        n_pixels = self.signal.values.shape[1]
        picked = torch.arange(0, n_pixels, step, device=pixels.device)
        levels = self.baseline.at(run * n_pixels + picked, self.baseline.levels)
        covered = (pixels % step == 0).nonzero()[:, 0]
        rows = pixels[covered] // step
        return [
            levels,
            *(torch.zeros_like(levels).index_copy_(0, rows, each[covered]) for each in peaks),
        ]

    def _floors(self, runs: int | slice, n_scans: float) -> Tensor:
        """The variance at the knots, before any local excess."""
        return self.instrument.background_variances(self.baseline.levels[runs]).div_(n_scans)


def _plus(image: Tensor, pixels: Tensor, values: Tensor) -> Tensor:
    return image.index_copy_(0, pixels, image.index_select(0, pixels).add_(values))
