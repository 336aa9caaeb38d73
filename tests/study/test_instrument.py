"""What instruments do to real runs, and what must not change a table."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import find_peaks

import p2xn
from benchmarks.study import real, spiked, steadiness
from p2xn import DataWarning, InputError, read_region, run_study, simulate
from p2xn.io import watched_ions, write_andi
from p2xn.study._survey.raster import _averaging


def crop(path, start, stop, low, high):
    run, mz = p2xn.read_run(path), np.arange(low, high + 1)
    scans = np.flatnonzero((run.times >= start) & (run.times <= stop))
    return run.times[scans], mz, run.scans(scans, mz).astype(float)


def largest_between(table, start, stop):
    compounds = table.compounds
    peak = compounds.loc[compounds["rt1_s"].between(start, stop), "max_area"].idxmax()
    return table.peaks[table.peaks["peak"] == peak].set_index("sample")


def test_a_detector_that_levels_off_is_corrected_and_flagged(data_dir, tmp_path):
    times, mz, scans = crop(data_dir / "andi/agilent-gcms.cdf", 330, 640, 35, 140)
    xylene = (scans - np.percentile(scans[abs(times - 445) < 25], 20, axis=0)).clip(0)
    xylene *= (abs(times - 440.5) < 5.5)[:, None]
    rng = np.random.default_rng(0)
    for name, amount in {"weak": 1, "x20": 20, "x80": 80}.items():
        signal = (scans + (amount - 1) * xylene) * rng.normal(1, 0.02, scans.shape)
        write_andi(tmp_path / f"{name}.cdf", times, mz, 8e6 * np.tanh(signal / 8e6))
    alone = largest_between(run_study(tmp_path / "weak.cdf", period=0, workers=1), 436, 443)
    peak = largest_between(run_study(tmp_path, period=0, workers=1), 436, 443)
    ratios = peak["area"] / alone["area"].item()
    assert ratios["weak"] == pytest.approx(1, rel=0.03)
    assert list(ratios[["x20", "x80"]]) == pytest.approx([20, 80], rel=0.1)
    assert list(peak["flags"].str.contains("saturated")[["weak", "x80"]]) == [False, True]


def test_overlapping_uv_peaks_are_not_taken_for_a_detector_that_levels_off(data_dir, tmp_path):
    runs, rng = np.load(data_dir / "dad/gradient_60s.npz"), np.random.default_rng(0)
    standards = [np.flatnonzero(runs["compound"] == name) for name in ("ba", "ome", "nme2")]
    for number in range(6):
        mixture = runs["tensor"][..., [rng.choice(each) for each in standards]].sum(axis=2)
        write_andi(tmp_path / f"{number}.cdf", runs["time_s"], runs["wavelength_nm"], mixture)
    flags = run_study(tmp_path, period=0, workers=1).compounds["flags"]
    assert len(flags) >= 3
    assert not flags.str.contains("saturated").any()


def test_a_peak_on_a_switch_of_selected_ions_keeps_its_area(data_dir, tmp_path):
    times, mz, scans = crop(data_dir / "andi/agilent-gcms.cdf", 330, 620, 35, 140)
    is_watched = np.where(
        (times < 442.5)[:, None], np.isin(mz, [77, 91, 105, 106]), np.isin(mz, [105, 117, 120])
    )
    rng = np.random.default_rng(0)
    for name, late in {"early": 0, "late": 3}.items():
        moved = np.column_stack([np.interp(times - late, times, ion) for ion in scans.T])
        moved += rng.poisson(300, moved.shape)
        write_andi(tmp_path / f"{name}.cdf", times, mz, is_watched * moved)
    table = run_study(tmp_path, period=0, workers=1)
    peak = largest_between(table, 436, 446)
    assert table.compounds["rt1_s"].between(436, 446).sum() == 1
    assert peak["area"]["late"] == pytest.approx(peak["area"]["early"], rel=0.07)
    assert (peak["area_error"] < 0.1 * peak["area"]).all()
    assert list(peak["flags"]) == ["", "cut_off"]


def test_a_real_peak_that_keeps_some_ions_across_a_switch_is_listed(data_dir):
    """Its base peak is watched until just after the apex, and m/z 73 and 147 go on."""
    table = run_study(data_dir / "more/1_QC.CDF", period=0, rt1=(463, 465.5), workers=1)
    assert table.compounds[["base_mz", "flags"]].to_numpy().tolist() == [[120, "cut_off"]]


def test_a_window_across_a_switch_warns_and_one_beside_it_does_not(data_dir):
    with pytest.warns(DataWarning, match="1_QC changes its selected ions at 464.[5-8] s"):
        read_region(data_dir / "more/1_QC.CDF", rt1=(463, 475))
    with warnings.catch_warnings(action="error"):
        read_region(data_dir / "more/1_QC.CDF", rt1=(465, 475))
        read_region(data_dir / "andi/datasample1.CDF")  # full scans, most of them empty
        read_region(data_dir / "agilent/GC01_0812_066.D", rt1=(320, 335))  # the solvent ends


def test_the_lowest_and_highest_of_selected_ions_are_no_ends_of_a_scan(data_dir, tmp_path):
    times, mz, scans = crop(data_dir / "andi/agilent-gcms.cdf", 500, 1000, 117, 119)
    write_andi(tmp_path / "run.cdf", times, mz[::2], scans[:, ::2])
    found = run_study(tmp_path, period=0, workers=1).compounds["rt1_s"].to_numpy()
    tops = times[find_peaks(scans[:, ::2].sum(axis=1), prominence=3000)[0]]
    assert len(tops) > 12
    assert np.abs(tops[:, None] - found).min(axis=1).max() < 1


def test_an_area_that_is_mostly_beyond_a_switch_has_a_large_error(tmp_path):
    scans, rng = np.arange(600), np.random.default_rng(0)
    apexes, spectra = np.array([100, 200, 305, 400, 500]), rng.random((5, 6)) + 0.01
    spectra[2] = [1, 0.5, 0.2, 0, 0, 0]
    for name, shift in {"early": -20, "late": 0}.items():
        peaks = 1e5 * np.exp(-0.5 * ((scans[:, None] - apexes - shift) / 4) ** 2)
        values = rng.poisson(peaks @ spectra + 50)
        values[:300, 3:] = values[300:, :3] = 0
        write_andi(tmp_path / f"{name}.cdf", 0.2 * scans, range(50, 56), values)
    table = run_study(tmp_path, period=0, workers=1)
    peak = largest_between(table, 55, 63).loc["late"]
    assert "not_measured" in peak["flags"]
    assert peak["area_error"] > 0.3 * peak["area"]


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(25, 70), st.integers(0, 2**16))
def test_a_switch_is_found_wherever_it_lies_and_full_scans_have_none(at, seed):
    rng = np.random.default_rng(seed)
    is_watched = (np.arange(100) < at)[:, None] == (np.arange(8) < 4)
    assert np.array_equal(watched_ions(rng.uniform(1, 9, (100, 8)) * is_watched), is_watched)
    assert watched_ions(rng.poisson(0.5, (100, 40)).astype(float)) is None
    assert watched_ions(np.ones((100, 8)) * is_watched * (np.arange(100) < at)[:, None]) is None


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.floats(0, 0.99), st.floats(0.5, 9), st.integers(1, 30))
def test_pixels_share_out_every_scan_once(offset, length, n_pixels):
    weights = _averaging(offset + length * np.arange(n_pixels + 1)).toarray()
    assert np.allclose(weights.sum(axis=1), 1, atol=1e-5)
    assert np.allclose(length * weights.sum(axis=0)[1:-1], 1, atol=1e-5)


def test_a_period_of_no_whole_number_of_scans_loses_nothing_at_the_fold(make, tmp_path):
    still = {"run_drift": (0, 0), "compound_drift": (0, 0), "streaks": 0, "absent": 0, "span": 1}
    study = make(
        tmp_path, 1, 2, positions=[[30, 1], [70, 2]], rate=20.25, widths=(1.1, 1.3), **still
    )
    table = run_study(study.paths, period=2, workers=1)
    assert list(table.peaks["area"]) == pytest.approx(list(study.truth["area"]), rel=0.02)


def test_isomers_that_each_lie_in_one_group_are_two_rows(data_dir, tmp_path):
    times, mz, scans = crop(next((data_dir / "volatiles").glob("*.CDF")), 1150, 1600, 30, 130)
    rng = np.random.default_rng(0)
    for name, (start, stop) in {"a": (1212, 1235), "b": (1235, 1275)}.items():
        without, inside = scans.copy(), (times > start) & (times < stop)
        without[inside] = np.minimum(scans[inside], scans[inside][[0, -1]].min(axis=0))
        for number in range(2):
            noisy = without * rng.normal(1, 0.02, scans.shape)
            write_andi(tmp_path / f"{name}{number}.cdf", times, mz, noisy.round())
    table = run_study(tmp_path, period=0, workers=1)
    rows = table.compounds.query("base_mz == 91 and 1215 < rt1_s < 1250 and max_area > 1e8").index
    shares = table.areas[rows] / table.areas[rows].max()
    assert np.allclose(shares, [[0, 1], [0, 1], [1, 0], [1, 0]], atol=0.05)


@pytest.mark.usefixtures("data_dir")
def test_a_real_table_does_not_move(tmp_path):
    shares = steadiness.steadiness("agilent/FKB*.D", tmp_path)
    assert shares.pop("rows") > 10
    assert min(shares.values()) >= 0.98


@pytest.mark.usefixtures("data_dir")
def test_real_spikes_are_found_with_their_weak_ions(tmp_path):
    found = []
    for seed in range(3):
        study = spiked.spiked_runs(tmp_path, "reaction screen", 1.0, seed)
        found += spiked.by_run(study, run_study(study.paths, period=0, workers=1))
    typical = spiked.summary(found)
    assert len(found) == 3 * len(study.areas)
    assert typical.cosine > 0.98
    assert typical.error < 0.08
    assert typical.covered > 0.85


@pytest.mark.usefixtures("data_dir")
def test_the_propellants_ingredients_are_one_row_and_their_solvent_few():
    table = real.table_of("propellants/*")
    shares, twins = zip(*(real.ingredient(table, time) for time in real.INGREDIENTS), strict=True)
    assert min(shares) >= 0.97
    assert sum(twins) == 0
    assert (real.analytes(table)["rt1_s"] < real.SOLVENT_ENDS).sum() <= 15


def test_a_broad_hump_is_background_and_is_not_tested(tmp_path):
    times, rng = np.arange(0, 400, 0.5), np.random.default_rng(0)
    spectra = p2xn.simulate.random_spectra(60, 7, n_peaks=12).T
    apexes, widths = np.array([40, 80, 120, 200, 280, 320, 360]), np.array([1, 1, 1, 14, 1, 1, 1])
    profiles = np.exp(-0.5 * ((times[:, None] - apexes) / widths) ** 2)
    for number in range(6):
        heights = rng.normal(2e4, 500, 7) * [
            1,
            1,
            1 + 2 * (number > 2),
            0.2 + (number > 2),
            1,
            1,
            1,
        ]
        scans = rng.poisson(profiles * heights @ spectra + 5)
        write_andi(tmp_path / f"{number}.cdf", times, range(50, 110), scans)
    table = run_study(tmp_path, period=0, workers=1)
    assert list(table.compounds["flags"]) == ["", "", "", "background", "", "", ""]
    groups = table.areas[[]].assign(group=list("aaabbb"))
    q_values = p2xn.compare_groups(table, groups, normalisation="none").table["q_value"]
    assert list(q_values.index[q_values.isna()]) == ["P4"]
    assert list(q_values.index[q_values < 0.01]) == ["P3"]


def test_rt1_lists_a_part_of_the_same_table(long, long_table):
    times = long_table.wide("rt1_s").iloc[0]
    start, stop = (np.sort(times)[[4, 9]] + np.sort(times)[[5, 10]]) / 2
    part = run_study(long.paths, period=2, workers=1, rt1=(start, stop))
    assert np.array_equal(part.areas, long_table.areas.loc[:, times.between(start, stop)])
    with pytest.raises(InputError, match="Move the window"):
        run_study(long.paths, period=2, workers=1, rt1=(9000, None))


def test_the_callers_defaults_change_nothing(small, table):
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.autocast("cpu"):
            same = run_study(small.paths, period=2, workers=1)
    finally:
        torch.set_default_dtype(torch.float32)
    assert np.allclose(same.areas, table.areas, atol=1e-4 * table.areas.max(axis=None))


def test_a_caller_may_flush_denormal_numbers(data_dir):
    plain = run_study(data_dir / "propellants", workers=1, rt1=(1880, 1900))
    torch.set_flush_denormal(True)
    try:
        flushed = run_study(data_dir / "propellants", workers=1, rt1=(1880, 1900))
    finally:
        torch.set_flush_denormal(False)
    assert np.allclose(flushed.areas, plain.areas, atol=1e-4 * plain.areas.max(axis=None))


def test_a_tall_sagging_streak_does_not_lift_the_baseline_beside_it(tmp_path):
    rows, scans = (each.ravel() for each in np.indices((80, 180)))
    spectra = simulate.random_spectra(120, 2, n_peaks=12)
    streak = np.exp(-np.square((scans - 55 + rows / 4) / 12) / 2) * (0.2 + (rows / 80) ** 2)
    peaks = [
        np.exp(-np.square(rows - row) / 2 - np.square((scans - 130) / 4) / 2)
        for row in (20, 40, 60)
    ]
    shared = spectra.sum(axis=1) / spectra.max()  # they have the streak's ions too
    mean = np.outer(streak, 9000 * spectra[:, 0] / spectra[:, 0].max()) + 1
    counts = np.random.default_rng(0).poisson(mean + np.outer(sum(peaks), 400 * shared))
    write_andi(
        tmp_path / "run.cdf", np.arange(len(rows)) / 100, range(50, 170), counts * (counts > 1)
    )
    table = run_study(tmp_path, period=1.8, workers=1)
    areas = table.peaks.query("rt2_s > 1")["area"]
    assert list(areas) == pytest.approx([400 * shared.sum() * peaks[0].sum()] * 3, rel=0.05)


def test_an_ion_that_is_watched_only_in_a_far_tail_adds_nothing(data_dir):
    path = data_dir / "more/1_QC.CDF"
    table = run_study(path, period=0, rt1=(745, 760), workers=1)
    _, mz, scans = crop(path, 745, 760, *p2xn.read_run(path).mz_range)
    above_baseline = scans.sum() - len(scans) * scans.sum(axis=1).min()
    assert table.areas.to_numpy().sum() == pytest.approx(above_baseline, rel=0.15)
    assert largest_between(table, 748, 750)["base_mz"].item() == mz[scans.max(axis=0).argmax()]


@pytest.mark.usefixtures("data_dir")
def test_tall_spikes_on_an_empty_baseline_do_not_read_low(tmp_path):
    study = spiked.spiked_runs(tmp_path, "reaction screen", 5.0, seed=1)
    found = spiked.by_run(study, run_study(study.paths, period=0, workers=1))
    assert spiked.summary(found).error < 0.02
