"""What a fitted model can do: TensorLy, labels, files and new samples."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from sklearn.base import clone
from tensorly.decomposition import parafac, parafac2
from tensorly.parafac2_tensor import Parafac2Tensor

import p2xn

FORMATS = Path(__file__).with_name("formats")


@pytest.fixture(scope="module")
def labelled(truth):
    coords = {
        "rt2": ("rt2", np.arange(48) / 50, {"units": "s"}),
        "mz": np.arange(50, 110),
        "rt1": 600.0 + 4 * np.arange(12),
        "sample": ["a", "=b", "µ é", "汉"],
        "rt1_s": (("rt1", "sample"), np.arange(48.0).reshape(12, 4)),
    }
    return xr.DataArray(truth.tensor, coords, ["rt2", "mz", "rt1", "sample"], attrs={"period": 4.0})


def assert_same(loaded, model):
    xr.testing.assert_identical(loaded.to_xarray(), model.to_xarray())
    np.testing.assert_equal(
        dataclasses.asdict(loaded.diagnostics), dataclasses.asdict(model.diagnostics)
    )
    np.testing.assert_equal(loaded.to_tensor(), model.to_tensor())


def test_components_come_in_order_of_elution():
    model = p2xn.parafac2xn(p2xn.simulate.region(rank=4, spread=3, drift=(0, 0)).tensor, 4)
    modulations = np.square(model.profiles).sum(axis=0).mean(axis=1).T @ np.arange(18)
    assert (np.diff(modulations) > 0).all()


def test_the_estimator_agrees_with_the_function(truth, model):
    estimator = p2xn.Parafac2xN(3)
    with pytest.raises(ValueError, match="not been fitted"):
        estimator.transform(truth.tensor)
    assert clone(estimator.set_params(n_init=4)).get_params() == {"rank": 3, "n_init": 4}
    assert estimator.fit(truth.tensor) is estimator
    np.testing.assert_array_equal(estimator.decomposition_.areas, model.areas)
    np.testing.assert_allclose(estimator.transform(truth.tensor).areas, model.areas, rtol=1e-3)


def test_it_behaves_as_a_tensorly_model(model):
    amounts, (profiles, spectra) = model
    assert amounts is model.amounts
    assert profiles is model.profiles
    assert spectra is model.spectra
    tensor = model.to_tensor()
    np.testing.assert_array_equal(model.to_unfolded(1), tl.unfold(tensor, 1))
    np.testing.assert_array_equal(model.to_vec(), tensor.ravel())
    assert model.norm() == pytest.approx(np.linalg.norm(tensor))
    np.testing.assert_allclose(model.mode_dot(np.ones((1, 60)), 1)[:, 0], tensor.sum(axis=1))


@pytest.mark.parametrize("mode", [0, 2])
def test_an_unfolding_exports_as_parafac2(mode):
    truth = p2xn.simulate.region((40, 30, 10, 2), 2, drift=(0, 0))
    model = p2xn.parafac2xn(truth.tensor, 2)
    exported = model.to_parafac2(mode)
    assert isinstance(exported, Parafac2Tensor)
    slabs = truth.tensor.transpose(3, 2 - mode, mode, 1).reshape(-1, truth.tensor.shape[mode], 30)
    assert np.square(exported.to_tensor() - slabs).sum() < 0.01 * np.square(slabs).sum()


def test_tensorly_models_are_accepted_as_init(truth, model, recovers):
    slabs = truth.tensor.transpose(3, 2, 0, 1).reshape(4, -1, 60)
    cp = parafac(truth.tensor, 3, n_iter_max=20, init="random", random_state=0)
    for init in (cp, tuple(cp), parafac2(slabs, 3, n_iter_max=10, random_state=0), model):
        started = p2xn.parafac2xn(truth.tensor, 3, init=init)
        assert len(started.diagnostics.start_losses) == 1
        recovers(started, truth)


def test_labels_are_kept(labelled):
    dataset = p2xn.parafac2xn(labelled, 3).to_xarray()
    assert dataset["profiles"].dims == ("rt2", "rt1", "sample", "component")
    xr.testing.assert_identical(dataset["rt1_s"], labelled["rt1_s"])
    assert dataset.attrs["period"] == 4
    peaks = xr.dot(dataset.profiles, dataset.amounts, dataset.spectra, dim="component")
    rebuilt = peaks + xr.dot(dataset.baseline_weights, dataset.baseline_terms, dim="baseline_term")
    assert np.square(rebuilt - labelled).sum() < 0.02 * np.square(labelled).sum()


@pytest.mark.parametrize(
    "kind", ["labelled", "list", "one sample", "published", "no compounds", "odd labels"]
)
def test_a_saved_model_comes_back_whole(kind, labelled, truth, tmp_path):
    tensor, options = {
        "labelled": (labelled.assign_attrs(note="µ-column", empty=""), {}),
        "odd labels": (labelled.rename(rt1="durée").assign_coords(sample=2**40 + np.arange(4)), {}),
        "list": ([truth.tensor[2:, ..., 0], truth.tensor[..., 1]], {"rank": 4}),
        "one sample": (labelled.isel(sample=2), {"unimodal_modes": [0], "dtype": "float32"}),
        "published": (truth.tensor, {"rank": 2, "method": "published", "n_init": 1}),
        "no compounds": (np.random.default_rng(0).normal(size=(30, 20, 8, 2)), {}),
    }[kind]
    model = p2xn.parafac2xn(tensor, **options)
    model.save(tmp_path / "model.nc")
    loaded = p2xn.load(tmp_path / "model.nc")
    assert_same(loaded, model)
    np.testing.assert_allclose(loaded.transform(tensor).areas, model.transform(tensor).areas, 1e-5)
    with xr.open_dataset(tmp_path / "model.nc") as dataset:
        np.testing.assert_array_equal(dataset["areas"], model.areas)


@pytest.mark.parametrize(
    "name", ["format-1-netcdf3.nc", "format-1-netcdf4.nc", "format-2.nc", "format-3.nc"]
)
def test_every_format_still_opens(name):
    model = p2xn.load(FORMATS / name)
    truth = p2xn.simulate.region((24, 12, 8, 2), 2)
    np.testing.assert_allclose(np.sort(model.areas), np.sort(truth.areas), rtol=0.02)
    np.testing.assert_allclose(model.transform(truth.tensor).areas, model.areas, rtol=0.02)
    assert model.diagnostics.rank_evidence.rank == 2
    assert (model.diagnostics.instrument is None) == name.startswith("format-1")
    with xr.open_dataset(FORMATS / name) as stored:
        np.testing.assert_array_equal(model.areas, stored["areas"])


def test_files_that_are_no_model_are_named(model, tmp_path):
    model.save(tmp_path / "whole.nc")
    whole = (tmp_path / "whole.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.nc").write_text("areas")
    xr.Dataset({"x": ("x", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    model.to_xarray().assign_attrs(p2xn_format=99).to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    complaints = {"cut": "damaged", "text": "not a p2xn", "other": "not a p2xn", "new": "Upgrade"}
    for name, complaint in (complaints | {"absent": "no such file"}).items():
        with pytest.raises(ValueError, match=f"{name}.nc.*{complaint}"):
            p2xn.load(tmp_path / f"{name}.nc")


def test_a_failed_save_keeps_the_old_file(model, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "")

    path = tmp_path / "model.nc"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match=r"model\.nc"):
        model.save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("method", ["default", "published"])
def test_transform_holds_the_spectra(method, recovers):
    old = p2xn.simulate.region((48, 60, 12, 3), 3, snr=5000)
    new = p2xn.simulate.region((60, 60, 14, 2), 3, snr=5000, spectra=old.spectra, random_state=1)
    model = p2xn.parafac2xn(old.tensor, 3, method=method, n_init=2)
    applied = model.transform(new.tensor)
    np.testing.assert_allclose(applied.spectra, model.spectra, atol=1e-12)
    recovers(applied, new, error=0.02 if method == "default" else 0.05)


def test_axes_are_found_by_their_names(labelled):
    model = p2xn.parafac2xn(labelled, 3)
    shuffled = labelled.transpose("sample", "rt1", "rt2", "mz")
    np.testing.assert_allclose(model.transform(shuffled).areas, model.areas, rtol=5e-3)
    assert p2xn.parafac2xn(labelled.isel(sample=0, drop=True), 3).areas.shape == (1, 3)
    members = [labelled.isel(sample=[0]), *(shuffled.isel(sample=n) for n in (1, 2, 3))]
    listed = p2xn.parafac2xn(members, 3).to_xarray()
    np.testing.assert_allclose(listed["areas"], model.areas)
    assert listed["sample"].values.tolist() == labelled["sample"].values.tolist()


def test_transform_matches_masses_by_label(labelled):
    model = p2xn.parafac2xn(labelled, 3)
    wider = labelled.reindex(mz=np.arange(40, 120), fill_value=0)
    np.testing.assert_allclose(model.transform(wider).areas, model.areas, rtol=5e-3)
    with pytest.warns(p2xn.DataWarning, match="lacks channels"):
        model.transform(labelled.sel(mz=slice(70, None)))
    with pytest.raises(ValueError, match="60 channels"):
        p2xn.parafac2xn(labelled[:, :50].values, 3).transform(labelled.values)


@pytest.mark.parametrize("noise", [{}, {"counts": 5000, "bleed": 0.02}])
def test_transform_says_which_sample_holds_something_new(noise):
    amounts = np.ones((6, 3))
    amounts[:, 2] = [0, 0, 0, 0, 0.05, 0]
    truth = p2xn.simulate.region(amounts=amounts, **noise)
    model = p2xn.parafac2xn(truth.tensor[..., :3], 2)
    flags = model.transform(truth.tensor[..., 3:]).diagnostics.flags
    assert [(flag.kind, flag.sample) for flag in flags] == [("unmodelled", 1)]
    assert not model.transform(truth.tensor[..., [3, 5]]).diagnostics.flags
