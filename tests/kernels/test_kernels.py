"""Each kernel, as PyTorch and as its compiled twin, against an independent reference."""

import numpy as np
import pytest
import tensorly as tl
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from p2xn import kernels

seeds = st.integers(0, 10_000)


@pytest.fixture(params=["fused", "pytorch"], autouse=True, scope="module")
def _both_twins(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("P2XN_FUSED", "1" if request.param == "fused" else "0")
        yield


@given(seeds, st.integers(1, 12), st.sampled_from([0.0, 3.0]), st.booleans())
def test_nnls_agrees_with_scipy(seed, size, collinearity, guessed):
    rng = np.random.default_rng(seed)
    designs = rng.normal(size=(5, 20, size)) + collinearity * rng.normal(size=(5, 20, 1))
    designs *= 10 ** rng.uniform(-3, 3, size=(5, 1, size))
    targets = rng.normal(size=(5, 20, 30))
    left, right = torch.tensor(designs), torch.tensor(targets)
    guess = torch.tensor(rng.normal(size=(5, size, 30))) if guessed else None
    found = kernels.nnls(left.mT @ left, left.mT @ right, guess).numpy()
    for design, target, solution in zip(designs, targets, found, strict=True):
        expected = np.array([optimize.nnls(design, column)[0] for column in target.T]).T
        norms = np.linalg.norm(design, axis=0)[:, None]
        np.testing.assert_allclose(solution * norms, expected * norms, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nnls_fits_as_well_with_repeated_and_empty_columns(dtype):
    rng = np.random.default_rng(0)
    design = rng.random((15, 3))[:, [0, 1, 1, 2, 0]] * [1, 1, 1, 0, 2]
    targets = rng.normal(0.3, size=(15, 200))
    left, right = torch.tensor(design, dtype=dtype), torch.tensor(targets, dtype=dtype)
    found = kernels.nnls(left.T @ left, left.T @ right)
    assert found.dtype == dtype
    assert (found >= 0).all()
    expected = [optimize.nnls(design, column)[1] for column in targets.T]
    np.testing.assert_allclose((left @ found - right).norm(dim=0), expected, rtol=1e-5)


def test_vectors_gradients_and_mismatches_are_as_in_pytorch():
    rng = np.random.default_rng(0)
    designs, rhs = torch.tensor(rng.random((5, 9, 3))), torch.tensor(rng.random((5, 3)))
    grams = (designs.mT @ designs).requires_grad_()
    found = kernels.solve(grams, rhs)
    torch.testing.assert_close(found, torch.linalg.solve(grams, rhs))
    assert found.requires_grad
    assert kernels.nnls(grams.detach().float(), rhs[..., None]).dtype == torch.float64
    with pytest.raises(RuntimeError):
        kernels.mode_product(torch.ones(40, 200, 50), torch.ones(3, 199), 1)


@pytest.mark.parametrize("shared", [0, 3, 4])
def test_the_slab_update_broadcasts(shared):
    arguments = kernels.PULLED_NNLS.examples(3, 5, torch.float64)
    whole, arguments[shared] = list(arguments), arguments[shared][:1]
    whole[shared] = arguments[shared].expand_as(whole[shared])
    torch.testing.assert_close(kernels.pulled_nnls(*arguments), kernels.pulled_nnls(*whole))


def test_solve_stays_finite_on_a_singular_system():
    gram = torch.tensor([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]], dtype=torch.float64)
    rhs = torch.tensor([[2.0], [2], [0]], dtype=torch.float64)
    torch.testing.assert_close(gram @ kernels.solve(gram, rhs), rhs)


@given(seeds, st.integers(1, 9), st.sampled_from([(torch.float64, 1e-8), (torch.float32, 2e-3)]))
def test_the_polar_factor_agrees_with_the_svd(seed, size, precision):
    dtype, tolerance = precision
    slabs = torch.tensor(np.random.default_rng(seed).random((70, 30, size)), dtype=dtype)
    found = slabs @ kernels.inverse_sqrt(slabs.mT @ slabs)
    torch.testing.assert_close(found, kernels.polar_by_svd(slabs), atol=tolerance, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_polar_factor_leaves_out_what_a_slab_lacks(dtype):
    rng = np.random.default_rng(0)
    slabs = torch.tensor(rng.normal(size=(4, 10, 2)) @ rng.normal(size=(4, 2, 5)), dtype=dtype)
    slabs[0] = 0
    values = torch.linalg.svdvals(slabs @ kernels.inverse_sqrt(slabs.mT @ slabs))
    expected = torch.tensor([[0.0] * 5] + [[1, 1, 0, 0, 0]] * 3, dtype=dtype)
    torch.testing.assert_close(values, expected, atol=2e-3, rtol=0)


@given(seeds, st.integers(1, 25), st.booleans())
def test_unimodal_regression_is_the_best_of_all_splits(seed, length, non_negative):
    rows = np.random.default_rng(seed).normal(0.3, size=(2, 3, length))
    found = kernels.unimodal_regression(torch.tensor(rows), non_negative).numpy()
    for row, fit in zip(rows.reshape(6, -1), found.reshape(6, -1), strict=True):
        fits = [
            np.r_[
                optimize.isotonic_regression(row[:split]).x if split else [],
                optimize.isotonic_regression(row[split:], increasing=False).x,
            ].clip(0 if non_negative else -np.inf)
            for split in range(length)
        ]
        np.testing.assert_allclose(fit, min(fits, key=lambda f: ((f - row) ** 2).sum()), atol=1e-12)


@given(seeds)
def test_resampling_is_exact_for_cubics_and_holds_the_ends(seed):
    rng = np.random.default_rng(seed)
    cubic, grid = np.polynomial.Polynomial(rng.normal(size=4)), np.arange(20.0)
    offsets, steps = rng.uniform(-4, 4, (2, 3)), rng.uniform(0.8, 1.3, (2, 3))
    found = kernels.resample(*map(torch.tensor, (cubic(grid)[None, None], offsets, steps))).numpy()
    places = offsets[..., None] + steps[..., None] * grid
    known = (np.abs(places - 9.5) <= 8.5) | (np.abs(places - 9.5) >= 9.5)
    np.testing.assert_allclose(found[known], cubic(places.clip(0, 19))[known], atol=1e-8)


@given(st.permutations(range(4)), st.integers(0, 3))
def test_mode_products_agree_with_tensorly_in_any_memory_order(order, mode):
    rng = np.random.default_rng(0)
    array = rng.normal(size=(3, 1, 17, 6)).transpose(order)
    matrix = rng.normal(size=(2, array.shape[mode]))
    product = kernels.mode_product(torch.from_numpy(array), torch.tensor(matrix), mode)
    np.testing.assert_allclose(product, tl.tenalg.mode_dot(array, matrix, mode), atol=1e-12)
    other = rng.normal(size=(2, *array.shape[1:]))
    gram = kernels.mode_gram(torch.from_numpy(array), torch.tensor(other))
    np.testing.assert_allclose(gram, tl.unfold(array, 0) @ tl.unfold(other, 0).T, atol=1e-12)


def test_threads_share_out_the_whole_batch(monkeypatch):
    rng = np.random.default_rng(0)
    designs = torch.tensor(rng.normal(size=(1001, 9, 4)))
    gram, rhs = designs.mT @ designs, torch.tensor(rng.normal(size=(1001, 4, 13)))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    alone = kernels.nnls(gram, rhs), kernels.inverse_sqrt(gram)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close((kernels.nnls(gram, rhs), kernels.inverse_sqrt(gram)), alone)
