import numpy as np
import pytest

from p2xn import DataWarning
from p2xn.io import estimate_period, read_region, read_run

pytestmark = pytest.mark.filterwarnings("error::p2xn.DataWarning")


def modulated(times, period, rng, *, bleed=0.0, slant=0.0, n_peaks=20):
    """A noisy TIC with peaks that come `slant` periods earlier in each modulation."""
    number, within = np.divmod(times / period, 1)
    width = rng.uniform(0.01, 0.03)
    tic = 100 + times + bleed * np.exp(-0.5 * ((within - 0.1) / width) ** 2)
    for first, second, height in rng.uniform([0, 0.2, 3], [number[-1], 0.9, 5], (n_peaks, 3)):
        distance = (within - second + slant * (number - first)) / width
        tic += 10**height * np.exp(-0.5 * ((number - first) / 1.2) ** 2 - 0.5 * distance**2)
    return rng.poisson(tic).astype(float)


@pytest.mark.parametrize("seed", range(12))
def test_the_period_is_found_and_the_true_one_raises_no_alarm(make_run, seed):
    rng = np.random.default_rng(seed)
    period, rate, bleed = rng.uniform(2, 8), rng.choice([25, 100, 200]), 2000 * (seed % 2)
    times = np.arange(0, 80 * period, 1 / rate)
    run = read_run(make_run("a", times, modulated(times, period, rng, bleed=bleed, slant=0.005)))
    assert estimate_period(run) == pytest.approx(period, rel=2e-4 if bleed else 0.01)
    read_region(run, period=period, rt1=(20, 40))
    for wrong in (1.01 if bleed else 1.06, 0.5, 2):
        with pytest.warns(DataWarning, match="disagrees with a.cdf"):
            read_region(run, period=wrong * period, rt1=(20, 40))


@pytest.mark.parametrize("seed", range(8))
def test_unmodulated_runs_have_no_period(make_run, seed):
    rng = np.random.default_rng(seed)
    times = np.arange(rng.integers(200, 5000)) / 10
    centres = rng.uniform(0, times[-1], (seed * 3, 1))
    tic = rng.poisson(100 + 1e4 * np.exp(-0.5 * ((times - centres) / 0.5) ** 2).sum(axis=0))
    assert estimate_period(read_run(make_run("a", times, tic))) is None


@pytest.mark.parametrize("honest", [True, False])
def test_a_large_run_is_checked_from_a_part_of_it(netcdf, monkeypatch, honest):
    monkeypatch.setattr("p2xn.io._runs.period._CHECK_POINTS", 4000)
    times, rng = np.arange(16_000) / 50, np.random.default_rng(0)
    tic = modulated(times, 4, rng, bleed=2000)
    path = netcdf(
        {
            "scan_acquisition_time": times,
            "scan_index": np.arange(len(times)),
            "total_intensity": tic if honest else modulated(times, 5, rng, bleed=2000),
            "mass_values": np.full(len(times), 50.0),
            "intensity_values": tic,
        },
        records=False,
    )
    with pytest.warns(DataWarning, match=r"repeats every (4|3\.99|4\.00)\d* s"):
        read_region(path, period=5, rt1=(20, 40))


@pytest.mark.parametrize("seed", range(6))
def test_a_short_run_of_slanted_peaks_raises_no_alarm(make_run, seed):
    times, rng = np.arange(0, 60, 1 / 50), np.random.default_rng(seed)
    run = read_run(make_run("a", times, modulated(times, 2, rng, slant=0.04, n_peaks=3)))
    assert estimate_period(run) == pytest.approx(1.92, abs=0.02)
    read_region(run, period=2, rt1=(20, 40))
