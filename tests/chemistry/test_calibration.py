import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import linregress

import p2xn
from p2xn import DataWarning, InputError, calibrate
from p2xn.chemistry._lookup import find_peak
from p2xn.chemistry._sheet import with_samples
from tests.chemistry.tables import table_of

pytestmark = pytest.mark.filterwarnings("error")

LEVELS = np.array([0, 1, 2, 5, 10, 20.0])
NAMES = ["Adipic acid, 2TMS; EI-B; MS", "L-Alanine", "Acetylsalicylic acid", "Adipic anhydride"]


def sheet_of(table, columns):
    return pd.DataFrame({k: pd.Series(v) for k, v in columns.items()}).rename(
        index=dict(enumerate(table.samples))
    )


def column(table, name, peak="P1"):
    return table.wide(name)[peak].to_numpy()


def test_line_limits_and_unknowns():
    standards = 30 + 100 * LEVELS + np.random.default_rng(0).normal(0, 8, 6)
    line = linregress(LEVELS, standards)
    sigma = np.sqrt(np.sum((standards - line.intercept - line.slope * LEVELS) ** 2) / 4)
    unknowns = np.array([7, 1.5 * sigma / line.slope, 6 * sigma / line.slope, 30])
    table = table_of(np.append(standards, line.intercept + line.slope * unknowns)[:, None])

    calibration = calibrate(table, sheet_of(table, {"P1 (µg/L)": LEVELS}))
    curve = calibration.curves.loc["P1"]
    expected = [
        line.slope,
        line.intercept,
        line.rvalue**2,
        *np.array([3.3, 10]) * sigma / line.slope,
    ]
    assert list(curve[["slope", "intercept", "r_squared", "lod", "loq"]]) == pytest.approx(expected)
    assert (curve["unit"], curve["limits_from"], curve["n_standards"]) == ("µg/L", "residuals", 6)

    result = calibration.quantify(calibration.quantify(table))  # twice is the same as once
    assert column(result, "concentration")[6:] == pytest.approx(unknowns)
    assert list(column(result, "flags")[6:]) == ["", "below_lod", "below_loq", "above_range"]


@pytest.mark.parametrize(("weighting", "power"), [("1/x", 1), ("1/x2", 2)])
def test_weights_agree_with_polyfit(weighting, power):
    areas = 100 * LEVELS * np.random.default_rng(1).normal(1, 0.02, 6)
    table = table_of(areas[:, None])
    curve = calibrate(table, sheet_of(table, {"P1": LEVELS}), weighting=weighting).curves.iloc[0]
    expected = np.polyfit(LEVELS, areas, 1, w=np.maximum(LEVELS, 1) ** (-power / 2))
    assert [curve["slope"], curve["intercept"]] == pytest.approx(expected)


def test_blanks_are_zeros_and_set_the_limits():
    table = table_of([[40], [50], [60], [150], [1050], [120], [550]])
    sheet = sheet_of(table, {"blank": [True] * 3 + [False] * 4, "P1": [np.nan] * 3 + [1, 10]})
    calibration = calibrate(table, sheet)
    curve = calibration.curves.iloc[0]
    assert (curve["lod"], curve["limits_from"]) == (pytest.approx(3.3 * 10 / 100), "blanks")
    assert column(calibration.quantify(table), "concentration")[-1] == pytest.approx(5)
    flags = column(with_samples(table, sheet), "flags")
    assert list(flags) == [""] * 5 + ["blank_level", ""]


def test_an_internal_standard_cancels_the_injected_volume():
    injected = np.array([1, 0.5, 2, 1.2, 0.8, 1.5, 0.6, 0])
    true = np.append(LEVELS, [7, 7])
    table = table_of(
        np.column_stack([100 * true, np.full(8, 500)]) * injected[:, None], names=NAMES[:2]
    )
    sheet = sheet_of(table, {"adipic acid": LEVELS, "alanine": np.full(6, 3.0)})
    with pytest.warns(DataWarning, match="not detected in s8"):
        calibration = calibrate(table, sheet, internal_standard="Alanine")
    with pytest.warns(DataWarning, match="not detected in s8"):
        result = calibration.quantify(table)
    assert list(calibration.curves.index) == ["P1"]
    np.testing.assert_allclose(column(result, "concentration"), [*true[:7], np.nan], atol=1e-9)
    assert column(result, "flags")[-1] == "no_internal_standard"


def test_one_standard_gives_a_line_through_zero():
    table = table_of([[500], [200]])
    with pytest.warns(DataWarning, match="too few levels"):
        calibration = calibrate(table, sheet_of(table, {"P1": [10]}))
    assert column(calibration.quantify(table), "concentration") == pytest.approx([10, 4])


@pytest.mark.parametrize(
    ("heading", "peak", "unit"),
    [
        ("ADIPIC ACID", "P1", ""),
        ("Adipic acid (2TMS)", "P1", ""),
        ("Adipic acid (2TMS) [pg on column]", "P1", "pg on column"),
        ("conc. adipic_acid ng/mL", "P1", "ng/mL"),
        ("Concentration of alanine (µM)", "P2", "µM"),
        ("alanine conc", "P2", ""),
        ("p3", "P3", ""),
        ("Peak 4 (ppb)", "P4", "ppb"),
        ("m/z 51 (mg/kg)", "P2", "mg/kg"),
        ("mz52", "P3", ""),
        ("53", "P4", ""),
    ],
)
def test_headings_find_their_peak(heading, peak, unit):
    table = table_of(np.outer(LEVELS, [100, 200, 300, 400]), names=NAMES)
    curves = calibrate(table, sheet_of(table, {heading: LEVELS})).curves
    assert curves["unit"].to_dict() == {peak: unit}


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("salicylic acid", r"matches no peak. The peaks are P1 \(Adipic acid"),
        ("m/z 999", "matches no peak"),
    ],
)
def test_a_heading_that_fits_none_or_several_is_explained(heading, message):
    table = table_of(np.outer(LEVELS, [100, 200, 300, 400]), names=NAMES)
    with pytest.warns(DataWarning, match=message):
        calibration = calibrate(table, sheet_of(table, {heading: LEVELS, "P2": LEVELS}))
    assert list(calibration.curves.index) == ["P2"]
    with pytest.raises(InputError, match=message):
        calibrate(table, None, internal_standard=heading)


def test_a_target_name_comes_before_a_label():
    table = table_of([[10, 10]]).assign(target=["P2", "Benzene"])
    assert (find_peak(table, "P2"), find_peak(table, "benzene")) == ("P1", "P2")


def test_a_name_decides_among_the_peaks_of_one_target():
    table = table_of([[10, 10]], names=["Toluene", "Benzene"]).assign(target="Benzene")
    assert find_peak(table, "benzene") == "P2"


def test_a_plain_concentration_column_serves_the_peaks_that_follow_it():
    table = table_of(np.column_stack([100 * LEVELS, [50, 90, 40, 70, 60, 80], 30 * LEVELS]))
    with pytest.warns(DataWarning, match="no calibration for P2"):
        curves = calibrate(table, sheet_of(table, {"Concentration (ng/mL)": LEVELS})).curves
    assert curves["slope"].to_dict() == pytest.approx({"P1": 100, "P3": 30})


def test_a_bent_curve_warns():
    table = table_of(100 * np.minimum(LEVELS, 8)[:, None])
    with pytest.warns(DataWarning, match="poor"):
        calibrate(table, sheet_of(table, {"P1": LEVELS}))


def test_a_sheet_from_a_spreadsheet(tmp_path):
    table = table_of([[0], [150], [300], [225]], samples=["Blank", "Low", "High", "Urine"])
    text = "Plan;;\nFILE;Type;P1 (µg/L)\nurine.CDF;;\nhigh;std;3,0\nlow;std;1,5\nblank;Blank;\n"
    (tmp_path / "sheet.csv").write_bytes(text.encode("cp1252"))
    result = calibrate(table, p2xn.read_samples(tmp_path / "sheet.csv")).quantify(table)
    assert column(result, "concentration") == pytest.approx([0, 1.5, 3, 2.25])


def test_bad_sheets_are_refused():
    table = table_of(np.outer(LEVELS, [100, 200]))
    with pytest.raises(InputError, match="negative"):
        calibrate(table, sheet_of(table, {"P1": LEVELS - 1}))
    with pytest.raises(InputError, match="one row for each sample"):
        calibrate(table, pd.DataFrame({"P1": LEVELS}))
    with pytest.raises(InputError, match="weighting"):
        calibrate(table, None, weighting="x")
    table = table_of(np.outer(LEVELS + 1, [100, 200]))
    with pytest.raises(InputError, match="must be the same"):
        calibrate(table, sheet_of(table, {"P2": LEVELS}), internal_standard="P2")


def wide_range(seed):
    levels = np.array([1, 2, 5, 10, 20, 50, 100, 200, 500, 1000])
    areas = 500 * levels * np.random.default_rng(seed).normal(1, 0.03, len(levels))
    table = table_of(areas[:, None])
    return table, pd.DataFrame({"P1": levels}, table.samples)


@pytest.mark.parametrize("seed", range(10))
def test_the_limits_come_from_the_low_end_of_a_wide_curve(seed):
    table, sheet = wide_range(seed)
    with warnings.catch_warnings(action="ignore"):
        calibration = calibrate(table, sheet)
    assert 0.01 < calibration.curves["lod"].item() < 0.7
    assert not calibration.quantify(table).peaks["flags"].str.contains("below_lod").any()


def test_an_unsuited_weighting_is_named_and_the_named_one_reads_back():
    table, sheet = wide_range(0)
    with pytest.warns(DataWarning, match="Use --weighting 1/x2"):
        assert calibrate(table, sheet).points["error_percent"].abs().max() > 15
    points = calibrate(table, sheet, weighting="1/x2").points
    assert points["error_percent"].abs().max() < 6
    np.testing.assert_allclose(
        points["back_calculated"], points["known"] * (1 + points["error_percent"] / 100)
    )


def test_the_total_error_covers_the_truth_where_the_areas_error_does_not():
    levels, misses = np.r_[10:110:10, np.full(20, 55)], []
    for seed in range(20):
        table = table_of(np.random.default_rng(seed).normal(100 * levels, 80)[:, None])
        sheet = pd.DataFrame({"P1": levels[:10]}, table.samples[:10])
        peaks = calibrate(table, sheet).quantify(table).peaks[10:]
        errors = peaks[["concentration_error", "concentration_total_error"]]
        misses.append(errors.rdiv(abs(peaks["concentration"] - 55), axis=0))
    own, total = (pd.concat(misses) < 2).mean()
    assert own < 0.1
    assert 0.85 < total < 0.99


def test_a_value_below_the_lowest_standard_is_flagged():
    table = table_of([[2000], [12010], [21990], [32000], [0], [400]])  # each has lost 8,000
    sheet = pd.DataFrame({"P1": [100, 200, 300, 400]}, table.samples[:4])
    flags = calibrate(table, sheet).quantify(table).peaks["flags"].tolist()
    assert flags == ["", "", "", "", "below_lod", "below_range"]


def test_four_levels_are_enough_for_low_limits_and_a_warning():
    levels, limits = np.array([1, 10, 100, 1000]), []
    for seed in range(40):
        table = table_of(
            500 * levels[:, None] * np.random.default_rng(seed).normal(1, 0.03, (4, 1))
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            calibration = calibrate(table, pd.DataFrame({"P1": levels}, table.samples))
        limits.append(calibration.curves["lod"].item())
        peaks = calibration.quantify(table).peaks
        if peaks["concentration"][0] < 0.8:
            assert peaks["flags"][0]
            assert any("--weighting" in str(each.message) for each in caught)
    assert np.mean(np.array(limits) < 0.5) > 0.9


def test_constant_noise_over_a_wide_range_keeps_its_limits():
    levels, limits = np.array([1, 2, 5, 10, 20, 50, 100]), []
    for seed in range(20):
        table = table_of(np.random.default_rng(seed).normal(500 * levels, 50)[:, None])
        with warnings.catch_warnings(action="ignore"):
            curves = calibrate(table, pd.DataFrame({"P1": levels}, table.samples)).curves
        limits.append(curves["lod"].item())
    assert np.median(limits) == pytest.approx(0.33, rel=0.3)


def test_a_response_below_the_lowest_standard_is_flagged_whatever_it_reads():
    table = table_of([[1000], [10100], [99000], [900_000], [700]])
    with pytest.warns(DataWarning, match="weighting"):
        calibration = calibrate(table, pd.DataFrame({"P1": [1, 10, 100, 1000]}, table.samples[:4]))
    shifted = replace(
        calibration, curves=calibration.curves.assign(intercept=-2000, loq_response=0)
    )
    last = shifted.quantify(table).peaks.iloc[-1]
    assert (last["concentration"] > 1, last["flags"]) == (True, "below_range")


def test_what_a_neighbour_lends_to_the_blank_does_not_set_the_limits():
    table = table_of([[0], [100], [200], [400]])
    table = table.assign(area_error=[30.0, 1, 1, 1])
    curves = calibrate(table, pd.DataFrame({"P1": [0, 1, 2, 4]}, table.samples)).curves
    assert curves["lod"].item() == pytest.approx(0.033)


def standards_with(responses, known, **options):
    """The calibration of one peak, and its table. Runs without a known level are unknowns."""
    table = table_of(np.array(responses)[:, None])
    sheet = pd.DataFrame({"P1": known, "blank": np.equal(known, 0)}, table.samples)
    calibration = p2xn.calibrate(table, sheet, **options)
    return calibration, calibration.quantify(table).peaks


@pytest.mark.parametrize("bend", [0.004, -0.003])
def test_a_bend_gets_a_warning_and_a_quadratic_follows_it(bend):
    levels = np.array([5, 10, 20, 40, 60, 80, 100, 8, 30, 45.0])
    responses = 1e3 * (levels + bend * levels**2) * np.random.default_rng(0).normal(1, 0.002, 10)
    known = [*levels[:7], *[np.nan] * 3]
    with pytest.warns(p2xn.DataWarning, match="bend away.*--curve quadratic"):
        standards_with(responses, known)
    calibration, peaks = standards_with(responses, known, curve="quadratic", weighting="1/x2")
    np.testing.assert_allclose(peaks["concentration"], levels, rtol=0.01)
    assert (peaks["concentration_total_error"] / levels).between(5e-4, 0.01).all()
    beyond = calibration.quantify(table_of([[1e6]])).peaks
    assert beyond["flags"].item() == "above_range"


def test_straight_standards_seldom_seem_bent(recwarn):
    levels = np.array([1, 2, 5, 10, 20, 50, 100.0])
    for seed in range(30):
        standards_with(1e3 * levels * np.random.default_rng(seed).normal(1, 0.05, 7), levels)
    assert sum("bend" in str(warning.message) for warning in recwarn) <= 1


@pytest.mark.parametrize("n_clean", [0, 2])
def test_a_blank_with_carry_over_is_named_and_left_out(n_clean):
    levels = [0.5, 1, 2, 5, 10, 50, 100]
    responses = np.array([1, *levels, *[0] * n_clean, 0.75]) * 1e3
    responses += np.random.default_rng(0).normal(0, 2, len(responses))
    with pytest.warns(p2xn.DataWarning, match="The blank s1 holds .* carry-over"):
        _, peaks = standards_with(responses, [0, *levels, *[0] * n_clean, np.nan], weighting="1/x")
    assert peaks["concentration"].iloc[-1] == pytest.approx(0.75, rel=0.02)
    assert peaks["flags"].iloc[-1] == ""
