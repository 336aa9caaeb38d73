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

from p2xn.kernels import Blur, normalise, resample, solve, tiny

# Tails and ripples within this many σ of zero are noise.
_SIGNIFICANT = 2.0
# Plausible changes over one σ of a slow mode: of the position in σ, and of the width's logarithm.
# They matter only where the data says little.
_PLAUSIBLE = (0.5, 0.05)
# The linearisation holds for steps up to these, in the same units.
_LARGEST_STEP = (0.7, 0.15)
_LARGEST_STRETCH = 0.7
# With one drifting mode, a peak may lie this many σ from where it lies in other samples.
_FREE_SHIFT = 10.0


class Shapes:
    """The shapes of maps (R, L, …), started at each map's apex and improved by `sweep`."""

    def __init__(self, maps: Tensor, widths: tuple[float, ...]) -> None:
        self._shape, self._width = maps.shape, widths[-1]
        self._is_shared = len(widths) == 1
        self._blur = Blur(widths[-1:], maps)
        self._fine_blur = Blur([widths[-1] / 4], maps)
        self._slow_blur = Blur([0.8] * (len(widths) - 1), maps[..., 0]) if len(widths) > 1 else None
        self._design = _design(maps, widths)
        self._scans = torch.arange(maps.shape[-1], dtype=maps.dtype, device=maps.device)

        rows, smooth = self.rows(maps), self.rows(Blur(widths, maps)(maps))
        tops, apexes = smooth.max(-1)
        centre = apexes.gather(-1, tops.argmax(-1, keepdim=True))
        self.centre, self.stretches = centre.to(maps.dtype), torch.zeros_like(tops)
        if self._is_shared:
            self.shifts, heights = apexes - self.centre, tops
        else:
            at_centre = centre[..., None].expand(*tops.shape, 1)
            self.shifts, heights = torch.zeros_like(tops), smooth.gather(-1, at_centre)[..., 0]
        heights, _ = normalise(heights.clamp_min(0).square(), -1)
        aligned = self._align(rows)
        self.curve, _ = normalise((heights[..., None, :] @ aligned)[..., 0, :].clamp_min(0), -1)
        self.heights = (aligned @ self.curve[..., None])[..., 0].clamp_min(0)
        self.maps = self._evaluate()

    def rows(self, maps: Tensor) -> Tensor:
        """Maps as (R, groups, k, scans); a group shares one curve."""
        return maps[:, None] if self._is_shared else maps.flatten(2, -2)

    def sweep(self, maps: Tensor, variances: Tensor) -> None:
        """One Gauss-Newton step towards `maps`, whose noise has `variances`."""
        residuals, variances = self._align(self.rows(maps - self.maps)), self.rows(variances)
        weights = self.heights / self.heights.square().sum(-1, keepdim=True).clamp_min(tiny(maps))
        curve = self.curve + (weights[..., None, :] @ residuals)[..., 0, :]
        curve = self._denoised(curve, (weights[..., None, :].square() @ variances)[..., 0, :])
        change, (self.curve, scale) = curve - self.curve, normalise(curve, -1)

        directions, lengths, coupling = self._directions()
        moments = residuals @ directions.mT - self.heights[..., None] * (
            change[..., None, :] @ directions.mT
        )
        noise = (variances @ self.curve[..., None].square())[..., 0] + tiny(maps)
        heights = self.heights * scale[..., None] + moments[..., 0]
        heights = heights.clamp_min(0)
        self.heights = heights * _gain(self._among_neighbours(heights.square() / noise), 1.0)
        self._move(moments[..., 1:].movedim(-1, 0), lengths, coupling, noise)
        self.maps = self._evaluate()

    def unexplained_grams(self, others: Tensor, residuals: Tensor) -> Tensor:
        """Products of the parts that no small change of a map's shape could absorb.

        For each map, among `others` (S, L, …) and its own residual: (R, groups, S + 1, S + 1).
        """
        others = self.rows(others).transpose(0, 1).expand(len(residuals), -1, -1, -1, -1)
        stack = torch.cat([others, self.rows(residuals)[:, :, None]], dim=2)
        offsets, steps = self._to_curve_frame()
        stack = resample(stack, offsets[:, :, None], steps[:, :, None])

        heights, _ = normalise(self.heights, -1)
        directions = self._directions()[0]
        along_curve = (heights[:, :, None, None] @ stack)[..., 0, :]
        moments = stack @ directions[:, :, None].mT
        moments = (
            moments - heights[:, :, None, :, None] * (along_curve @ directions.mT)[..., None, :]
        )
        moves = _orthonormal(heights[..., None, :] * self._centred_design(heights.square()))
        shifts = moments[..., 1] if self._is_shared else moments[..., 1] @ moves.mT
        absorbed = torch.cat([along_curve, moments[..., 0], shifts, moments[..., 2] @ moves.mT], -1)
        return stack.flatten(3) @ stack.flatten(3).mT - absorbed @ absorbed.mT

    def _among_neighbours(self, values: Tensor) -> Tensor:
        """Local means over the slow modes: a tail beside a peak is likelier than a lone bump."""
        if self._is_shared:
            return values
        return self._slow_blur(values.view(self._shape[:-1])).flatten(2)

    def _evaluate(self) -> Tensor:
        steps = torch.exp(-self.stretches)
        curves = resample(
            self.curve[:, :, None], self.centre - (self.centre + self.shifts) * steps, steps
        )
        return curves.clamp_min_(0).mul_(self.heights[..., None]).view(self._shape)

    def _to_curve_frame(self) -> tuple[Tensor, Tensor]:
        steps = torch.exp(self.stretches)
        return self.centre * (1 - steps) + self.shifts, steps

    def _align(self, rows: Tensor) -> Tensor:
        return resample(rows, *self._to_curve_frame())

    def _denoised(self, curve: Tensor, variances: Tensor) -> Tensor:
        """Drop the ripples, and then the tails, that are no more than noise."""
        ripples = curve
        for _ in range(3):  # each round leaves less of the peak itself among the ripples
            ripples = ripples - self._fine_blur(ripples)
        curve = curve - ripples * (1 - _gain(self._blur(ripples.square()), variances / 2))
        level = self._blur(curve).clamp_min(0)
        return curve.clamp_min(0) * _gain(level.square(), 2 * variances / self._blur.n_averaged)

    def _directions(self) -> tuple[Tensor, Tensor, Tensor]:
        """How the curve changes with its height, shift and stretch, made orthonormal.

        Also the last two's lengths, and the shift that the orthogonalised stretch includes.
        """
        padded = pad(self.curve, (1, 1), mode="replicate")
        slope = (padded[..., :-2] - padded[..., 2:]) / 2
        moves = torch.stack([slope, slope * (self._scans - self.centre)])
        moves = moves - (moves * self.curve).sum(-1, keepdim=True) * self.curve
        shift, shift_length = normalise(moves[0], -1)
        overlap = (moves[1] * shift).sum(-1, keepdim=True)
        stretch, stretch_length = normalise(moves[1] - overlap * shift, -1)
        lengths = torch.stack([shift_length, stretch_length])[..., None]
        return (
            torch.stack([self.curve, shift, stretch], -2),
            lengths,
            overlap / (lengths[0] + tiny(slope)),
        )

    def _centred_design(self, weights: Tensor) -> Tensor:
        """The slow modes' coordinates (…, modes, k), about the centre of `weights` (…, k)."""
        centre = weights @ self._design.T / (weights.sum(-1, keepdim=True) + tiny(weights))
        return self._design - centre[..., None]

    def _move(self, moments: Tensor, lengths: Tensor, coupling: Tensor, noise: Tensor) -> None:
        """Update the shifts and stretches from the residual's `moments` (2, R, groups, k)."""
        units = (self._width, 1.0)
        slopes = self.heights * lengths
        precisions, pulls = slopes.square() / noise, slopes * moments / noise
        self.stretches, old = (
            self._regress(self.stretches, precisions[1], pulls[1], 1, units[1]),
            self.stretches,
        )
        self.stretches = self.stretches.clamp(-_LARGEST_STRETCH, _LARGEST_STRETCH)
        pull = pulls[0] - precisions[0] * coupling * (self.stretches - old)
        if self._is_shared:
            step = pull / (precisions[0] + (_FREE_SHIFT * self._width) ** -2)
            limit = _LARGEST_STEP[0] * self._width
            self.shifts = self.shifts + step.clamp(-limit, limit)
        else:
            self.shifts = self._regress(self.shifts, precisions[0], pull, 0, units[0])

    def _regress(
        self, values: Tensor, precisions: Tensor, pulls: Tensor, kind: int, unit: float
    ) -> Tensor:
        """The line over the slow modes that `values` should follow; its level is the curve's."""
        if self._is_shared:
            return values
        design = self._centred_design(precisions)
        weighted = design * precisions[..., None, :]
        normal = weighted @ design.mT
        level = (precisions * values).sum(-1, keepdim=True) / (
            precisions.sum(-1, keepdim=True) + tiny(values)
        )
        current = solve(self._design @ self._design.T, self._design @ values[..., None])
        prior = (_PLAUSIBLE[kind] * unit) ** -2
        normal.diagonal(dim1=-2, dim2=-1).add_(prior)
        step = solve(normal, design @ pulls[..., None] - prior * current)
        limit = _LARGEST_STEP[kind] * unit
        return level + ((current + step.clamp(-limit, limit)).mT @ design)[..., 0, :]


def _gain(power: Tensor, variances: Tensor) -> Tensor:
    """0 for noise, rising steeply to 1, so that what is kept is kept whole."""
    return 1 - (_SIGNIFICANT**2 * variances / (power + tiny(power))).clamp_max(1).square()


def _design(maps: Tensor, widths: tuple[float, ...]) -> Tensor:
    """The slow modes' centred coordinates in units of σ: (modes, k)."""
    sizes = maps.shape[2:-1]
    if not sizes:
        return maps.new_zeros((0, maps.shape[1]))
    axes = [
        (torch.arange(size, dtype=maps.dtype, device=maps.device) - (size - 1) / 2) / width
        for size, width in zip(sizes, widths, strict=False)
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).view(len(sizes), prod(sizes))


def _orthonormal(rows: Tensor) -> Tensor:
    """The slow modes are nearly independent, so scaling is enough."""
    return normalise(rows, -1)[0]
