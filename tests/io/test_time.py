"""Areas do not depend on how the scans are spaced."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import p2xn
from p2xn.io import Folding, estimate_period, fold_tic, read_region, read_run

MZ, SPECTRUM = [55, 60, 73], np.array([0.2, 0.3, 0.5])
STEADY = np.arange(0, 120, 0.1)
TRUE = 1e4 * 1.5 * np.sqrt(2 * np.pi)  # the peak's integral


def bell(x, centre, width):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def signal(shape):
    noise = np.random.default_rng(len(shape)).normal(size=(len(shape), 3))
    return 1e4 * np.outer(shape, SPECTRUM) + 20 + noise


def integrals(region):
    model = p2xn.parafac2xn(region, "auto")
    assert model.rank == 1
    return model.areas[:, 0] * region.scan_interval


def two_rates(first, second, change, end=120):
    return np.r_[np.arange(0, change, first), np.arange(change, end, second)]


UNEVEN = {
    "slow at first": two_rates(0.2, 0.1, 60),
    "changes at the apex": two_rates(0.1, 0.27, 30),
    "slow for a moment": np.r_[STEADY[:280], np.arange(28, 33, 0.3), STEADY[330:]],
    "a little faster": two_rates(0.1, 0.104, 60),
    "gap": STEADY[abs(STEADY - 30.25) > 0.3],
    "erratic": np.cumsum(np.random.default_rng(1).choice([0.1, 0.2, 0.35], 550)),
    "rounded": two_rates(0.07, 0.13, 60).round(1),
}


@pytest.mark.parametrize("case", UNEVEN)
def test_a_fit_gives_the_integral(make_run, case):
    paths = [
        make_run(name, times, signal(bell(times, 30, 1.5)), MZ)
        for name, times in (("steady", STEADY), ("uneven", UNEVEN[case]))
    ]
    np.testing.assert_allclose(integrals(read_region(paths, rt1=(15, 45))), TRUE, rtol=0.01)


@given(st.sampled_from([0.05, 0.1, 0.17]), st.floats(0.4, 2.5), st.integers(25, 95))
@example(0.17, 0.96875, 37)  # with one short step where the rate changes
def test_the_sum_over_rows_is_the_integral(tmp_path_factory, step, ratio, change):
    times, path = two_rates(step, step * ratio, change), tmp_path_factory.getbasetemp() / "a.cdf"
    p2xn.io.write_andi(
        path, times, [50], (bell(times, 30, 1.5) + bell(times, 90, 1.5) + 1)[:, None]
    )
    for window in ((15, 45), (75, 105)):
        region = read_region(path, rt1=window)
        assert float((region - 1).sum()) * region.scan_interval == pytest.approx(TRUE / 1e4, 0.02)


def test_a_study_has_one_unit_of_area_throughout(make_run):
    times = two_rates(0.2, 0.1, 60)
    path = make_run("a", times, signal(bell(times, 30, 1.5) + bell(times, 90, 1.5)), MZ)
    areas = p2xn.run_study(path, period=0, workers=1).areas
    np.testing.assert_allclose(areas, [[TRUE / 0.2] * 2], rtol=0.02)


def test_folded_runs(make_run):
    def make(name, t):
        return make_run(name, t, signal(bell(t % 4, 2, 0.12) * bell(t - t % 4, 160, 5)), MZ)

    paths = make("a", np.arange(0, 200, 0.01)), make("b", two_rates(0.01, 0.0125, 120, 200))
    steady, uneven = integrals(read_region(paths, period=4, rt1=(136, 184)))
    assert uneven == pytest.approx(steady, rel=0.005)
    run = read_run(paths[1])
    assert estimate_period(run) == pytest.approx(4, rel=0.02)
    assert fold_tic(run, Folding(4)).max("rt1").idxmax() == pytest.approx(2, abs=0.02)
    grid = Folding(4).grid(run)
    expected = grid.rt1 + grid.rt2[:, None]
    assert abs(run.times[grid.index] - expected)[grid.index >= 0].max() < 0.02


@pytest.mark.parametrize("off", [(0, 22), (29.7, 30.3), (27.1, 27.7)])
def test_empty_scans_amid_a_background_were_not_measured(make_run, off):
    times = np.arange(15, 45, 0.2)
    is_off = (times > off[0]) & (times < off[1])
    region = read_region(make_run("a", times, signal(bell(times, 30, 1.5)) * ~is_off[:, None], MZ))
    np.testing.assert_array_equal(region.isnull().all(["mz", "sample"]), is_off)
    np.testing.assert_allclose(integrals(region), TRUE, rtol=0.01)


@pytest.mark.parametrize("spectrum", [[1], [1, 1, 1], np.linspace(0.02, 1, 30)])
def test_empty_scans_below_a_threshold_are_zeros(make_run, spectrum):
    rows = np.outer(1e4 * bell(STEADY, 30, 0.5), spectrum)
    rows[rows < 50] = 0
    assert read_region(make_run("a", STEADY, rows, 50 + np.arange(len(spectrum)))).notnull().all()


def test_a_clock_that_starts_again_is_refused_and_one_wrong_time_is_not(make_run):
    with pytest.raises(p2xn.InputError, match=r"after 119.9 s comes 0 s.*'part 1'"):
        read_run(make_run("twice", np.tile(STEADY, 2), np.ones_like))
    for scan, wrong in ((600, 0.5), (600, 9000), (280, 33), (0, 50), (10, 110)):
        times = np.where(np.arange(len(STEADY)) == scan, wrong, STEADY)
        np.testing.assert_allclose(
            read_run(make_run("a", times, np.ones_like)).times, STEADY, atol=1e-9
        )


@pytest.mark.parametrize(("cycle", "start"), [("FS", 0), ("FSS", 0), ("FFFS", 0), ("FS", 700)])
def test_unmarked_selected_ions_between_full_scans_are_left_out(make_run, cycle, start):
    rows = np.full((len(STEADY), 10), 5.0)
    is_selected = (np.resize(list(cycle), len(rows)) == "S") & (np.arange(len(rows)) >= start)
    rows[is_selected] = [90, 90] + [0] * 8
    path = make_run("a", STEADY, rows, range(50, 60))
    with pytest.warns(p2xn.DataWarning, match=f"not its {is_selected.sum()} 'sim' scans"):
        assert set(read_run(path).tic) == {50}
    assert set(read_run(path, scan_kind="sim").tic) == {180}
