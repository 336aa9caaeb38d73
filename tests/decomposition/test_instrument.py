"""What an instrument does to a signal is estimated, reported, and no compound."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import p2xn
from p2xn.simulate import random_spectra, region

FAULTS = {"flicker": 0.02, "threshold": 100, "compression": 0.1, "skew": 0.8, "long_tail": 0.1}
SPECTRUM = np.zeros(30)
SPECTRUM[[5, 10, 23, 27]] = 0.2, 0.3, 0.4, 0.1
AREA = 7.5 * np.sqrt(2 * np.pi)


def narrow(rank=3, **options):
    return region((50, 200, 4), rank, widths=(1.6,), counts=1e5, bleed=0.002, spread=2, **options)


def one_peak(*heights):
    """A Gaussian of four ions in each sample, on white noise of σ 1."""
    peak = np.outer(np.exp(-0.5 * ((np.arange(150) - 75) / 7.5) ** 2), SPECTRUM)
    return np.random.default_rng(0).normal(peak[..., None] * heights + 20)


def test_white_noise_has_no_gain_flicker_threshold_or_skew(model):
    found = model.diagnostics.instrument
    assert found.noise_floor == pytest.approx(20, rel=0.05)
    assert (found.gain, found.flicker, found.threshold, found.skew) == (0, 0, 0, 0)
    assert (found.ceiling, found.n_spikes) == (None, 0)


@pytest.mark.parametrize(
    ("options", "name", "value", "tolerance"),
    [
        ({}, "gain", 1, 0.25),
        ({}, "threshold", 0, 0),
        ({"flicker": 0.03}, "flicker", 0.03, 0.015),
        ({"threshold": 150}, "threshold", 150, 15),
        ({"skew": 0.9}, "skew", 0.9, 0.15),
        ({"skew": -0.5}, "skew", -0.5, 0.15),
    ],
)
def test_the_instrument_is_reported(options, name, value, tolerance):
    found = p2xn.parafac2xn(narrow(**options).tensor).diagnostics.instrument
    assert getattr(found, name) == pytest.approx(value, abs=tolerance)


@settings(max_examples=12)
@given(st.sets(st.sampled_from(sorted(FAULTS))), st.integers(1, 3), st.integers(0, 99))
def test_no_fault_of_the_instrument_is_a_compound(faults, rank, seed):
    truth = narrow(rank, random_state=seed, **{name: FAULTS[name] for name in faults})
    model = p2xn.parafac2xn(truth.tensor)
    assert model.rank == rank
    assert model.areas.sum() == pytest.approx(truth.areas.sum(), rel=0.08)


def test_overloaded_peaks_keep_their_areas(recovers):
    truth = narrow(overload=0.6)
    recovers(p2xn.parafac2xn(truth.tensor), truth, error=0.03)


def test_dropped_values_count_towards_the_area():
    truth = region((60, 200, 4), 1, counts=2000, threshold=60)
    assert truth.tensor.sum() < 0.92 * truth.areas.sum()
    assert p2xn.parafac2xn(truth.tensor).areas.sum() == pytest.approx(truth.areas.sum(), rel=0.05)


@pytest.mark.parametrize("height", [1e5, 4e5], ids=["some ions", "every ion"])
def test_a_clipped_detector_is_noticed(height):
    model = p2xn.parafac2xn(one_peak(1e4, height).clip(max=15_000))
    assert model.diagnostics.instrument.ceiling == 15_000
    np.testing.assert_allclose(model.areas, [[1e4 * AREA], [height * AREA]], rtol=0.01)
    assert [flag.kind for flag in model.diagnostics.flags] == ["not_measured"] * (height > 1e5)


@pytest.mark.parametrize("place", [(77, 23), (40, 15), (40, slice(None))])
def test_a_spike_is_no_compound(place):
    tensor = one_peak(1e3, 1e3)
    tensor[(*place, 0)] += 5000
    model = p2xn.parafac2xn(tensor)
    assert model.diagnostics.instrument.n_spikes >= 1
    np.testing.assert_allclose(model.areas, [[1e3 * AREA]] * 2, atol=100)
    assert model.area_errors.max() < 60


def test_amounts_of_its_own_make_a_compound(recovers):
    """Two peaks in one place are two compounds only if their ratio changes."""
    options = {"spread": 0, "drift": (0,), "tailing": 0, "spectra": random_spectra(100, 2)}
    apart = region((60, 100, 4), 2, amounts=[[1, 0.2], [0.3, 1], [1, 1], [0.5, 0.1]], **options)
    recovers(p2xn.parafac2xn(apart.tensor), apart, error=0.03)
    in_step = region((60, 100, 4), 2, amounts=np.outer([1, 0.3, 0.7, 0.5], [1, 1]), **options)
    assert p2xn.parafac2xn(in_step.tensor).rank == 1


@settings(max_examples=10)
@given(st.sampled_from([(30, 20, 5), (20, 25, 12, 4)]), st.booleans(), st.integers(0, 99))
def test_a_low_rank_tensor_without_peaks_fits_at_a_given_rank(shape, has_baseline, seed):
    rng = np.random.default_rng(seed)
    tensor = np.moveaxis(rng.random((shape[0], *shape[2:], 3)) @ rng.random((3, shape[1])), -1, 1)
    model = p2xn.parafac2xn(tensor, 3, baseline=has_baseline)
    assert np.square(model.to_tensor() - tensor).sum() < 0.005 * np.square(tensor).sum()


def test_every_step_of_the_refinement_lowers_its_loss(monkeypatch):
    from p2xn._engine.mixture.refine import Refiner

    step, changes = Refiner.step, []

    def watched(self):
        before = self.state.loss
        step(self)
        changes.append(self.state.loss - before)

    monkeypatch.setattr(Refiner, "step", watched)
    p2xn.parafac2xn(narrow(**FAULTS).tensor)
    assert min(changes) < max(changes) <= 0


def test_a_faint_peak_is_not_lost_where_its_shape_began_on_a_neighbour():
    import torch

    from p2xn._engine.mixture.refine import MOST_STEPS, Refiner

    scans, noise = torch.arange(60.0).double(), torch.full((1, 2, 60), 1e-4).double()
    own, neighbour = ((-0.5 * ((scans - apex) / 2) ** 2).exp() for apex in (40, 12))
    first = Refiner(torch.stack([own, neighbour / 10])[None], noise, (2.0,), noise[0, :0])
    first.settle(MOST_STEPS)
    unmixed = Refiner(torch.stack([own, own / 25])[None], noise, (2.0,), noise[0, :0], first)
    unmixed.settle(MOST_STEPS)
    assert (unmixed.denoised()[0].sum(1) / own.sum()).tolist() == pytest.approx([1, 0.04], 0.05)


def among_restless_ions(seed, rank):
    """A model of a faint peak, its true spectrum, and four other ions with 20 times the noise."""
    spectrum, is_restless = np.zeros(120), np.arange(120) % 30 == 1
    spectrum[10:100:6] = np.geomspace(30, 3, 15)
    peak = np.exp(-np.square((np.arange(60) - 30) / 2.5) / 2)
    clean = np.einsum("i,j,l->ijl", peak, spectrum, [1, 0.7, 0.4, 0.9])
    background = 5 + np.random.default_rng(seed).normal(size=clean.shape)
    tensor = clean + background * np.where(is_restless, 20, 1)[:, None]
    return p2xn.parafac2xn(tensor, rank), spectrum / np.linalg.norm(spectrum), is_restless


@pytest.mark.parametrize("rank", [1, "auto"])
def test_a_restless_ion_does_not_take_a_faint_compounds_place(rank):
    for seed in range(30):
        model, spectrum, _ = among_restless_ions(seed, rank)
        assert model.rank == 1
        assert spectrum @ model.spectra[:, 0] > 0.97


def test_restless_ions_add_nothing_to_a_faint_area():
    fits = [among_restless_ions(seed, 1) for seed in range(8)]
    shares = [
        model.spectra[is_restless].sum() / model.spectra.sum() for model, _, is_restless in fits
    ]
    assert np.mean(shares) < 0.005
