import os
from pathlib import Path

import pytest
from hypothesis import settings

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already use every core
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Have the CPU kernels compiled, or tests would run without them at first."""
    if "PYTEST_XDIST_WORKER" not in os.environ and os.environ.get("P2XN_FUSED") != "0":
        from p2xn import kernels

        kernels.compile_now()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public instrument files and spectra."""
    folder = os.environ.get("P2XN_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set P2XN_DATA to the folder of public data (see CONTRIBUTING.md)")
    return Path(folder)


@pytest.fixture
def device(request):
    """The CPU's name, and then the GPU's if this machine has one."""
    return request.param


def pytest_generate_tests(metafunc):
    chosen = [mark.args[0] for mark in metafunc.definition.iter_markers("parametrize")]
    if "device" in metafunc.fixturenames and not any("device" in names for names in chosen):
        import torch  # only here, so that tests of files and chemistry start without it

        present = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
        metafunc.parametrize("device", present, indirect=True)
