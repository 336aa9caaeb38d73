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
    assert "2 of 2 regions were already done" in cli(*command, "--overwrite").out


def test_run_with_targets_reports_the_one_that_fails(cli, study):
    Path("targets.csv").write_text("name,rt1,rt2\nwanted,10:40,0.1:1.1\nlate,900:920,\n")
    shown = cli("run", "runs", "--period", "2", "--targets", "targets.csv", "--out", "out")
    assert shown.err.count("failed") == 1
    assert list(pd.read_csv("out/compounds.csv")["target"]) == ["wanted"]
    assert "late" in Path("out/report.html").read_text("utf-8")


def test_run_needs_a_period(cli, study):
    assert "--period" in cli("run", "runs", expect=1).err
    assert not Path("p2xn-results").exists()
