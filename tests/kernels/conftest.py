import pytest


@pytest.fixture(params=["fused", "pytorch"], autouse=True, scope="module")
def _both_twins(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("P2XN_FUSED", "1" if request.param == "fused" else "0")
        yield
