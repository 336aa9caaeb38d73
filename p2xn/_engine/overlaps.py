"""How the fitted components lie to each other, as plain arrays for `decide`."""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.components import TINY, WIDTHS
from p2xn._engine.plane import Floats, Integers
from p2xn._engine.resolve import Solver
from p2xn._engine.shapes import SLANT
from p2xn._solver.host import to_host

APART = 0.35  # the cosine of two peaks that lie 2 σ apart


class Traces(NamedTuple):
    """Values at the entries of a cover, which are sorted by peak."""

    starts: Integers  # (R·L + 1,)
    pixels: Integers  # (E,) their numbers in time order
    cells: Integers  # (axes, E); in a study, row and bin
    values: Floats  # (…, E)
    n_runs: int

    @classmethod
    def of(cls, solver: Solver, cells: Tensor, values: Tensor) -> "Traces":
        cover = solver.cover
        arrays = cover.by_peak.starts, cover.by_component.columns, cells, values
        return cls._make([*map(to_host, arrays), len(solver.signal.values)])

    def of_peak(self, component: int, run: int) -> tuple[Integers, Floats]:
        """One peak's cells and values."""
        span = self._span(component, run)
        return self.cells[:, span], self.values[..., span]

    def under_peak(self, component: int, run: int, others: Integers) -> Floats:
        """The first values (n, cells) of the `others`, at one peak's cells."""
        pixels = self.pixels[self._span(component, run)]
        values = np.zeros((len(others), len(pixels)))
        for row, other in zip(values, others, strict=True):
            span = self._span(other, run)
            _, here, there = np.intersect1d(pixels, self.pixels[span], True, return_indices=True)
            row[here] = self.values[0, span][there]
        return values

    def _span(self, component: int, run: int) -> slice:
        peak = component * self.n_runs + run
        return slice(*self.starts[peak : peak + 2])


class Overlaps(NamedTuple):
    """R components in L runs. A volume is a sum over pixels."""

    volumes: Floats  # (R, L)
    errors: Floats  # (R, L) of the volumes
    heights: Floats  # (R,) summed over the runs
    breadths: Floats  # (R,) in typical widths
    beneath: Floats  # (R, J) the other components' ions, in the units of each one's spectrum
    baselines: Floats  # (R, J) the products of each one's profiles with the baseline
    quiet_errors: Floats  # (R, J) of the ions, from the background's noise alone
    asymmetries: Floats  # (R,) a tail's length over that of its front
    cosines: Floats  # (R, R) of one's profiles with another's or with their squares, if higher
    grams: Floats  # (R, R) the products of the profiles
    coelutions: Floats  # (R, R) the cosine of two peaks within a run, whatever their amounts
    traces: Traces  # a peak's profile, all else that its ions show, and the error of their sum


def overlaps_of(solver: Solver) -> Overlaps:
    cover, profiles, regression = solver.cover, solver.profiles, solver.regression()
    baseline, quiet = solver.pixels.baseline().clamp_min_(0), solver.pixels.floors().reciprocal_()
    # Through a peak's main ions. A valley counts only if it is both in the model and in the data.
    peaks = cover.by_pixel.sums(profiles.values[cover.pixel_order], solver.spectra)
    highest = peaks.add_(baseline).clamp_min_(solver.pixels.values())
    squares = solver.spectra.square()
    totals = cover.by_component.dots(
        solver.spectra / (squares.sum(1, keepdim=True) + TINY), highest
    )
    variances = 1 / (cover.by_component.dots(squares, quiet) + TINY)
    variances += totals * (solver.instrument.gain / solver.signal.n_scans)
    traces = torch.stack([profiles.values, totals - profiles.values, variances.sqrt()])
    grams = _grams(solver)
    sizes = to_host(profiles.by_run(cover.total(profiles.values.square()).sqrt()))
    return Overlaps(
        volumes=to_host(profiles.by_run(cover.total(profiles.values))),
        errors=to_host(profiles.by_run(solver.volume_errors())),
        heights=to_host(profiles.by_run(profiles.parameters)[..., 0]).sum(axis=1),
        breadths=np.exp(to_host(profiles.usual)[:, WIDTHS].max(axis=1)),
        beneath=to_host(regression.beneath(solver.spectra)),
        baselines=to_host(cover.by_component.sums(profiles.values, baseline)),
        quiet_errors=to_host(
            (cover.by_component.sums(profiles.values.square(), quiet) + TINY).rsqrt()
        ),
        asymmetries=to_host(profiles.asymmetries()),
        cosines=_cosines(solver),
        grams=grams,
        coelutions=grams / (sizes @ sizes.T + TINY),
        traces=Traces.of(solver, _upright_cells(solver), traces),
    )


def _upright_cells(solver: Solver) -> Tensor:
    """The cells without each peak's slant, which would break its ridge at every modulation."""
    cover, signal = solver.cover, solver.signal
    if signal.n_axes == 1:
        return cover.cells
    sigmas = cover.where.new_tensor(signal.sigmas[:, 1])[cover.peaks % len(signal.values)]
    shifts = solver.profiles.parameters[cover.peaks, SLANT] * cover.where[0] * sigmas
    return torch.stack([cover.cells[0], cover.cells[1] - shifts.round().long()])


def _grams(solver: Solver) -> Floats:
    cover, values = solver.cover, solver.profiles.values
    grams = np.diag(to_host(cover.component_totals(values.square())) / 2)
    grams[*to_host(cover.pairs)] += to_host(cover.pair_products(values))
    return grams + grams.T


def _cosines(solver: Solver) -> Floats:
    """Over the runs that watched the first one's ions.

    What an overloaded source or detector adds goes with the square of the signal.
    """
    cover, profiles = solver.cover, solver.profiles
    n_runs, n_pixels, _ = solver.signal.values.shape
    unwatched = cover.total(profiles.unit_shape * (1 - solver.watched_shares()))
    watched = 1 - to_host(profiles.by_run(unwatched / (cover.total(profiles.unit_shape) + TINY)))
    runs = torch.arange(n_runs, device=cover.pixels.device)
    in_run = ((cover.pixels // n_pixels)[:, None] == runs).to(profiles.values.dtype)
    volumes = cover.component_totals(profiles.values)
    unit = profiles.values / (volumes + TINY)[cover.components]

    cosines, pairs = np.zeros((len(solver.spectra),) * 2), to_host(cover.pairs)
    own = to_host(cover.by_component.sums(unit.square(), in_run))
    for power, order in product((unit, unit.square()), ((0, 1), (1, 0))):
        (one, other), (first, second) = pairs[list(order)], (cover.couples[n] for n in order)
        theirs = to_host(cover.by_component.sums(power.square(), in_run))
        products = unit.index_select(0, first) * power.index_select(0, second)
        shared = to_host(cover.by_pair.sums(products, in_run))
        sums = [np.sum(watched[one] * each, axis=1) for each in (shared, own[one], theirs[other])]
        cosine = sums[0] / np.sqrt(sums[1] * sums[2] + TINY)
        cosines[one, other] = np.maximum(cosines[one, other], cosine)
    return cosines
