import warnings

import numpy as np
import pytest

from p2xn import DataWarning, InputError
from p2xn.io import Folding, estimate_period, fold_tic, read_library, read_region, read_run

pytestmark = pytest.mark.filterwarnings("error::p2xn.DataWarning")

PAIR = "gcxgc/Test_*_chromatogram.cdf"
RUNS = {
    "gcxgc/Test_reference_chromatogram.cdf": (50880, 285781.3),
    "gcxgc/Test_target_chromatogram.cdf": (50880, 283530.9),
    "gcxgc/sample1.cdf": (840, 4.711717e8),
    "gcxgc/sample2.cdf": (840, 4.688855e7),
    "gcxgc/sample3.cdf": (840, 4.495669e7),
    "andi/agilent-gcms.cdf": (6401, 1.265874e8),
    "andi/datasample1.CDF": (9221, 8.33806e7),
    "andi/datasample2.CDF": (9220, 2.459206e8),
    "andi/EXTREL_CENTSCNL.CDF": (5, 2.717393e10),
    "andi/FISONS_A_CENTSCNL.CDF": (21, 9.978591e8),
    "andi/TEKNIVNT_CENTSCNH.CDF": (19, 1585343),
    "andi/hp-ms.cdf": (421, 1.34642e7),
    "andi/sciex-ms.cdf": (50, 1.3857e8),
    "andi/wt15.CDF": (1278, 1.245404e9),
    "andi/test_output.cdf": (69, 8.239185e8),
    "andi/glucoseA-short.cdf": (501, 1.601663e8),
    "agilent/GC01_0812_066.D": (9865, 5.216983e9),
    "agilent/FKB-FA-059-II-C12.D": (1878, 1.181581e8),
    "agilent/FKB-FA-059-II-D5.D": (1878, 1.147605e8),
    "agilent/FKB-FA-059-II-F12.D": (1878, 1.176287e8),
    "agilent/yellow.D": (1307, 3.078079e8),
    "mzml/FKB-FA-060-RI.mzML": (1878, 1.175165e8),
    "mzml/xcms_plot_eic_testdata.mzML": (101, 5.758793e9),
    "mzml/pymzml_example.mzML": (11, 1.114770e9),
}
LIBRARIES = {
    "msp/golm.msp": (3, 1, "Glycine, N,N-dimethyl- (1TMS)", 64, 986.97),
    "msp/multiline_semicolon.msp": (2, 1, "JWH 081", 331, None),
    "msp/comments_with_quotes.msp": (1, 0, "S-Carboxymethyl-L-cysteine, 3TMS", 248, 1817),
    "msp/riken_style_five_spectra.msp": (5, 1, "Kojic acid", 1, None),
    "msp/alkanes.msp": (3, 0, "Undecane", 23, None),
    "msp/mspcompiler_EI.msp": (4, 0, "1-NITROPYRENE; EI-B; MS", 75, 1872.217),
    "library/massbank_gc_ei.msp": (1118, 1, "Sarcosine; EI-B; MS; 2 TMS; RT: 359.28 s", 343, 1143),
}


@pytest.mark.parametrize("name", RUNS)
def test_scans_and_totals(data_dir, name):
    warnings.filterwarnings("ignore", ".*pymzml_example.* says that it has 2,918")
    run, (n_scans, total) = read_run(data_dir / name, scan_kind="full"), RUNS[name]
    assert len(run) == n_scans
    assert run.tic.sum() == pytest.approx(total, rel=1e-6)
    region = read_region(run)
    if "test_output" in name:  # its scans come 0.95 s apart, and then 0.84 s
        area = region.values.sum(dtype=float) * region.scan_interval
        assert area == pytest.approx(run.tic @ np.gradient(run.times), rel=0.02)
    else:
        assert region.sizes["rt1"] == n_scans
        assert region.values.sum(dtype=float) == pytest.approx(total, rel=1e-6)
    if "Test_" not in name:
        assert estimate_period(run) is None


def test_agilent_folders_are_runs_named_after_themselves(data_dir, tmp_path):
    region = read_region(data_dir / "agilent/FKB*.d", rt1=(130, 140))
    assert region["sample"].values.tolist() == [f"FKB-FA-059-II-{n}" for n in ("C12", "D5", "F12")]
    (tmp_path / "cut.d").mkdir()
    with pytest.raises(InputError, match=r"cut\.d has no data\.ms"):
        read_run(tmp_path / "cut.d")
    whole = (data_dir / "agilent/yellow.D/data.ms").read_bytes()
    (tmp_path / "cut.d/data.ms").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="truncated or damaged"):
        read_run(tmp_path / "cut.d")


@pytest.mark.parametrize("name", LIBRARIES)
def test_libraries(data_dir, name):
    entries, (count, position, *expected) = read_library(data_dir / name), LIBRARIES[name]
    assert len(entries) == count
    entry = entries[position]
    assert [entry.name, len(entry.mz), entry.retention_index] == expected


def test_apexes_and_area_ratios(data_dir):
    region = read_region(data_dir / PAIR, scans_per_modulation=160, rt1=(920, 1090), rt2=(1, 3))
    for mz, apexes, ratio in (
        (254, [(1009, 1.92), (961, 1.51)], 0.740),
        (241, [(1033, 2.42), (985, 2.07)], 0.784),
        (250, [(1050, 2.62), (1001, 2.22)], 0.701),
    ):
        maps = [region.sel(mz=mz)[..., sample] for sample in range(2)]
        assert float(maps[1].sum() / maps[0].sum()) == pytest.approx(ratio, abs=6e-4)
        for ion, apex in zip(maps, apexes, strict=True):
            top = ion[ion.argmax(...)]
            assert (round(float(top.rt1_s)), round(float(top.rt2_s), 2)) == apex


def test_only_a_wrong_period_is_warned_about(data_dir):
    assert not read_region(data_dir / PAIR, period=8.072).isnull().any()
    crops = read_region(data_dir / "gcxgc/sample?.cdf", scans_per_modulation=24)
    assert (crops.shape, bool(crops.isnull().any())) == ((24, 232, 35, 3), False)
    with pytest.warns(DataWarning, match=r"repeats every 8\.072 s \(160\.0 scans"):
        read_region(data_dir / PAIR, period=8, rt1=(920, 1090))


def test_a_tic_alone_can_be_folded_but_not_fitted(data_dir):
    run = read_run(data_dir / "gcxgc/08GB.cdf")
    assert (len(run), run.has_spectra) == (61051, False)
    assert estimate_period(run) == pytest.approx(5, abs=0.005)
    picture = fold_tic(run, Folding(period=5))
    assert picture.sizes["rt2"] == 500
    assert np.nansum(picture) == pytest.approx(run.tic.sum())
    for ask in (lambda: run.mz_range, lambda: run.scans([0], [50]), lambda: read_region(run)):
        with pytest.raises(InputError, match=r"08GB\.cdf has no mass spectra"):
            ask()


def test_a_chromatography_file_says_that_it_has_no_spectra(data_dir):
    with pytest.raises(InputError, match="no mass spectra"):
        read_run(data_dir / "andi/agilent-gcms-tic.cdf")


def test_agilents_selected_ions_are_named_and_can_be_chosen(data_dir):
    folder = data_dir / "agilent" / "yellow.D"
    with pytest.warns(DataWarning, match="not the 'sim' scans in dataSim.ms"):
        full = read_run(folder)
    selected = read_run(folder, scan_kind="SIM")
    assert selected.name == full.name == "yellow"
    assert np.count_nonzero(selected.scans(slice(None)).any(axis=0)) < 10
    assert len(selected) == pytest.approx(len(full), abs=3)
