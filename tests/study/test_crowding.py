"""Peaks that share their ions with close neighbours, in runs without modulation."""

from types import SimpleNamespace

import numpy as np
import pytest

from p2xn import run_study, simulate
from p2xn._engine.decide import _take_turns
from p2xn.io import Folding, read_run, write_andi
from p2xn.simulate._peaks import tailing_peak
from p2xn.study._survey.survey import survey_run

SPECTRA = simulate.random_spectra(150, 40, n_peaks=30).T
SPECTRA /= SPECTRA.sum(axis=1, keepdims=True)


def write(folder, apexes, spectra, areas, *, interval=0.4, tail=0.5, flicker=0.0):
    """One run for each row of `areas`, with peaks whose σ is 1 s."""
    times, rng = np.arange(0, max(apexes) + 40, interval), np.random.default_rng(0)
    profiles = tailing_peak(times[:, None] - apexes, tail)
    for number, own in enumerate(np.atleast_2d(areas)):
        counts = rng.poisson((profiles / profiles.sum(axis=0) * own) @ spectra + 3)
        scans = counts * rng.normal(1, flicker, counts.shape)
        write_andi(folder / f"{number}.cdf", times, range(50, 200), scans)
    return folder


@pytest.mark.parametrize("flicker", [0.0, 0.03])
def test_overlapping_peaks_do_not_pass_for_a_noisy_detector(tmp_path, flicker):
    apexes = (30 + 30 * np.arange(13)[:, None] + [0, 1.8, 3.7]).ravel()
    areas = np.tile([1e6, 2e6, 1.5e6], 13)
    write(tmp_path, apexes, SPECTRA[:39], areas, interval=0.6, flicker=flicker)
    survey = survey_run(read_run(tmp_path / "0.cdf"), Folding(None))
    assert 0.8 * flicker <= np.median(survey.scatters) < flicker + 0.025
    found = run_study(tmp_path, period=0, workers=1)
    np.testing.assert_allclose(found.areas.iloc[0], areas, rtol=0.05)


@pytest.mark.parametrize(
    ("tail", "gap", "share"), [(0.5, 5.7, 0.03), (1.0, 5.7, 0.1), (1.0, 7.1, 0.05)]
)
def test_a_small_isomer_on_a_tail_is_a_row_of_its_own(tmp_path, tail, gap, share):
    areas = np.outer([3e6, 2e6, 4e6], [1, share]) * [[1, 1], [1, 1.3], [1, 0.8]]
    write(tmp_path, [30, 30 + gap], SPECTRA[[0, 0]], areas, tail=tail, flicker=0.02)
    np.testing.assert_allclose(run_study(tmp_path, period=0, workers=1).areas, areas, rtol=0.25)


@pytest.mark.parametrize("size", [3, 8])
def test_a_third_compound_does_not_fill_the_valley_between_isomers(tmp_path, size):
    main_ions = SPECTRA[0] * (SPECTRA[0] >= np.sort(SPECTRA[0])[-3])
    third = 0.4 * main_ions / main_ions.sum() + 0.6 * SPECTRA[1]
    spectra = np.array([SPECTRA[0], third, SPECTRA[0]])
    areas = np.outer([1e6, 2e6, 1.5e6], [2, size, 1]) * [[1, 1, 1], [1, 0.6, 1], [1, 1.5, 0.7]]
    write(tmp_path, [30, 33, 36], spectra, areas)
    np.testing.assert_allclose(run_study(tmp_path, period=0, workers=1).areas, areas, rtol=0.03)


def test_an_ion_that_a_huge_neighbour_hides_is_taken_from_like_compounds(tmp_path):
    """As in silyl derivatives, a fifth of every spectrum is one ion."""
    spectra = 0.8 * SPECTRA[:12] + 0.2 * (np.arange(150) == 23)
    apexes, areas = [*(20 + 12 * np.arange(11)), 81.2], np.full(12, 2e5)
    areas[5] *= 300
    found = run_study(write(tmp_path, apexes, spectra, areas, flicker=0.02), period=0, workers=1)
    shares = found.spectra.div(found.spectra.sum(axis=1), axis=0).to_numpy()
    hidden = (np.sqrt(shares) @ np.sqrt(spectra[-1])).argmax()
    assert shares[hidden, 23] > 0.12


def test_the_ethyltoluenes_of_a_real_run_are_two_rows(data_dir):
    table = run_study(data_dir / "andi" / "agilent-gcms.cdf", period=0, rt1=(562, 571), workers=1)
    largest = table.compounds.nlargest(2, "max_area")
    assert list(largest["base_mz"]) == [105, 105]
    assert list(largest["rt1_s"]) == pytest.approx([565.7, 568.5], abs=0.5)
    assert largest["max_area"].min() > 0.25 * largest["max_area"].max()


@pytest.mark.parametrize(
    ("volumes", "is_stray"),
    [([2, 3, 0], False), ([0, 0, 80], True), ([2, 3, 80], True), ([40, 0, 80], False)],
)
def test_a_stray_is_seen_where_its_compound_is_lacking(volumes, is_stray):
    both = np.array([[100, 90, 100 * (volumes[2] == 0)], volumes])
    assert _take_turns(0, 1, both > 0, SimpleNamespace(volumes=both)) == is_stray


@pytest.mark.parametrize("flicker", [0.15, 0.2, 0.25])
def test_a_very_noisy_detector_still_parts_resolved_neighbours(tmp_path, flicker):
    apexes = (30 + 30 * np.arange(6)[:, None] + [0, 3.5]).ravel()
    areas = np.outer([1, 0.7, 1.4], np.tile([2e6, 1e6], 6))
    write(tmp_path, apexes, SPECTRA[:12], areas, flicker=flicker)
    np.testing.assert_allclose(run_study(tmp_path, period=0, workers=1).areas, areas, rtol=0.15)


def test_spikes_that_outnumber_the_peaks_do_not_set_their_width(tmp_path):
    areas = np.full(6, 1e6)
    run = read_run(write(tmp_path, 30 + 40 * np.arange(6), SPECTRA[:6], areas) / "0.cdf")
    times, scans = run.times, run.scans(slice(None), np.arange(50, 200))
    between = (50 + 40 * np.arange(5)[:, None] + [-6, -2, 2, 6]).ravel()
    scans[np.searchsorted(times, between), 7 * np.arange(20)] += 3e4
    scans[np.searchsorted(times, between[::5]), [3, 4, 5, 6]] += 2e4  # a second in the same scan
    write_andi(path := tmp_path / "spiked.cdf", times, range(50, 200), scans)
    assert survey_run(read_run(path), Folding(None)).widths[0] == pytest.approx(1.1, abs=0.15)
    np.testing.assert_allclose(run_study(path, period=0, workers=1).areas, [areas], rtol=0.02)


@pytest.mark.parametrize("tilt", [0.1, 0.15])
def test_a_retuned_instrument_makes_no_twins(tmp_path, tilt):
    """From one run to the next, the high masses gain on the low ones."""
    (runs := tmp_path / "runs").mkdir()
    areas = np.geomspace(1e6, 3e7, 8)
    for number in range(3):
        spectra = SPECTRA[:8] * np.exp(tilt * (number - 1) * np.linspace(-1, 1, 150))
        write(tmp_path, 30 + 30 * np.arange(8), spectra, areas)
        (tmp_path / "0.cdf").rename(runs / f"{number}.cdf")
    found = run_study(runs, period=0, workers=1)
    np.testing.assert_allclose(found.areas, np.tile(areas, (3, 1)), rtol=tilt)
