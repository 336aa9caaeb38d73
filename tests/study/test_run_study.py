import numpy as np
import pandas as pd
import pytest
import torch

import p2xn
from benchmarks.study import pair_up, score
from p2xn import DataWarning, InputError, run_study
from p2xn.io import Target, write_andi

WIDTHS = (2.2, 0.07)  # the small studies' σ in seconds


def test_every_compound_is_one_peak_with_its_area(small, table):
    recall, precision, median_error, *_ = score(small, table, WIDTHS)
    assert (recall, precision) == (1, 1)
    assert median_error < 0.03
    assert table.areas.shape == (3, 8)
    assert table.areas.notna().all(axis=None)
    assert set(table.maps) == set(table.spectra.index)


def test_times_are_each_runs_own_and_absent_peaks_read_absent(small, table):
    truth = small.truth.assign(peak=small.truth["compound"].map(pair_up(small, table, WIDTHS)))
    both = truth.merge(table.peaks, on=["peak", "sample"], suffixes=("_true", ""))
    present, absent = both[both["area_true"] > 0], both[both["area_true"] == 0]
    assert present["detected"].all()
    assert present["rt2_s"].between(0, small.period).all()
    assert np.allclose(present["rt1_s"], present["rt1_s_true"], atol=1.5 * small.period)
    across = (present["rt2_s"] - present["rt2_s_true"] + 1) % small.period - 1
    assert np.abs(across).max() < 0.04
    assert len(absent) == 2
    assert not absent["detected"].any()
    assert (absent["area"] < 0.01 * absent["peak"].map(table.areas.max())).all()


def test_a_faint_compound_beside_a_large_one_in_one_sample_is_found(tmp_path, make):
    amounts = [[1, 0], [1, 0.01], [1, 0]]
    study = make(tmp_path, 3, 2, amounts=amounts, positions=[[50, 1], [55, 1.14]])
    table = run_study(study.paths, period=2, workers=1)
    assert score(study, table, WIDTHS)[:2] == (1, 1)
    faint = pair_up(study, table, WIDTHS)[1]
    shares = table.areas[faint] / study.truth["area"][3]
    assert list(shares) == pytest.approx([0, 1, 0], abs=0.1)


def test_isomers_are_split_and_keep_their_identities(tmp_path, make):
    spectra = np.tile(p2xn.simulate.random_spectra(60, 1), 3)
    amounts = [[1, 0.3, 0.5], [0.2, 1, 0], [0, 0.6, 0.4], [0.5, 0.5, 1]]
    positions = [[44, 1], [54, 1], [54, 1.34]]
    study = make(tmp_path, 4, 3, spectra=spectra, amounts=amounts, positions=positions)
    table = run_study(study.paths, period=2, workers=1)
    assert score(study, table, WIDTHS)[:2] == (1, 1)
    partners = pair_up(study, table, WIDTHS)
    true = study.truth["area"].to_numpy().reshape(4, 3)
    assert np.allclose(table.areas[[partners[n] for n in range(3)]], true, atol=0.03 * true.max())
    assert table.peaks["flags"].str.contains("split").any()


@pytest.mark.filterwarnings("ignore:The period given")
def test_an_overloaded_compound_is_one_peak(tmp_path, make):
    study = make(tmp_path, 2, 1, positions=[[50, 1]], absent=0)
    for path in study.paths:
        run = p2xn.read_run(path)
        write_andi(path, run.times, study.mz, run.scans(slice(None), study.mz).clip(0, 3000))
    assert len(run_study(study.paths, period=2, workers=1).spectra) == 1


def test_a_compound_at_a_regions_border_is_listed_once(long, long_table):
    assert long_table.peaks["region"].str[:2].nunique() >= 4
    assert score(long, long_table, (2.2, 0.08))[:2] == (1, 1)


def test_a_compound_that_strays_in_one_run_is_one_peak(tmp_path, make):
    still = {"run_drift": (0, 0), "compound_drift": (0, 0), "absent": 0, "span": 2, "streaks": 0}
    places = np.array([[20, 0.5], [35, 1.2], [50, 1.9], [65, 0.8], [80, 1.4]])
    usual = make(tmp_path / "a", 2, 5, positions=places, **still)
    places[2] += [0, 0.2]  # across the fold
    moved = make(tmp_path / "b", 2, 5, positions=places, names=["c", "d"], **still)
    table = run_study([*usual.paths, moved.paths[0]], period=2, workers=1)
    assert list(table.compounds["detected_in"]) == [3] * 5
    assert list(table.areas.iloc[2]) == pytest.approx(list(table.areas.iloc[0]), rel=0.03)


def test_groups_of_runs_give_what_all_at_once_give(tmp_path, make):
    amounts = np.random.default_rng(0).uniform(0.5, 1, (5, 4))
    amounts[:, 2:] *= [[0, 0], [0, 0], [0, 0.1], [0, 0], [0.1, 0]]
    places = [[30, 0.5], [60, 1.2], [33, 0.6], [75, 1.6]]
    study = make(tmp_path, 5, 4, amounts=amounts, positions=places, streaks=0)
    together = run_study(study.paths, period=2, workers=1)
    grouped = run_study(study.paths, period=2, workers=1, max_memory=3e7)
    assert score(study, grouped, WIDTHS)[:2] == (1, 1)
    assert not grouped.areas.equals(together.areas)
    assert np.allclose(
        grouped.areas / together.areas.max(), together.areas / together.areas.max(), atol=0.03
    )


def test_the_period_is_found(small, table):
    pd.testing.assert_frame_equal(run_study(small.paths, workers=1).peaks, table.peaks)


def test_runs_of_different_periods_ask_for_it(small, tmp_path, make):
    other = make(tmp_path, 1, 8, period=3.0, names=["slow"])
    with pytest.raises(InputError, match=r"do not agree.*slow 2?\.?\d* ?s.*--period 0"):
        run_study([small.paths[0], *other.paths])


def test_options_of_a_single_fit_are_accepted(small, table):
    with pytest.warns(DataWarning, match="no use for n_init"):
        same = run_study(small.paths, period=2, workers=1, n_init=2, random_state=3)
    assert same.areas.equals(table.areas)


def test_an_accelerator_gives_the_same_table(small, table, device):
    there = run_study(small.paths, period=2, workers=1, device=device)
    assert np.allclose(there.areas, table.areas, atol=0.01 * table.areas.max(axis=None))


def test_a_tight_target_is_widened_but_takes_in_no_neighbour(tmp_path, make):
    still = {"run_drift": (0, 0), "streaks": 0, "span": 2}
    study = make(tmp_path, 1, 2, positions=[[50, 1], [62, 1]], absent=0, **still)
    table = run_study(study.paths, period=2, targets=[Target("tight", (45, 57), (0.88, 1.18))])
    assert list(table.peaks["area"]) == pytest.approx([study.truth["area"][0]], rel=0.03)


def test_a_short_run_is_flagged_where_it_has_no_scans(tmp_path, make):
    study = make(tmp_path, 2, 2, positions=[[20, 1], [80, 1]], span=2, absent=0)
    run = p2xn.read_run(study.paths[1])
    write_andi(run.path, run.times[:2500], study.mz, run.scans(slice(2500), study.mz))
    with pytest.warns(DataWarning, match="sample_002 has no scans where 1 of"):
        table = run_study(study.paths, period=2, workers=1)
    assert list(table.peaks["flags"].str.contains("not_measured")) == [False, False, False, True]


def test_bleed_and_streaks_give_no_peaks(tmp_path, make):
    study = make(tmp_path, 2, 1, amounts=[[0], [0]], bleed=500, streaks=3)
    table = run_study(study.paths, period=2, workers=1)
    assert table.peaks.empty
    assert {"peak", "sample", "area", "rt1_s", "rt2_s", "base_mz"} <= set(table.peaks)


@pytest.mark.parametrize(
    "changes",
    [{"gain": 1e-20}, {"gain": 1e20}, {"background": 0, "bleed": 0, "threshold": 3}],
    ids=["tiny", "huge", "thresholded"],
)
def test_one_run_on_any_scale(tmp_path, make, changes):
    study = make(tmp_path, 1, 2, span=3, positions=[[50, 1], [54, 1.1]], **changes)
    recall, precision, error, *_ = score(study, run_study(study.paths, period=2), WIDTHS)
    assert (recall, precision) == (1, 1)
    assert error < 0.03


def test_targets_name_their_peaks_and_a_failing_one_costs_no_other(small, table, tmp_path):
    first = small.truth[small.truth["sample"] == "sample_001"].set_index("compound")
    rt1, rt2 = first.loc[2, ["rt1_s", "rt2_s"]]
    window = f"{rt1 - 10}:{rt1 + 12};{rt2 - 0.3:.2f}:{rt2 + 0.35:.2f}"
    rows = [
        "Name;RT1;RT2",
        f"wanted;{window}",
        f"twice;{window}",
        "late;900:920;",
        "void;0:6;1:1.3",
    ]
    (tmp_path / "targets.csv").write_text("\n".join(rows), "utf-16")
    with pytest.warns(DataWarning) as caught:
        found = run_study(small.paths, period=2, targets=tmp_path / "targets.csv", workers=1)
    assert list(found.compounds["target"]) == ["wanted; twice"]
    expected = table.areas[pair_up(small, table, WIDTHS)[2]]
    assert np.allclose(found.areas["P1"], expected, atol=0.02 * expected.max())
    assert found.notes == tuple(str(warning.message) for warning in caught)
    assert "R3 (late" in found.notes[0]
    assert "failed" in found.notes[0]
    assert "void" in found.notes[1]


def test_nothing_but_failures_is_an_error(small):
    with pytest.raises(InputError, match="No region could be fitted"):
        run_study(small.paths[:1], period=2, targets=[Target("late", (900, 920))])


def test_every_unreadable_file_is_named_before_any_work(small, tmp_path):
    (tmp_path / "cut.cdf").write_bytes(small.paths[0].read_bytes()[:20_000])
    (tmp_path / "text.cdf").write_text("not a run")
    write_andi(tmp_path / "void.cdf", np.arange(500) / 50, [50], np.zeros((500, 1)))
    with pytest.raises(InputError, match=r"(?s)cut\.cdf.*text\.cdf.*void\.cdf"):
        run_study([*small.paths, tmp_path], period=2, out=tmp_path / "out", progress=pytest.fail)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"period": -1}, "period"),
        ({"max_memory": "much"}, "max_memory"),
        ({"period": 0.1}, "5 scans"),
        ({"workers": 0}, "workers"),
        ({"saturation": -1}, "saturation"),
        ({"mz": (90, 60)}, "mz"),
        ({"rank": 3}, "rank"),
        ({"n_itre_max": 3}, "n_iter_max"),
        ({"device": "cuda:99"}, "cuda"),
        ({"targets": []}, "targets"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(small, bad, message):
    with pytest.raises(InputError, match=message):
        run_study(small.paths, **{"period": 2} | bad, progress=pytest.fail)


def test_the_callers_threads_are_left_as_they_were(small):
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        run_study(small.paths[:1], period=2, targets=[Target("one", (20, 40), (1, 1.8))])
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
