"""Each peak's volume and its error, once the spectra are fixed."""

from typing import NamedTuple

import torch
from torch import Tensor

from p2xn._engine.components import TINY
from p2xn._engine.overlaps import Traces
from p2xn._engine.plane import Floats
from p2xn._engine.resolve import Solver
from p2xn._solver.host import to_host
from p2xn.kernels import Links, residuals_of

_CLIPPED = 0.7  # of the ceiling: a pixel this high may hold scans that reach it
# Times its model that a pixel may add to a peak, by the number of axes. A real peak's first slice
# may lie well off its slant.
_MOST_ADDED = {1: 1.0, 2: 10.0}
_WATCHED = 0.1  # of a spectrum is enough to measure it
_TRUSTED = 0.002  # of an ion may be lost in the detector; beyond that, weaker ions decide


class Measures(NamedTuple):
    """R components in L runs. A volume is a sum over pixels. Arrays are (R, L, …)."""

    parameters: Floats  # (…, parameters) of `shapes`
    volumes: Floats
    errors: Floats  # from the noise and the neighbours; not from the spectrum
    contested: Floats  # the share of the signal in its ions that is a neighbour's
    signal_to_noise: Floats
    measured: Floats  # the share of a peak that lies on scans that were made
    guessed: Floats  # the share of its signal that the detector did not give
    edges: Floats  # what it loses where the scans end or their ions change, over its top
    baselines: Floats  # (…, J) the mean beneath it
    energies: Floats  # (…, 2) of the residual and of the data, where it is
    profiles: Traces


def measure(solver: Solver) -> Measures:
    """Measure the peaks that `solver` has fitted."""
    cover, profiles, pixels = solver.cover, solver.profiles, solver.pixels
    values, baseline, floors = pixels.values(), pixels.baseline(), pixels.floors()
    residuals, model, lacking = _misfits(solver, baseline, floors)
    form, watched = profiles.unit_shape, solver.watched_shares()
    size = cover.total(form) + TINY
    quiet = cover.by_component.dots(solver.spectra.square(), 1 / floors)
    energies = torch.stack([each.norm(dim=1).square() for each in (residuals, values)], 1)
    arrays = {
        "parameters": profiles.parameters,
        "volumes": _integrals(solver, lacking),
        "errors": solver.volume_errors(),
        "contested": _contested(solver),
        "signal_to_noise": cover.total(profiles.values.square() * quiet).sqrt(),
        "measured": cover.total(form * (watched > _WATCHED)) / size,
        "guessed": _guessed(solver, model),
        "edges": _edges(solver, watched),
        "baselines": _to_pixels(solver).sums(form, baseline) / size[:, None],
        "energies": _to_pixels(solver).totals(energies),
    }
    by_run = {name: to_host(profiles.by_run(each)) for name, each in arrays.items()}
    return Measures(**by_run, profiles=Traces.of(solver, cover.cells, profiles.values))


def ion_factors(solver: Solver) -> Floats:
    """By which each ion (R, J) must grow, for its sum over the runs to be that of the data.

    The fit trusts a tall ion's flanks more than its apex, which would tilt the spectrum.
    """
    lacking = _misfits(solver, solver.pixels.baseline(), solver.pixels.floors())[2]
    volumes = solver.cover.component_totals(solver.profiles.values)[:, None]
    growth = (lacking * _linearity(solver)).sum(1) / (volumes + TINY)
    return to_host(1 + solver.regression().news * growth)


def _misfits(solver: Solver, baseline: Tensor, floors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The residuals and the model; and the volume (R, L, J) that a peak lacks by each of its ions.

    A peak takes the share of the residual that it has of the model.
    """
    pixels, profiles, instrument = solver.pixels, solver.profiles, solver.instrument
    residuals, _, peaks, _ = residuals_of(
        pixels, solver.painting(), solver.law, instrument.limits()
    )
    residuals *= pixels.is_watched()
    model = peaks.add_(baseline).clamp_min_(0)
    if instrument.clips:
        residuals *= model < _CLIPPED * instrument.ceiling
    scales = model.add(floors, alpha=solver.signal.n_scans / instrument.gain)
    shares = (residuals / scales).clamp_(-1, _MOST_ADDED[solver.signal.n_axes])
    return residuals, model, profiles.by_run(_to_pixels(solver).sums(profiles.values, shares))


def _linearity(solver: Solver) -> Tensor:
    """For each peak's ions (R, L, J): 1, and down to 0 if the detector compresses them."""
    profiles, instrument = solver.profiles, solver.instrument
    tops = profiles.by_run(profiles.tops())[..., None] * solver.spectra[:, None]
    losses = tops * (instrument.compression / instrument.ceiling)
    return 1 / (1 + (losses / _TRUSTED) ** 4)


def _integrals(solver: Solver, lacking: Tensor) -> Tensor:
    """Each peak's volume, so that one that stands alone gets its integral, whatever its shape.

    Its main ions decide, since weak ones come and go with the threshold.
    """
    weights = solver.spectra[:, None].square() * _linearity(solver)
    added = (lacking * weights).sum(2) / (weights.sum(2) + TINY)
    return (solver.cover.total(solver.profiles.values) + added.flatten()).clamp_min(0)


def _contested(solver: Solver) -> Tensor:
    cover, values = solver.cover, solver.profiles.values
    own = cover.total(solver.precision * values.square())
    theirs = cover.total(solver.from_neighbours() * values)
    return theirs / (own + theirs + TINY)


def _guessed(solver: Solver, model: Tensor) -> Tensor:
    """All that was cut off at the ceiling, or half of what was corrected near it."""
    cover, values, instrument = solver.cover, solver.profiles.values, solver.instrument
    lost = (model * (instrument.compression / instrument.ceiling / 2)).clamp_max_(1)
    if instrument.clips:
        lost = lost.maximum(1 - instrument.ceiling / (model + TINY))
    shares = cover.by_component.dots(solver.spectra, lost)
    return cover.total(values * shares) / (cover.total(values) + TINY)


def _edges(solver: Solver, watched: Tensor) -> Tensor:
    cover, n_bins, n_pixels = solver.cover, solver.signal.n_bins, solver.signal.values.shape[1]
    pixels = cover.pixels[cover.by_component.columns] % n_pixels
    is_end = (pixels < n_bins) | (pixels >= n_pixels - n_bins)
    switched = (solver.watched_shares(n_bins) - watched).abs()
    lost = torch.where(is_end, 1, switched * (switched > 0.5))
    heights = solver.profiles.unit_shape * lost
    none = torch.zeros_like(solver.profiles.parameters[:, 0])
    return none.scatter_reduce_(0, cover.peaks, heights, "amax")


def _to_pixels(solver: Solver) -> Links:
    """From each peak to its covered pixels."""
    return Links(solver.cover.by_peak.starts, solver.cover.by_component.columns)
