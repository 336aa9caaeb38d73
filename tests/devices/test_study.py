"""A study on an accelerator gives the CPU's table."""

from unittest.mock import patch

import numpy as np
import pytest
import torch

from benchmarks.study.coeluting import three_alike
from p2xn import _devices, run_study, simulate
from p2xn._engine import coupled
from p2xn.study import _job, _reading
from tests.devices.stand_in import DEVICE, recording


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    options = {"n_modulations": 24, "period": 2.0, "mz": range(50, 90), "span": 3, "threshold": 3}
    return simulate.study(tmp_path_factory.mktemp("runs"), 2, 4, run_drift=(1, 2), **options)


def on_the_device(paths):
    with recording() as record:
        table = run_study(paths, period=2, workers=1, device=DEVICE)
    return table.peaks, {event.name for event in record.events}, len(record.of_kind("loop"))


def test_the_table_is_the_cpus(on_stand_in, study):
    peaks, operations, n_loops = on_stand_in(on_the_device, study.paths)
    expected = run_study(study.paths, period=2, workers=1, device="cpu").peaks
    assert len(expected) == 8
    np.testing.assert_allclose(peaks["area"], expected["area"], rtol=1e-3)
    assert "sampled_addmm" in operations
    assert not n_loops


def blend_on_the_device(paths):
    with patch.object(coupled, "_started", wraps=coupled._started) as started:
        return on_the_device(paths)[0], started.call_count


def test_the_papers_solver_parts_a_blend_on_the_device(on_stand_in, tmp_path):
    blend, _ = three_alike(tmp_path, 0)
    peaks, n_batches = on_stand_in(blend_on_the_device, blend.paths)
    expected = run_study(blend.paths, period=2, workers=1, device="cpu").peaks
    assert n_batches > 0
    np.testing.assert_allclose(peaks["area"], expected["area"], rtol=0.01)


def real_areas(paths, device):
    with recording():
        return run_study(paths, period=0, rt1=(1240, 1320), workers=1, device=device).areas


def test_a_real_study_gives_one_table_twice_and_the_cpus(on_stand_in, data_dir):
    paths = sorted(data_dir.glob("propellants/ELEY_[12].*"))
    first, second = (on_stand_in(real_areas, paths, DEVICE) for _ in range(2))
    expected = run_study(paths, period=0, rt1=(1240, 1320), workers=1, device="cpu").areas
    assert first.equals(second)
    assert len(first.columns) >= 3
    np.testing.assert_allclose(first, expected, atol=0.01 * expected.max().min(), rtol=0.01)


def test_a_region_that_is_too_large_for_our_choice_of_gpu_goes_to_the_cpu(study, monkeypatch):
    read, tried = _reading.read_signal, []

    def reading(*arguments):
        tried.append(arguments[-1].type)
        if tried[-1] == "cuda":
            raise torch.OutOfMemoryError
        return read(*arguments)

    monkeypatch.setattr(_reading, "read_signal", reading)
    monkeypatch.setattr(_devices, "n_gpus", lambda: 1)
    monkeypatch.setattr(_devices, "_proved", torch.device)
    run_study(study.paths, period=2, workers=1)
    assert tried == ["cpu"]  # it is small
    monkeypatch.setattr(_job, "_COST_OF_A_CELL", 1e6)
    assert len(run_study(study.paths, period=2, workers=1).spectra) == 4
    assert tried[1:] == ["cuda", "cpu"]
