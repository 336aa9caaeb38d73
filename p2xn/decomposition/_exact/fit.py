"""The exact fit from end to end: race the starts, and take the best to convergence on all data."""

from copy import copy
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from p2xn.decomposition._arguments.request import Request
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._exact.descent import FIRST_DAMPING, NEAR_DAMPING, iterate
from p2xn.decomposition._exact.diagnose import agreements
from p2xn.decomposition._exact.factors import RESOLUTION, Factors
from p2xn.decomposition._exact.race import RACE_TOL, noise_floor, race
from p2xn.decomposition._exact.signs import completed, upright
from p2xn.decomposition._exact.subspace import Subspace
from p2xn.decomposition._exact.sweep import Swept, sweep

# On all of the data another minimum may be the lowest. So many are tried, within this of the best.
_FINALISTS, _NEAR = 3, 0.1
_SAME = 0.99  # the agreement of two starts that found one minimum
_TRIAL, _TRIAL_TOL = 60, 1e-6  # the iterations and the tolerance that a finalist gets
_SIGNS_EVERY = 5
# The pull on constrained profiles grows while their gap neither closes nor lies far below the
# change of the loss.
_FIRST_PULL, _GROWTH, _HARDEST = 0.3, 1.5, 1e6
_CLOSING, _LAGGING = 0.9, 10.0
# The last digits of such a fit only follow the noise. So its tolerance applies to so many times the
# loss, and to a share of the data's sum of squares.
_LOOSER, _OF_THE_DATA = 100, 0.1


class Descent:
    """One start on all of the data.

    Attributes
    ----------
    factors : Factors
    profiles : list of (slabs, n, R)
        Each unfolding's B_s.
    losses : list of float
    """

    factors: Factors
    profiles: list[Tensor]

    def __init__(self, space: Subspace, factors: Factors, progress: Progress) -> None:
        self.space, self.losses, self.converged = space, list[float](), False
        self._progress, self._change = progress, np.inf
        self._pull, self._gap, self._n_falls = 0.0, np.inf, 0
        self._damping = torch.full_like(factors.spectra[:, 0, 0], FIRST_DAMPING / 100)
        self._set(factors)

    @property
    def loss(self) -> float:
        return self.losses[-1] if self.losses else np.inf

    def run(self, tol: float, n_iter: int) -> None:
        """Iterate until the loss changes by less than `tol` of itself, at most `n_iter` times."""
        n_iter = min(n_iter, self._progress.settings.n_iter_max - len(self.losses))
        for _ in range(n_iter):
            if self._is_settled(tol) or self._progress.is_stopped:
                break
            self._iterate()
        self.converged = self._is_settled(tol)

    def bind_profiles(self) -> None:
        """From now on, heed the constraints on the profiles."""
        factors, profiles = upright(self.space.problem, self.factors, self.profiles)
        self.factors, self.profiles = factors, profiles
        parts = zip(self.slabs(), self.space.problem.limits, factors.splits, strict=True)
        splits = [slabs[None] if limits.binds_profiles else none for slabs, limits, none in parts]
        self.factors = factors._replace(splits=splits)
        self._pull = _FIRST_PULL

    def slabs(self) -> list[Tensor]:
        """Each unfolding's B_s·D_s."""
        return [b * d[0] for b, d in zip(self.profiles, self.factors.weights, strict=True)]

    def result(self, overlaps: Tensor | None = None) -> tuple[Factors, list[Tensor]]:
        """The factors with their signs chosen, and profiles that meet their constraints."""
        problem = self.space.problem
        factors, profiles = upright(problem, self.factors, self.profiles, overlaps)
        pairs = zip(problem.limits, profiles, strict=True)
        return factors, [own.feasible(each, torch.ones_like(each[:, :1])) for own, each in pairs]

    def _iterate(self) -> None:
        momentum = self._n_falls / (self._n_falls + 3)
        before = self.space.follow(self.factors.spectra[0], self.slabs(), momentum)
        problem = self.space.with_whole_slabs(self._pull) if self._pull else self.space.problem
        tries_signs = not self._pull and len(self.losses) % _SIGNS_EVERY == 0
        state = sweep(problem, self.factors)
        state, self._damping = iterate(problem, state, self._damping, tries_signs)
        loss, gap = torch.cat([state.losses, state.gaps]).tolist()
        self._change = min(abs(before - loss), max(loss, 0)) + gap
        self.losses.append(max(loss, 0) * problem.energy / self.space.observed_energy)
        self._n_falls = self._n_falls + 1 if self.loss == min(self.losses[-2:]) else 0
        self._set(state.factors)
        is_lagging = gap > max(_CLOSING * self._gap, np.ptp(self.losses[-2:]) / _LAGGING)
        if is_lagging and self._pull < _HARDEST:
            self._pull_harder()
        self._gap = gap
        self._progress.report(1, state.losses.new_tensor(self.losses[-1:]))

    def _pull_harder(self) -> None:
        """The multipliers are in units of the pull, so they shrink as it grows."""
        splits = [
            self.space.problem.pull_on(self.factors, mode).copy.lerp(split, 1 / _GROWTH)
            for mode, split in enumerate(self.factors.splits)
        ]
        self.factors, self._pull = self.factors._replace(splits=splits), self._pull * _GROWTH

    def _is_settled(self, tol: float) -> bool:
        size = _LOOSER * self.loss + _OF_THE_DATA if self._pull else self.loss
        return bool(self.losses) and self._change < tol * size + RESOLUTION

    def _set(self, factors: Factors) -> None:
        self.factors = factors
        self.profiles = [
            self.space.profiles(factors, u, self._pull) for u in range(len(factors.weights))
        ]


class Outcome(NamedTuple):
    """The `winner`; each start's loss in the race; and how the better half agrees with it.

    Other factors, whose amounts are all positive, have a loss that is higher by the share
    `cost_of_signs`. That is infinite if none are known.
    """

    winner: Descent
    start_losses: NDArray[np.float64]
    agreement: float | None
    cost_of_signs: float


def exact_fit(space: Subspace, request: Request, progress: Progress) -> Outcome:
    raced = race(space, request)
    losses, finalists = raced.losses.numpy(force=True), _finalists(raced)
    starts = [(raced.factors.of_starts([start]), start) for start in finalists]
    best, cost_of_signs = starts[0][0], np.inf
    # The race is blind to the profiles' constraints, and may use signs that those forbid.
    is_blind = any(u.binds_profiles and not u.non_negative_weights for u in space.problem.limits)
    if (has_signs := _has_doubtful_signs(space, best)) or is_blind:
        positive = race(space, request, is_positive=True)
        rival = positive.factors.of_starts([int(positive.losses.argmin())])
        starts.append((rival, finalists[0]))
        if has_signs and agreements(Factors.joined([best, rival]))[0, 1] < _SAME:
            cost_of_signs = float(positive.losses.min()) / max(losses.min(), RESOLUTION) - 1

    winner, start = _tried(space, best, progress), finalists[0]
    for factors, other in starts[1:]:
        trial = _tried(space, factors, progress)
        if trial.loss < (1 - RACE_TOL) * winner.loss:  # or it only caught up with a better start
            start = other
        winner = min(winner, trial, key=lambda each: each.loss)
    winner.run(request.settings.tol, request.settings.n_iter_max)
    progress.converged = winner.converged
    rivals = [n for n in np.argsort(losses, kind="stable") if n != start][: len(losses) // 2]
    agreement = float(np.median(agreements(raced.factors)[start, rivals])) if rivals else None
    return Outcome(winner, losses, agreement, cost_of_signs)


def _finalists(raced: Swept) -> list[int]:
    """The starts that ended in the lowest distinct minima, the best first."""
    losses, alike = raced.losses.numpy(force=True), agreements(raced.factors)
    finalists = list[int]()
    for start in np.argsort(losses, kind="stable").tolist():
        is_near = losses[start] <= losses.min() + _NEAR * abs(losses.min())
        if is_near and (alike[start, finalists] < _SAME).all():
            finalists.append(start)
    return finalists[:_FINALISTS]


def _has_doubtful_signs(space: Subspace, factors: Factors) -> bool:
    """Whether the amounts have both signs, in data so noisy that its rank is not clear."""
    signs = factors.weights[0][0, :, 0].sign()
    if len(factors.weights) > 1 or ((signs.T @ signs).abs() == signs.abs().T @ signs.abs()).all():
        return False
    return not noise_floor(space.problem, signs.shape[1], space.data.grid)


def _tried(space: Subspace, factors: Factors, progress: Progress) -> Descent:
    problem = space.problem
    if [len(each) for each in problem.scores] != [each.shape[1] for each in factors.weights]:
        state = sweep(problem, completed(problem, factors.spectra, factors.references))
        # The slabs that the race left out catch up, before any pass over the data.
        damping = torch.full_like(state.losses, NEAR_DAMPING)
        factors = iterate(problem, state, damping, tries_signs=False)[0].factors
    descent = Descent(copy(space), factors, progress)
    if any(limits.binds_profiles for limits in problem.limits):
        descent.bind_profiles()
    descent.run(max(_TRIAL_TOL, progress.settings.tol), _TRIAL)
    return descent
