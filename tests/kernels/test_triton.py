"""The GPU twins with no GPU: under Triton's interpreter, compiled for two cards, and failing."""

import sys
import warnings
from importlib.util import find_spec

import numpy as np
import pytest
import torch

import p2xn
from p2xn.kernels import CHECKED, _dispatch
from p2xn.kernels._dispatch import disagreement
from tests.kernels import triton_probes as probes

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
TENSOR = p2xn.simulate.region((24, 20, 8, 2), 2, random_state=1).tensor
SHORT = {"n_init": 1, "n_iter_init": 2, "n_iter_max": 2}


def caller(**environment):
    with probes.subprocess(**environment) as pool:
        yield lambda function, *args, **kwargs: pool.submit(function, *args, **kwargs).result()


@pytest.fixture(scope="module")
def interpreted():
    yield from caller(TRITON_INTERPRET="1", P2XN_FUSED="triton")


@pytest.fixture(scope="module")
def compiler(tmp_path_factory):
    yield from caller(TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path_factory.mktemp("triton")))


@needs_triton
@pytest.mark.parametrize("name", probes.KERNELS)
@pytest.mark.parametrize(
    ("size", "dtype", "tolerance"),
    [
        (1, torch.float64, 1e-12),
        (3, torch.float32, 1e-5),
        (6, torch.float64, 1e-12),
        (12, torch.float32, 1e-4),
        (17, torch.float64, 1e-12),
    ],
)
def test_each_kernel_agrees_with_its_twin(interpreted, name, size, dtype, tolerance):
    arguments = probes.KERNELS[name].examples(size, 3 if size < 4 else 1, dtype)
    if size > 4:  # the interpreter takes a second for each large system
        arguments = [
            each[:1, ..., : 30 // size] if each.shape[-1] == 23 else each[:1] for each in arguments
        ]
    assert disagreement(*interpreted(probes.both_forms, name, arguments)) < tolerance


@needs_triton
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_singular_and_empty_systems_stay_finite(interpreted, dtype):
    rng = np.random.default_rng(0)
    designs = torch.tensor(rng.random((2, 15, 3))[..., [0, 1, 1, 2]] * [1, 1, 1, 0], dtype=dtype)
    designs[1] = 0
    targets = torch.tensor(rng.normal(0.3, size=(2, 15, 9)), dtype=dtype)
    grams, rhs = designs.mT @ designs, designs.mT @ targets
    found, expected = interpreted(probes.both_forms, "nnls", [grams, rhs, rhs])
    torch.testing.assert_close(designs @ found, designs @ expected, atol=1e-4, rtol=0)
    found, expected = interpreted(probes.both_forms, "inverse_sqrt", [grams])
    torch.testing.assert_close(designs @ found, designs @ expected, atol=1e-4, rtol=0)
    found, expected = interpreted(probes.both_forms, "solve", [grams, rhs, 1e-5, 0.0])
    torch.testing.assert_close(designs @ found, designs @ expected, atol=1e-3, rtol=0)


@needs_triton
@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning")
def test_a_whole_fit_through_the_interpreter_gives_the_cpus_answer(interpreted):
    model, notes, launched = interpreted(probes.fit, TENSOR, 2, refine=False, **SHORT)
    assert not notes
    assert {"nnls", "pulled_nnls", "inverse_sqrt"} <= set(launched)
    expected = p2xn.parafac2xn(TENSOR, 2, refine=False, **SHORT)
    np.testing.assert_allclose(model.areas, expected.areas, rtol=1e-6)


@needs_triton
@pytest.mark.parametrize("name", probes.KERNELS)
@pytest.mark.parametrize(
    ("capability", "size", "dtype"), [(75, 3, torch.float64), (90, 24, torch.float32)]
)
def test_each_kernel_compiles_for_two_architectures(compiler, name, capability, size, dtype):
    binary, shared_bytes = compiler(probes.compiled, name, size, dtype, capability)
    assert binary.startswith(b"\x7fELF")
    assert shared_bytes <= 48 * 1024  # what every card has


@pytest.fixture
def untried(monkeypatch):
    """The CPU takes the place of a GPU on which no kernel was tried yet."""
    monkeypatch.setenv("P2XN_FUSED", "triton")
    monkeypatch.setattr(_dispatch, "_warned", set())
    for kernel in CHECKED:
        monkeypatch.setitem(vars(kernel), "_faults", {})


def no_compiler(*_):
    raise RuntimeError("Failed to find C compiler.")


def wrong_result(name, n_items, *arguments):
    for each in arguments:
        if torch.is_tensor(each) and not any(each is given for given in arguments[:1]):
            each.data = each.clone().fill_(torch.nan)


@pytest.mark.parametrize(
    ("launch", "reason"),
    [(None, "Triton is not installed"), (no_compiler, "C compiler"), (wrong_result, "differs")],
)
def test_a_fit_goes_on_without_the_kernels_and_says_so_once(untried, monkeypatch, launch, reason):
    if launch:
        monkeypatch.setattr(_dispatch, "launch_triton", launch)
    else:
        for name in [name for name in sys.modules if name.startswith("p2xn.kernels._gpu")]:
            monkeypatch.delitem(sys.modules, name)
        monkeypatch.setitem(sys.modules, "triton", None)
    with pytest.warns(RuntimeWarning, match=f"{reason}.*plain PyTorch") as caught:
        models = [p2xn.parafac2xn(TENSOR, 2) for _ in range(2)]
    assert len(caught) == 1
    monkeypatch.setenv("P2XN_FUSED", "0")
    np.testing.assert_array_equal(models[0].areas, p2xn.parafac2xn(TENSOR, 2).areas)


def test_a_kernel_that_fails_after_its_check_is_given_up(untried, monkeypatch):
    kernel, tries = CHECKED[0], []
    arguments = kernel.examples(3, 2, torch.float64)
    kernel._faults[torch.device("cpu"), torch.float64, 3] = None
    monkeypatch.setattr(_dispatch, "launch_triton", lambda *_: tries.append(1) or no_compiler())
    with pytest.warns(RuntimeWarning, match="C compiler"):
        kernel(*arguments)
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(kernel(*arguments), kernel.plain(*arguments))
    assert len(tries) == 1


def test_a_lack_of_memory_is_not_held_against_a_kernel(untried, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(_dispatch, "launch_triton", full)
    with pytest.raises(torch.OutOfMemoryError):
        CHECKED[0](*CHECKED[0].examples(3, 2, torch.float64))
    assert not CHECKED[0]._faults
