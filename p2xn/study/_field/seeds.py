"""New peaks from the residual: of a source that was thought absent in a run, or of a new one."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from p2xn.study._field import shapes
from p2xn.study._field.field import Field, Smoothed
from p2xn.study._field.placing import Placing
from p2xn.study._field.sources import NEW, Peaks, Sources
from p2xn.study._survey.plane import Floats, distance, step
from p2xn.study._survey.sightings import MIN_SCORE, IonPeaks, Sightings, gather

_ALIKE = 0.6  # cosine of square roots; low, since a sighting shows only some of the ions
_APART = 1.0  # σ between new sources of one round: what lies closer may be a blend of two
_CLEAR = 6.0  # noise σ, for a sighting to start a source
_UNSMOOTHED = 1.2  # a peak's height over that of the smoothed peak, for each axis


def sight(field: Field, run: int, seen: Smoothed) -> Sightings:
    """The peaks in one run's residual, at their places in its own seconds."""
    residual, n_bins, raster = seen.residual, field.n_bins, field.rasters[run]
    n_pixels, n_channels = residual.shape
    cells = (residual > seen.variances.sqrt().mul_(MIN_SCORE)).view(-1).nonzero()[:, 0]
    pixel, channel, top = cells // n_channels, cells % n_channels, residual.take(cells)
    ahead = [n_bins, 1, n_bins - 1, n_bins + 1] if n_bins > 1 else [1, 2]
    lags = torch.tensor([ahead, [-lag for lag in ahead]], device=pixel.device)[..., None]

    def around(image: Tensor, lags: Tensor) -> Tensor:
        return image.take((pixel + lags).clamp_(0, n_pixels - 1) * n_channels + channel)

    for lag in lags.unbind(1):
        is_top = (top >= around(residual, lag).amax(0)).nonzero()[:, 0]
        cells, pixel, channel, top = cells[is_top], pixel[is_top], channel[is_top], top[is_top]
    after, before = around(residual, lags[:, : field.n_axes])
    offsets = ((after - before) / (2 * (2 * top - before - after))).nan_to_num_(0, 0, 0)
    # Smoothing brings in the noise of a flank's higher side. And counts scatter more upwards than
    # downwards, which Bernstein's third allows for.
    nearby = (around(seen.signal, lags).mean((0, 1)) - seen.signal.take(cells)).clamp_min_(0)
    further = (
        field.noise.gain / seen.n_scans * (nearby + top / 3) + (field.noise.scatter * nearby) ** 2
    )
    scores = top / (seen.variances.take(cells) + further).sqrt()
    at, channels, tops, clearness, moves = (
        each[..., scores > MIN_SCORE].numpy(force=True)
        for each in (pixel, channel, top, scores, offsets)
    )
    pixels = np.column_stack(np.divmod(at, n_bins)).astype(float)
    pixels[:, : field.n_axes] += moves.T
    heights = tops.astype(float) * _UNSMOOTHED**field.n_axes
    widths = np.broadcast_to(field.widths, pixels.shape)
    ions = IonPeaks(
        raster.places(pixels, n_bins), channels, heights, clearness.astype(float), widths
    )
    return gather(ions, field.widths, raster.period)


def adopt(
    peaks: Peaks,
    is_vacant: NDArray[np.bool_],
    sightings: Sequence[Sightings],
    placing: Placing,
    typical: Floats | None,
) -> Peaks:
    """Give each run's sightings to the sources that are vacant there, richest run first.

    The others start new sources of the `typical` shape, if that is given.
    """
    field, period = placing.field, placing.period
    n_old, n_channels = peaks.sources.spectra.shape
    peaks, summed = peaks.select(np.arange(n_old)), np.empty((0, n_channels))
    for run in np.argsort([-seen.scores.sum() for seen in sightings], kind="stable"):
        seen, sources = sightings[run], peaks.sources
        places, heights = placing.to_reference(run, seen.places), seen.heights(n_channels)
        totals = heights.sum(axis=1)
        likeness = np.sqrt(sources.spectra) @ np.sqrt(heights / totals[:, None]).T
        usual = shapes.usual_places(sources.places, sources.shapes, field.widths)
        gaps = distance(usual[:, None], places, placing.tolerance, period)
        vacant = np.append(is_vacant[:, run], np.ones(len(summed), bool))
        worth = (
            vacant[:, None] * (gaps < 1) * (likeness > _ALIKE) * (likeness - _ALIKE / 2 * gaps**2)
        )
        source, sighting = linear_sum_assignment(worth, maximize=True)
        source, sighting = (each[worth[source, sighting] > 0] for each in (source, sighting))
        moves = step(sources.places[source], places[sighting], period) / field.widths
        peaks.rows[source, run, shapes.POSITIONS] = moves[:, : field.n_axes]
        peaks.rows[source, run, 0] = totals[sighting]
        summed[source[source >= n_old] - n_old] += heights[sighting[source >= n_old]]
        sources.spectra[n_old:] = summed / summed.sum(axis=1, keepdims=True)
        if typical is None:
            continue

        near = distance(places[:, None], places, field.widths, period) < _APART
        is_new = ~np.tril(near, -1).any(axis=1) & (seen.scores >= _CLEAR)
        is_new[sighting] = False
        spectra, usual = heights[is_new] / totals[is_new, None], np.tile(typical, (is_new.sum(), 1))
        new = Sources(
            places[is_new], usual, spectra, np.ones_like(spectra), np.full(len(usual), NEW)
        )
        added = Peaks.absent(new, len(sightings))
        added.rows[:, run, 0] = totals[is_new]
        peaks, summed = peaks.joined(added), np.vstack([summed, heights[is_new]])
    return peaks
