"""Which device a fit takes, and what it holds PyTorch to. CUDA's answers are mocked."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch

import p2xn
from p2xn import _devices
from p2xn._solver.settings import METHODS
from p2xn.decomposition import _run
from p2xn.decomposition._arguments.device import devices_for

SMALL, LARGE = (np.broadcast_to(1.0, (300, n, 20, 200)) for n in (3, 100))
TENSOR = p2xn.simulate.region((40, 60, 12, 3), 2, dtype="float32").tensor
CPU, GPU = torch.device("cpu"), torch.device("cuda:0")


@pytest.fixture
def gpu(monkeypatch):
    """One GPU. The mock is the kernel that proves it."""
    kernel, ones = Mock(), torch.ones

    def made(*size, device=None, **options):
        is_gpu = device is not None and torch.device(device).type == "cuda"
        return Mock(device=GPU, item=kernel) if is_gpu else ones(*size, device=device, **options)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", made)
    _devices._warn_once.cache_clear()
    return kernel


@pytest.mark.parametrize(
    ("device", "values", "method", "expected"),
    [
        (None, SMALL, "default", [CPU]),
        ("auto", SMALL, "default", [CPU]),
        (None, LARGE, "default", [GPU, CPU]),
        (None, SMALL, "published", [GPU, CPU]),
        ("cuda", SMALL, "default", [GPU]),
        ("cpu", LARGE, "default", [CPU]),
        (None, torch.zeros(1).expand(LARGE.shape), "default", [CPU]),
    ],
    ids=range(7),
)
def test_the_size_decides_unless_the_caller_does(gpu, device, values, method, expected):
    assert devices_for(device, values, METHODS[method]) == expected
    assert gpu.called == (GPU in expected)


def test_a_card_that_the_runtime_cannot_use_is_not_counted(gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert devices_for(None, LARGE, METHODS["default"]) == [CPU]


def test_a_card_that_pytorch_has_no_code_for_is_refused_or_passed_over(gpu):
    gpu.side_effect = RuntimeError("CUDA error: no kernel image is available for execution")
    with pytest.raises(p2xn.InputError, match="no kernel image"):
        p2xn.parafac2xn(TENSOR, device="cuda")
    with pytest.warns(RuntimeWarning, match="no kernel image.*on the CPU") as caught:
        chosen = [devices_for(None, LARGE, METHODS["default"]) for _ in range(2)]
    assert chosen == [[CPU], [CPU]]
    assert len(caught) == 1


def test_memory_that_pytorch_holds_for_reuse_is_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (100, 1000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 700)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 200)
    assert _devices.free_memory(GPU) == 600


def test_a_gpu_that_was_our_choice_and_lacks_memory_gives_way_to_the_cpu(gpu, monkeypatch):
    attempt, tried = _run._attempt, []

    def failing(given, request, options, device, dtype, budget, usual):
        tried.append((device, budget))
        if device == GPU:
            raise RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`")
        return attempt(given, request, options, device, dtype, budget, usual)

    monkeypatch.setattr(_run, "_attempt", failing)
    monkeypatch.setattr(_run, "memory_budget", lambda *_: 10**9)
    monkeypatch.setattr(torch.cuda, "empty_cache", Mock())
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: torch.no_grad())
    monkeypatch.setattr(_devices, "WORTH_A_GPU", 0)
    assert p2xn.parafac2xn(TENSOR).rank == 2
    assert [device for device, _ in tried] == [GPU] * 4 + [CPU]
    assert tried[0][1] > tried[1][1] > tried[2][1]
    with pytest.raises(MemoryError, match="cuda:0"):
        p2xn.parafac2xn(TENSOR, device="cuda")


@pytest.mark.parametrize("way", ["precision", "allow_tf32", "fp32_precision"])
def test_the_callers_tf32_is_off_during_a_fit_and_back_after_it(way):
    matmul, during = torch.backends.cuda.matmul, []
    if way == "fp32_precision" and not hasattr(torch.backends, way):
        pytest.skip("this PyTorch has only the older flags")

    def state():
        return (
            matmul.fp32_precision
            if hasattr(torch.backends, "fp32_precision")
            else matmul.allow_tf32
        )

    expected = p2xn.parafac2xn(TENSOR, 2)
    try:
        if way == "precision":
            torch.set_float32_matmul_precision("medium")
        else:
            setattr(matmul, way, True if way == "allow_tf32" else "tf32")
        model = p2xn.parafac2xn(TENSOR, 2, callback=lambda *_: during.append(matmul.allow_tf32))
        assert state() in ("tf32", True)
        assert way != "precision" or torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert during
    assert not any(during)
    np.testing.assert_array_equal(model.areas, expected.areas)
