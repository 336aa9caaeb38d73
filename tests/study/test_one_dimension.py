"""GC-MS runs without modulation."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from p2xn import InputError, run_study, simulate
from p2xn.io import Target, write_andi
from p2xn.simulate._peaks import tailing_peak

APEXES = np.array([30, 33, 60, 90, 98, 140])
SPECTRA = simulate.random_spectra(120, 6, n_peaks=25)[:, [0, 1, 2, 3, 3, 5]]
SPECTRA /= SPECTRA.sum(axis=0)
AREAS = np.array([[50, 5, 0.3, 10, 6, 20], [30, 9, 0.5, 4, 12, 0]]) * 1e5


def write(path, areas, *, rate=2.5, lag=0.0, skew=0.0, last_mz=170):
    """Peaks with a σ of 1 s. A scan holds the mean of its time, in counts per 0.4 s."""
    times, n_masses = np.arange(0, 180, 1 / rate), last_mz - 50
    read_at = times[:, None] + skew / rate * np.linspace(-0.5, 0.5, 120)
    profiles = 0.4 * tailing_peak(read_at[..., None] - APEXES - lag + 0.4, 0.5)
    mean = np.einsum("tjr,jr,r->tj", profiles, SPECTRA, areas) + 2 + times[:, None] / 50
    counts = np.random.default_rng(0).poisson(mean)
    write_andi(path, times, 50 + np.arange(n_masses), counts[:, :n_masses])
    return path


@pytest.mark.parametrize(
    "second",
    [{"lag": 2.3}, {"rate": 5.0}, {"last_mz": 150}, {"skew": 0.9}],
    ids=["drift", "another rate", "fewer masses", "skew"],
)
def test_each_compound_is_one_row_with_its_area(tmp_path, second):
    first = write(tmp_path / "a.cdf", AREAS[0], skew=second.get("skew", 0))
    table = run_study([first, write(tmp_path / "b.cdf", AREAS[1], **second)], workers=1)
    assert table.peaks["rt2_s"].isna().all()
    assert np.allclose(table.wide("rt1_s").iloc[0], APEXES, atol=0.3)
    assert np.allclose(table.areas, AREAS, rtol=0.04, atol=2000)
    assert np.array_equal(table.wide("detected"), AREAS > 0)
    assert table.maps["P1"].dims == ("rt1",)


def test_targets_have_no_second_time(tmp_path):
    run = write(tmp_path / "a.cdf", AREAS[0])
    table = run_study(run, targets=[Target("largest", (25, 40), rank=1)])
    assert list(table.peaks["area"]) == pytest.approx([AREAS[0, 0]], rel=0.03)
    with pytest.raises(InputError, match="one-dimensional"):
        run_study(run, targets=[Target("wrong", (25, 40), (1, 2))])


def test_a_fast_run_without_a_period_is_asked_about(tmp_path):
    run = write(tmp_path / "a.cdf", AREAS[0], rate=50)
    with pytest.raises(InputError, match="--period 0"):
        run_study(run)
    assert len(run_study(run, period=0).spectra) == 6


@pytest.mark.parametrize(
    ("fault", "height", "tolerance"),
    [("spike on it", 1e3, 0.02), ("spike beside it", 1e3, 0.02), ("clipped", 4e5, 0.1)],
)
def test_spikes_and_clipping(tmp_path, fault, height, tolerance):
    times, spectrum = np.arange(0, 120, 0.2), np.zeros(30)
    spectrum[[5, 10, 23, 27]] = 0.2, 0.3, 0.4, 0.1
    peak, rng = (
        np.outer(np.exp(-0.5 * ((times - 30) / 1.5) ** 2), spectrum),
        np.random.default_rng(0),
    )
    for name, own in (("clean", 1e3), ("faulty", height)):
        rows = own * peak + rng.normal(20, 1, peak.shape)
        if name == "faulty" and "spike" in fault:
            rows[(152, 23) if fault == "spike on it" else (115, 15)] += 5000
        write_andi(tmp_path / f"{name}.cdf", times, range(50, 80), np.minimum(rows, 15000))
    table = run_study(tmp_path, period=0, workers=1)
    np.testing.assert_allclose(table.areas, 18.8 * np.array([[1e3], [height]]), rtol=tolerance)
    assert list(table.peaks["flags"]) == ["", "saturated" * (fault == "clipped")]


@pytest.mark.parametrize(
    "bend",
    [
        lambda t: np.exp(-t / 60),
        lambda t: 1 / (1 + np.exp((150 - t) / 25)),
        lambda t: np.exp(-np.square((t - 150) / 70) / 2),
    ],
    ids=["a solvent's tail", "the end of a ramp", "a hump"],
)
def test_small_peaks_on_a_huge_bent_baseline_keep_their_areas(tmp_path, bend):
    times, apexes = np.arange(0, 300, 0.4), np.arange(40, 280, 37)
    spectra = simulate.random_spectra(120, len(apexes) + 1, n_peaks=25)
    spectra *= 300 / spectra.max(axis=0)
    profiles = np.exp(-np.square(times[:, None] - apexes) / 2)
    mean = np.column_stack([100 * bend(times), profiles]) @ spectra.T + 2
    for number in range(3):
        counts = np.random.default_rng(number).poisson(mean)
        write_andi(tmp_path / f"{number}.cdf", times, 50 + np.arange(120), counts)
    table = run_study(tmp_path, period=0, workers=1)
    areas = profiles.sum(axis=0) * spectra[:, 1:].sum(axis=0)
    np.testing.assert_allclose(table.areas.mean(), areas, rtol=0.25)


@pytest.mark.parametrize("sigma", [20, 80])
def test_the_ripples_on_one_broad_peak_do_not_set_the_width(tmp_path, sigma):
    scans, rng = np.arange(3000), np.random.default_rng(0)
    peak = 1e7 * np.outer(np.exp(-np.square((scans - 1400) / sigma) / 2), SPECTRA[:, 0])
    flicker = 1 + 0.02 * rng.normal(size=(len(scans), 1))
    counts = rng.poisson(peak + 1) * flicker
    write_andi(tmp_path / "run.cdf", scans / 20, 50 + np.arange(120), counts)
    table = run_study(tmp_path, period=0, workers=1)
    assert list(table.peaks["area"]) == pytest.approx([peak.sum()], rel=0.02)


def test_the_smoothed_noise_of_a_blank_does_not_set_the_width(tmp_path):
    scans, rng = np.arange(12000), np.random.default_rng(0)
    profiles = 2e5 * np.exp(-np.square((scans[:, None] - [700, 1500, 2300]) / 20) / 2)
    peaks = profiles @ SPECTRA[:, :3].T
    for name, level in (("sample", 1), ("blank", 0)):
        counts = gaussian_filter1d(rng.poisson(level * peaks + 0.01).astype(float), 1.0, axis=0)
        write_andi(tmp_path / f"{name}.cdf", scans / 5, 50 + np.arange(120), counts)
    table = run_study(tmp_path, period=0, workers=1)
    largest = table.areas.loc["sample"].nlargest(3)
    np.testing.assert_allclose(largest, profiles.sum(axis=0), rtol=0.02)
    assert not table.compounds["flags"][largest.index].any()
