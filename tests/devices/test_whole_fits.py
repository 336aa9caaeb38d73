"""Whole fits on an accelerator give the CPU's answer, and move the data there once."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
import xarray as xr

import p2xn
from benchmarks.exact import exact_model
from p2xn.simulate import region
from tests.devices import probes
from tests.devices.stand_in import DEVICE, recording

TRUTH = region((32, 40, 12, 3), 2, offset=3, random_state=1)
TENSOR = TRUTH.tensor
SHORT = {"n_init": 2, "n_iter_init": 1, "n_iter_max": 2}
COUNTS = region(TENSOR.shape, 2, counts=3000, bleed=0.05, dtype=">i4").tensor
UNSATURATED = 0.6 * TENSOR.max() > TENSOR
BLANK_SCANS = np.where(np.arange(32)[:, None, None, None] == 15, np.nan, TENSOR)

CASES = {
    "default": {},
    "published": {"method": "published"},
    "automatic rank": {"rank": "auto"},
    "noise alone": {"tensor": np.random.default_rng(0).normal(size=TENSOR.shape), "rank": "auto"},
    "float32": {"dtype": "float32", "verbose": True, "callback": np.less},
    "counts in chunks": {"tensor": COUNTS, "max_memory": TENSOR.nbytes},
    "one mode, one sample": {"tensor": region((60, 40, 1), 2).tensor[..., 0], "sample_mode": None},
    "three modes": {
        "tensor": region((16, 30, 10, 10, 2), 2).tensor,
        "coupling": {(0, 1): 1.0, (1, 2): 0.5},
    },
    "labelled axes, given start": {
        "tensor": xr.DataArray(TENSOR.transpose(3, 0, 2, 1), dims=("sample", "rt2", "rt1", "mz")),
        "spectral_mode": "mz",
        "sample_mode": "sample",
        "init": TRUTH.spectra,
    },
    "windows of different size": {"tensor": [TENSOR[..., 0], TENSOR[:-2, :, :-1, 1]]},
    "mask": {"tensor": BLANK_SCANS, "mask": UNSATURATED},
    "fixed spectra, unimodal": {"fixed_spectra": TRUTH.spectra[:, :1], "unimodal_modes": "all"},
    "random starts, unconstrained": {
        "init": "random",
        "random_state": 3,
        "coupling_strength": 0.01,
        "nn_modes": None,
        "weighting": False,
        "baseline": None,
    },
    "exact": {
        "method": "exact",
        "tensor": np.stack(exact_model((9, 8), 6, 2, seed=0).samples, axis=-1),
        "n_iter_init": 30,
        "n_iter_max": 30,
    },
    "exact, with gaps and constraints": {
        "method": "exact",
        "tensor": [TENSOR[..., 0], BLANK_SCANS[:-2, :, :-1, 1], TENSOR[..., 2]],
        "fixed_spectra": TRUTH.spectra[:, :1],
        "nn_modes": "all",
    },
    "firm coupling": {"method": "published", "coupling_strength": 1.0, "nn_modes": None},
    "unrefined": {"refine": False, "baseline": "flat", "compression": False},
}


def arguments(case):
    return {"tensor": TENSOR, "rank": 2} | SHORT | CASES[case]


def assert_same(model, expected, tolerance=1e-5):
    for name in ("spectra", "profiles", "amounts", "areas", "area_errors"):
        values, reference = np.asarray(getattr(model, name)), getattr(expected, name)
        assert values.shape == reference.shape, name
        assert np.linalg.norm(values - reference) <= tolerance * np.linalg.norm(reference), name


def lines(events):
    return sorted({f"{event.name} at {event.line}" for event in events})


@pytest.mark.parametrize("case", CASES)
def test_every_option_gives_the_cpus_answer(on_stand_in, case):
    model, record = on_stand_in(probes.fit, **arguments(case))
    expected = probes.quiet_fit(device="cpu", **arguments(case))
    assert_same(model, expected, 1e-2 if case == "float32" else 1e-5)
    assert any(event.name in ("mm", "bmm") for event in record.events)
    assert not lines(record.of_kind("loop"))


def fit_with_all_peaks_on_the_device(**options):
    with patch("p2xn._solver.host._WORTH_A_DEVICE", 0):
        return probes.fit(**options)


@pytest.mark.parametrize("case", ["automatic rank", "counts in chunks", "three modes", "mask"])
def test_peaks_that_are_fitted_on_the_device_are_the_cpus(on_stand_in, case):
    model, record = on_stand_in(fit_with_all_peaks_on_the_device, **arguments(case))
    assert_same(model, probes.quiet_fit(device="cpu", **arguments(case)), 1e-4)
    assert any(event.name == "log1p" for event in record.events)
    assert not lines(record.of_kind("loop"))


def test_all_samples_of_a_large_region_are_measured_in_one_batch(on_stand_in):
    tensor = region((64, 30, 16, 160), 2, dtype="float32").tensor
    given = {"rank": 2, "fixed_spectra": probes.quiet_fit(tensor[..., :8], 2).spectra}
    _, record = on_stand_in(probes.fit, tensor, **given)
    batches = {event.shapes[0][1] for event in record.events if event.name == "log_"}
    assert max(batches) == 160


@pytest.mark.parametrize("case", ["default", "published", "automatic rank", "mask"])
def test_real_devices_give_the_cpus_answer(device, case):
    """On the CPU itself, this shows that a fit repeats."""
    expected = probes.quiet_fit(device="cpu", **arguments(case))
    if device == "mps":
        with pytest.raises(p2xn.InputError, match="float64"):
            probes.quiet_fit(device=device, **arguments(case))
    else:
        assert_same(probes.quiet_fit(device=device, **arguments(case)), expected)


def use_a_model_on_the_device(path):
    with recording():
        tensor = torch.from_numpy(TENSOR).to(DEVICE)
        model = probes.quiet_fit(tensor, 2, **SHORT)
        applied = model.transform(tensor[..., :2])
        results = [model.spectra, model.areas, model.baseline, applied.amounts, model.to_tensor()]
        model.save(path)
        applied.save(path.with_stem("applied"))
        return {each.device.type for each in results}, results[-1].numpy(force=True)


def test_a_tensor_on_the_device_stays_there_through_transform_and_save(on_stand_in, tmp_path):
    devices, reconstruction = on_stand_in(use_a_model_on_the_device, tmp_path / "model.nc")
    expected = probes.quiet_fit(TENSOR, 2, device="cpu", **SHORT)
    assert devices == {DEVICE}
    np.testing.assert_allclose(reconstruction, expected.to_tensor(), atol=1e-5 * TENSOR.max())
    assert_same(p2xn.load(tmp_path / "model.nc"), expected)
    assert_same(p2xn.load(tmp_path / "applied.nc"), expected.transform(TENSOR[..., :2]))


WIDE = region((64, 300, 16, 6), 2).tensor


@pytest.mark.parametrize("options", [{"rank": "auto"}, {"method": "published"}], ids=str)
def test_the_data_crosses_once_and_never_comes_back(on_stand_in, options):
    _, record = on_stand_in(probes.fit, WIDE, **({"rank": 2} | SHORT | options))
    uploaded, downloaded = (
        sum(event.moved for event in record.of_kind(kind)) for kind in ("upload", "download")
    )
    assert WIDE.size <= uploaded < 1.1 * WIDE.size
    assert downloaded < 0.2 * WIDE.size


def test_data_that_takes_most_of_the_device_still_crosses_once(on_stand_in):
    _, record = on_stand_in(probes.fit, WIDE, 2, max_memory=1.9 * WIDE.nbytes, **SHORT)
    assert sum(event.moved for event in record.of_kind("upload")) < 1.1 * WIDE.size


def test_a_device_without_triton_gives_the_same_answer(on_stand_in):
    model, record = on_stand_in(probes.fit, has_triton=False, **arguments("default"))
    assert_same(model, probes.quiet_fit(device="cpu", **arguments("default")))
    assert "nnls" not in {event.name for event in record.events}


def test_a_device_smaller_than_the_data_gets_it_in_chunks(on_stand_in):
    model, record = on_stand_in(probes.fit, WIDE, 2, capacity=0.6 * WIDE.nbytes, **SHORT)
    assert 0 < record.peak < WIDE.nbytes
    assert_same(model, probes.quiet_fit(WIDE, 2, device="cpu", **SHORT))


def test_a_device_too_small_for_chunks_gets_a_clear_message(on_stand_in):
    with pytest.raises(MemoryError, match=r"ran out of memory.*device='cpu'"):
        on_stand_in(probes.fit, TENSOR, 2, capacity=2000, **SHORT)
