"""What a fit says of each peak, as plain arrays."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from p2xn.study._field.cover import Links
from p2xn.study._field.solver import TINY, Solver
from p2xn.study._survey.plane import Floats, Integers

DETECTED = 3.0  # errors by which a peak must stand out in a run

_CLIPPED = 0.7  # of the ceiling: a pixel this high may hold scans that reach it
_COMPRESSED = 0.4  # the share of the highest value that a shortfall may be the detector's doing


class Measures(NamedTuple):
    """R sources in L runs, as a review needs them. Volumes are sums over pixels."""

    volumes: Floats  # (R, L)
    errors: Floats  # (R, L) from the noise and the neighbours; not from the spectrum
    baselines: Floats  # (R, L, J) the mean beneath each peak
    beneath: Floats  # (R, J) the other sources' ions, in the units of each one's spectrum
    norms: Floats  # (R,) of each source's maps in all runs
    pairs: Integers  # (2, pairs) of sources that meet
    overlaps: Floats  # (3, pairs) the cosine of their maps; with the second squared; the first
    starts: Integers  # (R·L + 1,) of each peak's entries in the next two
    cells: Integers  # (2, E) row and bin
    maps: Floats  # (2, E) a source's own, and all else as seen through its ions

    @property
    def clearness(self) -> Floats:
        """Each volume over its error."""
        return self.volumes / self.errors

    def entries(self, source: int, run: int) -> tuple[Integers, Floats]:
        """One peak's cells and maps."""
        peak = source * self.volumes.shape[1] + run
        span = slice(*self.starts[peak : peak + 2])
        return self.cells[:, span], self.maps[:, span]


class Tally(NamedTuple):
    """What the table needs besides. All are (R, L, …)."""

    ions: Floats  # (…, J) each ion's volume: the peak's share of what was recorded
    signal_to_noise: Floats
    measured: Floats  # the share of a peak that lies on scans that were made
    guessed: Floats  # the share of its signal that lies above the detector's ceiling
    edges: Floats  # its height where the scans end, over its top
    energies: Floats  # (…, 2) of the residual and of the data, where the peak is


def measure(solver: Solver) -> Measures:
    """Measure the peaks that `solver` has fitted."""
    cover, maps, form = solver.cover, solver.maps, solver.unit_shape
    one, other = cover.couples
    beneath = torch.zeros_like(maps).index_add_(0, one, solver.shared * maps[other])
    beneath.index_add_(0, other, solver.shared * maps[one])
    beside = beneath + cover.by_source.dots(solver.spectra, solver.below * solver.weights)
    information, size = (
        cover.total(solver.precision * form.square()) + TINY,
        cover.total(form) + TINY,
    )
    strayed = solver.field.noise.scatter * cover.total(beneath * form) / information
    errors = size * (1 / information + strayed.square()).sqrt()
    baselines = _under(solver).sums(form, solver.below) / size[:, None]

    tops = maps.new_full((len(solver.spectra),), TINY).scatter_reduce_(
        0, cover.sources, maps, "amax"
    )
    unit, ones = maps / tops[cover.sources], torch.ones_like(solver.counts)[:, None]
    powers = unit, unit.square()
    sizes = [cover.by_source.sums(power.square(), ones)[:, 0].sqrt() + TINY for power in powers]
    overlaps = [
        cover.by_pair.sums(powers[m][one] * powers[n][other], ones)[:, 0]
        / sizes[m][cover.pairs[0]]
        / sizes[n][cover.pairs[1]]
        for m, n in ((0, 0), (0, 1), (1, 0))
    ]
    both = torch.stack([maps, beside / (solver.precision + TINY)])
    rest = (
        solver.ions_beneath(),
        sizes[0] * tops,
        cover.pairs,
        torch.stack(overlaps),
        cover.by_peak.starts,
        cover.cells,
        both,
    )
    return Measures(*_by_peak(solver, cover.total(maps), errors, baselines), *map(_host, rest))


def tally(solver: Solver) -> Tally:
    """Share out the data among the peaks that `solver` has fitted.

    Each takes of a value's residual what it has of its model. So a peak that stands alone gets its
    integral, even if its spectrum changes from its foot to its top.
    """
    cover, field, maps, form = solver.cover, solver.field, solver.maps, solver.unit_shape
    noise, under, n_pixels = field.noise, _under(solver), field.values.shape[1]
    signal = cover.paint(maps, solver.spectra).add_(solver.below).clamp_min_(0)
    values = field.expected_at(cover.pixels, signal)
    misses = (values - signal).mul_(solver.counts[:, None] > 0)
    guessed = torch.zeros_like(cover.total(maps))
    if noise.clips:
        misses *= values < _CLIPPED * noise.ceiling
        beyond = (1 - noise.ceiling / (signal + TINY)).clamp_min_(0)
        guessed = cover.total(maps * cover.by_source.dots(solver.spectra, beyond))
        guessed /= cover.total(maps) + TINY
    if field.scanned is not None:
        misses *= field.scanned[cover.pixels // n_pixels]
    energies = torch.stack([torch.linalg.vector_norm(each, dim=1) for each in (misses, values)], 1)
    signal += noise.floors.sqrt()
    left = under.sums(maps, misses.div_(signal).clamp_max_(1))
    lost = under.sums(maps, values.clamp_min_(0).mul_((values / signal).clamp_max_(1))) * (
        _COMPRESSED / noise.ceiling
    )
    left = torch.where(left < 0, (left + lost).clamp_max(0), left)
    volumes = (cover.total(maps)[:, None] + left).clamp_min_(0)
    ions = volumes * solver.spectra.repeat_interleave(len(field.values), 0)

    counts = solver.counts[cover.by_source.columns]
    quiet = solver.below.clamp_min(0).mul_(noise.gain).add_(noise.floors).reciprocal_()
    quiet = cover.by_source.dots(solver.spectra.square(), quiet)
    pixel = cover.cells[0] * field.n_bins + cover.cells[1]
    at_edge = (pixel < field.n_bins) | (pixel >= n_pixels - field.n_bins) | (counts == 0)
    size = cover.total(form) + TINY
    return Tally(
        *_by_peak(
            solver,
            ions,
            cover.total(maps.square() * quiet * counts).sqrt(),
            cover.total(form * (counts > 0)) / size,
            guessed,
            torch.zeros_like(size).scatter_reduce_(0, cover.peaks, form * at_edge, "amax"),
            under.sums(torch.ones_like(form), energies.square()),
        )
    )


def _under(solver: Solver) -> Links:
    """From each peak to its covered pixels."""
    return Links(solver.cover.by_peak.starts, solver.cover.by_source.columns)


def _by_peak(solver: Solver, *arrays: Tensor) -> list[np.ndarray]:
    return [_host(each.unflatten(0, solver.rows.shape[:2])) for each in arrays]


def _host(array: Tensor) -> np.ndarray:
    values = array.numpy(force=True)
    return values.astype(float) if array.is_floating_point() else values
