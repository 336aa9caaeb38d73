"""Several starts in one batch, on a few of the slabs."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from p2xn._solver.host import put
from p2xn.decomposition._arguments.request import Request
from p2xn.decomposition._exact.descent import FIRST_DAMPING, NEAR_DAMPING, iterate
from p2xn.decomposition._exact.factors import RESOLUTION, Factors, Reduced
from p2xn.decomposition._exact.signs import completed
from p2xn.decomposition._exact.subspace import Subspace
from p2xn.decomposition._exact.sweep import Swept, sweep
from p2xn.decomposition._exact.unmix import unmixed_spectra
from p2xn.kernels import normalise

RACE_TOL = 1e-4

_FEWEST_SLABS, _SLABS_A_COMPONENT = 32, 6
_BATCH, _CHECK_EVERY = 8, 3
_SHAKES, _SHAKE = 3, 0.25  # rounds, and the share of each spectrum that is mixed into the others
_ENOUGH = 3  # starts that end at the lowest loss
_CLEAR, _LEEWAY = 10.0, 3.0  # the last direction over the next, and a shortfall over the expected


def race(space: Subspace, request: Request, is_positive: bool = False) -> Swept:
    """The results of as many starts as it takes. Some slabs may be left out.

    With `is_positive`, no weight is negative, whatever the constraints allow.
    """
    problem, easier = (
        _on_some_slabs(each, request, is_positive) for each in (space.problem, space.by_samples())
    )
    n_iter = request.settings.n_iter_init
    spectra = _first_spectra(space.problem, request).to(problem.basis)
    if request.init is not None or len(request.fixed) == request.rank:
        start = completed(problem, spectra, _given(request, problem))
        # The gaps hold only a first guess here, which would draw a good start away.
        return _raced(problem, start, 0 if space.has_gaps and request.init is not None else n_iter)
    if request.rank == 1 or len(request.fixed):
        return _at_random(problem, easier, spectra, n_iter)
    n_starts, rank = spectra.shape[:2]
    first = unmixed_spectra(easier, rank, min(n_starts, _ENOUGH), request.rng)
    floor, unmixed = noise_floor(problem, rank, space.data.grid), list[Swept]()
    # With one drifting mode the weights are the amounts, which are mostly positive.
    has_choice = len(problem.scores) == 1 and not problem.limits[0].non_negative_weights
    for is_taken_positive in [True, False] if has_choice else [False]:
        starts = completed(problem, first, is_positive=is_taken_positive)
        unmixed.append(_raced(problem, starts, n_iter, floor))
        spectra = spectra[: -len(first)]
        if unmixed[-1].losses.min() < floor or not len(spectra):
            return Swept.joined(unmixed)
        first = first[: len(spectra)]
    # Those end alike, right or wrong, so the others have to agree among themselves.
    raced = Swept.joined([_at_random(problem, easier, spectra, n_iter), *unmixed])
    if not (has_choice and raced.losses.min() > floor > 0):
        return raced
    return Swept.joined([raced, _shaken(problem, raced, request, floor)])


def _shaken(problem: Reduced, raced: Swept, request: Request, floor: float) -> Swept:
    """The best start may be right but for some signs, which spectra near its own tell afresh."""
    best = raced.of_starts([int(raced.losses.argmin())])
    for _ in range(_SHAKES):
        spectra = best.factors.spectra
        mixtures = request.rng.normal(0, _SHAKE, (_BATCH, spectra.shape[1], spectra.shape[1]))
        mixtures[0] = 0
        starts = completed(problem, normalise(spectra + put(mixtures, spectra) @ spectra, 2)[0])
        again = Swept.joined([best, _raced(problem, starts, request.settings.n_iter_init, floor)])
        best = again.of_starts([int(again.losses.argmin())])
        if best.losses < floor:
            break
    return best


def _at_random(problem: Reduced, easier: Reduced, spectra: Tensor, n_iter: int) -> Swept:
    """Race from these `spectra` (S, R, J), a batch at a time until enough agree."""
    results = []
    for batch in spectra.split(_BATCH):
        starts = _plain_starts(problem, batch)
        if len(problem.scores) > 1 or problem.non_negative_spectra:
            # Signs make local minima. So most starts first meet a problem that has fewer of them.
            n_eased = len(batch) * 3 // 4 or 1
            eased = _raced(easier, _plain_starts(easier, batch[:n_eased]), n_iter).factors.spectra
            free = eased[:, problem.n_fixed :]
            free *= torch.where(free.sum(2, keepdim=True) < 0, -1, 1)
            others = starts.of_starts(range(n_eased, len(batch)))
            starts = Factors.joined([completed(problem, eased), others])
        results.append(_raced(problem, starts, n_iter))
        losses = Swept.joined(results).losses.numpy(force=True)
        if _enough_reach(losses, losses.min()):
            break
    return Swept.joined(results)


def noise_floor(problem: Reduced, rank: int, grid: tuple[int, ...]) -> float:
    """A loss that only the true model reaches; or 0, if the rank is not clear.

    No model explains more than the R leading directions do. The true one falls short of that by the
    noise in the R(R − 1)/2 correlations that each slab must share with the others.
    """
    strengths = problem.strengths()
    if strengths.shape[1] <= rank or (strengths[:, rank - 1] < _CLEAR * strengths[:, rank]).any():
        return 0.0
    # The mean of the other directions: the next one may be a component that the rank leaves out.
    least = 1 - strengths[:, :rank].sum()
    noise = max(least, 0) / (problem.basis.shape[1] - rank)
    expected = rank * (rank - 1) / 2 * noise * np.mean(1 / np.array(grid))
    return float(least + _LEEWAY * expected + RESOLUTION)


def _enough_reach(losses: np.ndarray, lowest: float) -> bool:
    return bool(np.sum(losses < lowest + 10 * RACE_TOL * abs(lowest) + RESOLUTION) >= _ENOUGH)


def _raced(problem: Reduced, starts: Factors, n_iter: int, floor: float | None = None) -> Swept:
    """Iterate each start until it settles, or until enough of the others agree on a lower loss.

    Starts that are given a `floor` lie close to a minimum, and two that pass it are enough.
    """
    first_damping = FIRST_DAMPING if floor is None else NEAR_DAMPING
    state = sweep(problem, sweep(problem, starts).factors)
    damping, ended = torch.full_like(state.losses, first_damping), list[Swept]()
    for done in range(0, n_iter, _CHECK_EVERY):
        before = state.losses
        for number in range(min(_CHECK_EVERY, n_iter - done)):
            state, damping = iterate(problem, state, damping, tries_signs=not number)
            if floor and (torch.cat([each.losses for each in (*ended, state)]) < floor).sum() >= 2:
                return Swept.joined([*ended, state])
        old, new, damped = torch.stack([before, state.losses, damping]).numpy(force=True)
        # A step that was refused, or cut short by the damping, shows nothing.
        is_settled = (old - new < RACE_TOL * new + RESOLUTION) & ~((damped > 0.1) & (damped < 1e3))
        going = np.flatnonzero(~is_settled).tolist()
        ended.append(state.of_starts(np.flatnonzero(is_settled).tolist()))
        state, damping = state.of_starts(going), damping[going]
        losses = Swept.joined(ended).losses.numpy(force=True)
        if not going or _enough_reach(losses, losses.min(initial=new.min())):
            break
    return Swept.joined([*ended, state])


def _first_spectra(problem: Reduced, request: Request) -> Tensor:
    """(S, R, J): the leading directions, and random mixtures of them. Fixed spectra come first."""
    rank, fixed = request.rank or 0, normalise(request.fixed, 1)[0]
    if request.init is not None:
        spectra = normalise(request.init, 1)[0]
        for known in fixed:  # each takes the place of the one most like it
            spectra = spectra[(spectra @ known).abs().argsort()[:-1]]
        return torch.cat([fixed, spectra])[None]
    rows, basis = problem.scores[0].flatten(0, 1), problem.basis.cpu()
    known = fixed @ basis.T
    outside = torch.eye(len(basis), dtype=basis.dtype, device="cpu") - known.pinverse() @ known
    values, vectors = torch.linalg.eigh(outside @ (rows.T @ rows).cpu() @ outside)
    n_free = rank - len(fixed)
    leading = (vectors * (values.clamp_min(0) + RESOLUTION) ** 0.25).T.flip(0)[:n_free] @ basis
    leading *= leading.take_along_dim(leading.abs().argmax(1, keepdim=True), 1).sign()
    mixtures = request.rng.normal(size=(request.settings.n_init if n_free else 1, n_free, n_free))
    mixtures[0] = np.eye(n_free)
    free = torch.from_numpy(mixtures) @ leading
    free = normalise(free.abs() if problem.non_negative_spectra else free, 2)[0]
    return torch.cat([fixed.expand(len(free), -1, -1), free], 1)


def _given(request: Request, problem: Reduced) -> list[Tensor] | None:
    """B*, if the caller's start has one."""
    if request.init_reference is None or len(problem.scores) > 1 or len(request.fixed):
        return None
    return [normalise(request.init_reference, 0)[0].to(problem.basis)[None, None]]


def _plain_starts(problem: Reduced, spectra: Tensor) -> Factors:
    """With B* = I and D_s = I."""
    n_starts, rank = spectra.shape[:2]
    identity = torch.eye(rank, dtype=spectra.dtype, device=spectra.device)
    weights = [spectra.new_ones((n_starts, len(each), 1, rank)) for each in problem.scores]
    references = [identity.expand(n_starts, 1, -1, -1)] * len(weights)
    return Factors(spectra, references, weights, [each[:, :, :0] for each in weights])


def _on_some_slabs(problem: Reduced, request: Request, is_positive: bool) -> Reduced:
    """The problem on slabs that are spread evenly over the strongest three quarters."""
    count, scores = max(_FEWEST_SLABS, _SLABS_A_COMPONENT * (request.rank or 0)), []
    for slabs in problem.scores:
        order = slabs.square().sum((1, 2)).argsort(descending=True, stable=True)
        picks = np.linspace(0, 0.75 * len(slabs), count).astype(int).tolist()
        scores.append(slabs[order[picks]] if len(slabs) > 1.5 * count else slabs)
    kept, whole = (
        sum(float(each.square().sum()) for each in some) for some in (scores, problem.scores)
    )
    share = sum(map(len, scores)) / sum(map(len, problem.scores))
    limits = [each._replace(non_negative_weights=True) for each in problem.limits]
    energy = kept + share * (problem.energy - whole)
    limits = limits if is_positive else problem.limits
    return replace(problem, scores=scores, energy=energy, limits=limits)
