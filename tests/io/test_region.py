import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from p2xn import DataWarning, InputError
from p2xn.io import Folding, fold_tic, read_region, read_run, write_andi

pytestmark = pytest.mark.filterwarnings("error::p2xn.DataWarning")

TIMES = np.arange(2000) / 20  # 100 s at 20 Hz


def clock(times):
    """A signal that tells when it was measured."""
    return times + 1


def peak(times):
    return 100 * np.exp(-0.5 * ((times // 4 - 10) / 1.5) ** 2 - 0.5 * ((times % 4 - 2) / 0.15) ** 2)


def measured(region):
    times = region.rt1_s + region.rt2_s + region.rt2_offset_s
    return times.transpose("rt2", "rt1", "sample").values


def test_a_window_has_the_right_scans_and_labels(make_run, tmp_path):
    path = make_run("a", TIMES, clock, mz=(50, 52))
    region = read_region(path, period=4, rt1=(8, 16), rt2=(1, 2))
    assert (region.dims, region.dtype) == (("rt2", "mz", "rt1", "sample"), np.float32)
    assert (list(region.rt1), list(region.mz), list(region["sample"])) == (
        [8, 12, 16],
        [50, 51, 52],
        ["a"],
    )
    np.testing.assert_allclose(region.rt2, np.linspace(1, 2, 21))
    np.testing.assert_allclose(region.sel(mz=50)[..., 0], region.rt2 + region.rt1 + 1, rtol=1e-6)
    region.to_netcdf(tmp_path / "region.nc", engine="h5netcdf")
    xr.testing.assert_equal(xr.load_dataarray(tmp_path / "region.nc", engine="h5netcdf"), region)


@given(
    st.floats(0.5, 9), st.floats(-9, 9), st.floats(0, 30), st.floats(0, 0.9), st.floats(0.2, 0.9)
)
def test_any_fold_takes_whole_scans_at_the_times_it_states(
    tmp_path_factory, period, phase, start, low, width
):
    path = tmp_path_factory.getbasetemp() / "fold.cdf"
    write_andi(path, start + TIMES, [50], clock(start + TIMES)[:, None])
    rt2 = (low * period, (low + width) % 1 * period)
    region = read_region(path, period=period, phase=phase, rt2=rt2)
    np.testing.assert_allclose(region.values[:, 0] - 1, measured(region), atol=1e-4)
    nominal = (region.rt2 + region.rt1).values[..., None]
    assert np.abs(measured(region) - nominal).max() < 0.51 / 20
    cycles = (region.rt1.values - phase) / period
    np.testing.assert_allclose(cycles, cycles.round(), atol=1e-9)


def test_a_wrapped_window_can_be_written_in_three_ways(make_run):
    path = make_run("a", TIMES, clock)
    first = read_region(path, period=4, rt1=(8, 16), rt2=(3, 1))
    np.testing.assert_allclose(first.rt2[[0, -1]], [3, 5])
    for rt1, rt2 in (((8, 16), (3, 5)), ((12, 20), (-1, 1))):
        np.testing.assert_array_equal(read_region(path, period=4, rt1=rt1, rt2=rt2), first)


def test_folding_by_count_starts_at_the_first_scan_whatever_the_times(make_run):
    times = 7.3 + np.cumsum(np.random.default_rng(0).uniform(0.02, 0.2, 200))
    path = make_run("a", times, np.arange(1.0, 201))
    region = read_region(path, scans_per_modulation=20)
    np.testing.assert_array_equal(region[:, 0, :, 0].T, np.arange(1, 201).reshape(10, 20))
    np.testing.assert_allclose(region.rt1, times[::20])
    moved = read_region(path, scans_per_modulation=20, phase=3 * region.attrs["scan_interval"])
    assert moved[0, 0, 0, 0] == 4


@pytest.mark.parametrize("rate", [200, 150, 70])
def test_rounded_times_neither_drop_nor_repeat_scans(make_run, rate):
    path = make_run("a", (np.arange(20 * rate) / rate).round(2), np.arange(1.0, 20 * rate + 1))
    region = read_region(path, period=2)
    assert region.sizes["rt2"] == 2 * rate
    assert (np.diff(region.values, axis=0) == 1).all()


def test_a_gap_is_missing_and_does_not_shear_the_rest(make_run):
    region = read_region(make_run("a", np.delete(TIMES, np.s_[810:817]), clock), period=4)
    expected = (region.rt2 + region.rt1 + 1).values
    expected[10:17, 10] = np.nan
    np.testing.assert_allclose(region[:, 0, :, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("rate", [20.01, 23, 50, 200])
@pytest.mark.parametrize("folding", [{"period": 4}, {}])
def test_runs_of_different_start_and_rate_give_the_same_area(make_run, rate, folding):
    paths = [
        make_run("fast", 5.013 + np.arange(int(93 * rate)) / rate, peak),
        make_run("b", TIMES, peak),
    ]
    region = read_region(paths, **folding)
    assert not region.isnull().any()
    drifting = [dim for dim in region.dims if dim != "sample"]
    areas = region.sum(drifting) * region.attrs["scan_interval"]
    np.testing.assert_allclose(areas, peak(TIMES).sum() / 20, rtol=2e-3)
    if folding:
        centres = (region * (region.rt2_s + region.rt2_offset_s)).sum(drifting) / region.sum(
            drifting
        )
        np.testing.assert_allclose(centres, 2, atol=1e-3)


def test_a_region_can_be_put_on_an_earlier_ones_interval(make_run):
    path = make_run("a", TIMES, peak)
    for interval in (0.02, 0.11):
        region = read_region(path, period=4, scan_interval=interval)
        assert float(region.sum()) * interval == pytest.approx(peak(TIMES).sum() / 20, rel=1e-4)


def test_shifts_move_the_window_and_times_stay_as_measured(make_run):
    run = read_run(make_run("a", TIMES, clock))
    region = read_region(
        [run, run], period=4, rt1=(20, 30), rt2=(0, 1), shifts=[[0, 0], [7, -0.51]]
    )
    np.testing.assert_allclose(region[..., 1] - region[..., 0], 7.5, atol=1e-5)
    np.testing.assert_allclose(region.values[:, 0] - 1, measured(region), atol=1e-4)
    assert len(set(region["sample"].values)) == 2


def test_a_window_partly_outside_a_run_is_missing_there(make_run):
    paths = [make_run("long", TIMES, clock), make_run("short", TIMES[:1000], clock)]
    region = read_region(paths, period=4, rt1=(40, 1e12))
    assert region.rt1[-1] == 96
    assert not region[..., 0].isnull().any()
    np.testing.assert_array_equal(region[:, 0, :, 1].isnull(), measured(region)[..., 1] > 49.96)
    with pytest.warns(DataWarning, match="no scans at 60–68 s in short"):
        read_region(paths, period=4, rt1=(60, 70))
    with pytest.warns(DataWarning, match="differ in length"):
        assert read_region(paths, period=4).rt1[-1] == 44


def test_unfolded_runs_keep_their_own_scans_and_times(make_run):
    times = TIMES + np.random.default_rng(0).uniform(-0.01, 0.01, len(TIMES))
    region = read_region(
        [make_run("a", times, clock), make_run("b", times + 3, clock)], rt1=(10, 20)
    )
    assert region.dims == ("rt1", "mz", "sample")
    np.testing.assert_allclose(region.rt1, times[(times >= 10) & (times <= 20)])
    np.testing.assert_allclose(region[:, 0] - 1, region.rt1_s, atol=1e-5)


def test_masses_can_be_left_out_and_saturated_values_are_missing(make_run):
    path = make_run("a", TIMES, clock, mz=range(70, 76))
    region = read_region(path, mz=(71, None), exclude_mz=[73, 74.1, 207], saturation=51)
    assert list(region.mz) == [71, 72, 75]
    np.testing.assert_array_equal(region[:, 0, 0].isnull(), TIMES >= 50)


def test_masses_that_a_run_did_not_scan_are_missing_not_zero(make_run):
    wide = make_run("wide", TIMES, clock, mz=range(40, 60))
    with pytest.warns(DataWarning, match="beyond that of narrow.*45:54"):
        region = read_region([wide, make_run("narrow", TIMES, clock, mz=range(45, 55))])
    assert list(region.mz[region.isnull().any(["rt1", "sample"])]) == [
        *range(40, 45),
        *range(55, 60),
    ]

    blank = make_run("blank", TIMES, np.outer(TIMES, np.arange(40, 60) == 50), mz=range(40, 60))
    assert not read_region([wide, blank]).isnull().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rt1": (200, 300)}, "empty .a covers 0–99.95 s"),
        ({"rt1": (20, 10)}, "lower limit first"),
        ({"rt1": (1.01, 1.02)}, "No scan falls in it"),
        ({"rt1": "12"}, "two numbers"),
        ({"rt1": (np.nan, 3)}, "two numbers"),
        ({"period": 4, "rt1": (9, 11)}, "No modulation starts"),
        ({"period": 4, "rt1": (101, 110)}, "is empty"),
        ({"period": 4, "rt2": (1.01, 1.02)}, "is empty"),
        ({"period": 4, "rt2": (5, 6)}, "does not fit a modulation"),
        ({"period": 4, "rt2": (0, 60)}, "does not fit a modulation"),
        ({"rt2": (1, 2)}, "needs the period"),
        ({"period": 0}, "positive"),
        ({"period": 1e-9}, "period in seconds"),
        ({"period": 4000}, "period in seconds"),
        ({"period": 4, "scans_per_modulation": 80}, "not both"),
        ({"scans_per_modulation": 80.5}, "whole number"),
        ({"period": 4, "phase": np.inf}, "phase"),
        ({"mz": (300, 400)}, "has no masses in 300:400"),
        ({"mz": (1, 1e12)}, "the limit is 20,000"),
        ({"exclude_mz": [50]}, "no masses are left"),
        ({"saturation": -1}, "positive"),
        ({"shifts": [1, 2, 3]}, "for each of 1 runs"),
        ({"scan_interval": 1e-12}, "GB of memory"),
        ({"period": 4, "scan_interval": 1e-12}, "GB of memory"),
    ],
)
def test_bad_requests_are_explained(make_run, options, message):
    with pytest.raises(InputError, match=message):
        read_region(make_run("a", TIMES, clock), **options)


def test_a_region_too_large_for_the_memory_is_refused(make_run, monkeypatch):
    path = make_run("a", TIMES, clock)
    monkeypatch.setattr("p2xn._memory.available_memory", lambda: 10**6)
    with pytest.raises(InputError, match="80 × 1000 × 25 × 1 values needs"):
        read_region(path, period=4, mz=(1, 1000))


def test_memory_follows_the_region_not_the_run(tmp_path):
    path = tmp_path / "large.cdf"
    write_andi(path, np.arange(20_000) / 100, range(1, 401), [np.ones((1000, 400))] * 20)
    read_region(path, rt1=(0, 1))  # imports
    tracemalloc.start()
    read_region(path, period=2, rt1=(100, 110), rt2=(0, 0.5))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < path.stat().st_size / 10


def test_the_grid_holds_every_scan_once(make_run):
    run = read_run(make_run("a", 5 + TIMES, clock))
    grid = Folding(period=4).grid(run)
    assert (grid.index.shape, grid.rt1[0], grid.period) == ((80, 26), 4, 4)
    np.testing.assert_array_equal(grid.index.T[grid.index.T >= 0], np.arange(len(run)))
    picture = fold_tic(run, Folding(period=4))
    assert picture.isnull().sum() == 80
    assert picture.sel(rt1=8)[20] == pytest.approx(10)
    with pytest.raises(InputError, match="needs the period"):
        Folding().grid(run)


def test_importing_io_loads_nothing_heavy():
    heavy = {"torch", "pandas", "xarray", "scipy", "h5py", "numba", "openpyxl"}
    code = f"import sys, p2xn.io; print(sorted(sys.modules.keys() & {heavy}))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
