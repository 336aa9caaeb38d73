import errno
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest

import p2xn
from p2xn import DataWarning, InputError, run_study
from p2xn.io import Target
from p2xn.study import _job, _work
from p2xn.study._machinery import store as _store

ONE = [Target("one", (20, 40), (1, 1.8))]


@pytest.fixture
def calls(monkeypatch):
    """The runs that are surveyed and the regions that are fitted from now on."""
    made = {"survey": [], "fit_region": []}
    for name, log in made.items():

        def logged(job, what, *rest, log=log, task=getattr(_job, name)):  # noqa: B008
            log.append(getattr(what, "name", what))
            return task(job, what, *rest)

        monkeypatch.setattr(_work, name, logged)
    return made


def models(out):
    """The regions that have models."""
    return {path.stem.split("-")[0] for path in (out / "models").glob("R*.nc")}


def test_a_killed_script_resumes_and_leaves_no_process(long, long_table, tmp_path, calls):
    # The script has no __main__ guard, and it is killed while it has a helper.
    script = tmp_path / "script.py"
    script.write_text(
        "import os, sys, psutil, p2xn\n"
        "def progress(stage, done, total):\n"
        "    if stage == 'regions' and done == 2:\n"
        "        print(*(child.pid for child in psutil.Process().children()), flush=True)\n"
        "        psutil.Process().kill()\n"
        "p2xn.run_study(sys.argv[2:], period=2, out=sys.argv[1], workers=2, progress=progress)\n"
    )
    out, root = tmp_path / "out", str(p2xn.__path__[0]).removesuffix("p2xn")
    command = [
        sys.executable,
        "-c",
        f"import runpy; runpy.run_path({str(script)!r}, None, '__main__')",
    ]
    # The helper shares the error stream, so this also waits for the helper's end.
    killed = subprocess.run([*command, out, *long.paths], cwd=root, capture_output=True, text=True)
    assert killed.returncode != 0
    assert killed.stderr == ""
    (helper,) = map(int, killed.stdout.split())
    assert not psutil.pid_exists(helper) or psutil.Process(helper).status() != "sleeping"
    done = models(out)
    assert len(done) == 2

    resumed = run_study(long.paths, period=2, out=out, workers=1)
    assert calls["survey"] == []
    assert sorted(calls["fit_region"]) == sorted(models(out) - done)
    pd.testing.assert_frame_equal(resumed.peaks, long_table.peaks, check_exact=True)


def test_each_peak_is_in_a_model_that_can_be_applied(small, tmp_path):
    table = run_study(small.paths, period=2, out=tmp_path, workers=1)
    for label, peak in table.peaks.groupby("peak").first().iterrows():
        model = p2xn.load(tmp_path / "models" / f"{peak['region']}.nc")
        areas, component = table.areas[label], peak["component"]
        assert list(model.areas[:, component]) == list(areas)
        volumes = (model.profiles * model.amounts).sum(axis=(0, 1)) * model.spectra.sum(axis=0)
        assert volumes[:, component] == pytest.approx(areas, abs=0.03 * areas.max())
    data = model.to_xarray().isel(sample=0)
    window = {mode: data[f"{mode}_s"].values[[0, -1]] for mode in ("rt1", "rt2")}
    region = p2xn.read_region(small.paths[0], period=2, **window)
    assert np.corrcoef(region.values.ravel(), model.to_tensor()[..., 0].ravel())[0, 1] > 0.95
    assert model.transform(region).areas[0, component] == pytest.approx(areas.iloc[0], rel=0.05)


def test_a_full_disk_and_damaged_files_cost_only_their_regions(
    long, long_table, tmp_path, calls, monkeypatch
):
    savez = _store.np.savez

    def fill_up(file, **arrays):
        if len(models(tmp_path)) > 3:
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(_store.np, "savez", fill_up)
        with pytest.raises(OSError, match="No space"):
            run_study(long.paths, period=2, out=tmp_path, workers=1)
    kept, *others = calls["fit_region"]
    assert len(others) == 3
    next((tmp_path / "models").glob(f"{others[0]}-*")).unlink()
    next((tmp_path / "models").glob(f"{others[1]}-*")).write_bytes(b"cut")
    next((tmp_path / "resume").glob("survey-*")).write_bytes(b"PK")
    for log in calls.values():
        log.clear()

    resumed = run_study(long.paths, period=2, out=tmp_path, workers=1)
    assert len(calls["survey"]) == 1
    assert sorted(calls["fit_region"]) == sorted(models(tmp_path) - {kept})
    pd.testing.assert_frame_equal(resumed.peaks, long_table.peaks, check_exact=True)


def test_changed_runs_and_settings_are_noticed(small, tmp_path, calls):
    runs = [shutil.copy(path, tmp_path) for path in small.paths[:2]]
    same = {"period": 2, "targets": ONE, "out": tmp_path / "out"}
    first = run_study(runs, **same)
    shutil.copy(small.paths[1], runs[1])  # a new date is no change
    assert run_study(runs, **same).areas.equals(first.areas)
    assert calls == {"survey": [0, 1], "fit_region": ["R1"]}

    with pytest.raises(InputError, match=r"phase was 0\.0 and is now 0\.1"):
        run_study(runs, **same, phase=0.1)
    with pytest.raises(InputError, match="sample_002 is gone"):
        run_study(runs[:1], **same)
    shutil.copy(small.paths[2], runs[1])
    with pytest.raises(InputError, match="sample_002 has changed"):
        run_study(runs, **same)
    assert models(same["out"]) == {"R1"}

    assert not run_study(runs, **same, overwrite=True).areas.equals(first.areas)
    assert calls == {"survey": [0, 1, 1], "fit_region": ["R1", "R1"]}


def test_a_region_that_failed_is_tried_again(long, long_table, tmp_path, calls, monkeypatch):
    fit_region = _work.fit_region

    def fragile(job, region, *rest):
        if region.name == "R2":
            raise MemoryError("too large")
        return fit_region(job, region, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(_work, "fit_region", fragile)
        with pytest.warns(DataWarning, match="R2.*too large"):
            partial = run_study(long.paths, period=2, out=tmp_path, workers=1)
    others = long_table.peaks[~long_table.peaks["region"].str.startswith("R2")]
    assert set(others["area"]) <= set(partial.peaks["area"]) != set(long_table.peaks["area"])

    calls["fit_region"].clear()
    assert run_study(long.paths, period=2, out=tmp_path, workers=1).areas.equals(long_table.areas)
    assert calls["fit_region"] == ["R2"]
