"""The CPU twins that have no other reference, against the PyTorch forms that define them."""

import os
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._pytree import tree_leaves

from p2xn import kernels
from p2xn.kernels._cpu import cache

seeds = st.integers(0, 10_000)
dtypes = st.sampled_from([torch.float32, torch.float64])


def assert_twins_agree(name, function, *arguments):
    """The twin `name` must be what ran."""
    calls, twin = [], cache.twins()[name]
    with patch.dict(cache._loaded, {name: lambda *given: calls.append(twin(*given))}):
        with patch.dict(os.environ, P2XN_FUSED="1"):
            found = function(*arguments)
        assert calls
    with patch.dict(os.environ, P2XN_FUSED="0"):
        expected = function(*arguments)
    is_single = torch.float32 in {getattr(each, "dtype", None) for each in tree_leaves(arguments)}
    pairs = zip(found, expected, strict=True) if isinstance(found, tuple) else [(found, expected)]
    for one, other in (map(torch.as_tensor, pair) for pair in pairs):
        slack = (2e-3 if is_single else 1e-9) * float(other.nan_to_num(0, 0, 0).abs().max())
        torch.testing.assert_close(one, other, atol=slack, rtol=0, equal_nan=True)


def drawn(seed, dtype):
    rng = np.random.default_rng(seed)
    return lambda *shape, low=-1.0: torch.tensor(rng.uniform(low, 1, shape), dtype=dtype)


@pytest.mark.parametrize("kernel", kernels.CHECKED, ids=lambda kernel: kernel.name)
@given(st.integers(1, 14), st.integers(1, 11), dtypes)
def test_small_systems(kernel, size, count, dtype):
    assert_twins_agree(kernel.name, kernel, *kernel.examples(size, count, dtype))


@given(seeds, dtypes, st.integers(1, 37), st.integers(33, 150), st.integers(16, 1100))
def test_products_of_any_shape_and_layout(seed, dtype, m, k, n):
    draw, count = drawn(seed, dtype), 1 + 250_000 // (m * k * n)
    left, right = draw(count, m, k), draw(count, k, n + 3)[..., 1 : n + 1]
    assert_twins_agree("product", kernels.matmul, left.mT.contiguous().mT, right)
    assert_twins_agree("product", kernels.matmul, left[0], right)
    assert_twins_agree("dots", kernels.matmul, left, right.mT.contiguous().mT)
    assert_twins_agree("product", kernels.gram_of, right[0, :, :90].double())


@given(seeds, dtypes, st.permutations(range(4)), st.integers(1, 21))
def test_traces_in_any_memory_order(seed, dtype, order, length):
    values = drawn(seed, dtype)(5, 3, 7, length).clamp_min(-0.5).add(0.5)
    values = values.permute(order).contiguous().permute(np.argsort(order).tolist())
    ramp = torch.linspace(-1, 1, length, dtype=dtype)
    assert_twins_agree("summarise", kernels.summarise, values, ramp, -1)
    seen = kernels.summarise(values, ramp, -1)
    torch.testing.assert_close(seen.tops, values.amax(-1, keepdim=True))
    torch.testing.assert_close(seen.moments[..., 0], values @ ramp)


def test_a_gap_spoils_a_traces_sums_and_not_its_extremes():
    values = torch.tensor([[1.0, torch.nan, 5, -2], [torch.nan] * 4, [0, torch.inf, 0, 1]])
    seen = kernels.summarise(values, torch.ones(4), 1)
    assert seen.tops[:, 0].tolist() == [5, -torch.inf, torch.inf]
    assert seen.lows[:, 0].tolist() == [-2, torch.inf, 0]
    assert seen.sums[:, 0].isnan().tolist() == [True, True, False]


@given(seeds, dtypes, st.integers(1, 40))
def test_robust_weights(seed, dtype, n_channels):
    draw = drawn(seed, dtype)
    arrays = draw(2, 35, n_channels), draw(2, 35, 3), draw(2, 3, n_channels)
    floors = draw(n_channels, low=0.1) / 50
    assert_twins_agree("weigh", kernels.weighed_residuals, *arrays, floors, 0.01, 0.02, 0.01, 3.0)


@given(seeds, st.lists(st.integers(1, 19), min_size=1, max_size=3), st.integers(0, 2))
def test_peaks_in_any_number_of_modes(seed, sizes, n_others):
    draw, n_points = drawn(seed, torch.float64), int(np.prod(sizes))
    waves = torch.tensor(np.sin(np.outer(np.arange(1, 8), np.linspace(0, np.pi, 501))))
    places, lowest = 2 * draw(2, 3, sum(sizes)), [0.0, -np.inf][sum(sizes) % 2]
    frame = kernels.Frame(waves, places, tuple(sizes), draw(2, 3, low=0.5), lowest)
    parameters = draw(2, 3, 10 * len(sizes) + 1) / 5
    assert_twins_agree("peak_values", kernels.peak_values, parameters, frame)
    shapes = (2, n_points), (n_others, 3, n_points), (2, n_others), *[(2, 3, n_points)] * 2
    rest = [draw(*shape, low=0) for shape in shapes]
    assert_twins_agree("peak_normals", kernels.peak_normals, parameters, frame, *rest)


@pytest.mark.parametrize("fused", ["0", "1"])
@pytest.mark.parametrize("decades", [0, 3, 8])
def test_the_polar_factor_of_ill_conditioned_slabs_is_orthonormal(fused, decades):
    left, _, right = torch.linalg.svd(drawn(0, torch.float64)(500, 10, 5), full_matrices=False)
    slabs = left * torch.logspace(0, -decades, 5, dtype=torch.float64) @ right
    with patch.dict(os.environ, P2XN_FUSED=fused):
        found = kernels.polar(slabs)
    assert (found.mT @ found - torch.eye(5)).abs().max() < 1e-11
    assert ((found * slabs).sum((1, 2)) / (left @ right * slabs).sum((1, 2)) - 1).abs().max() < 1e-8


@given(seeds, dtypes, st.integers(1, 9), st.integers(1, 70))
def test_dots_over_links(seed, dtype, n_rows, width):
    draw = drawn(seed, dtype)
    is_linked = draw(n_rows, 11) > 0
    is_linked[0, 0] = True
    links = kernels.Links.of(*is_linked.nonzero().T, n_rows)
    by_row, table = draw(n_rows, width), draw(11, width)
    assert_twins_agree("link_dots", links.dots, by_row, table)
    torch.testing.assert_close(links.dots(by_row, table), (by_row @ table.T)[is_linked])


@given(seeds, st.integers(1, 18))
def test_steps_of_chains_approach_their_solution(seed, n_parameters):
    draw, peaks = drawn(seed, torch.float32), torch.tensor([0] * 7 + [1] * 5 + [3] * 9)
    labels, entries = torch.tensor([0, 1, 2, 0]), torch.arange(len(peaks))
    normal = (1 + draw(len(peaks), low=0)).diag()
    normal[entries[:7], entries[-7:]] = normal[entries[-7:], entries[:7]] = draw(7, low=0) / 2
    chains = kernels.Chains(
        kernels.Links.of(*labels.sort(stable=True), 3),
        labels,
        kernels.Links.of(peaks, entries, 4),
        peaks,
        kernels.Links.of(*normal.nonzero().T.int().contiguous(), len(peaks)),
    )
    slopes, loose = draw(len(peaks), n_parameters), draw(len(peaks), low=0.1)
    stiffness, precision = draw(4, n_parameters, low=0.5), normal.diagonal()
    blocks = [slopes[peaks == peak] for peak in range(4)]
    weights = (precision / (1 + precision * loose**2)).split(list(map(len, blocks)))
    information = torch.stack([s.T * w @ s for s, w in zip(blocks, weights, strict=True)])
    covariances = (information + stiffness.diag_embed()).inverse()
    equations = kernels.Equations(
        normal[normal > 0], precision, slopes, loose, stiffness, covariances
    )
    descent = draw(4, n_parameters), draw(len(peaks))
    assert_twins_agree("chain_steps", kernels.chain_steps, chains, equations, descent)

    design = torch.cat([torch.block_diag(*blocks), loose.diag()], 1)
    priors = torch.cat([stiffness.flatten(), torch.ones(len(peaks))]).diag()
    right = torch.cat([descent[0].flatten(), descent[1]])
    expected = design @ torch.linalg.solve(design.T @ normal @ design + priors, right)
    change = kernels.chain_steps(chains, equations, descent)[1]
    assert (change - expected).norm() < 0.01 * expected.norm()


@given(seeds, st.integers(1, 40), st.booleans(), st.booleans(), st.sampled_from([0.8, np.inf]))
def test_residuals_and_weighted_pixels(seed, width, has_zeros, has_skew, ceiling):
    draw = drawn(seed, torch.float32)
    peaks = kernels.Links.of(*(draw(5, 3) > 0).nonzero().T, 5)
    knots = kernels.Links(2 * torch.arange(6), torch.tensor([0, 1] * 3 + [1, 2] * 2))
    profiles, tops, slopes, bends = draw(4, len(peaks.columns), low=0.01)
    skew = (draw(3, width), slopes / 3, bends / 3) if has_skew else None
    painting = kernels.Painting(peaks, draw(3, width, low=0), profiles, tops, skew)
    zeros = (255 * draw(8, width, low=0)).byte() if has_zeros else None
    readings = draw(8, width, low=0), zeros, draw(8, width) > -0.7
    background = knots, draw(10, low=0.1), draw(3, width), draw(3, width, low=0.1)
    pixels = kernels.Pixels(torch.tensor([0, 2, 3, 6, 7]), *readings, *background)
    noise = kernels.NoiseLaw(0.1, 0.2, 3, 0.05), kernels.Limits(ceiling, 0.5, 0.3, 2.0)
    assert_twins_agree("read_pixels", kernels.residuals_of, pixels, painting, *noise)
    assert_twins_agree(
        "read_pixels", kernels.weighted_pixels, pixels, painting, *noise, draw(width)
    )
