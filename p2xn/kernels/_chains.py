"""A few steps of conjugate gradients for the profiles of peaks that touch.

A profile changes by S·a + loose·b, where S holds the slopes of its shape, a is the step of that
shape's parameters and b that of its departure from it. The normal equations are

    Sᵀ·H·(S·a + loose·b) + stiffness·a = the descent of the shapes
    loose·H·(S·a + loose·b) + b = the descent of the departures

Peaks that touch form a chain, and each chain is a system of its own. Values are float32.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn.kernels._dispatch import Kernel, Launch
from p2xn.kernels._links import Links

_STEPS = 5
_SOLVED = 1e-8  # a χ² that is not worth a step
_WORKING = 4  # vectors that the twin needs besides the descent. The last is the result

Step = tuple[Tensor, Tensor]  # (peaks, parameters) of the shapes, and (E,) at the entries


class Chains(NamedTuple):
    """The structure of the systems. An entry is a peak at a pixel, and they are sorted by peak."""

    by_chain: Links  # to peaks
    chains: Tensor  # of the peaks
    by_peak: Links  # to entries
    peaks: Tensor  # of the entries
    neighbours: Links  # from entries to those at the same pixel, and to themselves


class Equations(NamedTuple):
    """H has the `normal` values at the links of the neighbours, and the diagonal `precision`."""

    normal: Tensor
    precision: Tensor
    slopes: Tensor  # (E, parameters)
    loose: Tensor
    stiffness: Tensor  # (peaks, parameters)
    covariances: Tensor  # of a peak's parameters if it had no neighbours


def chain_steps(chains: Chains, equations: Equations, descent: Step) -> Step:
    """The step a of the shapes, and the whole change of the profiles."""
    return _CHAINS(*descent, chains, equations)


def _steps(of_shapes: Tensor, of_departures: Tensor, chains: Chains, equations: Equations) -> Step:
    by_peak, (values, precision, slopes, loose, stiffness, covariances) = chains.by_peak, equations
    normal, pull = chains.neighbours.matrix(values, len(loose)), precision * loose
    total = 1 + pull * loose

    def alone(a: Tensor, b: Tensor) -> Step:
        """The step of each peak if it had no neighbours."""
        a = a - by_peak.sums(pull * b / total, slopes)
        a = (covariances * a[:, None]).sum(2)
        return a, (b - pull * by_peak.dots(a, slopes)) / total

    def dot(x: Step, y: Step) -> Tensor:
        """For each peak, over its chain."""
        of_peaks = (x[0] * y[0]).sum(1) + by_peak.totals(x[1] * y[1])
        return chains.by_chain.totals(of_peaks)[chains.chains]

    def added(x: Step, factors: Tensor, y: Step) -> Step:
        return x[0].addcmul(factors[:, None], y[0]), x[1].addcmul(factors[chains.peaks], y[1])

    residual = of_shapes, of_departures
    step = direction = torch.zeros_like(of_shapes), torch.zeros_like(of_departures)
    size = torch.ones_like(of_shapes[:, 0])
    for _ in range(_STEPS):
        downhill = alone(*residual)
        size, before = dot(residual, downhill), size
        a, b = direction = added(downhill, size / (before.abs() + _SOLVED), direction)
        moved = by_peak.dots(a, slopes) + loose * b
        met = normal @ moved
        pushed = by_peak.sums(met, slopes) + stiffness * a, loose * met + b
        length = size / (dot(direction, pushed).abs() + _SOLVED)
        step, residual = added(step, length, (a, moved)), added(residual, -length, pushed)
    return step


def _fused_steps(
    launch: Launch, of_shapes: Tensor, of_departures: Tensor, chains: Chains, equations: Equations
) -> Step:
    a = pad(of_shapes[:, None], (0, 0, 0, _WORKING))
    b = pad(of_departures[None], (0, 0, 0, _WORKING))
    links = *chains.by_chain, chains.by_peak.starts, *chains.neighbours
    given = (each.contiguous() for each in (*links, *equations))
    work = _STEPS * 4 * (len(equations.normal) + equations.slopes.numel())
    launch(len(chains.by_chain.starts) - 1, work, *given, _STEPS, _SOLVED, a, b)
    return a[:, -1], b[-1]


_CHAINS = Kernel("chain_steps", _steps, _fused_steps)
