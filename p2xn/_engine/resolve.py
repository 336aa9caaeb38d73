"""Fitting given components to a signal. The loss is

    Σ ρ((x − baseline − Σ_r profile_r · spectrum_r) / σ)   the data, over pixels and channels
  + Σ ((profile − shape) / (LOOSE · envelope))²            a profile is near its shape
  + Σ ((parameters − usual) / within)²                     a shape is much the same in every run
  + Σ ((usual − typical) / between)²                       and like those of other compounds
  + Σ 2 · log(1 + ion / its σ)                             most ions are absent
  + Σ (GLIMPSED · ion / its σ · (1 / watched − 1))²        one that is hardly watched stays small

where ρ(z) is z², and grows like a logarithm for outliers. It is lowered by turns in the profiles
and in the spectra, until the volumes settle. Every step is a continuous function of the data, and
sums in a fixed order.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.background import Background
from p2xn._engine.components import POSITIONS, TINY, Components, Peaks
from p2xn._engine.cover import Cover
from p2xn._engine.instrument import OUTLIER
from p2xn._engine.plane import Floats
from p2xn._engine.profiles import Profiles
from p2xn._engine.spectra import Momentum, Regression
from p2xn._solver.host import to_host
from p2xn.kernels import Painting, Weighted, weighted_pixels

_DEPTHS = (6.0, 12.0)  # q down to which the faintest and the tallest peaks are covered
_HEADROOM = 100.0  # over the tallest pixel: an apex may be clipped, or lie beyond the scans
_TOLD = (0.05, 1e-3)  # of an ion, and of the base peak: how far later runs may move a spectrum
_TURNS = 2  # for each set of weights
# Where ions stray by more than this, the last of the descent only fits their straying, and turns on
# rounding. So the fit has that much less momentum, and stops that much sooner.
_FAITHFUL = 0.01
_RELAXED_SWEEPS, _RELAXED = 4, 0.3  # at the end, and the share of the noise that they cut at


class Solver:
    """Given components on a given background.

    Attributes
    ----------
    pixels, law
        The readings that the components cover, and the law of their noise.
    precision, shared
        The profiles' normal matrix: its diagonal (E,), and its value at each couple.
    """

    def __init__(
        self, background: Background, peaks: Peaks, priors: Floats, known: Components, n_fixed: int
    ) -> None:
        """`priors` is as from `shapes.priors`.

        The first components are those `known` from earlier runs, and `n_fixed` keep their spectra.
        """
        self.signal = signal = background.signal
        self.instrument = instrument = background.instrument
        self._components = components = peaks.components
        put, n_components = self._put, len(components.places)
        self.spectra, self.errors = put(components.spectra), put(components.errors)
        self._is_fixed = put(np.arange(n_components)[:, None] < n_fixed) > 0
        self._has_free_spectra = n_fixed < n_components
        is_settled = put(components.is_settled[:, None]) > 0
        leeway = _TOLD[0] * known.spectra + _TOLD[1] * known.spectra.max(axis=1, keepdims=True)
        told = known.spectra, np.hypot(known.errors, leeway) ** -2
        new = (0, n_components - len(leeway)), (0, 0)
        self._told = [put(np.pad(each, new)) for each in told]

        parameters = put(peaks.parameters)
        self.anchors = put(signal.drift.anchors(components.places))
        sharpness = (self.spectra.square() / instrument.floors).sum(1, keepdim=True)
        depths = (parameters[..., 0] * (sharpness * signal.n_scans).sqrt()).log().add(3)
        shape = signal.values.shape[1] // signal.n_bins, signal.n_bins
        self.cover = cover = Cover.of(
            parameters, depths.clamp(*_DEPTHS), self.anchors, put(signal.sigmas), shape
        )
        self.profiles = Profiles(cover, parameters, put(components.shapes), put(priors), is_settled)
        self._fidelity = min(_FAITHFUL / instrument.scatter, 1) ** 2
        self._momentum = Momentum(self._fidelity)
        self.pixels = background.at(cover.pixels)
        self.law = instrument.noise_law(signal.n_scans, is_pixel=True)
        # What all runs have everywhere may be an offset, which does not stray. The knots of a
        # restless ion overshoot, so that its offset is lower and its errors are wider.
        self._offsets = self.pixels.levels.amin(0)
        self._pixels_a_knot = background.baseline.spline.n_pixels
        self._weighted: Weighted | None = None
        self.precision = torch.zeros_like(self.profiles.values)
        self.shared = self.precision.new_zeros(cover.couples.shape[1])

    def sweep(self, with_spectra: bool, is_relaxed: bool = False) -> None:
        """New weights, and then the profiles and the spectra in turn."""
        if not len(self.precision):
            return
        with_spectra &= self._has_free_spectra
        weighted = self._reweighed()
        for turn in range(1 if is_relaxed else _TURNS):
            if with_spectra:
                self.spectra = self._momentum.ahead(self.spectra, self.errors)
            if with_spectra or not turn:
                normal, target = self._normal_equations(weighted)
            self.profiles.step(normal, self.precision, target, _HEADROOM * self.signal.tallest)
            if with_spectra:
                regression = self.regression()
                errors = regression.errors(self.spectra)
                cuts = regression.errors(self.spectra, _RELAXED) if is_relaxed else errors
                self._set_spectra(regression.solved(self.spectra, cuts, self._is_fixed), errors)

    def converge(self, tolerance: float, most_sweeps: int) -> None:
        """Sweep until the peaks' volumes move by at most `tolerance` errors, root mean square."""
        if not len(self.precision):
            return
        volumes = self.cover.total(self.profiles.values)
        for _ in range(most_sweeps):
            self.sweep(with_spectra=True)
            volumes, before = self.cover.total(self.profiles.values), volumes
            errors = self.volume_errors().hypot(self.instrument.scatter * volumes)
            moves = (volumes - before) / errors
            if moves.square().mean().sqrt() * self._fidelity <= tolerance:
                return

    def keep_weak_ions(self) -> None:
        """End a search with spectra that are fit for measuring.

        Sparsity has told which components there are. Ions near a threshold pull too weakly against
        it, so for those it is now relaxed.
        """
        has_threshold = self.signal.zeros is not None
        for _ in range(_RELAXED_SWEEPS * has_threshold):
            self.sweep(with_spectra=True, is_relaxed=True)
        self._reweighed()
        regression = self.regression()
        errors = regression.errors(self.spectra)
        spectra = regression.with_weak_ions(self.spectra, errors, self._absorbed(), has_threshold)
        is_kept = self._is_fixed | (spectra.sum(1, keepdim=True) <= 0)
        errors *= regression.shrinkage  # what was hardly watched is not known to be small
        self._set_spectra(torch.where(is_kept, self.spectra, spectra), errors)

    def volume_errors(self) -> Tensor:
        """For each peak, from the noise and from its neighbours' ions; not from its spectrum."""
        cover, form = self.cover, self.profiles.unit_shape
        information = cover.total(self.precision * form.square()) + TINY
        strayed = self.instrument.scatter * cover.total(self.from_neighbours() * form) / information
        return (cover.total(form) + TINY) * (1 / information + strayed.square()).sqrt()

    def from_neighbours(self) -> Tensor:
        """The normal matrix times the profiles, without its diagonal or a compound's own parts."""
        values = self.cover.symmetric(0 * self.precision, self.shared * self._are_rivals)
        return self.cover.chains.neighbours.sums(values, self.profiles.values[:, None])[:, 0]

    def watched_shares(self, lag: int = 0) -> Tensor:
        """For each entry, the share of its spectrum that was watched `lag` pixels earlier."""
        if self.signal.is_all_watched:
            return self.spectra.sum(1)[self.cover.components]
        pixels = (self.cover.pixels - lag).clamp_min(0)
        is_watched = self.signal.is_watched.flatten(0, 1).index_select(0, pixels)
        return self.cover.by_component.dots(self.spectra, is_watched.to(self.spectra.dtype))

    def regression(self) -> Regression:
        """Of the channels on the present profiles, with the latest weights."""
        weighted = self._weighted or self._reweighed()
        profiles, scatter = self.profiles.values, self.instrument.scatter
        regression = Regression(self.cover, profiles, weighted, self._watched_squares, scatter)
        regression.include(*self._told)
        return regression

    def result(self) -> Peaks:
        """The components as they are now."""
        profiles = self.profiles
        if not (profiles.parameters.isfinite().all() and self.spectra.isfinite().all()):
            raise FloatingPointError("the fit left the range of single precision")
        components = self._components._replace(
            shapes=to_host(profiles.usual),
            spectra=to_host(self.spectra),
            errors=to_host(self.errors),
        )
        return Peaks(components, to_host(profiles.by_run(profiles.parameters)))

    def paintings(self) -> Iterator[Painting]:
        """The peaks at all pixels, for each batch of runs. Their bumps are left to the search."""
        regular = self.profiles.without_bumps()[self.cover.pixel_order]
        painting = self.painting()._replace(profiles=regular)
        n_runs, n_pixels, _ = self.signal.values.shape
        every = torch.arange(n_runs * n_pixels + 1, device=self.spectra.device)
        starts = painting.links.starts[torch.searchsorted(self.cover.pixels, every)]
        for runs, _ in self.signal.batches:
            yield painting.of_rows(starts[runs.start * n_pixels : runs.stop * n_pixels + 1])

    def painting(self) -> Painting:
        """The peaks at the covered pixels.

        Each mass is read at its own moment. The shape is taken at three moments, and a parabola
        through those gives the others.
        """
        cover, profiles, instrument = self.cover, self.profiles, self.instrument
        order, skew = cover.pixel_order, None
        highest = instrument.ceiling / (self.spectra.amax(1) + TINY)
        tops = profiles.tops()[cover.peaks].minimum(highest[cover.components])
        if step := instrument.skew / 3:
            lags = (instrument.delays - (self.spectra @ instrument.delays)[:, None]) / step
            shifts = step / self._put(self.signal.sigmas[:, self.signal.n_axes - 1])
            later, earlier = profiles.shifted(shifts), profiles.shifted(-shifts)
            slopes, bends = (later - earlier) / 2, (later + earlier) / 2 - profiles.shape
            skew = lags, slopes[order], bends[order]
        return Painting(cover.by_pixel, self.spectra, profiles.values[order], tops[order], skew)

    def weighted(self, outlier: float = OUTLIER) -> Weighted:
        """The weights, and the weighted data as a perfect instrument would have read it."""
        limits = self.instrument.limits(outlier)
        return weighted_pixels(self.pixels, self.painting(), self.law, limits, self._offsets)

    def apexes(self) -> Tensor:
        """Each peak's pixel, (R, L, 2)."""
        offsets = self.profiles.by_run(self.profiles.parameters)[..., POSITIONS]
        offsets = torch.nn.functional.pad(offsets, (0, 2 - self.signal.n_axes))
        return self.anchors + offsets * self._put(self.signal.sigmas)

    @cached_property
    def _are_rivals(self) -> Tensor:
        """For each couple, whether its entries belong to different compounds."""
        parents = self._put(self._components.parents)[self.cover.components]
        one, other = (parents.index_select(0, entries) for entries in self.cover.couples)
        return (one != other) | (one < 0)

    @cached_property
    def _watched_squares(self) -> Tensor:
        """How much (R, J) of a component's squared profiles each ion saw, beside its main ions."""
        if self.signal.is_all_watched:
            return torch.ones_like(self.spectra)
        cover, squares = self.cover, self.profiles.values.square()
        watched = cover.by_component.sums(squares, self.pixels.is_watched().to(squares.dtype))
        best = (watched * self.spectra).amax(1, keepdim=True) / self.spectra.amax(1, keepdim=True)
        return ((watched + TINY) / (best + TINY)).nan_to_num_(1)

    def _absorbed(self) -> Tensor:
        """The share (R, 1) that the baseline takes of a peak that the model lacks."""
        cover, values = self.cover, self.profiles.values
        squared_volumes = self.profiles.by_run(cover.total(values)).square().sum(1)
        n_pixels = squared_volumes / (cover.component_totals(values.square()) + TINY)
        return (n_pixels / (n_pixels + self._pixels_a_knot))[:, None]

    def _reweighed(self) -> Weighted:
        self._weighted = None  # its memory serves the next
        self._weighted = self.weighted()
        return self._weighted

    def _normal_equations(self, weighted: Weighted) -> tuple[Tensor, Tensor]:
        """Of the profiles, for the present spectra."""
        cover = self.cover
        one, other = (self.spectra.index_select(0, components) for components in cover.pairs)
        self.precision = cover.by_component.dots(self.spectra.square(), weighted.weights)
        self.shared = cover.by_pair.dots(one.mul_(other), weighted.weights)
        target = cover.by_component.dots(self.spectra, weighted.data)
        return cover.symmetric(self.precision, self.shared), target

    def _set_spectra(self, spectra: Tensor, errors: Tensor) -> None:
        """Keep each sum at 1."""
        sums = spectra.sum(1, keepdim=True)
        scale = torch.where(sums > TINY, sums, 1)
        self.spectra = spectra / scale
        self.errors = torch.where(self._is_fixed, self.errors, (errors / scale).clamp(1e-9, 1e3))
        self.profiles.scale(sums.expand(-1, len(self.signal.values)).flatten())

    def _put(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=torch.float32, device=self.signal.values.device)
