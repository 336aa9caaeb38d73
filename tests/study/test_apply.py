from pathlib import Path

import numpy as np
import pytest

from p2xn import DataWarning, InputError, run_study
from p2xn.study import _saved, apply_study

PLACES = [[20, 0.5], [23, 0.58], [40, 1.4], [55, 1.97], [70, 0.8], [72, 0.9], [82, 1.5]]
AMOUNTS = np.random.default_rng(0).uniform(0.3, 1, (5, 7))
AMOUNTS[:4, 5] = AMOUNTS[3, 2] = 0


@pytest.fixture(scope="module")
def runs(tmp_path_factory, make):
    """Three runs for a study; one that lacks a compound of theirs, and one that has another."""
    return make(tmp_path_factory.mktemp("runs"), 5, 7, positions=PLACES, amounts=AMOUNTS)


def check(table, runs, rows):
    true = np.delete(runs.truth["area"].to_numpy().reshape(5, 7), 5, axis=1)
    assert np.allclose(table.areas / true.max(axis=0), true[rows] / true.max(axis=0), atol=0.03)


def test_later_runs_get_the_same_peaks_and_a_new_compound_is_reported(runs, tmp_path):
    first = run_study(runs.paths[:3], period=2, out=tmp_path, workers=1)
    with pytest.warns(DataWarning, match=r"1 compound that the study lacks: N1 .* in sample_005"):
        table, new = apply_study(tmp_path, runs.paths[3:], workers=1)
    assert np.allclose(table.spectra, first.spectra)
    assert list(table.spectra.index) == list(first.spectra.index)
    check(table, runs, [3, 4])
    assert table.areas.iloc[0, 2] < 1e-3 * table.areas.iloc[1, 2]
    assert new.spectra.loc["N1"] @ runs.spectra[:, 5] > 0.98

    alone, none = apply_study(tmp_path / "study.nc", runs.paths[3], workers=1)
    check(alone, runs, [3])
    assert none.peaks.empty


@pytest.mark.filterwarnings("error::p2xn.DataWarning")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_study_of_each_format_still_applies(runs, version):
    table, _ = apply_study(Path(__file__).parent / "formats" / f"study-{version}.nc", runs.paths[3])
    check(table, runs, [3])


def test_a_missing_damaged_or_newer_study_is_explained(runs, tmp_path):
    with pytest.raises(InputError, match=r"study\.nc: there is no such file"):
        apply_study(tmp_path, runs.paths)
    (tmp_path / "study.nc").write_text("text")
    with pytest.raises(InputError, match="damaged"):
        apply_study(tmp_path, runs.paths)
    data = _saved.read_dataset(Path(__file__).parent / "formats" / "study-1.nc")
    _saved.write_dataset(data.assign_attrs(p2xn_study_format=99), tmp_path / "study.nc")
    with pytest.raises(InputError, match="Upgrade p2xn"):
        apply_study(tmp_path, runs.paths)
