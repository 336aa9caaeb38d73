"""The comparison uses what the sheet says of subjects, batches, the order and the preparation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import p2xn
from benchmarks import designs
from p2xn import DataWarning
from tests.chemistry.tables import table_of
from tests.chemistry.test_comparison import PAIR, compared, study


def differing(comparison):
    return set(comparison.table.index[comparison.table["q_value"] < 0.05])


@pytest.mark.parametrize("kind", designs.KINDS)
def test_few_discoveries_are_false_and_welchs_test_finds_no_more(kind):
    drawn = [designs.draw(seed, 0.1, **designs.KINDS[kind]) for seed in range(6)]
    calls = [(design.changed, *designs.calls(design)) for design in drawn]
    n_false = sum(len(ours - changed) for changed, ours, _ in calls)
    assert n_false <= 0.15 * sum(len(ours) for _, ours, _ in calls)
    assert sum(len(ours & changed) for changed, ours, _ in calls) >= 30
    assert sum(len(o & c) - len(t & c) for c, o, t in calls if t is not None) >= 0


def test_twelve_groups_of_three_that_are_alike_give_no_finding():
    groups = [f"hour {n // 3}" for n in range(36)]
    assert sum(bool(differing(compared(study(groups, 150, n), groups))) for n in range(8)) <= 1


@pytest.mark.parametrize("heading", ["subject", "Patient ID", "pair"])
def test_pairs_get_the_paired_test_over_before(heading):
    groups, own = ["after", "before"] * 6, np.repeat(np.arange(6), 2)
    areas = study(groups, 4) * np.random.default_rng(1).lognormal(0, 1, (6, 4))[own]
    areas[::2, 0] *= 1.5
    comparison = compared(areas, groups, {heading: own + 1})
    rows, logs = comparison.table.sort_index(), np.log(areas)
    np.testing.assert_allclose(rows["p_value"], stats.ttest_rel(logs[::2], logs[1::2])[1], 1e-3)
    assert comparison.groups[0] == "before"
    assert differing(comparison) == {"P1"}


def test_repeated_injections_are_no_replicates():
    areas = study(PAIR, 200)
    twice = compared(np.repeat(areas, 2, 0), np.repeat(PAIR, 2), {"animal": np.arange(24) // 2})
    once = compared(areas, PAIR).table
    np.testing.assert_allclose(twice.table["p_value"][once.index], once["p_value"], 1e-3)
    assert "averaged" in twice.description


def test_a_batch_is_taken_out_of_the_test_and_of_the_fold_change():
    batches, areas = np.array([1, 1, 1, 1, 1, 2, 1, 2, 2, 2, 2, 2]), study(PAIR)
    areas[batches == 2, :8] *= 0.3
    areas[:6, 10] *= 2
    comparison = compared(areas, PAIR, {"batch": batches}, normalisation="none")
    assert differing(comparison) == {"P11"}
    assert comparison.table.loc["P1", "fold_change"] == pytest.approx(1, abs=0.2)
    assert comparison.table.loc["P1", "raw_fold_change"] > 1.8


def test_a_batch_that_is_a_group_gets_a_warning():
    with pytest.warns(DataWarning, match="batches coincide with the groups.*may be the batch's"):
        comparison = compared(study(PAIR), PAIR, {"Batch": ["A"] * 6 + ["B"] * 6})
    assert comparison.table["p_value"].notna().all()


@pytest.fixture
def fading():
    groups = [
        "QC",
        "control",
        "control",
        "control",
        "QC",
        "control",
        "treated",
        "QC",
        "treated",
        "treated",
        "treated",
        "QC",
    ]
    areas = study(groups)
    areas[[0, 4, 7, 11]] = areas[0] * np.random.default_rng(1).lognormal(0, 0.02, (4, 30))
    areas[:, :9] *= np.linspace(1, 0.3, 12)[:, None]
    return areas, groups


def test_drift_is_corrected_by_the_sheets_order_or_the_time_stamps(fading):
    areas, groups = fading
    assert differing(compared(areas, groups, normalisation="none"))
    by_sheet = compared(areas, groups, {"Injection order": range(12)}, normalisation="none")
    assert not differing(by_sheet)
    spreads = by_sheet.table.loc["P1", ["qc_rsd_percent", "corrected_qc_rsd_percent"]]
    assert spreads.iloc[0] > 40 > 15 > spreads.iloc[1] > 1
    table = table_of(areas)
    table = table.assign(acquired=np.tile([f"2026-01-01T{n + 10}:00:00" for n in range(12)], 30))
    sheet = pd.DataFrame({"group": groups}, table.samples)
    by_stamps = p2xn.compare_groups(table, sheet, normalisation="none")
    pd.testing.assert_frame_equal(by_stamps.table, by_sheet.table, rtol=1e-6)


def test_qc_runs_that_do_not_span_the_sequence_correct_nothing(fading):
    order = np.where(np.array(fading[1]) == "QC", 0, 20) + np.arange(12)
    with pytest.warns(DataWarning, match="do not span"):
        comparison = compared(*fading, {"order": order})
    assert comparison.table["corrected_qc_rsd_percent"].isna().all()


def test_masses_count_without_an_internal_standard():
    masses = np.linspace(20, 60, 12)
    areas = study(PAIR) * (masses * np.repeat([2, 1], 6))[:, None]
    comparison = compared(areas, PAIR, {"sample mass (mg)": masses})
    assert comparison.table["fold_change"].median() == pytest.approx(2, rel=0.05)
    np.testing.assert_allclose(comparison.samples["factor"], masses / 40)
    with pytest.warns(DataWarning, match="takes the place of the sheet's sample mass"):
        compared(areas, PAIR, {"sample mass (mg)": masses}, normalisation="pqn")


def test_a_quotient_is_not_chosen_if_many_peaks_differ():
    areas = study(PAIR)
    areas[:6, :18] *= np.geomspace(2, 8, 18)
    comparison = compared(areas, PAIR)
    assert set(comparison.table["normalisation"]) == {"none"}
    assert differing(comparison) == {f"P{n + 1}" for n in range(18)}
    with pytest.warns(DataWarning, match="assumes that few peaks differ"):
        compared(areas, PAIR, normalisation="pqn")


def test_a_peak_at_the_blanks_level_is_no_finding():
    areas = study(groups := [*PAIR, "blank", "blank"])
    areas[:6, :2] *= 2
    areas[12:, 1:] = 0
    comparison = compared(areas, groups)
    assert differing(comparison) == {"P2"}
    assert comparison.table.index[comparison.table["at_blank_level"]].tolist() == ["P1"]
    assert "blanks' level" in comparison.finding


@pytest.mark.parametrize(
    ("factors", "words"), [(0.002, "failed injection"), (np.resize([5, 0.2], 30), "proportions")]
)
def test_a_run_that_is_far_from_its_group_is_named(factors, words):
    areas = study(PAIR)
    areas[7] *= factors
    with pytest.warns(DataWarning, match=f"^s8 is far from the other runs of Control.*{words}"):
        compared(areas, PAIR)


def test_the_sheets_design_is_no_concentration_and_an_unknown_type_is_named(tmp_path):
    (path := tmp_path / "sheet.csv").write_text("file,type,Subject,Run order\na,QC,1,1\nb,Blnk,2,2")
    with pytest.warns(DataWarning, match="the type 'Blnk' is not known"):
        assert p2xn.read_samples(path).select_dtypes("number").empty
