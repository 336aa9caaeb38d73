"""The corrected Algorithm 1 in plain NumPy, one slab at a time.

It shares no code with the package. The tests use it as their oracle, and the benchmarks as their
baseline. docs/method.md lists the corrections.
"""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize

Array = NDArray[np.float64]


@dataclass
class State:
    """One start. Lists run over the unfoldings; `B`, `d` and `mu` then run over the slabs."""

    A: list[Array]
    B: list[Array]
    d: list[Array]
    B_star: list[Array]
    mu: list[Array] = field(default_factory=list)
    mu_A: float = 0.0
    residual: float = np.inf
    losses: list[float] = field(default_factory=list)


@dataclass
class Result:
    """The factors, named and shaped as on a p2xn model, but in no particular order."""

    spectra: Array
    profiles: Array
    amounts: Array
    losses: list[float]


def fit(
    tensor: Array,
    rank: int,
    *,
    n_init: int = 10,
    n_iter_init: int = 80,
    n_iter_max: int = 2000,
    tol: float = 2.5e-6,
    random_state: int = 0,
) -> Result:
    """Race the starts, then go on with the best until `n_iter_max` iterations in all."""
    scale = np.abs(tensor).max()
    X = unfoldings(tensor / scale)
    rng = np.random.default_rng(random_state)
    starts = [random_start(X, rank, rng) for _ in range(n_init)]
    for state in starts:
        for _ in range(min(n_iter_init, n_iter_max)):
            iterate(X, state)
    state = min(starts, key=lambda each: each.residual)
    while len(state.losses) < n_iter_max:
        iterate(X, state)
        if len(state.losses) > 10 and abs(1 - state.losses[-1] / state.losses[-2]) < tol:
            break
    return average(tensor, state)


def unfoldings(tensor: Array) -> list[Array]:
    """For each drifting mode of (I, J, K, …, L), its slabs (slabs, n, J). Samples vary slowest."""
    rows = np.moveaxis(tensor, 1, 0).T
    slabs = [np.moveaxis(rows, -2 - mode, -2) for mode in range(tensor.ndim - 2)]
    return [each.reshape(-1, *each.shape[-2:]) for each in slabs]


def random_start(X: list[Array], rank: int, rng: np.random.Generator) -> State:
    """Uniform factors with unit columns, one A for all unfoldings, and D = I."""
    A = unit_columns(rng.random((rank, X[0].shape[2])).T)
    B = [unit_columns(rng.random((len(x), rank, x.shape[1])).swapaxes(1, 2)) for x in X]
    B_star = [unit_columns(rng.random((rank, rank))) for _ in X]
    return State([A.copy() for _ in X], B, [np.ones((len(x), rank)) for x in X], B_star)


def iterate(
    X: list[Array],
    state: State,
    edges: dict[tuple[int, int], float] | None = None,
    omega: float = 3.0,
) -> None:
    """One iteration, in place."""
    A, B, d, B_star = state.A, state.B, state.d, state.B_star
    modes, rank, iteration = range(len(X)), len(B_star[0]), len(state.losses) + 1
    edges = dict.fromkeys(combinations(modes, 2), 1.0) if edges is None else edges
    if iteration == 1:
        state.mu = [np.array([1e-8 * sq(b @ A[u].T) / sq(b) for b in B[u]]) for u in modes]
        misfit = sum(sq(x - b @ A[u].T) for u in modes for x, b in zip(X[u], B[u], strict=True))
        state.mu_A = 10**omega * misfit / sq(A[0])
    mu = state.mu

    P = [[polar(b @ B_star[u].T) for b in B[u]] for u in modes]
    for u in modes:
        B_star[u] = unit_columns(sum(mu[u][s] * P[u][s].T @ B[u][s] for s in range(len(X[u]))))

    blocks = [slice(u * rank, (u + 1) * rank) for u in modes]
    system, rhs = np.zeros((len(X) * rank,) * 2), np.zeros((len(X) * rank, len(A[0])))
    for u in modes:
        for s, slab in enumerate(X[u]):
            weighted = B[u][s] * d[u][s]
            system[blocks[u], blocks[u]] += weighted.T @ weighted
            rhs[blocks[u]] += weighted.T @ slab
    for (u, v), weight in edges.items():
        for row, column, sign in [(u, u, 1), (v, v, 1), (u, v, -1), (v, u, -1)]:
            system[blocks[row], blocks[column]] += sign * weight * state.mu_A * np.eye(rank)
    solution = nnls(system, rhs)
    for u in modes:
        norms = np.linalg.norm(solution[blocks[u]], axis=1)
        A[u] = np.where(norms > 0, unit_columns(solution[blocks[u]].T), A[u])
        d[u] *= norms

    state.residual = penalty = 0.0
    for u in modes:
        gram = A[u].T @ A[u]
        residuals, gaps = np.empty((2, len(X[u])))
        for s, slab in enumerate(X[u]):
            projected, target = slab @ A[u], P[u][s] @ B_star[u]
            system = gram * np.outer(d[u][s], d[u][s]) + mu[u][s] * np.eye(rank)
            b = unit_columns(nnls(system, (projected * d[u][s] + mu[u][s] * target).T).T)
            B[u][s] = b
            d[u][s] = nnls((b.T @ b) * gram, np.diag(b.T @ projected)[:, None])[:, 0]
            residuals[s], gaps[s] = sq(slab - (b * d[u][s]) @ A[u].T), sq(b - target)
        if iteration == 1:
            scales = np.mean(d[u] ** 2, axis=1)
            for s, slab in enumerate(X[u]):
                rule = 10 ** (-snr(slab) / 10) * residuals[s] / gaps[s] if gaps[s] > 1e-4 else 0
                mu[u][s] = max(rule, 1e-6 * scales[s] + 1e-10 * scales.mean())
        elif iteration <= 10:
            mu[u] *= 1.05
        state.residual += residuals.sum()
        penalty += mu[u] @ gaps
    if 1 < iteration <= 10:
        state.mu_A *= 1.05
    penalty += state.mu_A * sum(weight * sq(A[u] - A[v]) for (u, v), weight in edges.items())
    state.losses.append(state.residual + penalty)


def average(tensor: Array, state: State) -> Result:
    """Average F and A over the unfoldings, and solve for each sample's amounts."""
    rows = np.moveaxis(tensor, 1, 0).T
    A, rank = unit_columns(sum(state.A)), len(state.B_star[0])
    F = np.zeros((*rows.shape[:-1], rank))
    for mode, (B, d) in enumerate(zip(state.B, state.d, strict=True)):
        view = np.moveaxis(F, -2 - mode, -2)
        view += (B * d[:, None]).reshape(view.shape)
    amounts = np.empty((len(F), rank))
    for sample, x in enumerate(rows):
        f = unit_columns(F[sample].reshape(-1, rank))
        overlaps = np.diag(f.T @ x.reshape(len(f), -1) @ A)
        amounts[sample] = nnls((f.T @ f) * (A.T @ A), overlaps[:, None])[:, 0]
        F[sample] = f.reshape(F[sample].shape)
    return Result(A, np.moveaxis(F.T, 0, -1), amounts, state.losses)


def nnls(gram: Array, rhs: Array) -> Array:
    """Non-negative least squares from the normal equations, for each column of `rhs`."""
    solution, used = np.zeros_like(rhs), np.diag(gram) > 0
    if used.any():
        gram = gram[np.ix_(used, used)]
        root, is_singular = linalg.lapack.dpotrf(gram)
        if is_singular:
            root = linalg.cholesky(gram + 1e-14 * np.diag(np.diag(gram)))
        targets = linalg.solve_triangular(root, rhs[used], trans="T", check_finite=False)
        free = linalg.solve_triangular(root, targets, check_finite=False)
        for column in np.flatnonzero((free < 0).any(axis=0)):
            free[:, column] = optimize.nnls(root, targets[:, column])[0]
        solution[used] = free
    return solution


def polar(matrix: Array) -> Array:
    """U·Vᵀ, without the directions that the matrix lacks, where the SVD's choice is arbitrary."""
    U, values, Vt = np.linalg.svd(matrix, full_matrices=False)
    if values[-1] > 0.05 * values[0]:
        return U @ Vt
    kept = values / np.sqrt(values**2 + 1e-6 * sq(values) + 1e-300)
    for _ in range(3):  # a smooth step from 0 to 1
        kept = kept**3 * (5 - 3 * kept**2) / 2
    return U * kept @ Vt


def snr(slab: Array) -> float:
    """The ratio of the first two singular values of the column-centred slab."""
    values = np.linalg.svd(slab - slab.mean(axis=0), compute_uv=False)
    return values[0] / max(values[1], 1e-150)


def unit_columns(matrix: Array) -> Array:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=-2, keepdims=True), 1e-100)


def sq(matrix: Array) -> float:
    """The squared Frobenius norm."""
    return float(np.vdot(matrix, matrix))
