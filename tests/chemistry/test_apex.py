import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2xn.chemistry._apex import apex_positions


def gaussian(size, centre, sigma):
    return np.exp(-0.5 * ((np.arange(size) - centre) / sigma) ** 2)


@given(st.floats(10, 30), st.floats(2, 8), st.floats(1.6, 4.4), st.floats(0.6, 2))
def test_finds_a_gaussian_between_the_points(scan, modulation, third, sigma):
    factors = gaussian(40, scan, 4), gaussian(11, modulation, sigma), gaussian(7, third, 1)
    found = apex_positions(np.einsum("i,k,l->ikl", *factors)[None])
    np.testing.assert_allclose(found, [[scan, modulation, third]], atol=1e-6)


def test_a_flat_top_has_its_apex_in_the_middle():
    clipped = np.minimum(gaussian(60, 31.5, 6), 0.4)
    assert apex_positions(clipped[None]).item() == pytest.approx(31.5, abs=0.05)


def test_noise_hardly_moves_a_broad_peak():
    noisy = gaussian(200, 90.3, 20) + np.random.default_rng(0).normal(0, 0.02, (50, 200))
    assert np.abs(apex_positions(noisy) - 90.3).max() < 1


def test_of_two_peaks_the_taller_is_taken():
    double = 0.9 * gaussian(60, 15, 2) + gaussian(60, 40.4, 2)
    assert apex_positions(double[None]).item() == pytest.approx(40.4, abs=0.01)


def test_edges_spikes_and_empty_maps_stay_inside():
    traces = np.array([[3, 2, 1, 0], [0, 1, 2, 3], [0, 0, 5, 0], [0, 0, 0, 0]], dtype=float)
    np.testing.assert_allclose(apex_positions(traces).ravel(), [0, 3, 2, 0], atol=1e-9)
    assert apex_positions(np.ones((1, 1, 1))).tolist() == [[0, 0]]
