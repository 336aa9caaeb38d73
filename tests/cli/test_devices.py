import re
from itertools import count

import pytest
import torch

from p2xn.cli import _devices, main
from p2xn.kernels import CHECKED, _dispatch


def devices(capsys):
    with pytest.raises(SystemExit) as ended:
        main(["devices", "--quick"])
    return ended.value.code, *capsys.readouterr()


def test_it_checks_and_times_every_kernel(capsys):
    code, out, _ = devices(capsys)
    assert not code
    for start in [*(f"{kernel.name}, rank 3" for kernel in CHECKED), "default fit, 200×300×20×3"]:
        (line,) = (line for line in out.splitlines() if line.startswith(start))
        assert all(float(cell) > 0 for cell in line[len(start) :].split())
    assert "agrees with PyTorch" in out


def test_a_kernel_that_cannot_be_used_is_named(capsys, monkeypatch):
    def no_compiler(*_):
        raise RuntimeError("Failed to find C compiler.")

    monkeypatch.setenv("P2XN_FUSED", "triton")
    monkeypatch.setattr(_dispatch, "launch_triton", no_compiler)
    monkeypatch.setattr(_dispatch, "_warned", set())
    for kernel in CHECKED:
        monkeypatch.setitem(vars(kernel), "_faults", {})
    code, out, err = devices(capsys)
    assert code == 1
    assert "nnls on cpu: RuntimeError: Failed to find C compiler." in err
    assert "agrees" not in out


@pytest.mark.parametrize(("factor", "shown"), [(1, "100% agree"), (1.05, "0% agree")])
def test_it_ends_with_a_study_and_says_if_the_devices_agree(
    capsys, monkeypatch, tmp_path, factor, shown
):
    monkeypatch.chdir(tmp_path)
    for name, size in {"_PAPER": (24, 20, 8, 2), "_STUDY": (2, 2), "_N_MODULATIONS": 24}.items():
        monkeypatch.setattr(_devices, name, size)
    whole_work, calls = _devices._whole_work, count()

    def the_study(quick, folder):
        label, work = list(whole_work(quick, folder))[-1]
        areas = work(device="cpu")
        yield label, lambda device: areas * (factor if next(calls) > 1 else 1)

    monkeypatch.setattr(_devices, "_LARGE", _devices._PAPER)
    monkeypatch.setattr(_devices, "_whole_work", the_study)
    differences = _devices._compare_whole([torch.device("cpu")] * 2, quick=False)
    assert re.search(f"study of 2 runs.* {shown}$", capsys.readouterr().out.rstrip())
    assert len(differences) == (factor != 1)
    assert not list(tmp_path.iterdir())
