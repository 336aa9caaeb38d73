"""Two iterations that lower the loss much faster than sweeps alone."""

import torch
from torch import Tensor

from p2xn.decomposition._exact.factors import TINY, Factors, Reduced
from p2xn.decomposition._exact.newton import newton_step
from p2xn.decomposition._exact.signs import resigned
from p2xn.decomposition._exact.sweep import Swept, sweep
from p2xn.kernels import ridge_solve

FIRST_DAMPING, NEAR_DAMPING = 0.1, 1e-5  # for a random start, and for one close to a minimum

_DAMPINGS = (1e-12, 1e6)
_HIGHEST_RANK = 16  # for Newton's step, whose work grows with the sixth power of the rank
_SWEEPS = 10  # in an iteration that extrapolates
_RIDGE = 1e-8


def iterate(
    problem: Reduced, state: Swept, damping: Tensor, tries_signs: bool
) -> tuple[Swept, Tensor]:
    """The state after one iteration, and the damping (S,) for the next."""
    factors = resigned(problem, state.factors) if tries_signs else state.factors
    if any(split.shape[2] for split in factors.splits):  # the loss may rise to meet a constraint
        return _extrapolated(problem, factors), damping
    if factors.spectra.shape[1] > _HIGHEST_RANK:
        trial = _extrapolated(problem, factors)
        return _better(trial, sweep(problem, factors)), damping
    trial = sweep(problem, newton_step(problem, factors, damping))
    damping = torch.where(trial.losses <= state.losses, damping / 4, damping * 8)
    return _better(trial, state), damping.clamp(*_DAMPINGS)


def _better(trial: Swept, other: Swept) -> Swept:
    is_better = trial.losses <= other.losses
    losses = torch.where(is_better, trial.losses, other.losses)
    return Swept(trial.factors.where(is_better, other.factors), losses, other.gaps)


def _extrapolated(problem: Reduced, factors: Factors) -> Swept:
    """Sweeps that each begin at the mixture of those before whose changes cancel best.

    That is Anderson's acceleration. A start whose change has grown takes a plain sweep next.
    """
    scales = _scales(factors)
    results = scales.new_empty((len(scales), _SWEEPS - 1, scales.shape[1]))
    changes = torch.empty_like(results)
    begun, least = _flat(factors), torch.full_like(scales[:, :1], torch.inf)
    best = begun
    for number in range(_SWEEPS - 1):
        results[:, number] = result = _flat(sweep(problem, _shaped(begun, factors)).factors)
        changes[:, number] = (result - begun) * scales
        grams = changes[:, : number + 1] @ changes[:, : number + 1].mT
        is_gain = (grams[:, -1:, -1] < 2 * least) | (begun == best).all(1, keepdim=True)
        least, best = grams[:, -1:, -1].where(is_gain, least), result.where(is_gain, best)
        shares = ridge_solve(grams, torch.ones_like(grams[..., :1]), _RIDGE, TINY)
        mixed = (shares / shares.sum(1, keepdim=True)).mT @ results[:, : number + 1]
        begun = mixed[:, 0].where(is_gain, best)
    return sweep(problem, _shaped(best, factors))


def _flat(factors: Factors) -> Tensor:
    return torch.cat([each.flatten(1) for each in factors.arrays()], 1)


def _shaped(values: Tensor, like: Factors) -> Factors:
    parts = iter(values.split([each.shape[1:].numel() for each in like.arrays()], 1))
    return Factors.combined(lambda each: next(parts).view(each.shape), like)


def _scales(factors: Factors) -> Tensor:
    """About the change of the model for a unit of each variable."""
    sizes = [torch.linalg.vector_norm(each, dim=1, keepdim=True) for each in factors.weights]
    ones = [torch.ones_like(each) for each in factors.weights]
    scales = Factors(sizes[0][:, 0].mT, sizes, ones, ones)
    return _flat(Factors.combined(torch.Tensor.expand_as, scales, factors))
