import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from p2xn import DataWarning, InputError, compare_groups
from tests.chemistry.tables import table_of


def study(groups, n_peaks=30, seed=0):
    """Areas far above the noise, which vary by 10% between samples."""
    rng = np.random.default_rng(seed)
    return 10 ** rng.uniform(4, 6, n_peaks) * rng.lognormal(0, 0.1, (len(groups), n_peaks))


def compared(areas, groups, columns=None, **options):
    table = table_of(areas)
    sheet = pd.DataFrame({"group": groups, **(columns or {})}, table.samples)
    return compare_groups(table, sheet, **options)


PAIR = ["treated"] * 6 + ["Control"] * 6


def test_with_too_few_peaks_to_share_variances_two_groups_get_welchs_test():
    areas = study(PAIR, 4)
    areas[:6, 3] *= 3
    comparison = compared(areas, PAIR, normalisation="none")
    assert comparison.groups == ("Control", "treated")
    assert comparison.table.index[0] == "P4"
    rows, logs = comparison.table.loc[[f"P{n + 1}" for n in range(4)]], np.log(areas)
    p = stats.ttest_ind(logs[:6], logs[6:], equal_var=False).pvalue
    np.testing.assert_allclose(rows["p_value"], p, rtol=1e-4)
    np.testing.assert_allclose(rows["q_value"], stats.false_discovery_control(p), rtol=1e-4)
    np.testing.assert_allclose(rows["fisher_ratio"], stats.f_oneway(logs[:6], logs[6:])[0], 1e-4)
    np.testing.assert_allclose(rows["mean_treated"], areas[:6].mean(axis=0))
    np.testing.assert_allclose(rows["fold_change"], areas[:6].mean(0) / areas[6:].mean(0))
    assert "1 of 4 tested peaks differ" in comparison.finding


def test_three_groups_get_an_analysis_of_variance():
    groups = list("abc") * 4
    areas = study(groups)
    areas[2::3, 0] *= 4
    first = compared(areas, groups, normalisation="none").table.iloc[0]
    assert (first.name, first["highest_in"]) == ("P1", "c")
    plain = stats.f_oneway(*np.log(areas[:, 0]).reshape(4, 3).T)
    assert first["fisher_ratio"] == pytest.approx(plain.statistic, 1e-3)
    assert first["p_value"] < plain.pvalue
    assert first["raw_fold_change"] == pytest.approx(first["fold_change"])


@pytest.mark.parametrize("options", [{}, {"internal_standard": "P1"}])
def test_a_larger_injection_is_no_difference(options):
    areas = study(PAIR)
    areas[:, 0] = 1e5
    areas[:6] *= 2
    assert (compared(areas, PAIR, normalisation="none").table["q_value"] < 0.05).sum() >= 29
    comparison = compared(areas, PAIR, **options)
    assert not (comparison.table["q_value"] < 0.05).any()
    assert set(comparison.table["normalisation"]) == {"internal-standard" if options else "pqn"}
    assert ("internal standard" if options else "quotient") in comparison.description


def test_dilution_and_mass_are_undone():
    areas = study(PAIR, 3)
    plain = compared(areas, PAIR).table
    dilution, mass = np.repeat([10, 1], 6), np.tile([0.5, 1.5], 6)
    columns = {"dilution": dilution, "sample mass (g)": mass}
    undone = compared(areas * (mass / dilution)[:, None], PAIR, columns).table
    np.testing.assert_allclose(undone["fold_change"], plain["fold_change"])


def test_blanks_standards_and_pools_are_no_groups():
    groups = [*PAIR, "blank", "standard", "QC", "QC", "QC", ""]
    areas = study(groups)
    areas[12], areas[14:17, 0] = 0, [9e4, 10e4, 11e4]
    comparison = compared(areas, groups, normalisation="none")
    assert comparison.groups == ("Control", "treated")
    assert comparison.table.loc["P1", "qc_rsd_percent"] == pytest.approx(10)
    alone = compared(areas[:12], PAIR, normalisation="none").table
    pd.testing.assert_series_equal(comparison.table["q_value"], alone["q_value"])
    assert len(comparison.principal_components()[0].dropna()) == len(groups)
    with pytest.raises(InputError, match="needs two groups"), pytest.warns(DataWarning):
        compared(areas[6:], groups[6:])


def test_an_absent_compound_gives_a_bound_and_noise_is_not_tested():
    areas = study(PAIR)
    areas[6:, 0] = [0, 1, 0, 2, -1, 0]
    areas[:, 1] = [2, 2.1, 2.2] * 2 + [0, 0.1, 0.2] * 2
    rows = compared(areas, PAIR, normalisation="none").table
    assert rows.loc["P1", ["detected_in_treated", "detected_in_Control"]].tolist() == [6, 0]
    assert rows.loc["P1", "q_value"] < 1e-4
    assert rows.index[rows["fold_change_is_bound"]].tolist() == ["P1", "P2"]
    assert rows.loc["P1", "fold_change"] == pytest.approx(areas[:6, 0].mean() / 3)
    assert np.isnan(rows.loc["P2", "p_value"])


@pytest.mark.parametrize("left", [0, 0.005])
def test_one_run_without_the_peak_does_not_hide_a_change(left):
    areas = study(PAIR)
    areas[:6, 0] *= 2
    areas[0, 0] *= left
    assert compared(areas, PAIR).table.loc["P1", "q_value"] < 0.01


def test_chance_gives_few_small_p_values_among_patchy_peaks():
    areas = study(PAIR, 1000) * (np.random.default_rng(1).random((12, 1000)) > 0.15)
    assert 0.01 < (compared(areas, PAIR).table["p_value"] < 0.05).mean() < 0.06


def test_a_peak_that_was_not_measured_is_no_zero():
    areas = study(PAIR)
    areas[0, 0] = 0
    table = table_of(areas)
    table = table.with_flag("not_measured", table.peaks["area"] == 0)
    sheet = pd.DataFrame({"group": PAIR}, table.samples)
    rows = compare_groups(table, sheet, normalisation="none").table
    assert rows.loc["P1", "mean_treated"] == pytest.approx(areas[1:6, 0].mean())


@pytest.mark.parametrize("groups", [list("ab"), list("aabb"), list("aaaaab")])
def test_too_few_replicates_give_no_p_values(groups):
    with pytest.warns(DataWarning, match="no p-values"):
        comparison = compared(study(groups), groups)
    assert comparison.table[["p_value", "q_value"]].isna().all(axis=None)
    assert comparison.table["fold_change"].notna().all()
    assert "too few replicates" in comparison.description


@settings(max_examples=10)
@given(st.permutations(range(12)), st.floats(1, 1e6))
def test_neither_the_order_of_the_runs_nor_the_unit_matters(order, unit):
    areas = study(PAIR)
    rows = compared(areas[order] * unit, [PAIR[n] for n in order]).table
    expected = compared(areas, PAIR).table.loc[rows.index]
    np.testing.assert_allclose(
        rows[["fold_change", "q_value"]], expected[["fold_change", "q_value"]], 1e-4
    )


def test_chance_gives_few_small_p_values_among_widely_scattered_peaks():
    areas = study(PAIR, 1000) * np.random.default_rng(1).lognormal(0, 2, (12, 1000))
    assert 0.02 < (compared(areas, PAIR).table["p_value"] < 0.05).mean() < 0.06


def test_unequal_spreads_of_three_groups_give_few_false_differences():
    groups = ["a"] * 4 + ["b"] * 10 + ["c"] * 10
    areas = study(groups, 500)
    areas[:4] *= np.random.default_rng(1).lognormal(0, 0.6, (4, 500))
    assert (compared(areas, groups, normalisation="none").table["p_value"] < 0.05).mean() < 0.1


def test_a_peak_that_one_of_three_groups_lacks_is_tested():
    areas = study(groups := list("abc") * 4)
    areas[::3, 0] = 0
    assert compared(areas, groups).table.loc["P1", "q_value"] < 1e-4


def test_an_untested_group_sets_no_fold_change():
    areas = study(groups := [*PAIR, "pilot"])
    areas[-1] *= 50
    with pytest.warns(DataWarning, match="only the others are tested"):
        comparison = compared(areas, groups, normalisation="none")
    assert comparison.table["fold_change"].between(0.8, 1.25).all()
    assert "pilot" not in comparison.finding
    assert "mean_pilot" in comparison.table


def test_groups_that_are_taken_for_standards_are_mentioned():
    diets = ["standard"] * 6 + ["high fat"] * 6
    with pytest.raises(InputError), pytest.warns(DataWarning, match="give it another name"):
        compared(study(diets), diets)
    typed = compared(study(pooled := [*diets, "QC"]), pooled, {"type": "sample"})
    assert typed.groups == ("standard", "high fat")
    with pytest.raises(InputError), pytest.warns(DataWarning, match=r"'Amount \(mg\)'.*mass"):
        compared(study(PAIR), PAIR, {"Amount (mg)": np.linspace(9, 11, 12)})


def test_a_missing_mass_is_mentioned():
    with pytest.warns(DataWarning, match="ignores the masses, since s1 "):
        compared(study(PAIR, 3), PAIR, {"mass": [np.nan, *[2.0] * 11]})


def test_a_blank_without_the_internal_standard_lies_apart():
    areas = study(groups := [*PAIR, "blank", "QC"])
    areas[-2:] = 0
    scores = compared(areas, groups, internal_standard="P1").principal_components()[0]
    assert np.hypot(*scores.iloc[-2]) > np.hypot(*scores[:12].T.to_numpy()).max()
    assert scores.iloc[-1].isna().all()


def test_changes_in_one_direction_do_not_make_the_other_peaks_differ():
    areas = study(groups := ["a"] * 100 + ["b"] * 100, 1000)
    areas[100:, :100] *= 2
    q = compared(areas, groups).table["q_value"]
    assert (q[[f"P{n + 1}" for n in range(100)]] < 0.05).all()
    assert (q < 0.05).sum() <= 112
