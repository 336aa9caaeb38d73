"""What the default method promises beyond the scenarios of tests/test_accuracy.py."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import p2xn
from p2xn.decomposition._peaks.compounds import Factors, judged
from p2xn.simulate import SimulatedRegion, random_spectra, region
from p2xn.simulate._peaks import tailing_peak

SHAPE = (80, 100, 18, 4)


def kinds(model):
    return {flag.kind for flag in model.diagnostics.flags}


def gaussian(x, y):
    return np.exp(-(x**2 + y**2) / 2)


def region_of(peak, seed=0):
    """Three compounds with any `peak` shape, a function of the distances in σ."""
    rng = np.random.default_rng(seed)
    scans, modulations = np.ogrid[:80, :18, :1, :1][:2]
    x = (scans - 38 - rng.uniform(-5, 5, 3) - rng.uniform(-8, 8, (4, 3))) / 5
    y = (modulations - 8 - rng.uniform(-1.5, 1.5, 3) - rng.uniform(-1.5, 1.5, (4, 3))) / 1.5
    maps, spectra = (
        peak(x, y) * rng.uniform(0.5, 1.5, (4, 3)),
        random_spectra(100, 3, similarity=0.6),
    )
    tensor = np.moveaxis(rng.normal(maps @ spectra.T + 0.02, maps.max() / 500), -1, 1)
    amounts = np.linalg.norm(maps, axis=(0, 1))
    return SimulatedRegion(
        tensor, spectra, maps / amounts, amounts, maps.sum((0, 1)) * spectra.sum(0)
    )


@pytest.mark.parametrize(
    "peak",
    [
        lambda x, y: np.tanh(3 * gaussian(x, y)),
        lambda x, y: gaussian(np.where(x < 0, x / 2, x), y),
        lambda x, y: gaussian(x + 0.15 * y**2, y),
        lambda x, y: gaussian(x + np.resize([0.1, -0.1, 0, 0.05], (18, 1, 1)), y),
        lambda x, y: gaussian(x, y) + [0.6, 0, 0] * gaussian(x - 2, y - 3),
    ],
    ids=["flat top", "fronting", "curved", "jitter", "isomer"],
)
def test_the_shape_yields_to_the_data(peak, recovers):
    truth = region_of(peak)
    model = p2xn.parafac2xn(truth.tensor)
    order = recovers(model, truth)
    assert model.rank == 3
    assert (model.profiles[..., order] * truth.profiles).sum(axis=(0, 1)).min() > 0.999


def test_spectra_without_a_selective_ion_are_told_apart_by_their_shapes(recovers):
    factors = np.random.default_rng(0).lognormal(sigma=0.45, size=(100, 3))
    truth = region(SHAPE, spectra=random_spectra(100, 1) * factors)
    recovers(p2xn.parafac2xn(truth.tensor), truth, error=0.03)


def like_bands(rank, seed):
    """UV spectra with a cosine above 0.99, 2 σ apart; and each sample's total area."""
    rng, wavelengths = np.random.default_rng(seed), np.linspace(0, 1, 96)[:, None, None]
    centres, widths = rng.uniform(-0.1, 0.7, (rank, 4)), rng.uniform(0.06, 0.2, (rank, 4))
    bands = gaussian((wavelengths - centres) / widths, 0).sum(axis=2)
    spectra = bands[:, :1] + bands * [0, 0.1, 0.6, 1.5][:rank]
    spectra /= np.linalg.norm(spectra, axis=0)
    assert np.triu(spectra.T @ spectra, 1).max() > 0.99
    apexes = 25 + 7 * rng.permutation(rank) + rng.uniform(-2, 2, (4, 1))
    maps = gaussian((np.arange(70)[:, None, None] - apexes) / 3.5, 0) * rng.uniform(
        0.3, 1, (4, rank)
    )
    areas = maps.sum(0) @ spectra.sum(0)
    return rng.normal(np.einsum("ilr,jr->ijl", maps, spectra), 2e-4), areas


@pytest.mark.parametrize("rank", [3, 4])
def test_uv_spectra_with_cosines_above_099_are_counted(rank):
    totals = []
    for tensor, areas in (like_bands(rank, seed) for seed in range(8)):
        model = p2xn.parafac2xn(tensor)
        assert model.rank == rank
        totals.append(np.abs(model.areas.sum(1) / areas - 1).max())
    assert np.median(totals) < 0.01
    assert max(totals) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_a_tail_beneath_a_like_neighbour_stays_with_its_peak(seed):
    rng = np.random.default_rng(seed)
    spectra = rng.random(120) ** 4 * np.exp(rng.normal(0, 0.7, (2, 120)))
    spectra /= spectra.sum(axis=1, keepdims=True)
    times = np.arange(-7, 24, 0.5)[:, None, None] - rng.normal(0, 0.7, (4, 1))
    peaks, areas = tailing_peak(times - [0, 4], 2.5), rng.uniform(0.9e6, 1.1e6, (4, 2))
    counts = np.einsum("ilr,rj->ijl", peaks / peaks.sum(axis=0) * areas, spectra)
    np.testing.assert_allclose(p2xn.parafac2xn(rng.poisson(counts + 3)).areas, areas, rtol=0.07)


@pytest.mark.parametrize("seed", range(4))
def test_a_compound_in_many_parts_does_not_go_to_a_small_neighbour(seed):
    rng, scans = np.random.default_rng(seed), np.arange(40)
    large, small = rng.random((2, 60)) ** 6
    spectra = np.vstack([large * rng.uniform(0.9, 1.1, (6, 60)), small])
    amounts = np.vstack([20 * rng.random((6, 6)) ** 2, rng.random(6)])
    apexes = np.array([15] * 6 + [22])[:, None, None]
    maps = amounts[..., None] * gaussian((scans - apexes) / 2, 0)
    factors = Factors(maps, 0 * maps + 1e-8, spectra, 0 * spectra + 1e-8, (2.0,))
    parents = judged(factors, n_fixed=0, flicker=0.06, allowance=1).parents
    assert len(set(parents[:6])) == 1
    assert parents[6] == 6 != parents[0]


def test_the_baseline_is_recovered():
    clean = region(SHAPE, bleed=0.2, snr=np.inf)
    peaks = np.moveaxis((clean.profiles * clean.amounts) @ clean.spectra.T, -1, 1)
    baseline = p2xn.parafac2xn(
        clean.tensor + np.random.default_rng(0).normal(0, 20, SHAPE), 3
    ).baseline
    assert np.abs(baseline - (clean.tensor - peaks)).mean() < 1.5


@pytest.mark.parametrize(("shape", "widths"), [((20, 100, 7, 3), (5, 1.5)), ((24, 100, 4), (5,))])
def test_a_peak_that_fills_its_window_keeps_its_foot(shape, widths, recovers):
    truth = region(
        shape, 1, widths=widths, drift=np.divide(widths, 4), spread=0, offset=6, bleed=0.03
    )
    recovers(p2xn.parafac2xn(truth.tensor), truth)


def test_an_absent_compound_reads_as_absent(recovers):
    truth = region((80, 100, 18, 6), absent=0.3)
    model = p2xn.parafac2xn(truth.tensor, 3)
    order, is_absent = recovers(model, truth), truth.areas == 0
    np.testing.assert_array_equal(model.detected[:, order], ~is_absent)
    assert model.areas[:, order][is_absent].max() < 0.002 * truth.areas.max()
    assert model.signal_to_noise[:, order][is_absent].max() < 4
    assert model.signal_to_noise[:, order][~is_absent].min() > 100
    assert model.area_errors.min() > 0


@pytest.mark.parametrize("kind", ["scattered", "saturated", "lost scans", "channels of a sample"])
def test_missing_values_are_recovered_and_never_read(kind, recovers):
    truth, rng = region(SHAPE, offset=6), np.random.default_rng(0)
    observed = np.ones(SHAPE, bool)
    if kind == "scattered":
        observed = rng.random(SHAPE) > 0.3
    elif kind == "saturated":
        observed = truth.tensor < 0.3 * truth.tensor.max()
    elif kind == "lost scans":
        observed &= rng.random((80, 1, 18, 4)) > 0.05
    else:
        observed[:, :20, :, 1] = False
    model = p2xn.parafac2xn(np.where(observed, truth.tensor, np.inf), mask=observed)
    assert model.rank == 3
    recovers(model, truth)
    with_nan = p2xn.parafac2xn(np.where(observed, truth.tensor, np.nan))
    np.testing.assert_allclose(with_nan.areas, model.areas)
    misfit = np.square(truth.tensor - model.to_tensor())[observed].sum()
    assert model.explained_variance == pytest.approx(
        1 - misfit / np.square(truth.tensor[observed]).sum()
    )


@pytest.mark.parametrize("seed", range(4))
def test_saturation_of_a_few_dominant_ions_is_recovered(seed, recovers):
    spectra = np.random.default_rng(seed).exponential(size=(30, 3)) ** 3
    truth = region((48, 30, 12, 4), spectra=spectra, snr=1000, offset=6, random_state=seed)
    observed = truth.tensor < 0.3 * truth.tensor.max()
    model = p2xn.parafac2xn(truth.tensor, mask=np.where(observed, 1, np.nan))
    assert model.rank == 3
    recovers(model, truth, error=0.05)


def test_a_known_spectrum_fills_a_channel_that_no_sample_has(truth, model):
    observed = (np.arange(60) != truth.spectra[:, 0].argmax())[:, None, None]
    applied = model.transform(truth.tensor, mask=observed)
    np.testing.assert_allclose(applied.areas, model.areas, rtol=0.02)


def test_a_sample_without_scans_is_flagged(truth):
    model = p2xn.parafac2xn(truth.tensor, 3, mask=np.arange(4) != 2)
    assert {(flag.kind, flag.sample) for flag in model.diagnostics.flags} == {("not_measured", 2)}


@pytest.mark.parametrize("rank", [3, "auto"])
def test_known_spectra_stay_while_interferents_are_found(rank, recovers):
    truth = region(SHAPE)
    model = p2xn.parafac2xn(truth.tensor, rank, fixed_spectra=7 * truth.spectra[:, 1])
    order = recovers(model, truth)
    assert model.diagnostics.fixed_components == (order[1],)
    np.testing.assert_allclose(model.spectra[:, order[1]], truth.spectra[:, 1], atol=1e-12)


def test_a_known_spectrum_that_is_absent_reads_as_absent(recovers):
    truth, other = region(SHAPE, 2), random_spectra(100, 1, random_state=5)
    model = p2xn.parafac2xn(truth.tensor, fixed_spectra=other)
    recovers(model, truth)
    assert model.rank == 3
    assert not model.detected[:, model.diagnostics.fixed_components[0]].any()


def restless(rng, shape):
    """Sparse counts, with three ions of background that come and go far more violently."""
    tensor = rng.gamma(rng.poisson(0.2, shape) + 1e-9).round(2)
    tensor[:, 10:40:10] = 8 * rng.gamma(rng.poisson(1.5, tensor[:, :3].shape) + 1e-9)
    return tensor


NOISES = {
    "white": lambda rng, shape: rng.normal(100, 5, shape),
    "counts": lambda rng, shape: rng.poisson(
        5 * rng.exponential(size=(shape[1], 1, 1)) ** 3, shape
    ),
    "thresholded": lambda rng, shape: (x := rng.poisson(1, shape)) * (x > 3),
    "spikes": lambda rng, shape: (rng.random(shape) < 0.003) * rng.lognormal(size=shape),
    "heavy tails": lambda rng, shape: rng.standard_t(3, shape),
    "smoothed": lambda rng, shape: gaussian_filter1d(rng.normal(size=shape), 1, axis=0),
    "smoothed counts": lambda rng, shape: gaussian_filter1d(rng.poisson(0.3, shape) * 1.0, 1, 0),
    "restless ions": restless,
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("shape", [SHAPE, (30, 200, 8, 1)])
def test_noise_alone_has_no_compounds(noise, shape):
    model = p2xn.parafac2xn(NOISES[noise](np.random.default_rng(0), shape))
    assert model.rank == model.diagnostics.rank_evidence.rank == 0
    assert model.areas.shape == (shape[-1], 0)
    assert "No compounds" in model.diagnostics.message


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_peak_is_found_whose_ions_a_huge_one_has_elsewhere(seed):
    rng = np.random.default_rng(seed)
    spectra = random_spectra(200, 2, n_peaks=25, random_state=seed)
    spectra[:, 0] += 0.2 * rng.uniform(size=200)
    spectra /= spectra.sum(axis=0)
    profiles = gaussian((np.arange(200)[:, None] - [40, 150]) / 2, 0) * [1e7, 400]
    tensor = rng.poisson(np.einsum("ir,jr,l->ijl", profiles, spectra, [1, 0.5, 0.8]) + 2)
    model = p2xn.parafac2xn(tensor)
    assert model.rank == 2
    np.testing.assert_allclose(model.areas[0], profiles.sum(axis=0), rtol=0.15)


@pytest.mark.parametrize(("counts", "dropped"), [(200, 3), (3000, 20), (100_000, 10)])
def test_dropped_values_are_no_compounds(counts, dropped):
    tensor = region((80, 300, 18, 4), counts=counts, span=3).tensor
    model = p2xn.parafac2xn(np.where(tensor < dropped, 0, tensor))
    evidence = model.diagnostics.rank_evidence
    assert model.rank == (evidence.strengths > evidence.threshold).sum() == 3


def test_a_slow_scan_is_no_second_compound():
    scans, masses = np.ogrid[:120, :80]
    spectrum = random_spectra(80, 1)[:, 0]
    runs = [gaussian((scans + masses / 80 - centre) / 4, 0) * spectrum for centre in (55, 60, 68)]
    assert p2xn.parafac2xn(np.random.default_rng(0).normal(np.stack(runs, -1), 1e-4)).rank == 1


def test_a_compound_in_one_of_many_samples_is_found(recovers):
    amounts = np.ones((40, 3))
    amounts[:, 2] = 0.2 * (np.arange(40) == 29)
    truth = region((40, 60, 10, 40), amounts=amounts, widths=(3, 1), drift=(3, 0.7))
    model = p2xn.parafac2xn(truth.tensor)
    assert np.flatnonzero(model.detected[:, recovers(model, truth, error=0.05)[2]]).tolist() == [29]


@pytest.mark.parametrize("noise", [{}, {"snr": np.inf}, {"counts": 1e5}])
def test_too_high_a_rank_is_flagged_and_splits_nothing(noise, recovers):
    truth = region(SHAPE, 2, **noise)
    model = p2xn.parafac2xn(truth.tensor, 4)
    recovers(model, truth)
    assert [flag.kind for flag in model.diagnostics.flags] == ["empty"] * 2


def test_too_low_a_rank_is_flagged(truth):
    assert "unmodelled" in kinds(p2xn.parafac2xn(truth.tensor, 2))


def test_twin_spectra_are_flagged():
    spectra = random_spectra(100, 2, similarity=0.995)
    assert "duplicate" in kinds(
        p2xn.parafac2xn(region(SHAPE, 2, spectra=spectra, spread=3).tensor, 2)
    )


def test_a_peak_at_the_edge_is_flagged():
    tensor = region(SHAPE, 1, drift=(0, 0), spread=0).tensor
    assert not kinds(p2xn.parafac2xn(tensor, 1))
    flags = p2xn.parafac2xn([tensor[..., 0], tensor[:, :, :11, 1]], 1).diagnostics.flags
    assert [(flag.kind, flag.component, flag.sample) for flag in flags] == [("cut_off", 0, 1)]


def test_starts_that_find_different_compounds_are_flagged():
    """Six equal compounds and room for two: which are found depends on the start."""
    tensor = np.zeros((120, 8, 12, 2))
    scans, modulations = np.ogrid[:120, :12]
    for channel in range(6):
        tensor[:, channel] = gaussian((scans - 20 * channel - 10) / 2, modulations - 6)[..., None]
    tensor = np.random.default_rng(0).normal(tensor, 1e-3)
    assert "starts_disagree" in kinds(p2xn.parafac2xn(tensor, 2, init="random", n_init=8))


@pytest.mark.parametrize(
    ("rt1", "rt2", "rank"),
    [((920, 1090), (1, 3), 5), ((920, 1090), (1, 3), "auto"), ((930, 1070), (1.2, 3), 4)],
)
@pytest.mark.parametrize("options", [{}, {"method": "published", "n_init": 3}])
def test_real_peaks_keep_their_area_ratios(data_dir, rt1, rt2, rank, options):
    if options and rank == "auto":
        options = {"refine": False}
    paths = sorted((data_dir / "gcxgc").glob("Test_*"))
    tensor = p2xn.read_region(paths, scans_per_modulation=160, rt1=rt1, rt2=rt2)
    model = p2xn.parafac2xn(tensor, rank, **options)
    base_peaks = tensor["mz"].values[model.spectra.argmax(axis=0)].tolist()
    for mz, ratio in {254: 0.740, 241: 0.784, 250: 0.701}.items():
        reference, target = model.areas[:, base_peaks.index(mz)]
        assert target / reference == pytest.approx(ratio, rel=0.05)


@pytest.mark.parametrize(
    ("rt1", "base_peaks"), [((170, 220), [56, 78, 67]), ((620, 690), [57, 55])]
)
def test_a_real_quadrupoles_compounds_are_counted(data_dir, rt1, base_peaks):
    tensor = p2xn.read_region(sorted(data_dir.glob("andi/datasample?.CDF")), rt1=rt1, mz=(35, 200))
    assert (
        tensor["mz"].values[p2xn.parafac2xn(tensor).spectra.argmax(axis=0)].tolist() == base_peaks
    )


def test_an_automatic_rank_passes_twelve_unless_it_is_limited():
    rng, scans = np.random.default_rng(0), np.arange(230)[:, None]
    profiles = 1e4 * np.exp(-0.5 * ((scans - np.linspace(20, 210, 15)) / 3) ** 2)
    spectra, amounts = random_spectra(120, 15, n_peaks=20), rng.uniform(0.3, 1, (3, 15))
    tensor = rng.poisson(np.einsum("ir,jr,lr->ijl", profiles, spectra, amounts) + 5)
    assert p2xn.parafac2xn(tensor).rank == 15
    assert p2xn.parafac2xn(tensor, max_rank=12).rank <= 12


def test_a_faint_peak_that_has_drifted_does_not_read_low():
    rng, scans, ratios = np.random.default_rng(0), np.arange(60)[:, None], []
    heights, apexes = np.array([30, 30, 30, 1.5, 1.5]), np.array([30, 30, 30, 27, 33])
    peaks = heights * np.exp(-0.5 * ((scans - apexes) / 3) ** 2)
    for _ in range(20):
        spectrum = rng.random(20) ** 4
        tensor = np.einsum("il,j->ijl", peaks, spectrum / np.linalg.norm(spectrum))
        areas = p2xn.parafac2xn(tensor + rng.normal(5, 1, tensor.shape), 1).areas[:, 0]
        ratios += list(areas[3:] / areas[:3].mean() * heights[0] / heights[3:])
    assert np.mean(ratios) == pytest.approx(1, abs=0.13)


@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.parametrize("n_channels", [6, 60])
def test_clean_peaks_whose_spectra_differ_by_a_fifth_are_two_compounds(rank, n_channels):
    rng = np.random.default_rng(0)
    first = rng.uniform(0.2, 1, n_channels)
    spectra = first * np.array([np.ones(n_channels), np.resize([1.2, 0.8], n_channels)])
    places = np.array([22, 29]) + rng.normal(size=(4, 1))
    peaks = np.exp(-np.square(np.arange(56)[:, None, None] - places) / 32)
    peaks *= rng.uniform(3e5, 1e6, (4, 2))
    tensor = rng.poisson(np.einsum("ilr,rj->ijl", peaks, spectra) + 1).astype(np.float32)
    areas = peaks.sum(axis=0) * spectra.sum(axis=1)
    assert p2xn.parafac2xn(tensor, rank).areas == pytest.approx(areas, rel=0.1)
