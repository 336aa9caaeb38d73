"""Fitting given sources to a field. It lowers

    Σ w · (x − baseline − Σ_r map_r · spectrum_r)²       the data, over pixels and channels
  + Σ ((map − shape) / (LOOSE · envelope))²              a map is near its shape
  + Σ ((row − usual row) / within)²                      a shape is much the same in every run
  + Σ ((usual row − typical row) / between)²             and like those of other compounds

by turns in the maps and in the spectra. So a faint peak has the parametric shape, and a clear one
has the shape that the data shows. The weights w and the values behind zeros follow the model.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from p2xn.study._field import shapes
from p2xn.study._field.cover import Cover, Links
from p2xn.study._field.field import Field
from p2xn.study._field.gradients import conjugate_gradients
from p2xn.study._field.sources import ION, Peaks
from p2xn.study._survey.plane import Floats

# A map departs from its shape by this share of the envelope, height · exp(−q/2), and never by more
# than the envelope. That is a wider peak, since flanks follow a formula less well than tops.
_LOOSE = 0.04
_DEPTHS = (5.5, 12.0)  # q down to which the faintest and the tallest peaks are covered
_HEADROOM = 100.0  # over the tallest pixel: an apex may be clipped, or lie beyond the scans
_PIXEL_SCATTER = 0.02  # the least relative error of one value
_OUTLIER = 3.0  # errors beyond which a value loses weight: a spike, or a compound not yet found
_SHARED_ION = 5.0  # errors of a neighbour's ion, above which this source is likely to have it too
_TOLD = (0.05, 1e-3)  # of an ion, and of the base peak: how far later runs may move a spectrum
_TURNS = 2  # a sweep
# Maps and spectra hold each other back, so each overshoots by a factor (over-relaxation).
_OVERSHOOT = (1.3, 1.6)
_DAMPING = 1e-3
_CACHED_CELLS = 1 << 16
TINY = 1e-30


class Solver:
    """The state of one round, during which the sources and their cover stay the same."""

    # For each entry of the cover.
    maps: Tensor
    shape: Tensor
    _envelope: Tensor
    _slopes: Tensor

    def __init__(
        self, field: Field, peaks: Peaks, anchors: Floats, priors: Floats, n_fixed: int
    ) -> None:
        """`priors` is as from `shapes.priors`. The first `n_fixed` spectra stay as they are."""
        self.field, self._peaks = field, peaks
        sources, put = peaks.sources, self._put
        self.rows, self.usual, self.priors = put(peaks.rows), put(sources.shapes), put(priors)
        self.spectra, self.errors = put(sources.spectra), put(sources.errors)
        self._is_known = put(sources.is_settled[:, None]) > 0
        self._is_fixed = put(np.arange(len(anchors))[:, None] < n_fixed) > 0
        # What earlier runs told of a spectrum counts as one more measurement of it.
        leeway = _TOLD[0] * self.spectra + _TOLD[1] * self.spectra.amax(1, keepdim=True)
        self._told = self.spectra, torch.where(self._is_known, self.errors.hypot(leeway) ** -2, 0)

        n_runs, n_pixels, n_channels = field.values.shape
        clearness = (self.spectra.square() / field.noise.floors).sum(1, keepdim=True).sqrt()
        depths = (self.rows[..., 0] * clearness * field.counts.max().sqrt()).log().add(2.5)
        shape = n_pixels // field.n_bins, field.n_bins
        self.cover = cover = Cover.of(
            self.rows, depths.clamp(*_DEPTHS), put(anchors), put(field.sigmas), shape
        )
        starts = torch.arange(n_runs + 1, device=cover.pixels.device) * n_pixels
        ends = torch.searchsorted(cover.pixels, starts).tolist()
        self._spans = [slice(*ends[n : n + 2]) for n in range(n_runs)]
        self.below = field.values.new_empty((len(cover.pixels), n_channels))
        for n, span in enumerate(self._spans):
            pixels, whole = cover.pixels[span] - n * n_pixels, field.baseline.of_run(n)
            torch.index_select(whole, 0, pixels, out=self.below[span])
        self.weights, self._weighted = torch.zeros_like(self.below), torch.empty_like(self.below)
        self.counts = field.counts.flatten()[cover.pixels]

        # H, the maps' normal matrix, is symmetric: its diagonal, and each couple twice.
        entries = cover.by_peak.columns
        heads, self._order = torch.cat([entries, *cover.couples]).int().sort(stable=True)
        tails = torch.cat([entries, *cover.couples.flip(0)])[self._order]
        self._normal = Links.of(heads.long(), tails, len(entries))
        self._evaluate()
        self.maps = self.shape.clone()
        self.precision, self.shared = self.maps * 0, self.maps[cover.couples[0]] * 0

    def sweep(self, with_spectra: bool) -> None:
        """New weights, and then the maps and the spectra in turn."""
        self.reweigh()
        for _ in range(_TURNS):
            self.update_maps(_OVERSHOOT[0] if with_spectra else 1.0)
            if with_spectra:
                self.update_spectra()

    def result(self) -> Peaks:
        """The sources as they are now."""
        if not (self.rows.isfinite().all() and self.spectra.isfinite().all()):
            raise FloatingPointError("the fit left the range of single precision")
        shape, spectra, errors, rows = (
            each.numpy(force=True).astype(float)
            for each in (self.usual, self.spectra, self.errors, self.rows)
        )
        return Peaks(
            self._peaks.sources._replace(shapes=shape, spectra=spectra, errors=errors), rows
        )

    def painted(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each run's covered pixels, and the sources' signal there."""
        signal = self.cover.paint(self.maps, self.spectra)
        for n, span in enumerate(self._spans):
            yield self.cover.pixels[span] - n * self.field.values.shape[1], signal[span]

    def reweigh(self) -> None:
        """The weights, and the weighted data with what the threshold dropped."""
        field, painted = self.field, self.cover.paint(self.maps, self.spectra)
        n_pixels = max(1, _CACHED_CELLS // painted.shape[1]) if painted.is_cpu else len(painted) + 1
        for start in range(0, len(painted), n_pixels):
            part = slice(start, start + n_pixels)
            pixels, counts, below = (
                self.cover.pixels[part],
                self.counts[part, None],
                self.below[part],
            )
            signal = (painted[part] + below).clamp_min_(0)
            values = field.expected_at(pixels, signal).sub_(below)
            variances = field.noise.variances(signal, counts.clamp_min(1e-20), _PIXEL_SCATTER)
            misses = (values - painted[part]).square_().mul_(_OUTLIER**-2)
            torch.maximum(variances, misses, out=self.weights[part]).reciprocal_()
            if field.scanned is not None:
                self.weights[part] *= field.scanned[pixels // field.values.shape[1]] + 1e-20
            torch.mul(self.weights[part], values, out=self._weighted[part])

    def update_maps(self, overshoot: float) -> None:
        """A Gauss–Newton step in every peak's row and departure at once."""
        cover, (one, other) = self.cover, self.cover.pairs
        self.precision = cover.by_source.dots(self.spectra.square(), self.weights)
        shared = cover.by_pair.dots(self.spectra[one] * self.spectra[other], self.weights)
        values = torch.cat([self.precision, shared, shared])[self._order]
        normal = self._normal.matrix(values, len(self.maps))
        self.shared = shared
        target = cover.by_source.dots(self.spectra, self._weighted)
        self._step(normal, target - normal @ self.maps, overshoot)

    def update_spectra(self) -> None:
        """Regress each channel on the maps of the sources that clearly have it."""
        cover, maps, spectra = self.cover, self.maps, self.spectra
        (told, certainty), (own, from_others) = self._told, self._spectral_normal()
        own += certainty
        target = cover.by_source.sums(maps, self._weighted) + certainty * told
        beneath = from_others(spectra)
        # A neighbour's ion strays from its profile, and that does not average out.
        errors = (1 / own + (self.field.noise.scatter * beneath / own).square()).sqrt()
        needed = torch.where(beneath / own > _SHARED_ION * errors, 1.0, ION)
        is_free = ((target - beneath) / own > needed * errors) & ~self._is_fixed
        start = spectra * (is_free | self._is_fixed)
        free, inverse = is_free.to(own.dtype), is_free / own
        change = conjugate_gradients(
            lambda x: (own * x).add_(from_others(x)),
            lambda gradient: gradient * inverse,
            (target - own * start - from_others(start)) * free,
            lambda x, y: (x * y).sum(0),
        )
        spectra = (start + change * torch.where(start > 0, _OVERSHOOT[1], 1)).clamp_min_(0)
        sums = spectra.sum(1, keepdim=True)
        scale = torch.where(sums > 0, sums, 1)
        self.spectra = spectra / scale
        self.errors = torch.where(self._is_fixed, self.errors, (errors / scale).clamp(1e-9, 1e3))
        self._scale_heights(sums.expand_as(self.rows[..., 0]).flatten())
        self.maps = maps * sums[cover.sources, 0]

    def ions_beneath(self) -> Tensor:
        """What the other sources add to each one's ions (R, J), in the units of its spectrum."""
        own, from_others = self._spectral_normal()
        return from_others(self.spectra) / own

    def _spectral_normal(self) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Each channel's normal matrix: its diagonal (R, J), and the product with the rest."""
        cover, (one, other) = self.cover, self.cover.pairs
        shared = cover.by_pair.sums(self.maps[cover.couples].prod(0), self.weights)

        def from_others(x: Tensor) -> Tensor:
            sums = torch.zeros_like(x).index_add_(0, one, shared * x.index_select(0, other))
            return sums.index_add_(0, other, shared * x.index_select(0, one))

        return cover.by_source.sums(self.maps.square(), self.weights) + TINY, from_others

    def _scale_heights(self, factors: Tensor) -> None:
        """Multiply each peak's height, and what follows from it."""
        self.rows[..., 0] *= factors.view_as(self.rows[..., 0])
        factors = factors[self.cover.peaks]
        self.shape, self._envelope = self.shape * factors, self._envelope * factors
        self._slopes[:, 1:] *= factors[:, None]

    def _evaluate(self) -> None:
        """Each entry's shape, envelope, and slopes with respect to its row."""
        rows = self.rows.flatten(0, 1).T.contiguous().index_select(1, self.cover.peaks)
        q, slopes = shapes.exponents(rows, self.cover.where)
        self.unit_shape = q.clamp_max_(40).neg().exp_()
        root = q.mul_(-0.5).exp_()
        self._envelope, self.shape = rows[0] * root, rows[0] * self.unit_shape
        slopes *= self.shape
        slopes[0] = self.unit_shape
        self._slopes = slopes.T.contiguous()

    def _step(self, normal: Tensor, gradient: Tensor, overshoot: float) -> None:
        by_peak, slopes, precision = self.cover.by_peak, self._slopes, self.precision
        _, _, within, longest, lowest, highest = self.priors
        rows = self.rows.flatten(0, 1)
        loose = _LOOSE * self._envelope + TINY
        pull = precision * loose
        total = 1 + pull * loose
        # What the data says of a row, once its map is free to depart from it.
        weighted = (slopes * (precision / total)[:, None]).T.contiguous()
        information = torch.stack([by_peak.sums(each, slopes) for each in weighted], 1)
        diagonal = information.diagonal(dim1=1, dim2=2)
        known = diagonal.clone()
        from_data = by_peak.sums(gradient, slopes)
        stiffness = within**-2 + _DAMPING * diagonal + TINY
        is_absent = (rows[:, 0] <= 0) & (from_data[:, 0] <= 0)
        stiffness[:, 0] += is_absent * 1e6 * diagonal[:, 0]
        diagonal += stiffness
        root = diagonal.rsqrt()
        scales = root[:, :, None] * root[:, None]
        covariance = torch.linalg.inv_ex(information * scales).inverse * scales

        def split(x: Tensor) -> tuple[Tensor, Tensor]:
            return x[: rows.numel()].view_as(rows), x[rows.numel() :]

        def of_maps(x: Tensor) -> Tensor:
            of_rows, departure = split(x)
            return by_peak.dots(of_rows, slopes) + loose * departure

        def times(x: Tensor) -> Tensor:
            (of_rows, departure), pushed = split(x), normal @ of_maps(x)
            of_rows = by_peak.sums(pushed, slopes) + stiffness * of_rows
            return torch.cat([of_rows.flatten(), loose * pushed + departure])

        def alone(x: Tensor) -> Tensor:
            """The step of each peak if it had no neighbours."""
            of_rows, departure = split(x)
            of_rows = of_rows - by_peak.sums(pull * departure / total, slopes)
            of_rows = (covariance * of_rows[:, None]).sum(2)
            departure = (departure - pull * by_peak.dots(of_rows, slopes)) / total
            return torch.cat([of_rows.flatten(), departure])

        from_prior = ((self.usual[:, None] - self.rows) / within**2).flatten(0, 1)
        descent = (
            (from_data + from_prior).flatten(),
            loose * gradient - (self.maps - self.shape) / loose,
        )
        change = conjugate_gradients(times, alone, torch.cat(descent), torch.dot)
        change *= overshoot
        wanted, of_rows = self.maps + of_maps(change), split(change)[0]
        of_rows = of_rows / (of_rows.abs() / longest).amax(1, keepdim=True).clamp_min(1)
        self.rows = (rows + of_rows).clamp(lowest, highest).view_as(self.rows)
        self._evaluate()
        # Where its cover holds only a peak's far flank, the data leaves its height free.
        is_covered = self.cover.total(self.unit_shape) > np.exp(-_DEPTHS[1])
        tallest = (_HEADROOM * self.field.tallest * is_covered).view_as(self.rows[..., 0])
        self._scale_heights((tallest / (self.rows[..., 0] + TINY)).clamp_max_(1).flatten())
        self.maps = wanted.clamp_min(0).minimum(self.shape + self._envelope)

        self._update_usual((known / (known + within**-2 + TINY)).view_as(self.rows))

    def _update_usual(self, trust: Tensor) -> None:
        """Newton's step. A run counts by the `trust` in its data, and else follows along."""
        typical, between, within, longest, lowest, highest = self.priors
        pulls = (self.rows - self.usual[:, None]).sum(1) / within**2
        pulls += (typical - self.usual) / between**2
        change = pulls / (trust.sum(1) / within**2 + between**-2 + TINY)
        change = change.clamp(-longest, longest) * ~self._is_known
        self.usual = (self.usual + change).clamp(lowest, highest)
        self.rows = (self.rows + (1 - trust) * change[:, None]).clamp(lowest, highest)

    def _put(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=torch.float32, device=self.field.values.device)
