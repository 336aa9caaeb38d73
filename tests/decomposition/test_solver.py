"""The coupled solver: against the slab-by-slab oracle, and each of its settings."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import p2xn
from benchmarks import slab_by_slab
from benchmarks.scenarios import match

pytestmark = pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning")
SHAPES = [(20, 12, 4), (14, 12, 7, 2), (8, 10, 6, 5, 2)]
QUICK = {"method": "published", "n_init": 2, "n_iter_init": 15, "n_iter_max": 40}


def assert_same_as_oracle(model, expected, tensor):
    order, _ = match(expected.spectra, model.spectra)
    np.testing.assert_allclose(model.spectra[:, order], expected.spectra, atol=1e-8)
    errors = np.abs(model.profiles[..., order] - expected.profiles)
    assert errors[..., expected.amounts > 0].max() < 1e-8
    np.testing.assert_allclose(model.amounts[:, order], expected.amounts, rtol=1e-8)
    energy = (tensor.ndim - 2) * np.square(tensor / np.abs(tensor).max()).sum()
    np.testing.assert_allclose(model.diagnostics.loss_history * energy, expected.losses, rtol=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kernels", ["pytorch", "fused"])
def test_the_batched_solver_matches_the_oracle(shape, kernels, monkeypatch):
    monkeypatch.setenv("P2XN_FUSED", "0" if kernels == "pytorch" else "1")
    tensor = p2xn.simulate.region(shape, 3, snr=50, random_state=1).tensor
    work = {"n_init": 2, "n_iter_init": 6, "n_iter_max": 14, "tol": 0}
    model = p2xn.parafac2xn(tensor, 3, method="published", compression=False, device="cpu", **work)
    assert_same_as_oracle(model, slab_by_slab.fit(tensor, 3, **work), tensor)


def test_a_weighted_chain_of_unfoldings_matches_the_oracle():
    tensor, edges = p2xn.simulate.region(SHAPES[2], 2, snr=50).tensor, {(0, 1): 2.0, (1, 2): 0.1}
    slabs = slab_by_slab.unfoldings(tensor / tensor.max())
    state = slab_by_slab.random_start(slabs, 2, np.random.default_rng(0))
    for _ in range(12):
        slab_by_slab.iterate(slabs, state, edges, omega=-2)
    options = {"n_init": 1, "n_iter_max": 12, "coupling": edges, "omega": -2, "device": "cpu"}
    model = p2xn.parafac2xn(tensor, 2, method="published", compression=False, **options)
    assert_same_as_oracle(model, slab_by_slab.average(tensor, state), tensor)
    gaps = {(u, v): np.linalg.norm(state.A[u] - state.A[v]) for u, v in edges}
    assert model.diagnostics.coupling_gaps == pytest.approx(gaps, rel=1e-6)


def test_the_published_settings_are_the_papers(truth):
    model = p2xn.parafac2xn(truth.tensor[::2], 2, method="published")
    assert len(model.diagnostics.start_losses) == 10
    assert model.diagnostics.n_iter > 80
    assert model.diagnostics.converged
    assert "2.5e-06" in model.diagnostics.message
    assert not model.baseline.any()
    history = model.diagnostics.loss_history
    assert history[-1] < history[10] < history[0]


def test_compression_gives_the_same_answer():
    tensor = p2xn.simulate.region((40, 50, 10, 3), 2).tensor
    options = QUICK | {"n_iter_max": 300, "coupling_strength": 1e-3}
    short, full = (p2xn.parafac2xn(tensor, 2, compression=on, **options) for on in (True, False))
    np.testing.assert_allclose(short.spectra, full.spectra, atol=2e-3)
    np.testing.assert_allclose(short.amounts, full.amounts, rtol=5e-3)


@pytest.mark.parametrize("shape", [(80, 60, 6), (24, 40, 10, 10, 2), (16, 24, 8, 8, 8, 2)])
@pytest.mark.parametrize("options", [{}, {"method": "published", "n_init": 3, "tol": 1e-4}])
def test_any_number_of_drifting_modes(shape, options):
    truth = p2xn.simulate.region(shape, 2, snr=5000)
    model = p2xn.parafac2xn(truth.tensor, 2, **options)
    assert match(truth.spectra, model.spectra)[1].min() > (0.99 if options else 0.999)
    assert model.profiles.shape == truth.profiles.shape


@pytest.mark.parametrize("options", [{}, QUICK])
@pytest.mark.parametrize("modes", [[0], [2], "all"])
def test_unimodal_profiles(options, modes):
    truth = p2xn.simulate.region((30, 30, 10, 2), 2, snr=30)
    model = p2xn.parafac2xn(truth.tensor, 2, unimodal_modes=modes, **options)
    for axis in {"all": [0, 1]}.get(str(modes)) or [modes[0] // 2]:
        steps = np.moveaxis(np.diff(model.profiles, axis=axis), axis, 0)
        has_fallen = np.maximum.accumulate(steps < -1e-12)
        assert not (has_fallen & (steps > 1e-12)).any()
    assert match(truth.spectra, model.spectra)[1].min() > 0.97


@pytest.mark.parametrize("options", [{}, QUICK])
def test_non_negativity_is_switched_by_mode(options):
    tensor = p2xn.simulate.region((30, 30, 10, 2), 2).tensor
    tensor[:, 3] = -tensor.sum(axis=1) / 10
    free = p2xn.parafac2xn(tensor, 2, nn_modes=[0, 2, 3], **options)
    bound = p2xn.parafac2xn(tensor, 2, **options)
    assert (free.spectra[3] < -0.05).all()
    assert free.profiles.min() >= 0
    assert bound.spectra.min() >= 0
    assert free.explained_variance > 0.99 > bound.explained_variance
    assert p2xn.parafac2xn(tensor, 2, nn_modes=None, **options).explained_variance > 0.99


@settings(max_examples=12)
@given(
    st.lists(st.integers(1, 7), min_size=1, max_size=3),
    st.integers(1, 3),
    st.integers(1, 4),
    st.sampled_from([{}, QUICK, {"refine": False}]),
    st.integers(0, 99),
)
def test_every_model_keeps_its_conventions(sizes, n_samples, rank, options, seed):
    shape = (sizes[0] + 3, 5, *sizes[1:], n_samples)
    tensor = np.random.default_rng(seed).exponential(size=shape)
    model = p2xn.parafac2xn(tensor, rank, **options)
    for factor in (model.spectra, model.profiles, model.amounts, model.areas, model.area_errors):
        assert np.isfinite(factor).all()
        assert factor.min() >= 0
    flat = model.profiles.reshape(-1, n_samples, rank)
    np.testing.assert_allclose(np.linalg.norm(model.spectra, axis=0), 1)
    np.testing.assert_allclose(np.linalg.norm(flat, axis=0), 1)
    np.testing.assert_allclose(model.areas, model.amounts * flat.sum(0) * model.spectra.sum(0))
    peaks = np.moveaxis((model.profiles * model.amounts) @ model.spectra.T, -1, 1)
    np.testing.assert_allclose(model.to_tensor(), peaks + model.baseline, atol=1e-9)
    residual = np.square(tensor - model.to_tensor()).sum() / np.square(tensor).sum()
    assert model.explained_variance == pytest.approx(1 - residual, abs=1e-9)


@pytest.mark.parametrize("options", [{}, QUICK])
def test_float32_and_every_device_agree_with_float64(truth, options, device):
    expected = p2xn.parafac2xn(truth.tensor, 3, device="cpu", **options)
    model = p2xn.parafac2xn(
        torch.tensor(truth.tensor, dtype=torch.float32, device=device), 3, **options
    )
    assert model.areas.dtype == torch.float32
    assert model.areas.device.type == torch.device(device).type
    np.testing.assert_allclose(model.spectra.cpu(), expected.spectra, atol=5e-3)
    np.testing.assert_allclose(model.areas.cpu(), expected.areas, rtol=1e-2)


def test_the_fused_kernels_change_nothing(truth, model, monkeypatch):
    monkeypatch.setenv("P2XN_FUSED", "0")
    np.testing.assert_allclose(p2xn.parafac2xn(truth.tensor, 3).areas, model.areas, rtol=1e-6)


def test_stopping_early_warns_and_says_why(truth):
    with pytest.warns(p2xn.ConvergenceWarning, match="n_iter_max=2"):
        assert not p2xn.parafac2xn(truth.tensor, 3, n_iter_max=2).diagnostics.converged
    calls = []
    with pytest.warns(p2xn.ConvergenceWarning, match="callback"):
        stopped = p2xn.parafac2xn(truth.tensor, 3, callback=lambda *a: calls.append(a) is None)
    assert calls == [(3, pytest.approx(stopped.diagnostics.loss_history[-1], rel=0.1))]


def test_verbose_prints_the_loss(truth, capsys):
    p2xn.parafac2xn(truth.tensor, 3, verbose=True)
    assert "iteration 3: loss" in capsys.readouterr().out


def test_a_dead_component_is_reseeded(truth, recovers):
    start = truth.spectra[:, [0, 0, 1]]
    recovers(p2xn.parafac2xn(truth.tensor, 3, init=start), truth)


@pytest.mark.parametrize(
    ("edges", "complaint"),
    [
        ([(0, 1)], "do not connect"),
        ([(0, 3)], "numbered 0 to 2"),
        ([(1, 1)], "two different"),
        ([(0, 1), (1, 0)], "twice"),
        ({(0, 1): 1, (1, 2): 0}, "positive weight"),
    ],
)
def test_a_bad_coupling_graph_is_refused(edges, complaint):
    with pytest.raises(ValueError, match=complaint):
        p2xn.CouplingGraph(3, edges)


def test_the_default_graph_joins_all_pairs():
    graph = p2xn.CouplingGraph(4)
    assert len(graph.edges) == 6
    np.testing.assert_array_equal(graph.laplacian(), 4 * np.eye(4) - 1)
