"""Whatever form the tensor comes in, the answer is the same or the error is clear."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import tensorly as tl
import torch
import xarray as xr

import p2xn

METHODS = [{}, {"method": "published", "n_init": 2, "n_iter_init": 15, "tol": 1e-3}]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def assert_usable(model):
    for factor in (model.spectra, model.profiles, model.amounts, model.areas, model.area_errors):
        assert np.isfinite(factor).all()
        assert factor.min() >= 0
    assert np.isfinite(model.signal_to_noise).all()
    assert np.isfinite(model.explained_variance)


@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        np.asfortranarray,
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.int32),
        lambda x: x.astype(">i4"),
        lambda x: x.astype(np.longdouble),
        lambda x: np.repeat(x, 2, axis=2)[:, :, ::2],
        lambda x: x[::-1].copy()[::-1],
        lambda x: np.moveaxis(np.ascontiguousarray(np.moveaxis(x, 1, -1)), -1, 1),
        lambda x: np.moveaxis(np.ascontiguousarray(np.moveaxis(x, 1, 0)), 0, 1),
        lambda x: torch.tensor(x, requires_grad=True),
        xr.DataArray,
        np.ma.masked_invalid,
        lambda x: list(np.moveaxis(x, -1, 0)),
    ],
)
def test_any_array_gives_the_same_areas(truth, convert):
    tensor = truth.tensor.round()
    given = convert(tensor.copy())
    areas = np.asarray(p2xn.parafac2xn(given, 3).areas)
    np.testing.assert_allclose(areas, p2xn.parafac2xn(tensor, 3).areas, rtol=1e-7)
    if isinstance(given, np.ndarray):
        np.testing.assert_array_equal(given, tensor)


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_units_do_not_matter(truth, options, dtype, scale):
    plain = p2xn.parafac2xn(truth.tensor.astype(dtype), 3, **options)
    scaled = p2xn.parafac2xn((truth.tensor * scale).astype(dtype), 3, **options)
    assert scaled.areas.dtype == dtype
    np.testing.assert_allclose(scaled.areas / scale, plain.areas, rtol=5e-3)
    np.testing.assert_allclose(scaled.area_errors / scale, plain.area_errors, rtol=0.05)
    assert scaled.explained_variance == pytest.approx(plain.explained_variance, abs=1e-4)


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("filler", [0, np.nan])
def test_empty_slabs_channels_and_samples(options, dtype, filler):
    truth = p2xn.simulate.region((48, 60, 12, 4), 2, dtype=dtype)
    tensor = truth.tensor
    tensor[:3] = tensor[:, :5] = tensor[:, :, 0] = tensor[..., 1] = filler
    model = p2xn.parafac2xn(tensor, 2, **options)
    assert_usable(model)
    assert not model.detected[1].any()
    assert model.detected[[0, 2, 3]].all()
    assert model.areas[1].max() < 1e-6 * model.areas.max()
    assert model.spectra[:5].max() < 1e-6


@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning")
@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(40, 30, 2, 3), (3, 30, 12, 2), (1, 30, 9, 2), (30, 4, 1, 1)])
def test_a_rank_above_a_modes_length(options, dtype, shape):
    tensor = p2xn.simulate.region(shape, 4, dtype=dtype, widths=(3, 1)).tensor
    model = p2xn.parafac2xn(tensor, 4, **options)
    assert_usable(model)
    assert model.explained_variance > 0.97


@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning")
@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.parametrize("kind", ["constant", "one value", "negative"])
def test_tensors_without_peaks(options, dtype, rank, kind):
    tensor = np.full((12, 6, 7, 2), {"constant": 3, "one value": 0, "negative": -1}[kind], dtype)
    tensor[5, 2, 3, 1] += kind == "one value"
    model = p2xn.parafac2xn(tensor, rank, **options)
    assert np.isfinite(model.to_tensor()).all()
    if model.rank:
        assert_usable(model)


def test_axes_in_any_order(truth, model):
    moved = truth.tensor.transpose(3, 0, 2, 1)
    other = p2xn.parafac2xn(moved, 3, spectral_mode=-1, sample_mode=0)
    np.testing.assert_allclose(other.profiles, model.profiles, atol=1e-9)
    np.testing.assert_allclose(
        other.to_tensor(), model.to_tensor().transpose(3, 0, 2, 1), atol=1e-6
    )
    assert other.shape == moved.shape
    named = xr.DataArray(moved, dims=["sample", "rt2", "rt1", "mz"])
    np.testing.assert_allclose(p2xn.parafac2xn(named, 3).areas, model.areas)
    np.testing.assert_allclose(other.transform(moved[2]).areas[0], model.areas[2], rtol=0.01)


@pytest.mark.parametrize("part", [np.s_[:, :, :, 0], np.s_[:, :, 5, 0]])
def test_one_sample_without_its_axis(truth, part):
    model = p2xn.parafac2xn(truth.tensor[part], 3, sample_mode=None)
    assert model.amounts.shape == (1, 3)
    assert model.to_tensor().shape == model.baseline.shape == truth.tensor[part].shape
    assert model.explained_variance > 0.98


def test_samples_of_different_sizes(recovers):
    truth = p2xn.simulate.region((80, 60, 18, 3), 3, bleed=0.05)
    samples = [truth.tensor[6:, ..., 0], truth.tensor[:, :, 1:-1, 1], truth.tensor[:-4, ..., 2]]
    model = p2xn.parafac2xn(samples)
    assert model.rank == 3
    recovers(model, truth)
    assert [each.shape for each in model.to_tensor()] == [each.shape for each in samples]
    assert not model.profiles[-6:, :, 0].any()


def test_a_memory_map_in_chunks_gives_the_same_answer(truth, model, tmp_path):
    np.save(tmp_path / "region.npy", np.asfortranarray(truth.tensor).astype(">f8"))
    mapped = np.load(tmp_path / "region.npy", mmap_mode="r")
    for tensor in (mapped, truth.tensor):
        chunked = p2xn.parafac2xn(tensor, 3, max_memory=tensor.nbytes / 4)
        np.testing.assert_allclose(chunked.areas, model.areas, rtol=1e-7)


def test_the_same_input_gives_the_same_result_and_seeds_differ(truth):
    def losses(**seed):
        return p2xn.parafac2xn(truth.tensor, 3, **METHODS[1], **seed).diagnostics.start_losses

    np.testing.assert_array_equal(losses(), losses())
    seeds = [np.int64(7), np.random.default_rng(7), np.random.RandomState(7)]
    seven, generator, legacy = (losses(random_state=seed) for seed in seeds)
    np.testing.assert_array_equal(seven, generator)
    assert len({losses()[0], seven[0], legacy[0]}) == 3


def test_the_callers_state_is_left_alone(truth):
    def state():
        numpy_state = np.random.get_state()[1].tobytes()  # noqa: NPY002
        modes = (torch.is_grad_enabled(), torch.get_num_threads(), torch.get_default_dtype())
        return tl.get_backend(), numpy_state, torch.get_rng_state().numpy().tobytes(), modes

    before, seen = state(), []
    tensor = torch.tensor(truth.tensor)
    tensor[0, :, 0, 0] = torch.nan
    model = p2xn.parafac2xn(tensor, 3)
    model.to_tensor(), model.to_parafac2(), model.norm()
    assert state() == before
    model.areas.mul_(2).requires_grad_()  # results are ordinary tensors
    # This thread must still follow a backend that another one sets for all.
    for backend in ("pytorch", "numpy"):
        thread = threading.Thread(target=tl.set_backend, args=(backend,))
        thread.start(), thread.join()
        seen.append(tl.get_backend())
    assert seen in (["pytorch", "numpy"], [before[0]] * 2)


def test_pytorchs_defaults_do_not_matter():
    tensor = p2xn.simulate.region((24, 20, 8, 14), 2, dtype=np.float32).tensor
    tensor[3, 3, 3, 3] = np.nan
    expected = p2xn.parafac2xn(tensor, device="cpu").to_tensor()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            model = p2xn.parafac2xn(tensor, device="cpu")
            np.testing.assert_allclose(model.to_tensor(), expected, atol=1)
            assert model.to_parafac2(-2).rank == 2
    finally:
        torch.set_default_dtype(torch.float32)


def with_infinity(tensor):
    tensor = tensor.copy()
    tensor[0, 0, 0, 0], tensor[1, 1, 1, 1] = -np.inf, np.nan
    return tensor


@pytest.mark.parametrize(
    ("change", "options", "complaint"),
    [
        (with_infinity, {}, "infinite"),
        (np.zeros_like, {}, "zero or missing"),
        (lambda x: x * np.nan, {}, "zero or missing"),
        (lambda x: x[..., 0, 0], {}, "at least 3"),
        (lambda x: x[:0], {}, "empty"),
        (lambda x: x + 0j, {}, "real numbers"),
        (lambda x: "run.cdf", {}, "read_region"),
        (lambda x: [], {}, "empty"),
        (lambda x: [x[..., 0], x[:, 1:, :, 1]], {}, "Sample 1"),
        (lambda x: np.broadcast_to(1.0, (3, 20_000, 3)), {}, "limit is 10,000"),
        (lambda x: np.broadcast_to(1.0, (10**5, 9, 10**5, 10**3)), {}, "GB of memory"),
        *[(np.copy, {"rank": rank}, "rank must be") for rank in (0, -1, 61, 2.5, True, "three")],
        (np.copy, {"device": "cuda:99"}, "not available"),
        (np.copy, {"device": "abacus"}, "not available"),
        (np.copy, {"device": "mps"}, "float64"),
        (np.copy, {"dtype": "int8"}, "float32 or float64"),
        (np.copy, {"method": "best"}, "'published'"),
        (np.copy, {"n_iter": 3}, "Did you mean"),
        (np.copy, {"tol": -1}, "tol must be"),
        (np.copy, {"n_init": 0}, "n_init must be"),
        (np.copy, {"mask": np.ones((5, 5))}, "mask's shape"),
        (np.copy, {"spectral_mode": 3}, "both axis 3"),
        (np.copy, {"sample_mode": 9}, "sample_mode must be"),
        (np.copy, {"unimodal_modes": [1]}, "only the axes"),
        (np.copy, {"init": np.ones((60, 2))}, "2 components"),
        (np.copy, {"init": "magic"}, "init must be"),
        (np.copy, {"fixed_spectra": np.ones((59, 1))}, "60 channels"),
        (np.copy, {"fixed_spectra": np.ones((60, 4))}, "counts them too"),
        (np.copy, {"coupling": p2xn.CouplingGraph(3)}, "3 drifting modes"),
        (np.copy, {"coupling": 1.0}, "coupling_strength"),
        (np.copy, {"random_state": "x"}, "random_state"),
        (np.copy, {"max_memory": 8}, "bytes"),
    ],
)
def test_bad_input_is_named(truth, change, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        p2xn.parafac2xn(change(truth.tensor), **({"rank": 3} | options))


def test_maps_that_pass_max_memory_are_told_of(monkeypatch):
    monkeypatch.setattr("p2xn.decomposition._run._NOTABLE_BYTES", 0)
    tensor = p2xn.simulate.region((32, 40, 12, 3), 2).tensor
    with pytest.warns(p2xn.DataWarning, match="more than max_memory"):
        p2xn.parafac2xn(tensor, 2, max_memory=1e5)


@pytest.mark.parametrize("order", ["C", "F"])
def test_gaps_and_clipped_values_are_filled_block_by_block(truth, order):
    tensor = np.array(truth.tensor.clip(max=0.7 * truth.tensor.max()), order=order)
    tensor[5, 3, 2, 1] = np.nan
    chunked = p2xn.parafac2xn(tensor, 3, max_memory=tensor.nbytes / 2)
    np.testing.assert_allclose(chunked.areas, p2xn.parafac2xn(tensor, 3).areas, rtol=1e-4)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
@pytest.mark.parametrize("before", ["fit()", "torch.ones(2**24).exp()"])
def test_a_forked_child_can_fit_after_its_parent_used_threads(before):
    script = f"""
import multiprocessing, p2xn, torch
def fit():
    return p2xn.parafac2xn(p2xn.simulate.region((100, 100, 12, 4), 2).tensor).rank
{before}
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(fit).get(60) == 2
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"OMP_NUM_THREADS": "2"}, check=True
    )
