"""The data of one stretch in several runs, with its baseline and its noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from p2xn.io import Run, scanned_range
from p2xn.study._field.baseline import Baseline
from p2xn.study._field.noise import Noise
from p2xn.study._survey.detector import remove_spikes
from p2xn.study._survey.ions import SMOOTHING
from p2xn.study._survey.plane import Floats
from p2xn.study._survey.raster import Raster, bins_of, read_blocks
from p2xn.study._survey.scale import Scale

_PROBED_PIXELS = 1000  # from which the noise is learnt
_PEAK = 3.0  # noise σ from which a residual is taken for a peak, and not for baseline
_UNDER_PEAKS = 0.2  # of the peaks' signal: how wrong a baseline read beneath them may be
_FINEST = 1e-7  # of the highest value: the least noise that single precision can follow
_FULL = 255  # the share of zeros is kept in a byte


class Smoothed(NamedTuple):
    """One run's residual (T, J) at the width of a peak, with its model and its variance."""

    residual: Tensor
    signal: Tensor
    variances: Tensor
    n_scans: float  # as many scans, averaged, would have the same noise


@dataclass
class Field:
    """L runs of T = rows × bins pixels each. In time order, the fold is no edge.

    Values are a pixel's mean over its scans, in units of `unit`.
    """

    rasters: Sequence[Raster]
    n_bins: int
    widths: Floats  # (2,) a typical σ, in seconds
    unit: float
    values: Tensor  # (L, T, J)
    zeros: Tensor | None  # the same of the share of scans that read zero, if some were dropped
    counts: Tensor  # (L, T) the scans that were measured in each pixel
    scanned: Tensor | None  # (L, J) 1 within each run's mass range, if the ranges differ
    noise: Noise
    baseline: Baseline

    @classmethod
    def read(
        cls,
        runs: Sequence[Run],
        rasters: Sequence[Raster],
        widths: Floats,
        n_bins: int,
        scale: Scale,
        device: torch.device,
    ) -> "Field":
        """Read and bin the runs. A raster shorter than the others ends in holes."""
        unit = max(scale.gain, _FINEST * scale.ceiling) or 1.0
        shape = len(runs), max(len(raster.rt1) for raster in rasters) * n_bins, len(scale.masses)
        values, counts = np.zeros(shape, np.float32), np.zeros(shape[:2], np.float32)
        zeros = np.zeros(shape, np.uint8) if scale.dropped[1] > 0 else None
        for n, (run, raster) in enumerate(zip(runs, rasters, strict=True)):
            measured = ((raster.scans >= 0) @ bins_of(raster.scans.shape[1], n_bins).T).ravel()
            counts[n, : len(measured)] = measured
            shares = np.maximum(measured * n_bins / raster.scans.shape[1], 1e-3)[:, None]
            for rows, averaging, scans in read_blocks(run, raster.scans, scale.masses, n_bins):
                part = slice(rows.start * n_bins, rows.stop * n_bins)
                remove_spikes(scans, max(scale.spikes.max(), unit))
                np.minimum(scans, scale.ceiling, out=scans)
                values[n, part] = averaging @ scans / (unit * shares[part])
                if zeros is not None:
                    filled = averaging @ (scans != 0).astype(np.float32) / shares[part]
                    zeros[n, part] = (_FULL + 0.5 - _FULL * filled).clip(0)
            delays = scale.delays * n_bins / raster.scans.shape[1]
            if delays.any():
                _deskew(values[n], counts[n] > 0, delays.astype(np.float32))

        def placed(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(device)

        data = placed(values)
        noise = Noise.guess(scale, unit, rasters[0].scans.shape[1] / n_bins, data)
        sigma = widths[0] / rasters[0].period
        baseline = Baseline.flat(data, n_bins, sigma)
        censored = None if zeros is None else placed(zeros)
        low, high = np.transpose([scanned_range(run) for run in runs])[..., None]
        inside = (scale.masses >= low) & (scale.masses <= high) | values.any(axis=1)
        scanned = None if inside.all() else placed(inside.astype(np.float32))
        field = cls(
            rasters, n_bins, widths, unit, data, censored, placed(counts), scanned, noise, baseline
        )
        for n in range(len(runs)):
            baseline.start_beneath(n, field.smooth(data[n])[0], field.counts[n] > 0)
        if scale.hidden:
            baseline.knots.clamp_min_(scale.hidden / unit)
        field.noise = replace(noise, offsets=baseline.knots.amin((0, 1, 2)).clamp_min(0))
        return field

    @cached_property
    def tallest(self) -> Tensor:
        """The highest total of all ions in a pixel."""
        return self.values.sum(2).amax()

    @property
    def n_axes(self) -> int:
        """The number of drifting modes."""
        return 1 + self.rasters[0].is_folded

    @property
    def sigmas(self) -> Floats:
        """The typical σ in each run's pixels, (L, 2)."""
        return self.widths / np.array([raster.steps(self.n_bins) for raster in self.rasters])

    def expected_at(self, pixels: Tensor, signal: Tensor) -> Tensor:
        """The values at run × T + pixel, with what the threshold would have dropped of `signal`."""
        values = self.noise.unclipped(self.values.flatten(0, 1).index_select(0, pixels), signal)
        if self.zeros is None:
            return values
        zeros = self.zeros.flatten(0, 1).index_select(0, pixels)
        return values.addcmul_(
            self.noise.behind_zero(signal), zeros.to(values.dtype), value=1 / _FULL
        )

    def smooth(self, image: Tensor) -> tuple[Tensor, float]:
        """Blur (T, J) by passes of three-point filters. Also gives the share of variance left."""
        left = 1.0
        for stride, sigma in zip((self.n_bins, 1), self.sigmas[0, : self.n_axes], strict=False):
            variance = (SMOOTHING * sigma) ** 2
            passes = int(np.ceil(variance / 0.6))  # more than 0.6 a pass would no longer be a bell
            side, kernel = variance / passes / 2, np.ones(1)
            for _ in range(passes if len(image) > 2 * stride else 0):
                blurred = image * (1 - 2 * side)
                blurred[stride:].add_(image[:-stride], alpha=side)
                blurred[:-stride].add_(image[stride:], alpha=side)
                blurred[:stride].add_(image[:stride], alpha=side)
                blurred[-stride:].add_(image[-stride:], alpha=side)
                image, kernel = blurred, np.convolve(kernel, [side, 1 - 2 * side, side])
            left *= float(kernel @ kernel)
        return image, left

    def settle(self, peaks: Iterator[tuple[Tensor, Tensor]], is_fitted: bool) -> Iterator[Smoothed]:
        """Yield what each run's `peaks` leave; then update the baseline and the noise.

        Each of `peaks` is the covered pixels (P,) and the sources' signal there (P, J).
        """
        probes = []
        for n, (covered, above) in enumerate(peaks):
            is_measured = self.counts[n] > 0
            signal = self.baseline.of_run(n).index_add_(0, covered, above)
            residual = self.noise.unclipped(self.values[n], signal) - signal
            signal.clamp_min_(0)
            if self.zeros is not None:
                dropped = self.noise.behind_zero(signal).mul_(self.zeros[n])
                residual.add_(dropped, alpha=1 / _FULL)
                del dropped
            residual[~is_measured] = 0
            if self.scanned is not None:
                residual *= self.scanned[n]
            smoothed, left = self.smooth(residual)
            n_scans = self.rasters[n].scans.shape[1] / self.n_bins / left
            variances = self.noise.variances(signal, n_scans)
            picked = is_measured.nonzero()[:, 0]
            picked = picked[:: len(picked) * len(self.values) // _PROBED_PIXELS | 1]
            plain = variances[picked]
            self.baseline.add_doubts(n, variances)
            is_plain = variances[picked] < 2 * plain  # a streak's misfit is no noise
            probes.append((smoothed[picked] * is_plain, signal[picked] * is_plain))
            yield Smoothed(smoothed, signal, variances, n_scans)

            # The baseline follows the residual, but not where that holds peaks, modelled or not.
            excess = smoothed.clamp_min_(0).square_().div_(variances).mul_(_PEAK**-2).square_()
            variances.index_add_(0, covered, above.square(), alpha=_UNDER_PEAKS**2)
            weights = excess.add_(1).mul_(variances).mul_(1 / left).reciprocal_()
            weights[~is_measured] = 0
            self.baseline.update(n, residual, weights)
        residuals, signal = (torch.cat(each).T.contiguous() for each in zip(*probes, strict=True))
        if residuals.numel():
            self.noise = self.noise.learnt(residuals, signal, n_scans, is_fitted)


def _deskew(values: np.ndarray, is_measured: np.ndarray, delays: np.ndarray) -> None:
    """Interpolate (T, J) in place, by parabolas, to one moment for all channels."""
    steps = np.diff(values, axis=0) * (is_measured[1:] & is_measured[:-1])[:, None]
    values[1:] -= (delays**2 + delays) / 2 * steps
    values[:-1] += (delays**2 - delays) / 2 * steps
