"""Nominal masses, and channels of other widths."""

import numpy as np
import pytest

import p2xn
from p2xn.io import LibraryEntry, read_region, read_run

IONS = {
    "C10Cl12": (545.617, 546),
    "C6Br6": (551.503, 552),
    "C12H5Br5O": (563.621, 564),
    "C12Br10O": (959.168, 960),
    "C12Br8O": (799.334, 800),
    "C12Cl10": (497.683, 498),
    "C39H77": (545.602, 545),
    "C40H82": (562.641, 562),
    "C44H90": (618.704, 618),
    "C60H122": (842.954, 842),
    "C2Br5": (422.587, 423),
    "C51H98O6": (806.736, 806),
    "C70H142": (983.111, 982),
    "C24D50": (388.705, 388),
    "C36D74": (581.043, 580),
    "C12F24N": (613.964, 614),
    "C15H45O8Si8": (577.127, 577),
}


def test_exact_masses_get_their_nominal_mass(make_run):
    exact, nominal = zip(*IONS.values(), strict=True)
    run = read_run(make_run("a", np.arange(len(IONS)), np.eye(len(IONS)), exact))
    assert run.mz_range == (min(nominal), max(nominal))
    assert list(run.scans(slice(None)).argmax(axis=1) + min(nominal)) == list(nominal)


@pytest.mark.parametrize(
    ("heavy", "heights", "nominal"),
    [
        ([549.506, 551.504, 553.502], [75, 100, 75], [550, 552, 554]),  # hexabromobenzene
        ([549.488, 551.503, 552.507], [30, 100, 38], [549, 551, 552]),  # fragments of a fat
        ([71.0855, 85.1012, 618.704], [99, 70, 5], [71, 85, 618]),  # C44H90
        ([524.837, 742.793], [9, 25], [525, 743]),  # salt clusters, on chains' masses by chance
    ],
)
def test_in_a_full_spectrum_the_isotopes_decide(make_run, heavy, heights, nominal):
    mz = [*(np.arange(100, 140) + 0.033), *heavy]
    run = read_run(make_run("a", np.arange(4), np.tile([1] * 40 + heights, (4, 1)), mz))
    assert list(run.scans([0], nominal)[0]) == heights


def test_masses_of_unit_resolution_keep_the_usual_edge_unless_it_is_set(make_run):
    path = make_run("a", np.arange(4), np.ones((4, 2)), [506.6, 563.6])
    for edge, expected in ((None, [506, 563]), (0.3, [507, 564])):
        region = read_region(path, mz_edge=edge)
        assert list(region.mz[region.any(["rt1", "sample"])]) == expected


def test_an_exact_spectrum_matches_its_nominal_one():
    heights = np.array([100.0, 500, 999, 970, 470, 90, 200, 100])
    whole = np.array([558.0, 560, 562, 564, 566, 568, 202, 137])
    exact = whole - [0.372, 0.374, 0.376, 0.378, 0.380, 0.382, 0.10, 0]
    hits = p2xn.search_library(
        [LibraryEntry("a", exact, heights)], [LibraryEntry("b", whole, heights)]
    )
    assert hits["match"][0] > 998


@pytest.fixture
def isobars(make_run):
    """Two compounds, 2 s apart, whose ions have the same nominal masses."""
    times, rng = np.arange(0, 60, 0.2), np.random.default_rng(0)
    peaks = np.exp(-0.5 * ((times[:, None] - [29, 31]) / 1.5) ** 2)
    spectra = 1e4 * np.array([[0.6, 0, 0.4, 0], [0, 0.6, 0, 0.4]])
    rows = [peaks * amounts @ spectra + rng.normal(20, 1, (300, 4)) for amounts in ([1, 2], [3, 1])]
    mz = [57.034, 57.069, 85.063, 85.101]
    return [make_run(name, times, row, mz) for name, row in zip("ab", rows, strict=True)]


def test_finer_channels_part_isobars(isobars):
    region = read_region(isobars, mz_step=0.01, exclude_mz=[85.1], mz=(50, 90))
    assert list(region.mz) == [57.03, 57.07, 85.06]
    assert list(read_region(isobars, mz_step=0.01, exclude_mz=[85]).mz) == [57.03, 57.07]
    table = p2xn.peak_table(p2xn.parafac2xn(read_region(isobars, mz_step=0.01), "auto"))
    assert list(table.compounds["base_mz"]) == [57.03, 57.07]
    np.testing.assert_allclose(table.areas / 188_000, [[1, 2], [3, 1]], rtol=0.01)


def test_a_study_keeps_its_channels_for_later_runs(isobars, tmp_path):
    table = p2xn.run_study(isobars, period=0, mz_step=0.02, workers=1, out=tmp_path / "study")
    later, _ = p2xn.study.apply_study(tmp_path / "study", isobars[1], workers=1)
    assert list(table.compounds["base_mz"]) == list(later.compounds["base_mz"]) == [57.04, 57.06]
    np.testing.assert_allclose(table.areas / 188_000, [[1, 2], [3, 1]], rtol=0.02)
    np.testing.assert_allclose(later.areas / 188_000, [[3, 1]], rtol=0.02)


@pytest.mark.parametrize("option", [{"mz_step": 0}, {"mz_step": "fine"}, {"mz_edge": 1.2}])
def test_a_bad_binning_is_refused(isobars, option):
    with pytest.raises(p2xn.InputError, match=next(iter(option))):
        read_region(isobars, **option)
