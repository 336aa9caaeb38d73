import pytest

from p2xn import run_study, simulate

SMALL = {"n_modulations": 50, "period": 2.0, "mz": range(50, 110), "run_drift": (3, 6)}


@pytest.fixture(scope="session")
def make():
    """Simulate a short study with few channels, which fits in a second."""
    return lambda folder, *sizes, **changes: simulate.study(folder, *sizes, **SMALL | changes)


@pytest.fixture(scope="session")
def small(tmp_path_factory, make):
    """Three runs of eight compounds, one of them on the fold."""
    positions = [[20, 0.5], [22, 0.56], [30, 1.4], [48, 1.98], [50, 0.8], [53, 0.8], [74, 0.3]]
    folder = tmp_path_factory.mktemp("runs")
    return make(folder, 3, 8, positions=[*positions, [76, 1.3]], span=20)


@pytest.fixture(scope="session")
def table(small):
    """Its peak table, from one worker."""
    return run_study(small.paths, period=small.period, workers=1)


@pytest.fixture(scope="session")
def long(tmp_path_factory, make):
    """Two runs of several regions."""
    return make(
        tmp_path_factory.mktemp("long"),
        2,
        16,
        n_modulations=260,
        span=5,
        rate=25.0,
        widths=(1.1, 2),
    )


@pytest.fixture(scope="session")
def long_table(long):
    return run_study(long.paths, period=2, workers=1)
