import json
from pathlib import Path

import pandas as pd
import pytest

from p2xn import simulate


@pytest.fixture
def study(tmp_path):
    small = {"n_modulations": 40, "period": 2.0, "mz": range(50, 110), "span": 3, "absent": 0}
    return simulate.study(tmp_path / "runs", 2, 2, positions=[[24, 0.6], [50, 1.4]], **small)


def test_run_writes_the_results_and_protects_them(cli, study):
    command = "run", "runs", "--period", "2", "--out", "out"
    shown = cli(*command)
    assert "Fitting the regions" in shown.err
    assert "Peaks: 2" in shown.out
    areas = pd.read_csv("out/areas.csv", index_col=0)
    assert areas.to_numpy().ravel() == pytest.approx(study.truth["area"], rel=0.03)
    assert {"region", "rt1_s", "rt2_s", "base_mz", "flags"} <= set(pd.read_csv("out/peaks.csv"))
    assert json.loads(Path("out/settings.json").read_text())["period"] == 2
    assert Path("out/report.html").exists()
    assert len(list(Path("out/models").iterdir())) == 2

    assert "--overwrite" in cli(*command, expect=1).err
    assert "1 of 1 regions were already done" in cli(*command, "--overwrite").out


def test_an_interrupted_run_says_how_to_resume(cli, study, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("p2xn.study.run_study", interrupt)
    assert "same command again" in cli("run", "runs", "--period", "2", expect=130).err


def test_run_with_targets_reports_the_one_that_fails(cli, study):
    Path("targets.csv").write_text("name,rt1,rt2\nwanted,10:40,0.1:1.1\nlate,900:920,\n")
    shown = cli("run", "runs", "--period", "2", "--targets", "targets.csv", "--out", "out")
    assert shown.err.count("failed") == 1
    assert list(pd.read_csv("out/compounds.csv")["target"]) == ["wanted"]
    report = Path("out/report.html").read_text("utf-8")
    assert (
        report.index("The study is incomplete") < report.index("R2 (late") < report.index("wanted")
    )
    assert shown.out.splitlines()[-1].startswith("The study is incomplete: 1 of its 2 regions")

    again = "run", "runs", "--period", "2", "--targets", "targets.csv", "--out", "strict"
    assert "incomplete" in cli(*again, "--strict", expect=1).err.splitlines()[-1]
    assert Path("strict/areas.csv").read_bytes() == Path("out/areas.csv").read_bytes()


def test_run_says_which_period_it_found(cli, study):
    assert "a modulation period of 2 s" in cli("run", "runs", "--out", "out").out
    assert json.loads(Path("out/settings.json").read_text())["period"] == 2


def test_run_says_that_runs_are_one_dimensional(cli, data_dir):
    assert "one-dimensional" in cli("run", data_dir / "mzml/FKB-FA-060-RI.mzML", "--out", "out").out
    assert pd.read_csv("out/peaks.csv")["rt2_s"].isna().all()
    cli("apply", "out", data_dir / "mzml/FKB-FA-060-RI.mzML", "--out", "again")
    first, again = (pd.read_csv(f"{out}/areas.csv", index_col=0) for out in ("out", "again"))
    assert (again / first - 1).abs().median(axis=None) < 0.01


def test_run_lists_only_what_lies_within_rt1(cli, data_dir):
    cli("run", data_dir / "mzml/FKB-FA-060-RI.mzML", "--rt1", "100:200", "--out", "out")
    peaks = pd.read_csv("out/peaks.csv")
    assert peaks["rt1_s"].between(100, 200).all()
    assert sorted(peaks.nlargest(4, "area")["rt1_s"]) == pytest.approx([111, 135, 164, 196], abs=1)


def test_apply_keeps_a_studys_labels_names_and_curves(cli, demo):
    data, study = demo / "simulated", demo / "study"
    cli("apply", study, data / "new", "--out", "later")
    for name, columns in {"compounds": ["peak", "name"], "calibration": ["peak", "slope"]}.items():
        first, later = (pd.read_csv(f"{out}/{name}.csv")[columns] for out in (study, "later"))
        pd.testing.assert_frame_equal(first, later)
    by_study = pd.read_csv("later/peaks.csv").dropna(subset="concentration")
    by_region = pd.read_csv(demo / "applied/peaks.csv").dropna(subset="concentration")
    both = by_study.merge(by_region, on=["name", "sample"])
    assert len(both) == len(by_region) > 0
    assert list(both["concentration_x"]) == pytest.approx(list(both["concentration_y"]), rel=0.05)
    assert "no window" in cli("apply", study, data / "new", "--rt1", "1:2", expect=1).err
