import numpy as np
import pytest

from p2xn import simulate
from p2xn.simulate import region


@pytest.mark.parametrize("shape", [(40, 20, 3), (30, 20, 9, 2), (16, 20, 8, 7, 2)])
def test_the_truth_rebuilds_a_clean_tensor(shape):
    truth = simulate.region(shape, 2, snr=np.inf, slant=1.0, broadening=0.03)
    rebuilt = np.moveaxis((truth.profiles * truth.amounts) @ truth.spectra.T, -1, 1)
    np.testing.assert_allclose(truth.tensor, rebuilt, atol=1e-8)
    totals = truth.tensor.reshape(-1, shape[-1]).sum(axis=0)
    np.testing.assert_allclose(truth.areas.sum(axis=1), totals)


def test_the_paper_recipe_has_its_noise_and_offset():
    truth = simulate.paper_region(2, shape=(200, 60, 20, 2))
    maps = truth.profiles * truth.amounts
    rest = truth.tensor - np.moveaxis(maps @ truth.spectra.T, -1, 1)
    assert rest.std() == pytest.approx(maps.max() / 500, rel=0.01)
    assert rest.mean() == pytest.approx(6 * maps.max() / 500, rel=0.01)


def test_counts_are_whole_and_reach_the_asked_height():
    tensor = simulate.region((40, 30, 9, 2), 1, counts=3000).tensor
    assert (tensor == tensor.round()).all()
    assert tensor.max() == pytest.approx(3000, rel=0.08)


def test_absent_peaks_leave_every_compound_somewhere():
    amounts = simulate.region((20, 10, 6, 5), 4, absent=0.6).amounts
    assert (amounts == 0).sum() == 12
    assert amounts.any(axis=0).all()


def test_similar_spectra_have_the_asked_cosine():
    spectra = simulate.random_spectra(300, 3, similarity=0.9)
    assert (spectra.T @ spectra)[np.triu_indices(3, 1)].mean() == pytest.approx(0.9)


@pytest.mark.parametrize("bad", [{"shape": (10, 10)}, {"rank": 0}, {"amounts": [[1.0]]}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        simulate.region(**bad)


def test_the_instruments_faults_leave_the_truth_alone():
    clean = region((60, 40, 3), 1, snr=np.inf)
    top = clean.tensor.max()
    faulty = region((60, 40, 3), 1, snr=np.inf, compression=0.25, threshold=top / 100)
    np.testing.assert_array_equal(faulty.areas, clean.areas)
    assert faulty.tensor.max() == pytest.approx(0.75 * top)
    assert faulty.tensor[faulty.tensor > 0].min() >= top / 100
    flickering = region((60, 40, 3), 1, snr=np.inf, flicker=0.05).tensor
    assert np.std((flickering / clean.tensor.clip(1))[clean.tensor > 1]) == pytest.approx(0.05, 0.1)
    with pytest.raises(ValueError, match="compression must be"):
        region(compression=1)


def test_skew_tails_and_overload_move_the_signal_as_stated():
    def moments(**options):
        tensor = region(
            (200, 2, 1), 1, spectra=[[1], [1]], widths=[4], snr=np.inf, **options
        ).tensor
        shares = tensor[..., 0] / tensor[..., 0].sum(axis=0)
        means = np.arange(200) @ shares
        return means, np.sqrt(np.arange(200) ** 2 @ shares - means**2)

    centres, widths = moments()
    np.testing.assert_allclose(moments(skew=0.8)[0] - centres, [0.4, -0.4], atol=1e-3)
    np.testing.assert_allclose(moments(overload=0.5)[1], 1.5 * widths, rtol=1e-3)
    assert (moments(long_tail=0.2)[1] > 2 * widths).all()
