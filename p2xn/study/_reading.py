"""Reading a region of several runs as the engine's signal."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from p2xn._engine.instrument import FIRST_SCATTER, Instrument
from p2xn._engine.signal import Signal
from p2xn.io import Run, scanned_range, watched_ions
from p2xn.study._drift import RegionDrift
from p2xn.study._survey.detector import remove_spikes
from p2xn.study._survey.raster import read_pixels
from p2xn.study._survey.response import linearised
from p2xn.study._survey.scale import Scale

_FINEST = 1e-7  # of the highest value: the least noise that single precision can follow
_SPIKE, _FAINTEST = 2.5, 0.05  # noise σ that a spike may reach, and the least spike in counts
_TALL = 10.0  # times a spike, for a value that noise does not give
_WHOLE = 0.99  # of a pixel's scans must have watched an ion, at a switch of ions


def unit_of(scale: Scale) -> float:
    """The intensity that is 1 in a signal."""
    return max(scale.gain, _FINEST * scale.ceiling) or 1.0


def read_signal(runs: Sequence[Run], drift: RegionDrift, device: torch.device) -> Signal:
    """Read and bin the runs. One that is shorter than the others ends in pixels not watched."""
    scale, region, rasters, unit = drift.scale, drift.region, drift.rasters, unit_of(drift.scale)
    n_pixels = max(len(raster.rt1) for raster in rasters) * region.n_bins
    values = np.zeros((len(runs), n_pixels, len(scale.masses)), np.float32)
    is_watched = np.zeros(values.shape, bool)
    zeros = np.zeros(values.shape, np.uint8) if scale.has_threshold else None
    for number, (run, raster) in enumerate(zip(runs, rasters, strict=True)):
        for pixels, averaging, scans, is_made in read_pixels(
            run, raster, scale.masses, region.n_bins
        ):
            remove_spikes(scans, max(scale.spikes.max(), unit))
            scans = linearised(
                np.minimum(scans, scale.ceiling, out=scans), scale.response, scale.ceiling
            )
            shares = (averaging @ is_made.astype(np.float32))[:, None]
            is_watched[number, pixels] = shares > 0.5
            if not scale.is_folded and (watched := watched_ions(scans)) is not None:
                is_watched[number, pixels] &= averaging @ watched.astype(np.float32) > _WHOLE
            shares = shares.clip(0.5)
            values[number, pixels] = averaging @ scans / (unit * shares)
            if zeros is not None:
                filled = averaging @ (scans != 0).astype(np.float32) / shares
                zeros[number, pixels] = (255.5 - 255 * filled).clip(0)
        _mark_range(is_watched[number], values[number], scanned_range(run), scale)

    def placed(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(device)

    n_scans = float(drift.steps[0, 1] / rasters[0].interval)
    return Signal(
        values=placed(values),
        zeros=None if zeros is None else placed(zeros),
        is_watched=placed(is_watched),
        n_scans=n_scans,
        n_bins=region.n_bins,
        widths=region.widths,
        sigmas=region.widths / drift.steps,
        instrument=_instrument(scale, n_scans, device),
        drift=drift,
    )


def _mark_range(
    is_watched: np.ndarray, values: np.ndarray, scanned: tuple[float, float], scale: Scale
) -> None:
    """In one run's (T, J), unmark the masses beyond its range, and the readings lost at its ends.

    An analyser that starts or stops within an ion records it only now and then. So a zero there
    says nothing while the next mass has a peak, and nor does a reading beside such a zero.
    """
    masses = scale.masses
    for beyond in np.flatnonzero((masses < scanned[0]) | (masses > scanned[1])):
        is_watched[:, beyond] &= values[:, beyond].any()
    tall = _TALL * np.maximum(scale.spikes / unit_of(scale), 1)
    for end, inward in zip(scanned, (1, -1), strict=True):
        if end in masses and end + inward in masses:
            edge = np.searchsorted(masses, end)
            is_lost = (values[:, edge] == 0) & (values[:, edge + inward] > tall[edge + inward])
            is_watched[ndimage.binary_dilation(is_lost), edge] = False


def _instrument(scale: Scale, n_scans: float, device: torch.device) -> Instrument:
    """What the survey saw, for pixels that are means of `n_scans`."""
    unit = unit_of(scale)
    (lowest, dropped), flicker = (scale.dropped / unit).tolist(), scale.flicker / n_scans**0.5
    least = np.square(np.maximum(scale.spikes / unit, max(_FAINTEST, lowest)) / _SPIKE)
    floors, delays = torch.tensor(
        np.array([least, scale.delays / n_scans]), dtype=torch.float32, device=device
    )
    return Instrument(
        floors=floors,
        least=floors,
        delays=delays,
        skew=float(np.ptp(scale.delays) / n_scans),
        ceiling=scale.ceiling * float(np.exp(scale.response.sum())) / unit or 1.0,
        compression=float(-np.expm1(-scale.response.sum())),
        clips=scale.clips,
        lowest=lowest,
        dropped=dropped,
        hidden=scale.hidden / unit,
        least_gain=min(scale.peak_gain / unit, 1) or 1,
        flicker=flicker,
        scatter=max(flicker, FIRST_SCATTER),
    )
