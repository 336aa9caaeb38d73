import pytest

from p2xn.cli import main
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
