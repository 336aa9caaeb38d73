"""From a sheet with groups to the tables that are handed on, and back through corrections."""

import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import p2xn
from p2xn import decomposition, simulate

SAMPLES = ["a1", "a2", "a3", "=b1", "b2", "007"]
WINDOW = ["--period", "2", "--rt1", "10:70", "--rt2", "0.2:1.8"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("groups")
    amounts = np.random.default_rng(0).uniform(9, 11, (6, 3))
    amounts[3:, 1] *= 3
    small = {"n_modulations": 40, "period": 2.0, "mz": range(50, 110), "run_drift": (1, 2)}
    places = [[24, 0.7], [38, 1.0], [52, 1.3]]
    simulate.study(
        folder, 6, 3, positions=places, amounts=amounts, names=SAMPLES, streaks=0, **small
    )
    lines = [f"{name};{'Ärzte 1' if n < 3 else '+2 µM'}" for n, name in enumerate(SAMPLES)]
    (folder / "sheet.csv").write_text("\n".join(["File;Group", *lines]), "utf-8")
    return folder


def read(path, **options):
    return pd.read_csv(path, keep_default_na=False, na_values=[""], **options)


def correct(folder, *rows):
    results = json.loads(Path(folder, "settings.json").read_text())["results"]
    lines = ["results,peak,action,value", *(f"{results},{row}" for row in rows)]
    Path("corrections.csv").write_text("\n".join(lines))


@pytest.mark.parametrize(
    "command", [["run", "--period", "2"], ["fit", *WINDOW]], ids=["run", "fit"]
)
def test_a_comparison_is_corrected_without_a_new_fit(cli, runs, monkeypatch, command):
    command = *command, runs, "--samples", runs / "sheet.csv", "--out", "out"
    assert "1 of 3 tested peaks differ" in cli(*command).out
    first = read("out/comparison.csv").iloc[0]
    assert (first["peak"], abs(first["log2_fold_change"])) == ("P2", pytest.approx(1.58, abs=0.2))
    before = read("out/areas.csv", index_col=0)

    monkeypatch.setattr(decomposition, "parafac2xn", None)
    models = {path: path.stat().st_mtime_ns for path in Path("out").glob("models/*")}
    correct("out", "p1,drop,", "P3,merge,P2", 'P2,rename,"=Citric acid, 4TMS"')
    assert "Corrections applied: 3" in cli(*command, "--corrections", "corrections.csv").out
    assert models == {path: path.stat().st_mtime_ns for path in Path("out").glob("models/*")}
    areas = read("out/areas.csv", index_col=0)
    assert list(areas) == ["P2"]
    np.testing.assert_allclose(areas["P2"], before["P2"] + before["P3"])
    assert read("out/comparison.csv")["name"].tolist() == ["'=Citric acid, 4TMS"]
    assert read("out/corrections_applied.csv")["action"].tolist() == ["drop", "merge", "rename"]
    book = openpyxl.load_workbook("out/results.xlsx")
    cells = dict(zip(*book["comparison"].iter_rows(max_row=2), strict=True))
    name = next(cell for heading, cell in cells.items() if heading.value == "name")
    assert (name.value, name.data_type) == ("=Citric acid, 4TMS", "s")
    cli("show", "out", "P2", "=b1", "007.CDF", "--out", "merged.png")
    assert Path("merged.png").stat().st_size > 10_000

    cli("apply", "out", runs / "a1.cdf", "--out", "later")
    later = read("later/areas.csv", index_col=0)
    assert list(later) == ["P2"]
    assert later["P2"]["a1"] == pytest.approx(areas["P2"]["a1"], rel=0.03)

    correct("out")  # an empty table takes them back
    cli(*command, "--corrections", "corrections.csv")
    pd.testing.assert_frame_equal(read("out/areas.csv", index_col=0), before)
    assert not Path("out/corrections_applied.csv").exists()


def test_overwriting_keeps_earlier_corrections_and_the_counts_agree(cli, runs):
    command = "run", runs, "--period", "2", "--out", "out"
    cli(*command)
    correct("out", "P1,drop,")
    assert "Peaks: 2," in cli(*command, "--corrections", "corrections.csv").out
    page = Path("out/report.html").read_text("utf-8")
    assert re.findall(r"(\d) compounds in 6|Peaks: (\d)", page) == [("2", ""), ("", "2")]

    assert "corrections_earlier.csv" in cli(*command, "--overwrite").err
    assert len(read("out/compounds.csv")) == 3
    cli(*command, "--corrections", "out/corrections_earlier.csv")
    assert read("out/compounds.csv")["peak"].tolist() == ["P2", "P3"]


def test_controls_are_handed_on_and_a_bound_is_printed_as_one(cli, tmp_path):
    names = ["a1", "a2", "a3", "b1", "b2", "b3", "pool", "wash"]
    amounts = np.random.default_rng(0).uniform(9, 11, (8, 2))
    amounts[:3, 1] = amounts[7] = 0
    small = {"n_modulations": 40, "period": 2.0, "mz": range(50, 110), "streaks": 0}
    places = [[24, 0.7], [52, 1.3]]
    simulate.study("runs", 8, 2, positions=places, amounts=amounts, names=names, **small)
    lines = [f"{name},{name[0]},sample,{8 - n}" for n, name in enumerate(names[:6])]
    lines = ["file,group,type,order", *lines, "pool,,QC,2", "wash,,blank,1"]
    Path("sheet.csv").write_text("\n".join(lines))
    shown = cli("run", "runs", "--period", "2", "--samples", "sheet.csv", "--out", "out").out
    assert re.search(r"P2 +b +≥ ", shown)
    assert read("out/metaboanalyst.csv")["Label"].tolist() == [*"aaabbb", "QC", "BLANK"]
    runs = read("out/runs.csv", index_col="sample")
    assert runs.loc[names, "order"].tolist() == [8, 7, 6, 5, 4, 3, 2, 1]
    assert runs.loc[names, "n_detected"].tolist() == [1, 1, 1, 2, 2, 2, 2, 0]
    assert (runs["factor"] == 1).all()


def test_corrections_of_other_results_are_refused(cli, runs):
    cli("fit", runs, *WINDOW, "--out", "out")
    before = Path("out/peaks.csv").read_bytes()
    again = "fit", runs, *WINDOW, "--corrections", "corrections.csv", "--out"
    for rows, message in {
        ("P9,drop,",): "no peak 'P9'",
        ("P1,split,",): "not rename, drop or merge",
        ("P1,merge,P2", "P2,merge,P1"): "a peak that is gone",
        ("P1,drop,", "P1,rename,x"): "two corrections of P1",
    }.items():
        correct("out", *rows)
        assert message in cli(*again, "out", expect=1).err
    correct("out", "P1,drop,")
    for folder in ("out", "other"):
        assert "other results" in cli(*again, folder, "--rt1", "32:70", expect=1).err
    assert Path("out/peaks.csv").read_bytes() == before
    assert not Path("other").exists()


def test_the_tables_that_are_handed_on(cli, runs):
    cli("fit", runs, *WINDOW, "--samples", runs / "sheet.csv", "--out", "out")
    table = p2xn.peak_table(p2xn.load("out/model.nc"))
    expected = p2xn.compare_groups(table, p2xn.read_samples(runs / "sheet.csv")).table
    np.testing.assert_allclose(read("out/comparison.csv")["q_value"], expected["q_value"])

    heading, *rows = openpyxl.load_workbook("out/results.xlsx")["areas"].values
    assert heading == ("sample", "P1", "P2", "P3")
    assert [row[0] for row in rows] == table.samples
    np.testing.assert_allclose([row[1:] for row in rows], table.areas)

    upload = pd.read_csv("out/metaboanalyst.csv", index_col="Sample")
    assert upload["Label"].value_counts().tolist() == [3, 3]
    assert all(
        re.fullmatch(r"[A-Za-z]\w*", text, re.A) for text in [*upload.index, *upload["Label"]]
    )
    np.testing.assert_allclose(upload.drop(columns="Label"), table.areas)


def test_show_says_what_it_lacks(cli, runs, tmp_path):
    Path("a1.cdf").write_bytes((runs / "a1.cdf").read_bytes())
    cli("fit", "a1.cdf", *WINDOW, "--out", "out")
    assert "matches no peak" in cli("show", "out", "P9", expect=1).err
    assert "no sample" in cli("show", "out", "P1", "a9", expect=1).err
    Path("a1.cdf").unlink()
    assert "--runs" in cli("show", "out", "P1", expect=1).err
    cli("show", "out", "P1", "--runs", runs)
    assert Path("out/evidence/P1.png").exists()


def test_amounts_in_the_samples_and_their_marks(cli, demo):
    rows = ["unknown_3,10,2,", "standard_1,,,", *(f"standard_{n},,,{n}" for n in (5, 20, 100))]
    Path("sheet.csv").write_text("\n".join(["file,dilution,sample mass (g),Analyte A", *rows]))
    runs = [demo / "simulated" / "runs" / f"{row.split(',')[0]}.cdf" for row in rows]
    said = cli("apply", demo, *runs, "--samples", "sheet.csv", "--recalibrate", "--out", "out")
    assert "no mass for standard_1," in said.err
    in_vial, in_sample = (
        read(f"out/{name}concentrations.csv", index_col=0).loc["unknown_3"]
        for name in ("", "sample_")
    )
    assert in_vial.tolist() == pytest.approx([60], rel=0.03)
    np.testing.assert_allclose(in_sample, 5 * in_vial)
    assert read(demo / "concentrations.csv", index_col=0).loc["unknown_3"].isna().tolist() == [
        False,
        True,
    ]
    flags = read("out/peaks.csv").set_index(["sample", "peak"])["flags"]
    cell = openpyxl.load_workbook("out/results.xlsx")["concentrations"]["B3"]
    assert (flags["standard_1", "P1"], "below" in cell.number_format) == ("below_range", True)
    assert cell.value == pytest.approx(1, abs=0.2)


def test_signs_tell_groups_apart(cli, runs):
    lines = [f"{name},{'+-'[n // 3]}" for n, name in enumerate(SAMPLES)]
    Path("sheet.csv").write_text("\n".join(["file,group", *lines]))
    cli("fit", runs, *WINDOW, "--samples", "sheet.csv", "--out", "out")
    labels = read("out/metaboanalyst.csv", index_col=0)["Label"]
    assert (labels["a1"], labels["b2"]) == ("plus", "minus")


def test_an_inherited_name_can_be_taken_back(cli, runs):
    cli("fit", runs, *WINDOW, "--out", "out")
    correct("out", "P1,rename,Urea")
    cli("fit", runs, *WINDOW, "--out", "out", "--corrections", "corrections.csv")
    later = "apply", "out", runs / "a1.cdf", "--out", "later"
    cli(*later)
    assert read("later/compounds.csv")["name"][0] == "Urea"
    correct("later")
    cli(*later, "--corrections", "corrections.csv")
    assert "Urea" not in Path("later/compounds.csv").read_text("utf-8")
    correct("later", *(f"P{n},drop," for n in (1, 2, 3)))
    cli(*later, "--corrections", "corrections.csv")
    assert "no peaks" in cli("show", "later", "P1", expect=1).err
