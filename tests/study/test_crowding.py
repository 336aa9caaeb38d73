"""Peaks that share their ions with close neighbours, in runs without modulation."""

import numpy as np
import pytest

from p2xn import run_study, simulate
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
    assert np.median(survey.scatters) == pytest.approx(flicker, abs=0.008)
    found = run_study(tmp_path, period=0, workers=1)
    np.testing.assert_allclose(found.areas.iloc[0], areas, rtol=0.05)
