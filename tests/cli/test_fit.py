import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import p2xn
from p2xn import decomposition
from p2xn.cli._folder import RESULT_FILES

WINDOW = ["--period", "3", "--rt1", "1.8min:3.25min", "--rt2", "0.7:2.3"]
OPTIONAL = re.compile("new_|sample_|corrections_")
TRUE = {
    "Analyte A": {"unknown_1": 35, "unknown_2": 3.5, "unknown_3": 60, "new_1": 12, "new_2": 80},
    "Analyte B": {"unknown_1": 8, "unknown_2": 70, "unknown_3": 0, "new_1": 45, "new_2": 4},
}


def peaks_in(folder="p2xn-results"):
    return pd.read_csv(Path(folder) / "peaks.csv", dtype={"flags": str}).fillna({"flags": ""})


def settings_in(folder="p2xn-results"):
    return json.loads((Path(folder) / "settings.json").read_text())


def assert_true_concentrations(peaks, samples):
    found = peaks.set_index(["name", "sample"])["concentration"]
    for name, levels in TRUE.items():
        for sample in samples:
            assert found[name, sample] == pytest.approx(levels[sample], rel=0.03, abs=0.3)


def test_the_demo_names_and_quantifies(demo):
    assert all((demo / name).exists() for name in RESULT_FILES if not OPTIONAL.match(name))
    compounds = pd.read_csv(demo / "compounds.csv", index_col="name")
    assert list(compounds.index) == ["Analyte A", "Internal standard", "Interferent", "Analyte B"]
    assert (compounds["match"] > 850).all()
    np.testing.assert_allclose(compounds["retention_index"], compounds["library_ri"], atol=8)
    assert (pd.read_csv(demo / "calibration.csv")["r_squared"] > 0.999).tolist() == [True, True]

    assert settings_in(demo)["warnings"] == settings_in(demo / "applied")["warnings"] == []
    peaks = peaks_in(demo)
    assert_true_concentrations(peaks, ["unknown_1", "unknown_2", "unknown_3"])
    assert_true_concentrations(peaks_in(demo / "applied"), ["new_1", "new_2"])
    assert "below_lod" in peaks.set_index(["name", "sample"])["flags"]["Analyte B", "unknown_3"]


def test_the_demo_finds_what_differs(demo):
    rows = pd.read_csv(demo / "study" / "comparison.csv", index_col="name").query("q_value < 0.05")
    true = {"Analyte A": 3, "Compound 7": 0.3, "Compound 18": 2.5}
    assert dict(rows["fold_change"]) == pytest.approx(true, rel=0.2)
    assert_true_concentrations(peaks_in(demo / "study"), ["unknown_1", "unknown_2"])


def test_the_files_agree_with_the_model(demo):
    model = p2xn.load(demo / "model.nc")
    np.testing.assert_allclose(pd.read_csv(demo / "areas.csv", index_col="sample"), model.areas)
    assert p2xn.read_library(demo / "spectra.msp")[0].name == "P1 Analyte A"
    settings = settings_in(demo)
    assert (settings["period"], settings["versions"]["p2xn"]) == (3, p2xn.__version__)


def test_apply_needs_only_the_model_file_and_checks_standards_against_it(cli, demo):
    Path("method.nc").write_bytes((demo / "model.nc").read_bytes())
    Path("sheet.csv").write_text("file,Analyte A\nnew_1,24\n")  # twice the truth
    new = demo / "simulated" / "new" / "new_1.cdf"
    cli("apply", "method.nc", new, "--samples", "sheet.csv", "--out", "same")
    assert_true_concentrations(peaks_in("same"), ["new_1"])
    assert peaks_in("same")["known_concentration"][0] == 24

    runs = demo / "simulated" / "new"
    cli("apply", "method.nc", runs, "--samples", "sheet.csv", "--recalibrate", "--out", "anew")
    assert peaks_in("anew")["concentration"][:2].tolist() == pytest.approx([24, 160], rel=0.03)


def test_apply_takes_a_model_saved_in_python_and_odd_file_names(cli, demo):
    runs = demo / "simulated" / "new"
    region = p2xn.read_region(runs, period=3, rt1=(200, 290), rt2=(1.5, 1.4), exclude_mz=[73])
    model = p2xn.parafac2xn(region, 3)
    model.save("model.nc")
    Path("=1+1 $a^$ [b] µ.cdf").write_bytes((runs / "new_2.cdf").read_bytes())
    cli("apply", "model.nc", ".")
    peaks = peaks_in("p2xn-results-applied")
    np.testing.assert_allclose(peaks["area"], model.areas[1], rtol=0.01)
    assert set(peaks["sample"]) == {"'=1+1 $a^$ [b] µ"}
    applied = p2xn.load("p2xn-results-applied/model.nc").to_xarray()
    for axis in ("rt1", "rt2", "mz"):
        np.testing.assert_allclose(applied[axis], region[axis])


def test_known_spectra_saturation_and_a_mistyped_standard(cli, demo):
    data = demo / "simulated"
    result = cli(
        *("fit", data / "new", *WINDOW, "--rank", 4, "--library", data / "library.msp"),
        *("--known", "interferent", "--mz", "45:190", "--exclude-mz", "73,100:102"),
        *("--saturation", 8000, "--internal-standard", "toluene"),
        expect=1,
    )
    assert "'toluene' matches no peak" in result.err
    matches = peaks_in().groupby("name")["match"].first()  # the fit is not lost
    assert matches["Interferent"] > 995
    saved = p2xn.load("p2xn-results/model.nc").to_xarray()
    assert set(range(45, 191)) - set(saved["mz"].values) == {73, 100, 101, 102}
    assert saved.attrs["saturation"] == 8000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--samples", "none.csv"], "none.csv"),
        (["--library", "none.msp"], "none.msp"),
        (["--alkanes", "none.csv"], "none.csv"),
        (["--known", "none.msp"], "none.msp"),
        (["--device", "cuda:99"], "cuda:99"),
        (["--out", "taken"], "--overwrite"),
        (["--rt1", "9000:9100"], "empty"),
        (["--scans-per-modulation", "150"], "not both"),
        (["--variable", "X"], "tensor"),
        (["none.cdf"], "none.cdf"),
    ],
)
def test_bad_input_stops_before_the_fit(cli, demo, monkeypatch, arguments, message):
    monkeypatch.setattr(decomposition, "parafac2xn", lambda *_, **__: pytest.fail("it was fitted"))
    Path("taken").mkdir()
    Path("taken/peaks.csv").touch()
    err = cli("fit", demo / "simulated" / "new", *WINDOW, *arguments, expect=1).err
    assert err.count("Error: ") == 1
    assert message in err.splitlines()[-1]
    assert not Path("p2xn-results").exists()


def test_a_matlab_tensor_with_three_drifting_modes(cli):
    truth = p2xn.simulate.region((24, 40, 10, 9, 3), 2)
    savemat("region.mat", {"X": np.moveaxis(truth.tensor, -1, 0)})
    cli("fit", "region.mat", "--rank", 2, "--mz", "50:89", "--sample-mode", 0, "--spectral-mode", 2)
    found = peaks_in().pivot(index="sample", columns="base_mz", values="area")
    np.testing.assert_allclose(found[50 + truth.spectra.argmax(axis=0)], truth.areas, rtol=0.05)

    np.save("more.npy", truth.tensor[..., 1])
    cli("apply", "p2xn-results", "more.npy", "--sample-mode", "none", "--out", "more")
    applied = peaks_in("more").set_index("base_mz")["area"]
    np.testing.assert_allclose(applied[found.columns], found.iloc[1], rtol=0.02)


def test_noise_is_a_result_and_replaces_earlier_ones_only_when_asked(cli):
    np.save("noise.npy", np.random.default_rng(0).normal(10, 1, (30, 40, 8, 3)))
    assert "No compounds were found" in cli("fit", "noise.npy").out
    assert peaks_in().empty
    assert {"peak", "sample", "area", "rt1_s", "rt2_s", "base_mz"} <= set(peaks_in())
    assert "no compounds" in cli("apply", "p2xn-results", "noise.npy", expect=1).err
    cli("fit", "noise.npy", expect=1)
    cli("fit", "noise.npy", "--seed", 3, "--overwrite")
    assert settings_in()["seed"] == 3


# Base peak: the apex in the reference and in the target, and the ratio of their areas.
REAL = {
    254: ([1009, 961], [1.92, 1.51], 0.740),
    241: ([1033, 985], [2.42, 2.07], 0.784),
    250: ([1050, 1001], [2.62, 2.22], 0.701),
}


def largest(peaks, base_mz):
    rows = peaks[peaks["base_mz"] == base_mz]
    return rows[rows["peak"] == rows["peak"][rows["area"].idxmax()]]


def test_the_real_gcxgc_pair(cli, data_dir):
    runs = data_dir / "gcxgc" / "Test_*_chromatogram.cdf"
    cli(
        "fit", runs, "--scans-per-modulation", 160, "--rt1", "920:1090", "--rt2", "1:3", "--rank", 5
    )
    assert settings_in()["explained_variance"] >= 0.985
    for base_mz, (rt1, rt2, ratio) in REAL.items():
        rows = largest(peaks_in(), base_mz)
        assert rows["area"].iloc[1] / rows["area"].iloc[0] == pytest.approx(ratio, rel=0.05)
        np.testing.assert_allclose(rows["rt1_s"], rt1, atol=8.1)  # one modulation
        np.testing.assert_allclose(rows["rt2_s"], rt2, atol=0.11)  # two scans


def test_the_real_one_dimensional_pair(cli, data_dir):
    paths = sorted((data_dir / "andi").glob("datasample?.CDF"))
    cli("fit", *paths, "--rt1", "170:220", "--mz", "35:", "--rank", 3)
    assert settings_in()["explained_variance"] >= 0.99
    assert peaks_in()["rt2_s"].isna().all()
    runs = [p2xn.read_run(path) for path in paths]
    for base_mz in (78, 67):  # each is nearly selective, so its plain trace is the truth
        scans = [np.flatnonzero((run.times >= 170) & (run.times <= 220)) for run in runs]
        traces = [run.scans(own, [base_mz]) for run, own in zip(runs, scans, strict=True)]
        rows = largest(peaks_in(), base_mz)
        ratio = rows["area"].iloc[1] / rows["area"].iloc[0]
        assert ratio == pytest.approx(traces[1].sum() / traces[0].sum(), rel=0.05)
        assert rows["rt1_s"].iloc[0] == pytest.approx(
            runs[0].times[scans[0]][traces[0].argmax()], abs=0.7
        )


def test_align_follows_a_drift_larger_than_the_window(cli, data_dir):
    runs = sorted((data_dir / "gcxgc").glob("Test_*_chromatogram.cdf"))
    window = ["--scans-per-modulation", 160, "--rt1", "1730:1820", "--rt2", "2.2:3.4"]
    cli("fit", *runs, *window, "--align")
    rows = largest(peaks_in(), 285)
    np.testing.assert_allclose(rows["rt1_s"], [1776, 1623], atol=8.1)

    cli("apply", "p2xn-results", runs[1], "--out", "again")
    again = peaks_in("again").set_index("peak").loc[rows["peak"].iloc[0]]
    assert again["area"] == pytest.approx(rows["area"].iloc[1], rel=0.1)
