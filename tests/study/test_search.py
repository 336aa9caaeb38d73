"""The survey, the shifts and the regions: all that comes before a fit."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import convolve1d, gaussian_filter1d

from benchmarks import study as studies
from p2xn import DataWarning, run_study, simulate
from p2xn._engine import fit
from p2xn._engine.plane import distance, step
from p2xn.io import Folding, read_run, write_andi
from p2xn.study import estimate_shifts
from p2xn.study._regions import bytes_needed, draw_regions, group_size
from p2xn.study._survey.response import response_of
from p2xn.study._survey.scale import scale_of
from p2xn.study._survey.shifts import align
from p2xn.study._survey.smoothing import correlation_length
from p2xn.study._survey.survey import survey_run
from p2xn.study._survey.widths import peak_widths
from p2xn.study._table import _close_in_time

NOISES = {
    "white": lambda signal, rng: rng.normal(signal),
    "offset": lambda signal, rng: rng.normal(signal + 1000),
    "counts": lambda signal, rng: rng.poisson(3 * signal + 9),
    "spikes": lambda signal, rng: 37 * rng.poisson(signal + 0.005),
    "thresholded": lambda signal, rng: (x := rng.normal(signal)) * (x > 2.5),
    "smoothed": lambda signal, rng: gaussian_filter1d(rng.normal(signal + 5), 1, axis=0),
}


@pytest.mark.parametrize("noise", NOISES)
def test_peaks_are_found_and_noise_and_streaks_are_not(tmp_path, noise):
    modulation, scan = np.divmod(np.arange(6000), 100)
    places, heights = np.array([[15, 40], [16, 45], [40, 99.5]]), np.array([1000, 25, 25])
    ticks = scan[:, None] + 100 * (modulation[:, None] - places[:, 0]) - places[:, 1]
    along = np.round(ticks / 100)
    maps = np.exp(-0.5 * (along / 1.2) ** 2 - 0.5 * ((ticks - 100 * along) / 3) ** 2) * heights
    maps = np.column_stack([maps, 100 * np.exp(-0.5 * ((scan - 70) / 4) ** 2)])
    spectra = simulate.random_spectra(50, 4, n_peaks=8)
    signal = maps @ (spectra / spectra.max(axis=0)).T
    values = NOISES[noise](signal, np.random.default_rng(0))
    write_andi(tmp_path / "run.cdf", np.arange(6000) / 50, np.arange(50, 100), values)

    survey = survey_run(read_run(tmp_path / "run.cdf"), Folding(2.0))
    assert survey.widths / survey.steps == pytest.approx([1.2, 3], rel=0.25)
    gaps = distance(survey.places[:, None], places * survey.steps, survey.widths, 2.0)
    assert gaps.min(axis=0).max() < 0.7
    assert gaps.min(axis=1).max() < 2
    listed = run_study(tmp_path / "run.cdf", period=2, workers=1).compounds[["rt1_s", "rt2_s"]]
    gaps = distance(listed.to_numpy()[:, None], places * survey.steps, survey.widths, 2.0)
    assert list(gaps.argmin(axis=1)) == [0, 1, 2]
    assert gaps.min(axis=1).max() < 0.7


def test_a_run_searched_in_stretches_gives_the_same_sightings(make, tmp_path):
    run = read_run(make(tmp_path, 1, 12, n_modulations=200, span=5, coeluting=0).paths[0])
    whole = survey_run(run, Folding(2.0))
    parts = survey_run(run, Folding(2.0), max_memory=1)
    assert len(whole.places) == 12
    assert np.allclose(np.sort(parts.places, axis=0), np.sort(whole.places, axis=0), atol=0.01)


def test_shifts_follow_a_large_drift_among_look_alikes(tmp_path, make):
    spectra = np.tile(simulate.random_spectra(60, 10), 3)
    changes = {"n_modulations": 200, "run_drift": (15, 25), "coeluting": 0, "span": 5, "absent": 0}
    study = make(tmp_path, 3, 30, spectra=spectra, **changes)
    shifts = estimate_shifts([read_run(path) for path in study.paths], Folding(2.0))
    apexes = study.truth[["rt1_s", "rt2_s"]].to_numpy().reshape(3, 30, 2)
    moves = step(apexes[0], apexes, 2.0)
    assert np.abs(moves[..., 0]).max() > 20
    estimated = np.stack([shifts.at(*place) for place in apexes[0]], axis=1)
    assert distance(estimated, moves, np.array([2.2, 0.07]), 2.0).max() < 2.5


def test_a_blank_is_not_the_reference_and_a_stranger_is_named(tmp_path, make):
    crowd = {"n_modulations": 100, "span": 3, "coeluting": 0}
    study = make(tmp_path / "a", 2, 14, amounts=[[0] * 14, [1] * 14], **crowd)
    other = make(tmp_path / "b", 1, 14, names=["stranger"], random_state=1, **crowd)
    with pytest.warns(DataWarning, match="of stranger were"):
        shifts = estimate_shifts(list(map(read_run, study.paths + other.paths)), Folding(2.0))
    assert shifts.reference == 1
    assert not shifts.at(100, 1)[:2].any()


def test_the_real_pairs_shifts(data_dir):
    runs = list(map(read_run, sorted((data_dir / "gcxgc").glob("Test_*"))))
    shifts = estimate_shifts(runs, Folding(scans_per_modulation=160))
    for reference, target in [((1050, 2.62), (1001, 2.22)), ((1776, 2.77), (1623, 2.57))]:
        assert (np.abs(reference + shifts.at(*reference)[1] - target) < (8, 0.1)).all()


def test_runs_that_share_few_compounds_are_not_stretched_to_look_alikes(data_dir):
    """After the solvent's ripples, the two propellants' peaks lie within two seconds."""
    paths = sorted(data_dir.glob("propellants/*.cdf"))
    surveys = [survey_run(read_run(path), Folding()) for path in paths]
    for pair in product(surveys[:5], surveys[5:]):
        shifts, _ = align(pair, 0)
        assert max(np.ptp(shifts.at(time, 0)) for time in range(700, 2000, 100)) < 4


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_of_rising_bleed_does_not_outvote_one_peak(seed):
    rows, scans = np.indices((60, 300))
    peak = 2e4 * np.exp(-np.square((rows - 25) / 1.5) / 2 - np.square((scans - 120) / 6) / 2)
    bleed = 5e3 * np.exp(np.minimum(rows - 48, 0) / 15)
    tic = np.random.default_rng(seed).poisson(peak + bleed).astype(float)
    assert peak_widths(tic) == pytest.approx([1.5, 6], rel=0.15)


@pytest.mark.parametrize("apex", [3, 12, 20])
def test_a_peak_that_fills_its_modulation_is_no_noise(apex):
    rows, scans = np.indices((35, 24))
    peak = 1e6 * (rows == 9) * np.exp(-np.square((scans - apex) / 5) / 2)
    tic = np.random.default_rng(0).poisson(peak + 1e3).astype(float)
    assert 2 < peak_widths(tic)[1] < 6


def test_real_crops_whose_peaks_fill_the_modulation_keep_their_compounds(data_dir):
    """The rows hold what the base peak shows above its baseline, in the peak's modulations."""
    paths = sorted(data_dir.glob("gcxgc/sample*.cdf"))
    table = run_study(paths, scans_per_modulation=24, workers=1)
    spectra = table.spectra.div(table.spectra.sum(axis=1), axis=0)
    for mz, first, last in [(91, 4, 5), (57, 13, 13), (93, 19, 19), (93, 22, 22), (93, 26, 27)]:
        sums = np.array([read_run(path).scans(slice(0, 840), [mz]) for path in paths], float)
        sums = sums.reshape(3, -1, 24).sum(axis=2)
        sums -= np.median(sums, axis=1, keepdims=True)
        is_there = table.compounds["rt1_s"].between((first - 0.7) * 0.504, (last + 0.7) * 0.504)
        areas = (table.areas @ (spectra[mz] * is_there)).to_numpy()
        assert areas == pytest.approx(sums[:, first : last + 1].sum(axis=1), rel=0.15)


@pytest.fixture(scope="module")
def surveyed(small):
    surveys = [survey_run(read_run(path), Folding(2.0)) for path in small.paths]
    shifts, _ = align(surveys, 0)
    return surveys, shifts, scale_of(surveys, shifts, Folding(2.0), (), None)


@given(st.floats(100, 3000), st.floats(3e7, 1e9))
def test_regions_cover_the_runs_once_and_fit_the_memory(surveyed, length, limit):
    surveys, shifts, scale = surveyed
    surveys = [survey._replace(span=np.array([0, length])) for survey in surveys]
    regions = draw_regions(surveys, shifts, scale, None, limit)
    cores = np.array([region.core for region in regions])
    assert cores[0, 0] <= 0
    assert cores[-1, 1] >= length
    assert np.array_equal(cores[1:, 0], cores[:-1, 1])
    for region in regions:
        assert bytes_needed(region.n_cells(scale), group_size(region, scale, limit)) <= limit


def test_the_detector_is_measured(tmp_path, make):
    study = make(tmp_path, 1, 8, threshold=4, background=0.8, gain=10, mz=range(50, 250), span=5)
    survey = survey_run(read_run(study.paths[0]), Folding(2.0))
    assert list(survey.dropped) == [40, 30]
    assert survey.hidden == pytest.approx(8, rel=0.4)
    assert np.median(survey.scatters) < 0.03


@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize("compression", [0.0, 0.3])
def test_the_detectors_curve_is_found_among_crowded_peaks(tmp_path, compression):
    study = studies.make(tmp_path, 3, **studies.INSTRUMENT_LIKE | {"compression": compression})
    surveys = [survey_run(read_run(path), Folding(study.period)) for path in study.paths]
    top = max(survey.top for survey in surveys)
    response = response_of(np.vstack([survey.ratios for survey in surveys]), top)
    lost = top / studies.INSTRUMENT_LIKE["counts"] * compression / (1 - compression)
    assert -np.expm1(-response.sum()) == pytest.approx(lost, rel=0.3)


def test_neighbours_meet_across_the_fold():
    places = np.array([[100, 3.98], [104, 0.02], [100, 2.0]])
    assert _close_in_time(places.sum(axis=1), 1.1) == [[0, 1]]


@pytest.mark.parametrize(("kernel", "length"), [([1], 1), ([1, 2, 1], 2.67), ([1] * 5, 5)])
def test_a_filter_hides_none_of_the_noise(tmp_path, kernel, length):
    rng, times = np.random.default_rng(0), np.arange(3000)
    peaks = 300 * np.exp(-0.5 * ((times[:, None] - np.arange(100, 3000, 150)) / 3) ** 2)
    counts = rng.poisson(peaks @ rng.random((20, 100)) ** 4 + np.geomspace(0.01, 10, 100))
    values = convolve1d(7.0 * counts, np.divide(kernel, sum(kernel)), axis=0)
    write_andi(tmp_path / "run.cdf", times / 5, np.arange(50, 150), values)
    assert correlation_length(values.__getitem__, 3000) == pytest.approx(length, rel=0.25)
    survey = survey_run(read_run(tmp_path / "run.cdf"), Folding())
    assert 4 < survey.gain < 10
    assert len(run_study(tmp_path, period=0, workers=1).spectra) == 20


@pytest.mark.parametrize("name", ["more/200ppm-scan.CDF", "mzml/FKB-FA-060-RI.mzML"])
def test_a_real_run_keeps_its_table_when_it_is_smoothed(data_dir, tmp_path, name):
    run = read_run(data_dir / name)
    mz = np.arange(run.mz_range[0], run.mz_range[1] + 1)
    values = convolve1d(run.scans(slice(None), mz).astype(float), np.ones(3) / 3, axis=0)
    write_andi(tmp_path / "run.cdf", run.times, mz, values)
    plain, smoothed = (run_study(each, period=0, workers=1) for each in (run.path, tmp_path))
    assert len(smoothed.spectra) < 1.2 * len(plain.spectra)
    largest = [np.sort(table.areas.to_numpy()[0])[-8:] for table in (plain, smoothed)]
    assert largest[1] == pytest.approx(largest[0], rel=0.05)


def test_noise_that_the_instrument_smoothed_starts_no_swarm_of_components(tmp_path, monkeypatch):
    rng, (modulation, scan) = np.random.default_rng(0), np.divmod(np.arange(8000), 100)
    peak = 500 * np.exp(-0.5 * ((modulation - 40) / 1.8) ** 2 - 0.5 * ((scan - 40) / 1.6) ** 2)
    counts = rng.poisson(np.outer(peak, rng.random(120) ** 6) + 0.1)
    values = convolve1d(counts * rng.normal(1, 0.03, (8000, 1)), [0.25, 0.5, 0.25], axis=0)
    write_andi(tmp_path / "run.cdf", np.arange(8000) / 50, np.arange(50, 170), values)
    n_components, decide = [], fit.decide
    monkeypatch.setattr(
        fit,
        "decide",
        lambda found, *rest: n_components.append(len(found.parents)) or decide(found, *rest),
    )
    assert len(run_study(tmp_path, period=2, workers=1).spectra) == 1
    assert max(n_components) < 20
