"""The plain model, with the PARAFAC2 constraint held exactly."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorly.decomposition import parafac2
from tensorly.metrics import congruence_coefficient
from tensorly.parafac2_tensor import parafac2_to_slices
from tensorly.random import random_parafac2

import p2xn
from benchmarks.exact import Fitted, congruence, exact_model, loss, real_tensors

GRIDS = {1: ((20,), 16), 2: ((10, 9), 6), 3: ((7, 6, 6), 4)}


def exact(samples, rank=3, **options):
    return p2xn.parafac2xn(samples, rank, method="exact", **options)


def fitted(model):
    return Fitted(model.to_tensor, np.asarray(model.spectra), np.asarray(model.amounts))


def overlaps(model):
    """B_sᵀB_s of each sample."""
    return np.einsum("ilr,ils->lrs", model.profiles, model.profiles)


def signed_model(seed, sizes, noise=0.003):
    """Slices in which the spectra have both signs too, and those spectra."""
    rng = np.random.default_rng(seed)
    spectra, reference = rng.normal(size=(20, 3)), np.linalg.cholesky(0.7 * np.eye(3) + 0.3).T
    turns = np.linalg.qr(rng.normal(size=(len(sizes), 18, 3))).Q
    slices = turns @ reference * (sizes * rng.uniform(0.2, 1.5, sizes.shape))[:, None] @ spectra.T
    return list(rng.normal(slices, noise * slices.std())), spectra


@pytest.fixture(scope="module")
def plain():
    return exact_model((20,), 16, 3, seed=0)


@pytest.fixture(scope="module")
def plain_fit(plain):
    return exact(plain.samples)


@pytest.mark.parametrize("non_negative", [False, True])
@pytest.mark.parametrize(("n_modes", "rank"), [(1, 3), (1, 8), (2, 4), (3, 3)])
def test_an_exact_model_is_recovered(n_modes, rank, non_negative):
    truth = exact_model(*GRIDS[n_modes], rank, seed=1, non_negative=non_negative)
    model = exact(truth.samples, rank, nn_modes=non_negative)
    assert model.diagnostics.converged
    assert congruence(truth, fitted(model)) > 0.99
    assert model.explained_variance == pytest.approx(1 - loss(truth.samples, fitted(model)))
    assert model.amounts.min() > 0
    assert not non_negative or min(model.profiles.min(), model.spectra.min()) >= 0


@pytest.mark.parametrize(("n_modes", "rank"), [(1, 5), (1, 8), (2, 6)])
def test_the_first_starts_are_mostly_enough_for_a_clear_model(n_modes, rank):
    n_starts = []
    for seed in range(5):
        truth = exact_model(*GRIDS[n_modes], rank, seed)
        model = exact(truth.samples, rank)
        assert model.diagnostics.start_agreement > 0.99
        assert congruence(truth, fitted(model)) > 0.99
        n_starts.append(len(model.diagnostics.start_losses))
    assert n_starts.count(3) >= 4


@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning", "ignore::p2xn.DataWarning")
@pytest.mark.parametrize("rank", [2, 4])
def test_more_starts_are_tried_if_the_rank_is_wrong(rank):
    samples = exact_model((30,), 16, 3, seed=5).samples
    assert len(exact(samples, rank, n_iter_max=5).diagnostics.start_losses) > 3


@settings(max_examples=12)
@given(
    st.sets(st.sampled_from([0, 1, 2])),
    st.integers(1, 3),
    st.sampled_from([0.0, 0.2]),
    st.integers(0, 99),
)
def test_the_constraints_hold_whatever_is_asked(nn_modes, rank, missing, seed):
    truth = exact_model((16,), 8, rank, seed, non_negative=True, noise=0.05, missing=missing)
    model = exact(truth.samples, rank, nn_modes=sorted(nn_modes))
    assert np.ptp(overlaps(model), axis=0).max() < 1e-3
    for mode in nn_modes:
        assert (model.profiles, model.spectra, model.amounts)[mode].min() >= 0
    assert model.explained_variance > 1 - 0.05**2


def test_unimodal_profiles():
    rng = np.random.default_rng(0)
    spectra, apexes = rng.random((20, 2)), rng.uniform(18, 26, (8, 1)) + 8 * np.arange(2)
    maps = np.exp(-0.5 * ((np.arange(50)[:, None, None] - apexes) / 4) ** 2) * rng.uniform(
        0.3, 1, (8, 2)
    )
    tensor = rng.normal(np.einsum("ilr,jr->ijl", maps, spectra), 0.02)
    model = exact(tensor, 2, nn_modes="all", unimodal_modes=[0])
    steps = np.diff(model.profiles, axis=0)
    assert not ((steps > 0) & np.maximum.accumulate(steps < 0)).any()
    assert np.ptp(overlaps(model), axis=0).max() < 1e-3
    assert congruence_coefficient(spectra, model.spectra)[0] > 0.999


def test_unimodal_profiles_in_ragged_slices_converge_and_point_upwards():
    rng = np.random.default_rng(1)
    bumps = (1 - ((np.arange(24)[:, None] - [3, 9, 14, 20]) / 7) ** 2).clip(0)
    spectra = rng.normal(-0.3, size=(20, 4))
    padded = [np.pad(bumps, (rng.integers(0, 5, 2), (0, 0))) for _ in range(15)]
    samples = [rng.normal(each * rng.random(4) @ spectra.T, 0.002) for each in padded]
    model = exact(samples, 4, unimodal_modes=[0], n_iter_max=30)
    assert model.diagnostics.converged
    assert model.amounts.min() > 0


@pytest.mark.parametrize("seed", range(5))
def test_amounts_of_both_signs_are_recovered_at_a_higher_rank(seed):
    rng = np.random.default_rng(seed)
    spectra, reference, amounts = (rng.normal(size=(n, 6)) for n in (20, 6, 15))
    slices = np.linalg.qr(rng.normal(size=(15, 30, 6))).Q @ reference * amounts[:, None] @ spectra.T
    model = exact(list(rng.normal(slices, 0.003 * slices.std())), 6)
    assert 1 - model.explained_variance < 0.003**2


def test_constraints_that_the_data_defies_are_met_all_the_same(plain):
    model = exact(plain.samples, nn_modes="all", unimodal_modes=[0])
    assert model.diagnostics.converged
    exported = parafac2_to_slices(model.to_parafac2())
    assert loss(model.to_tensor(), Fitted(lambda: exported, None, None)) < 1e-5


@pytest.mark.parametrize("options", [{"noise": 0.3}, {"noise": 0.1, "likeness": 0.6}], ids=str)
@pytest.mark.filterwarnings("ignore::p2xn.DataWarning")
def test_the_loss_is_no_higher_than_tensorlys_which_is_a_valid_start(options):
    samples = exact_model((20,), 10, 3, seed=2, **options).samples
    theirs = parafac2(samples, 3, n_iter_max=200, random_state=0)
    bound = loss(samples, Fitted(lambda: parafac2_to_slices(theirs), None, None))
    assert 1 - exact(samples).explained_variance <= bound
    assert 1 - exact(samples, init=theirs).explained_variance <= bound


@pytest.mark.filterwarnings("ignore::p2xn.DataWarning")
def test_a_start_is_not_lost_to_the_first_guess_in_the_gaps():
    samples = exact_model((30,), 16, 3, seed=1, likeness=0.6, noise=0.3, missing=0.2).samples
    mask = [np.isfinite(each).astype(float) for each in samples]
    means = np.nanmean(np.vstack(samples), axis=0)
    slices = [np.where(np.isnan(each), means, each) for each in samples]
    theirs = parafac2(slices, 3, n_iter_max=500, random_state=0, mask=mask)
    bound = loss(samples, Fitted(lambda: parafac2_to_slices(theirs), None, None))
    assert 1 - exact(samples, init=theirs).explained_variance <= bound


@pytest.mark.filterwarnings("ignore:.*cancel")
def test_signs_that_only_fit_the_noise_get_a_warning():
    truth = exact_model((30,), 16, 3, seed=2, likeness=0.6, noise=0.3, missing=0.2)
    with pytest.warns(p2xn.DataWarning, match="other factors with positive amounts fit as well"):
        assert congruence(truth, fitted(exact(truth.samples))) < 0.9
    assert congruence(truth, fitted(exact(truth.samples, nn_modes=[2]))) > 0.95


@pytest.mark.filterwarnings("error")
def test_signs_that_the_data_shows_get_none():
    samples, _ = signed_model(2, np.random.default_rng(3).normal(size=(15, 3)), noise=0.5)
    assert exact(samples).amounts.min() < -1


def test_tensorlys_tools_get_the_model_itself(plain_fit):
    exported = plain_fit.to_parafac2()
    for theirs, ours in zip(parafac2_to_slices(exported), plain_fit.to_tensor(), strict=True):
        np.testing.assert_allclose(theirs, ours, atol=1e-7)
    np.testing.assert_allclose(exported.factors[0], plain_fit.amounts, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_amounts_of_both_signs_are_fitted_and_exported(seed):
    truth = random_parafac2([(12, 10)] * 20, 3, random_state=seed)
    truth.factors[0] = np.random.default_rng(seed).normal(size=(20, 3))
    slices = parafac2_to_slices(truth)
    model = exact(slices)
    assert congruence_coefficient(truth.factors[2], model.spectra)[0] > 0.99
    np.testing.assert_allclose(
        parafac2_to_slices(model.to_parafac2()), model.to_tensor(), atol=1e-6
    )


def test_missing_values_are_predicted():
    whole = exact_model((20,), 16, 3, seed=4).samples
    truth = exact_model((20,), 16, 3, seed=4, missing=0.3)
    assert loss(whole, fitted(exact(truth.samples))) < 2 * 0.003**2


def test_samples_that_are_padded_with_missing_rows_get_a_warning(plain):
    padded = [
        np.pad(plain.samples[0], ((0, 5), (0, 0)), constant_values=np.nan),
        *plain.samples[1:],
    ]
    with pytest.warns(p2xn.DataWarning, match="Sample 1 has 5 rows .* as a list"):
        exact(padded, n_init=1, tol=1e-3)


def test_a_real_tensor_with_whole_rows_missing_converges():
    samples, rank = real_tensors()["IL-2 responses"]
    with pytest.warns(p2xn.DataWarning, match="missing in all channels"):
        model = exact(samples, rank)
    assert model.diagnostics.converged
    assert loss(samples, fitted(model)) < 0.0138  # TensorLy's


def test_fixed_spectra_stay_and_new_samples_get_their_amounts(plain, plain_fit):
    model = exact(plain.samples, fixed_spectra=plain.spectra[:, 1])
    held = model.spectra[:, model.diagnostics.fixed_components[0]]
    np.testing.assert_allclose(held, plain.spectra[:, 1] / np.linalg.norm(plain.spectra[:, 1]))
    assert congruence(plain, fitted(model)) > 0.999
    for some in (slice(0, 1), slice(4, 12)):
        applied = plain_fit.transform(plain.samples[some])
        np.testing.assert_allclose(applied.spectra, plain_fit.spectra, atol=1e-12)
        np.testing.assert_allclose(applied.amounts, plain_fit.amounts[some], rtol=0.02)


def test_units_precision_and_order_do_not_matter(plain, plain_fit):
    samples = [torch.from_numpy(1e9 * each).float() for each in reversed(plain.samples)]
    model = exact(samples)
    assert model.amounts.dtype == torch.float32
    np.testing.assert_allclose(model.amounts.flip(0) / 1e9, plain_fit.amounts, rtol=1e-3)


def test_a_high_rank_is_fitted_without_newtons_step():
    rng = np.random.default_rng(0)
    spectra, reference = rng.normal(size=(40, 18)), np.eye(18) + 0.1 * rng.normal(size=(18, 18))
    turns = np.linalg.qr(rng.normal(size=(20, 24, 18))).Q
    slices = rng.normal(turns @ reference * rng.uniform(0.2, 2, (20, 1, 18)) @ spectra.T, 0.01)
    model = exact(list(slices), 18, n_init=2, nn_modes=[2], n_iter_init=15, tol=1e-4)
    assert congruence_coefficient(spectra, model.spectra)[0] > 0.99


@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning", "ignore::p2xn.DataWarning")
def test_the_diagnostics_tell_the_rank():
    consistencies = []
    for seed in (5, 6, 7):
        samples = exact_model((30,), 16, 3, seed, noise=0.01).samples
        right, high = (exact(samples, rank, n_iter_max=50).diagnostics for rank in (3, 5))
        assert right.core_consistency > 95
        assert right.start_agreement > 0.99 > high.start_agreement
        assert exact(samples, "auto").rank == 3
        consistencies.append(high.core_consistency)
    assert np.median(consistencies) < 50  # it stays high if the spare components fit only noise


@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning")
def test_components_that_cancel_get_a_warning():
    """This tensor is the limit of models of rank 2 whose components grow without bound."""
    rng = np.random.default_rng(0)
    (a, b, c), (x, y, z) = rng.normal(size=(2, 3, 12))
    parts = (x, b, c), (a, y, c), (a, b, z)
    tensor = sum(np.einsum("i,j,l->ijl", *part) for part in parts)
    with pytest.warns(p2xn.DataWarning, match="cancel each other"):
        model = exact(tensor, 2, n_iter_max=20)
    assert [flag.kind for flag in model.diagnostics.flags] == ["cancelling", "duplicate"]


def test_a_fit_that_has_not_converged_says_so():
    plain = exact_model((20,), 16, 3, seed=0, missing=0.2)
    with pytest.warns(p2xn.ConvergenceWarning, match="n_iter_max=2"):
        assert not exact(plain.samples, n_iter_max=2).diagnostics.converged
    with pytest.warns(p2xn.ConvergenceWarning, match="callback"):
        assert exact(plain.samples, callback=lambda *_: True).diagnostics.n_iter == 1


def test_it_is_saved_with_its_diagnostics(plain, plain_fit, tmp_path):
    plain_fit.save(tmp_path / "model.nc")
    loaded = p2xn.load(tmp_path / "model.nc")
    assert loaded.diagnostics.core_consistency == plain_fit.diagnostics.core_consistency
    np.testing.assert_allclose(loaded.transform(plain.samples).amounts, loaded.amounts, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"method": "published"}, {"refine": False, "baseline": None}])
def test_a_firmer_coupling_comes_closer_to_the_exact_model(plain, plain_fit, options):
    gaps = []
    for strength in (1e-3, 1, 1000):
        settings = {"nn_modes": [], "coupling_strength": strength, "n_iter_max": 200} | options
        model = p2xn.parafac2xn(plain.samples, 3, **settings)
        gaps.append(loss(plain_fit.to_tensor(), fitted(model)))
    assert gaps[0] > gaps[1] > 1000 * gaps[2]
    assert congruence(plain, fitted(model)) > 0.999
    np.testing.assert_allclose(model.amounts, plain_fit.amounts, rtol=0.01)
    assert model.detected.all()


@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"nn_modes": []}, {"rank": "auto"}], ids=str)
def test_the_default_method_points_here_if_there_are_no_peaks(plain, options):
    with pytest.warns(p2xn.DataWarning, match='method="exact"'):
        p2xn.parafac2xn(plain.samples, **{"rank": 3} | options)


@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_it_does_so_too_if_it_finds_little_in_signed_data(seed):
    with pytest.warns(p2xn.DataWarning, match='method="exact"'):
        p2xn.parafac2xn(signed_model(seed, np.ones((12, 3)))[0])


def test_new_samples_get_the_signs_of_the_model():
    samples, _ = signed_model(2, np.random.default_rng(3).normal(size=(15, 3)))
    model = exact(samples)
    assert model.amounts.min() < -1
    for some in (slice(1, 2), slice(4, 8)):
        amounts = model.transform(samples[some]).amounts
        np.testing.assert_allclose(amounts, model.amounts[some], atol=0.05)


def test_single_precision_keeps_a_component_a_thousand_times_weaker():
    congruences = []
    for seed in range(8):
        samples, spectra = signed_model(seed, np.tile([1, 30, 1000], (12, 1)), noise=1e-5)
        model = exact([each.astype(np.float32) for each in samples])
        assert model.spectra.dtype == model.amounts.dtype == model.profiles.dtype == np.float32
        congruences.append(congruence_coefficient(spectra, model.spectra)[0])
    # The last per cent of its spectrum changes the loss by less than rounding does.
    assert np.median(congruences) > 0.99
    assert min(congruences) > 0.94


def test_what_cannot_be_determined_is_named(plain):
    with pytest.warns(p2xn.DataWarning, match="fewer than 4 samples"):
        exact(plain.samples[:2])
    twice = exact(plain.samples, fixed_spectra=plain.spectra[:, [0, 0]])
    assert "duplicate" in {flag.kind for flag in twice.diagnostics.flags}
    lost = exact([*plain.samples[:5], np.nan * plain.samples[5]])
    assert {(flag.kind, flag.sample) for flag in lost.diagnostics.flags} == {("not_measured", 5)}


def test_new_samples_that_do_not_suit_are_refused(plain, plain_fit):
    with pytest.raises(p2xn.InputError, match="The model has spectra of shape"):
        plain_fit.transform([plain.samples[0][:, :5]])
    with pytest.raises(p2xn.InputError, match="fewer positions than the model's 3"):
        plain_fit.transform([plain.samples[0][:2]])


def test_a_tensor_with_the_samples_first_is_exported(plain):
    tensor = np.stack(plain.samples[::4])
    model = exact(tensor, sample_mode=0, spectral_mode=2)
    np.testing.assert_allclose(
        parafac2_to_slices(model.to_parafac2()), model.to_tensor(), atol=1e-6
    )


@pytest.mark.parametrize(
    ("rank", "options", "complaint"),
    [
        (21, {}, "shortest has 20"),
        (3, {"baseline": "flat"}, "no baseline"),
        (3, {"refine": True}, "no baseline"),
    ],
)
def test_what_it_cannot_do_is_refused(plain, rank, options, complaint):
    with pytest.raises(p2xn.InputError, match=complaint):
        exact(plain.samples, rank, **options)


@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning", "ignore::p2xn.DataWarning")
@pytest.mark.parametrize("nn_modes", [False, True])
@pytest.mark.parametrize(
    "kind", ["constant", "one value", "empty sample", "lost sample", "negative"]
)
def test_degenerate_data_gives_finite_factors(kind, nn_modes):
    tensor = (
        np.ones((6, 5, 4)) if kind == "constant" else np.random.default_rng(0).random((6, 5, 4))
    )
    if kind == "one value":
        tensor *= tensor == tensor.max()
    tensor[..., 1] *= {"empty sample": 0, "lost sample": np.nan}.get(kind, 1)
    model = exact(-tensor if kind == "negative" else tensor, nn_modes=nn_modes, n_iter_max=20)
    assert all(np.isfinite(each).all() for each in (model.to_tensor(), model.area_errors))
    assert model.explained_variance > (-1e-9 if kind == "negative" and nn_modes else 0.85)
