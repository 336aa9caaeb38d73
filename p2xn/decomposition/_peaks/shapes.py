"""A compound's map within one sample, as one curve that moves from modulation to modulation.

    map[k, i] = heights[k] · curve(centre + (i − centre − shifts[k]) / exp(stretches[k]))

The curve and the heights are free, so tailing, fronting and flat tops are all allowed. The shifts
and the stretches are linear in the slow modes, whose indices `k` runs over. With one drifting mode
the samples take the place of the modulations, and each has a shift of its own.
"""

from math import prod

import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn.kernels import Blur, normalise, resample, tiny

# Heights and ripples within this many σ of zero are noise. So is a tail within the second.
_SIGNIFICANT, _SIGNIFICANT_TAIL = 2.0, 2.8
# Plausible changes over one σ of a slow mode: of the position in σ, and of the width's logarithm.
# They matter only where the data says little.
_PLAUSIBLE_SHIFT, _PLAUSIBLE_STRETCH = 0.5, 0.05
# The linearisation holds for steps up to these, in the same units.
_LARGEST_SHIFT_STEP, _LARGEST_STRETCH_STEP = 0.7, 0.15
_LARGEST_STRETCH = 0.7
# The σ, in scans, by which single modulations may stray. More would let two peaks pass for one.
_LARGEST_JITTER = 0.5
# Ripples are what is finer than this share of a peak's σ.
_RIPPLE = 0.25
# The σ, in steps of a slow mode, within which a peak makes its neighbours' heights credible.
_NEIGHBOURS = 0.8


class Shapes:
    """The shapes of maps (R, L, …), started at each map's apex and improved by `sweep`.

    Attributes
    ----------
    maps : maps
    may_jitter, is_held : scalar tensors of bool
        Whether single modulations may stray from the line; whether some would, but may not.
    """

    def __init__(self, maps: Tensor, widths: tuple[float, ...], n_binned: int) -> None:
        self._largest_jitter = _LARGEST_JITTER / n_binned
        self._shape, self._width = maps.shape, widths[-1]
        self._is_shared = len(widths) == 1
        self._blur = Blur(widths[-1:], maps)
        self._fine_blur = Blur([widths[-1] * _RIPPLE], maps)
        self._slow_blur = Blur([_NEIGHBOURS] * (len(widths) - 1), maps[..., 0])
        self.may_jitter = torch.ones((), dtype=torch.bool, device=maps.device)
        self.is_held = ~self.may_jitter
        self._design = _design(maps, widths)

        rows, smooth = self.rows(maps), self.rows(Blur(widths, maps)(maps))
        tops, apexes = smooth.max(-1)
        centre = apexes.gather(-1, tops.argmax(-1, keepdim=True))
        self._centre = centre.to(maps.dtype)
        self._from_centre = torch.arange(maps.shape[-1], device=maps.device) - self._centre
        self._shifts = self._stretches = self._jitter = torch.zeros_like(tops)
        self._slopes = maps.new_zeros((2, *tops.shape[:2], len(self._design), 1))
        if self._is_shared:
            self._shifts = apexes - self._centre
            rows = self._align(rows)
        else:
            tops = smooth.gather(-1, centre[..., None].expand(*tops.shape, 1))[..., 0]
        self._curve, _ = normalise(_down(tops.clamp_min(0).square(), rows).clamp_min(0), -1)
        self._heights = _along(self._curve, rows).clamp_min(0)
        self.maps = self._evaluate()

    def rows(self, maps: Tensor) -> Tensor:
        """Maps as (R, groups, k, scans); a group shares one curve."""
        return maps[:, None] if self._is_shared else maps.flatten(2, -2)

    def sweep(self, maps: Tensor, variances: Tensor) -> None:
        """One Gauss-Newton step towards `maps`, whose noise has `variances`."""
        residuals, variances = self._align(self.rows(maps - self.maps)), self.rows(variances)
        weights = self._heights / (self._heights.square().sum(-1, keepdim=True) + tiny(maps))
        curve = self._curve + _down(weights, residuals)
        curve = self._denoised(curve, _down(weights.square(), variances))
        change, (self._curve, scale) = curve - self._curve, normalise(curve, -1)

        directions, lengths, coupling = self._directions()
        moments = (
            directions @ residuals.mT - directions @ change[..., None] * self._heights[:, :, None]
        )
        of_height, of_shift, of_stretch = moments.unbind(2)
        noise = _along(self._curve.square(), variances) + tiny(maps)
        heights = torch.addcmul(of_height, self._heights, scale[..., None]).clamp_min_(0)
        strengths = heights.square() / noise
        if not self._is_shared:
            strengths = self._slow_blur(strengths.view(self._shape[:-1])).flatten(2)
        self._heights = heights * gate(strengths, _SIGNIFICANT)
        self._move(of_shift * lengths[0], of_stretch * lengths[1], lengths, coupling, noise)
        self.maps = self._evaluate()

    def unexplained_grams(self, others: Tensor, residuals: Tensor) -> Tensor:
        """Products of the parts that no small change of a map's shape could absorb.

        For each map, among `others` (S, L, …) and its own residual: (R, groups, S + 1, S + 1).
        """
        others = self.rows(others).transpose(0, 1).expand(len(residuals), -1, -1, -1, -1)
        stack = torch.cat([others, self.rows(residuals)[:, :, None]], dim=2)
        stack = resample(stack, *(each[:, :, None] for each in self._to_curve_frame()))

        heights, directions = normalise(self._heights, -1)[0], self._directions()[0]
        by_curve = _down(heights[:, :, None], stack)
        moments = (stack.flatten(2, 3) @ directions.mT).view(*stack.shape[:-1], 3)
        moments = moments - heights[:, :, None, :, None] * (by_curve @ directions.mT)[..., None, :]
        by_height, by_shift, by_stretch = moments.unbind(-1)
        lines, _ = normalise(heights[..., None, :] * self._centred_design(heights.square()), -1)
        if not self._is_shared:
            by_lines = by_shift @ lines.mT
            by_jitter = (by_shift - by_lines @ lines) * self._freedom.sqrt()[:, :, None]
            by_shift = torch.cat([by_lines, by_jitter], -1)
        absorbed = torch.cat([by_curve, by_height, by_shift, by_stretch @ lines.mT], -1)
        return stack.flatten(3) @ stack.flatten(3).mT - absorbed @ absorbed.mT

    def _evaluate(self) -> Tensor:
        steps = torch.exp(-self._stretches)
        offsets = self._centre - (self._centre + self._shifts) * steps
        curves = resample(self._curve[:, :, None], offsets, steps)
        return curves.clamp_min_(0).mul_(self._heights[..., None]).view(self._shape)

    def _to_curve_frame(self) -> tuple[Tensor, Tensor]:
        steps = torch.exp(self._stretches)
        return self._centre * (1 - steps) + self._shifts, steps

    def _align(self, rows: Tensor) -> Tensor:
        return resample(rows, *self._to_curve_frame())

    def _denoised(self, curve: Tensor, variances: Tensor) -> Tensor:
        """Drop the ripples, and then the tails, that are no more than noise."""
        ripples, variances = curve, variances + tiny(curve)
        for _ in range(3):  # each round leaves less of the peak itself among the ripples
            ripples = ripples - self._fine_blur(ripples)
        # About half of the noise is in the ripples.
        kept = gate(self._blur(ripples.square()) / variances, _SIGNIFICANT / 2**0.5)
        curve = torch.addcmul(curve - ripples, ripples, kept)
        strengths = self._blur(curve).clamp_min_(0).square_() / variances
        return curve.clamp_min_(0) * gate(strengths, _SIGNIFICANT_TAIL / self._blur.n_averaged**0.5)

    def _directions(self) -> tuple[Tensor, Tensor, Tensor]:
        """How the curve changes with its height, shift and stretch, made orthonormal.

        Also the last two's lengths, and the shift that such a stretch brings with it.
        """
        padded = pad(self._curve, (1, 1), mode="replicate")
        slope = (padded[..., :-2] - padded[..., 2:]) / 2
        moves = torch.stack([slope, slope * self._from_centre])
        shift, stretch = moves - (moves * self._curve).sum(-1, keepdim=True) * self._curve
        coupling = (shift * stretch).sum(-1, keepdim=True) / (
            shift.square().sum(-1, keepdim=True) + tiny(slope)
        )
        moves, lengths = normalise(torch.stack([shift, stretch - coupling * shift]), -1)
        return torch.stack([self._curve, *moves], -2), lengths[..., None], coupling

    def _centred_design(self, weights: Tensor) -> Tensor:
        """The slow modes' coordinates (…, modes, k), about the centre of `weights` (…, k)."""
        centre = weights @ self._design.T / (weights.sum(-1, keepdim=True) + tiny(weights))
        return self._design - centre[..., None]

    def _move(
        self, to_shift: Tensor, to_stretch: Tensor, lengths: Tensor, coupling: Tensor, noise: Tensor
    ) -> None:
        """Follow the residual's pulls at each k with a line, which leaves the peak where it is."""
        trust, width = self._heights / noise, self._width
        weights = trust * self._heights
        if self._is_shared:
            step = (
                trust
                * to_shift
                / (weights * lengths[0].square() + (_PLAUSIBLE_SHIFT * width) ** -2)
            )
            limit = _LARGEST_SHIFT_STEP * width
            self._shifts = self._shifts + step.clamp(-limit, limit)
            return
        design = self._centred_design(weights)
        spreads = design.square() @ weights[..., None]
        moves = []
        for pull, length, slopes, plausible, limit in (
            (
                to_shift,
                lengths[0],
                self._slopes[0],
                _PLAUSIBLE_SHIFT * width,
                _LARGEST_SHIFT_STEP * width,
            ),
            (to_stretch, lengths[1], self._slopes[1], _PLAUSIBLE_STRETCH, _LARGEST_STRETCH_STEP),
        ):
            gradient = torch.sub(design @ (trust * pull)[..., None], slopes, alpha=plausible**-2)
            step = (gradient / (spreads * length[..., None].square() + plausible**-2)).clamp_(
                -limit, limit
            )
            slopes += step
            moves.append((step * design).sum(-2))
        precisions = weights * lengths[0].square()
        jitter = self._jittered(trust * to_shift - precisions * moves[0], precisions)
        self._shifts = self._shifts + torch.addcmul(moves[0] + jitter, coupling, moves[1], value=-1)
        self._stretches = (self._stretches + moves[1]).clamp_(-_LARGEST_STRETCH, _LARGEST_STRETCH)

    def _jittered(self, pulls: Tensor, precisions: Tensor) -> Tensor:
        """The step for each modulation's own departure from the line.

        Scans are seldom in step with the modulator. How far they stray is estimated from all of a
        compound's samples, and is zero unless it stands out from the noise.
        """
        pulls = torch.addcmul(pulls, precisions, self._jitter)
        squares, expected = pulls.square().sum((1, 2)), precisions.sum((1, 2))
        spread = precisions.square().sum((1, 2)) + tiny(pulls)
        variance = ((squares - expected - _SIGNIFICANT * (2 * spread).sqrt()) / spread).clamp(
            0, self._largest_jitter**2
        )
        self.is_held = (variance.amax() > 0) & ~self.may_jitter
        variance = variance * self.may_jitter
        ratios = variance[:, None, None] / (1 + precisions * variance[:, None, None])
        self._freedom = precisions * ratios
        step = (pulls * ratios - self._jitter).clamp_(-self._largest_jitter, self._largest_jitter)
        self._jitter = self._jitter + step
        return step


def _down(weights: Tensor, rows: Tensor) -> Tensor:
    """The weighted sum of the rows (…, k, scans)."""
    return (weights[..., None, :] @ rows)[..., 0, :]


def _along(weights: Tensor, rows: Tensor) -> Tensor:
    """The weighted sum within each of the rows (…, k, scans)."""
    return (weights[..., None, :] @ rows.mT)[..., 0, :]


def gate(squared_snr: Tensor, significant: float) -> Tensor:
    """0 for noise, rising steeply to 1, so that what is kept is kept whole."""
    return 1 - (squared_snr / significant**2).clamp_min_(1).pow_(-2)


def _design(maps: Tensor, widths: tuple[float, ...]) -> Tensor:
    """The slow modes' coordinates in units of σ: (modes, k)."""
    sizes = maps.shape[2:-1]
    if not sizes:
        return maps.new_zeros((0, maps.shape[1]))
    axes = [
        torch.arange(size, dtype=maps.dtype, device=maps.device) / width
        for size, width in zip(sizes, widths, strict=False)
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).view(len(sizes), prod(sizes))
