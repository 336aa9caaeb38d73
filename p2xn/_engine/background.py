"""The baseline and the noise, learnt from what the peaks leave."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from p2xn._engine.baseline import Baseline
from p2xn._engine.instrument import OUTLIER, Painted
from p2xn._engine.signal import Signal
from p2xn.kernels import Pixels, residuals_of, variances_of

_PROBED_PIXELS = 600  # from which the noise is learnt
_UNDER_PEAKS = 0.2  # of the peaks' signal: how wrong a baseline read beneath them may be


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

    def at(self, numbers: Tensor) -> Pixels:
        """The signal and its present background at pixels, which count through all runs."""
        baseline, signal = self.baseline, self.signal
        floors = self._floors(slice(None), signal.n_scans) * baseline.excess
        return Pixels(
            numbers,
            signal.values.flatten(0, 1),
            None if signal.zeros is None else signal.zeros.flatten(0, 1),
            signal.is_watched.flatten(0, 1),
            *baseline.knots_of(numbers),
            baseline.levels.flatten(0, 2).clone(),
            floors.flatten(0, 2),
        )

    def update(self, painted: Iterator[Painted], is_fitted: bool) -> Iterator[Residual]:
        """Follow what each run's `painted` peaks leave, and yield that residual."""
        signal, instrument, baseline, probes = self.signal, self.instrument, self.baseline, []
        n_pixels = signal.values.shape[1]
        step = len(signal.values) * n_pixels // _PROBED_PIXELS | 1
        picked = torch.arange(0, n_pixels, step, device=signal.values.device)
        knots, hats = baseline.knots_of(picked)
        for run, peaks in enumerate(painted):
            smoothed, left = signal.smooth(self._follow_baseline(run, peaks))
            n_scans = signal.n_scans / left
            floors = self._floors(run, n_scans)
            law = instrument.noise_law(n_scans, is_pixel=False)
            variances = variances_of(baseline.of_run(floors), *peaks, law)
            plain = smoothed[::step] * variances[::step].sqrt()
            if is_fitted:
                baseline.update_excess(run, smoothed.square().div_(variances), instrument)
            baseline.add_to(variances, floors * (baseline.excess[run] - 1))
            plain *= variances[::step].rsqrt()  # without the local excess
            levels = knots.sums(hats, baseline.levels[run].flatten(0, 1))
            probes.append([plain, levels, *(each[picked] for each in peaks)])
            yield Residual(smoothed, variances, peaks.signal, n_scans)
        residuals, levels, *probed = (torch.cat(each) for each in zip(*probes, strict=True))
        self.instrument = instrument.learnt(residuals, Painted(*probed), levels, n_scans, is_fitted)

    def _follow_baseline(self, run: int, peaks: Painted) -> Tensor:
        """Move one run's baseline, and give the residual (T, J) that is then left."""
        signal, instrument, baseline = self.signal, self.instrument, self.baseline
        before, unwatched = baseline.levels[run].clone(), signal.unwatched[run]
        zeros = None if signal.zeros is None else signal.zeros[run]
        floors = self._floors(run, signal.n_scans) * baseline.excess[run]
        background = baseline.of_run(before), baseline.of_run(floors)
        law = instrument.noise_law(signal.n_scans, is_pixel=True)._replace(square=_UNDER_PEAKS**2)
        residual, weights = residuals_of(
            signal.values[run], zeros, background, peaks, law, instrument.limits(), OUTLIER
        )
        weights.view(-1).index_fill_(0, unwatched, 0)
        baseline.update(run, residual, weights)
        baseline.add_to(residual, before - baseline.levels[run])
        residual.view(-1).index_fill_(0, unwatched, 0)
        return residual

    def _floors(self, runs: int | slice, n_scans: float) -> Tensor:
        """The variance at the knots, before any local excess."""
        return self.instrument.background_variances(self.baseline.levels[runs]).div_(n_scans)
