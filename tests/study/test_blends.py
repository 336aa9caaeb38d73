"""Compounds that elute together, and are first found as one blend."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.study import score, spiked
from benchmarks.study.coeluting import coeluting, three_alike
from p2xn import run_study
from p2xn._engine.valleys import is_hill, levelled
from p2xn.io import write_andi
from p2xn.simulate._peaks import tailing_peak


@pytest.mark.parametrize("seed", range(5))
def test_like_compounds_one_sigma_apart_are_parted(tmp_path, seed):
    study, widths = three_alike(tmp_path, seed)
    found = score(study, run_study(study.paths, period=2, workers=1), widths)
    assert found.recall == 1
    assert found.median_error < 0.04


@pytest.mark.usefixtures("data_dir")
def test_a_component_that_its_neighbours_put_in_doubt_joins_their_cluster(tmp_path):
    found = coeluting(tmp_path, 14)
    assert found.recall == found.precision == 1
    assert found.median_error < 0.02


def worst_of_smooth_spectra(tmp_path, seed):
    rng = np.random.default_rng(seed)
    centres, widths = rng.uniform(-5, 90, (3, 1, 4)), rng.uniform(10, 25, (3, 1, 4))
    bands = np.exp(-0.5 * ((np.arange(100)[:, None] - centres) / widths) ** 2).sum(axis=0)
    apexes = rng.normal([50, 120, 124, 190], 0.15, (4, 4)) + rng.normal(0, 0.5, (4, 1))
    areas = rng.uniform(0.3e6, 1e6, (4, 4))
    times = np.arange(0, 240, 0.4)
    for number, (own, sizes) in enumerate(zip(apexes, areas, strict=True)):
        peaks = tailing_peak((times[:, None] - own) / 2, 0.4)  # the middle two are 2 σ apart
        scans = (peaks / peaks.sum(axis=0) * sizes) @ (bands / bands.sum(axis=0)).T
        write_andi(tmp_path / f"{number}.cdf", times, range(200, 300), rng.normal(scans + 50))
    return np.abs(run_study(tmp_path, period=0, workers=1).areas.to_numpy() / areas - 1).max()


def test_smooth_spectra_are_parted_by_their_peaks(tmp_path):
    errors = [worst_of_smooth_spectra(tmp_path, seed) for seed in range(8)]
    assert np.median(errors) < 0.02
    assert max(errors) < 0.07


@pytest.mark.usefixtures("data_dir")
def test_real_peaks_that_have_strayed_into_a_blend_are_still_measured(tmp_path):
    study = spiked.spiked_pair(tmp_path, 1.0)
    table = run_study(study.paths, period=study.period, rt1=(1025, 1060), workers=1)
    found = spiked.by_run(study, table)
    assert len(found) >= 4
    assert max(each.error for each in found) < 0.1
    assert max(each.error for each in found[:2]) < 0.04  # whose first slices lie off their slant


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(1.5, 4), st.floats(0.03, 0.5), st.sampled_from([-1, 1]))
def test_a_shoulder_is_a_hill_once_levelled_and_a_piece_of_a_tail_is_none(sigma, share, side):
    rows = np.arange(-15, 16)
    cells, x = np.stack([rows, 0 * rows]), side * rows / sigma
    shoulder = share * np.exp(-(x**2) / 2)
    traces = np.stack([shoulder, np.exp(-((x + 4) ** 2) / 2) + 1e-4, 0 * x])
    assert is_hill(cells, levelled(cells, traces), 36, 0.05)
    tail = np.exp(-x / 2)
    traces = np.stack([shoulder * tail, (1 - shoulder) * tail, 0 * x])
    assert not is_hill(cells, levelled(cells, traces), 36, 0.05)


@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize(
    ("level", "seed", "rt1"),
    [(1.0, 26, (1896, 1900)), (5.0, 101, (1279, 1284))],
    ids=["a tail that its runs lack", "a part at the last decision"],
)
def test_a_faint_compound_takes_up_nothing_of_a_huge_one(tmp_path, level, seed, rt1):
    study = spiked.spiked_runs(tmp_path, "propellants", level, seed=seed)
    table = run_study(study.paths, period=0, rt1=rt1, workers=1)
    (found,) = spiked.by_run(study, table)
    assert found.scaled_error < 0.1


@pytest.mark.usefixtures("data_dir")
@pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning")
@pytest.mark.parametrize(
    ("host", "seed", "spike"), [("reaction screen", 101, 5), ("propellants", 25, 9)]
)
def test_a_window_measures_a_faint_spike_beside_a_huge_peak(tmp_path, host, seed, spike):
    """In the first, a component loses all its ions. In the second, the peak needs its parts."""
    study = spiked.spiked_runs(tmp_path, host, 1.0, seed)
    one = {name: getattr(study, name)[[spike]] for name in ("spectra", "areas", "places")}
    (found,) = spiked.by_fit(study._replace(**one))
    assert found.error < 0.15
