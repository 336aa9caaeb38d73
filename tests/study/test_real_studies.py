"""Whole public runs with no option, and a study as instruments produce them."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.study import INSTRUMENT_LIKE, make, real, score, spiked, widths_of
from p2xn import compare_groups, read_library, read_run, run_study, search_library
from p2xn.chemistry import is_background

pytestmark = pytest.mark.usefixtures("data_dir")


def test_the_real_pair():
    table = real.table_of("gcxgc/Test_*")
    matches = real.real_matches(table)
    counts = {mz: len(peaks) for mz, peaks in matches.items()}
    assert counts == {254: 1, 241: 1, 250: 1, 257: 1, 310: 1, 285: 1, 308: 2}
    assert table.wide("detected")[np.concatenate(list(matches.values()))].all(axis=None)
    reference, target = table.areas[matches[250][0]]
    assert target / reference == pytest.approx(0.701, rel=0.05)
    largest = real.analytes(table).nlargest(10, "max_area")
    assert list(largest["base_mz"][:2]) == [267, 281]
    assert (largest["detected_in"] == 2).all()


@pytest.mark.parametrize(("mz", "rt1", "n_rows"), [(218, 1080, 1), (228, 1700, 2)])
def test_the_real_pairs_slanted_peak_is_one_row_and_its_isomers_keep_their_order(mz, rt1, n_rows):
    """Both runs hold the same compounds, in similar amounts. These stray far along rt2."""
    table = real.table_of("gcxgc/Test_*")
    rows = table.compounds.query("base_mz == @mz and abs(rt1_s - @rt1) < 30 and max_area > 100")
    reference, target = table.areas[rows.index].to_numpy()
    assert list(target / reference) == pytest.approx([0.85] * n_rows, abs=0.25)


def test_the_real_pairs_first_compound_is_one_row_though_no_landmark_lies_before_it(data_dir):
    paths = sorted(data_dir.glob("gcxgc/Test_*"))
    table = run_study(paths, scans_per_modulation=160, phase=2, rt1=(400, 445), workers=1)
    assert table.areas.to_numpy()[:, 0] == pytest.approx([8500, 9150], rel=0.05)


def test_the_real_pair_is_not_named_from_a_library_of_other_compounds(data_dir):
    table = real.table_of("gcxgc/Test_*")
    hits = search_library(table, read_library(data_dir / "library" / "massbank_gc_ei.msp"))
    compounds = table.with_names(hits).compounds
    assert (compounds["match"] > 700).mean() > 0.3
    assert (compounds["name"] != "").mean() <= 0.05


def test_the_standards_are_named_and_the_xylenes_are_ambiguous(data_dir):
    table = real.table_of("volatiles/*.CDF")
    hits = search_library(table, read_library(data_dir / "volatiles" / "library.msl"))
    named = table.with_names(hits).compounds.query("name != ''").set_index("name")
    listing = pd.read_csv(data_dir / "volatiles" / "ion_library.csv", index_col=0)
    assert dict(named["rt1_s"]) == pytest.approx(dict(60 * listing["RT"]), abs=3)
    assert list(named["confidence"] == "ambiguous") == list(named["base_mz"] == 91)


def test_the_propellants_differ_and_their_mixtures_do_not():
    table = real.table_of("propellants/*")
    for groups, counts in {
        "aaaaabbbbb": range(100, 500),
        "ababababab": [0],
        "aabbbaaabb": [0],
    }.items():
        sheet = pd.DataFrame({"group": list(groups)}, table.samples)
        assert (compare_groups(table, sheet).table["q_value"] < 0.05).sum() in counts


def test_each_standard_is_listed_once():
    assert list(real.standards()) == [1] * 13


def test_isolated_peaks_are_one_row_with_their_integral():
    peaks = real.isolated_peaks(("andi/agilent-gcms.cdf", "mzml/FKB-FA-060-RI.mzML"))
    assert list(peaks["rows"]) == [1] * 18
    assert peaks["error"].abs().median() < 0.01


def test_the_tallest_peak_of_a_run_has_the_sums_of_its_ions(data_dir):
    """Its apex is trusted less than its flanks, which must not tilt its spectrum."""
    run = read_run(data_dir / "agilent" / "FKB-FA-059-II-C12.D")
    table = run_study(run.path, rt1=(132, 140), workers=1)
    scans = run.scans(np.flatnonzero(abs(run.times - 136) < 4), table.spectra.columns)
    sums, main = (scans - scans[0]).sum(axis=0), table.areas.iloc[0].idxmax()
    found = table.areas[main].item() * table.spectra.loc[main] / table.spectra.loc[main].sum()
    is_large = sums > 0.02 * sums.max()
    np.testing.assert_allclose(found[is_large], sums[is_large], rtol=0.03)


def test_faint_spikes_take_little_from_the_ions_of_the_background(tmp_path):
    study = spiked.spiked_runs(tmp_path, "propellants", 1.0, seed=1)
    found = spiked.summary(spiked.by_run(study, run_study(study.paths, period=0)))
    assert found.cosine > 0.99
    assert found.error < 0.08
    assert found.covered > 0.85
    assert found.width < 3


def test_replicates_share_their_rows():
    clear = list(real.replicates("GECO"))
    assert np.mean([peak.n_rows == 1 for peak in clear]) > 0.9
    assert np.nanmedian([peak.spread - peak.ion_spread for peak in clear]) < 0.02


def test_a_crowded_study_over_four_decades(tmp_path):
    study = make(tmp_path, 0, **INSTRUMENT_LIKE)
    table = run_study(study.paths, workers=1)
    result = score(study, table, widths_of(INSTRUMENT_LIKE))
    assert min(result.recall, result.precision) >= 0.9
    assert result.median_error < 0.05
    assert result.scaled_error < 0.015
    assert (table.compounds["flags"] != "").mean() < 0.15


def test_a_peak_far_outside_its_cover_does_not_wreck_the_region(data_dir):
    """In the solvent front of these runs, such a peak's height is not bounded by the data."""
    table = run_study(data_dir / "propellants" / "*_[1-4].cdf", period=0)
    assert not table.notes
    assert (table.compounds["rt1_s"] < 220).any()


@pytest.mark.filterwarnings("ignore:.*several kinds of scan")
def test_a_peak_on_a_high_background_keeps_its_apex_and_swells_are_listed(data_dir):
    path = data_dir / "vendors/yellow_masshunter.D"
    table, run = run_study(path, workers=1), read_run(path)
    compounds, apex = table.compounds, np.searchsorted(run.times, 301.2)
    scans = run.scans(slice(apex - 20, apex + 4), table.spectra.columns.to_numpy())
    raw = (scans[-7:] - scans[:10].mean(axis=0)).sum(axis=0)
    areas = compounds.loc[compounds["rt1_s"].between(298, 305), "max_area"]
    # m/z 101 comes a third of a σ before m/z 126, and m/z 107 tails, so there may be several rows.
    analytes = areas[~is_background(compounds.loc[areas.index])]
    spectra = table.spectra.loc[analytes.index]
    listed = (analytes / spectra.sum(axis=1)) @ spectra
    assert listed @ raw / np.linalg.norm(listed) / np.linalg.norm(raw) > 0.95
    assert areas.sum() > 0.75 * raw.sum()
    # As the solvent leaves, the whole background rises threefold.
    swell = compounds.loc[compounds["rt1_s"].between(159, 163), "max_area"].idxmax()
    assert "background" in compounds.loc[swell, "flags"]


@pytest.mark.parametrize(("number", "time"), [(0, 639.1), (1, 640.8), (2, 651.5)])
def test_a_peak_whose_ions_tail_unequally_is_one_row_with_its_whole_spectrum(
    data_dir, number, time
):
    table = real.table_of("agilent/FKB*.D")
    run = read_run(sorted(data_dir.glob("agilent/FKB*.D"))[number])
    peaks = table.peaks[table.peaks["sample"] == run.name].set_index("peak")
    near = peaks[peaks["rt1_s"].between(time - 1, time + 3)]
    main = near["area"].idxmax()
    assert near["area"][main] > 0.99 * near["area"].sum()
    assert near["area_error"][main] < 0.05 * near["area"][main]
    raw = run.scans(np.flatnonzero(abs(run.times - time) < 3), table.spectra.columns).sum(axis=0)
    assert table.spectra.loc[main] @ raw / np.linalg.norm(raw) > 0.99


def test_a_siloxanes_true_peak_beside_its_bleed_is_no_background():
    compounds = real.analytes(real.table_of("propellants/*"))
    assert len(compounds.query("428 < rt1_s < 436 and base_mz == 281")) == 1


def test_isomers_on_each_others_flanks_are_two_rows(data_dir):
    """Both pairs show two summits in the raw signal, though the valleys are shallow."""
    compounds = real.table_of("agilent/GC01*.D").compounds
    for mz, times in {319: [1882.7, 1886.3], 387: [2318.1, 2321.5]}.items():
        near = compounds[compounds["rt1_s"].between(times[0] - 2, times[1] + 2)]
        assert list(near.loc[near["base_mz"] == mz, "rt1_s"]) == pytest.approx(times, abs=0.5)


def test_a_listed_spectrum_holds_no_dust_of_guessed_ions():
    spectra = real.table_of("propellants/*").spectra
    assert (spectra > 0).sum(axis=1).median() < 0.15 * spectra.shape[1]
