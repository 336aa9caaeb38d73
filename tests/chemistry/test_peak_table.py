from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import p2xn
from p2xn.decomposition import Flag
from tests.chemistry.tables import table_of

# Each sample's apex, as scan and modulation, and how late its run's window lies in seconds.
APEXES = np.array([[14.3, 4.6], [17.8, 6.25], [15.5, 5.0]])
LAGS = np.array([[0, 0], [0.2, -40], [-0.1, 8]])


@pytest.fixture(scope="module")
def model():
    scans, modulations = np.arange(32)[:, None, None], np.arange(12)[:, None]
    peak = np.exp(-((scans - APEXES[:, 0]) ** 2) / 18 - (modulations - APEXES[:, 1]) ** 2 / 3)
    values = np.einsum("ikl,j,l->ijkl", peak, [1, 5, 2, 0, 1, 0], [100, 200, 300])
    rt2, rt1 = 1 + 0.02 * np.arange(32), 600 + 4.0 * np.arange(12)
    coords = {
        "rt2": rt2,
        "mz": np.arange(70, 76),
        "rt1": rt1,
        "sample": ["c", "a", "b"],
        "rt2_s": (("rt2", "sample"), rt2[:, None] + LAGS[:, 0]),
        "rt1_s": (("rt1", "sample"), rt1[:, None] + LAGS[:, 1]),
    }
    noise = np.random.default_rng(0).normal(0, 0.1, values.shape)
    return p2xn.parafac2xn(xr.DataArray(values + noise, coords, ("rt2", "mz", "rt1", "sample")), 1)


def test_times_are_each_runs_own_and_fall_between_the_points(model):
    table = p2xn.peak_table(model)
    np.testing.assert_allclose(
        table.peaks["rt2_s"], 1 + 0.02 * APEXES[:, 0] + LAGS[:, 0], atol=0.002
    )
    np.testing.assert_allclose(table.peaks["rt1_s"], 600 + 4 * APEXES[:, 1] + LAGS[:, 1], atol=0.2)
    assert (table.samples, list(table.compounds["base_mz"])) == (["c", "a", "b"], [71])
    np.testing.assert_array_equal(table.areas, model.areas)
    assert (table.maps["P1"].attrs["sample"], table.maps["P1"]["rt1"][0]) == ("b", 608)


def test_flags_reach_their_rows_and_notes_use_names(model):
    flags = tuple(Flag("cut_off", f"Component 1 is cut in sample {n + 1}.", 0, n) for n in (1, 2))
    diagnostics = replace(model.diagnostics, flags=flags, converged=False, message="Stopped.")
    table = p2xn.peak_table(replace(model, diagnostics=diagnostics))
    assert list(table.peaks["flags"]) == ["not_converged", *["cut_off;not_converged"] * 2]
    assert table.notes == ("Stopped.", "P1 is cut in sample a. The same goes for b.")


@pytest.mark.parametrize("shape", [(30, 20, 2), (20, 20, 9, 8, 2)])
def test_a_plain_array_has_an_apex_in_steps_for_each_mode(shape):
    truth = p2xn.simulate.region(shape, 1, tailing=0)
    peaks = p2xn.peak_table(p2xn.parafac2xn(truth.tensor, 1)).peaks
    profile = truth.profiles[..., 0, 0]
    expected = np.unravel_index(profile.argmax(), profile.shape)
    np.testing.assert_allclose(peaks.filter(like="_apex").iloc[0], expected, atol=0.55)
    assert list(peaks["sample"]) == ["1", "2"]
    assert peaks["rt1_s"].isna().all()


def test_no_compounds_give_an_empty_table():
    noise = np.random.default_rng(0).normal(size=(30, 20, 8, 3))
    table = p2xn.peak_table(p2xn.parafac2xn(noise, "auto"))
    assert table.peaks.empty
    assert table.areas.empty
    assert "0 peaks" in repr(table)
    assert p2xn.calibrate(table, None).quantify(table).compounds.empty


def test_a_peak_on_the_fold_is_placed_where_it_was_detected():
    table = table_of([[50], [50], [0]]).assign(rt2_s=[3.98, 0.02, 2.0])
    assert table.compounds.loc["P1", "rt2_s"] in (3.98, 0.02)
