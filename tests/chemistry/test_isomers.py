"""Peaks that share a spectrum are listed apart, and keep their labels in new samples."""

from dataclasses import replace

import numpy as np
import pytest

import p2xn
from p2xn.chemistry._from_model import table_like
from p2xn.simulate import random_spectra

SPECTRA = random_spectra(60, 2)
AMOUNTS = np.array([[1, 0.4, 0.5], [0.3, 1, 0.7], [0, 0.6, 0.2], [0.8, 0, 1]])


def isomers(amounts, drifts, n_modulations=None):
    """Two isomers 6 σ apart, and another compound between them; the tensor and the true areas."""
    scans = np.arange(120)[:, None, None] - np.asarray(drifts)[:, None] - [40, 64, 50]
    maps = 1e4 * np.exp(-0.5 * (scans / 4) ** 2) * amounts
    if n_modulations:
        maps = (
            maps[:, None]
            * np.exp(-0.5 * ((np.arange(n_modulations) - 5) / 1.2) ** 2)[:, None, None]
        )
    spectra = SPECTRA[:, [0, 0, 1]]
    tensor = np.random.default_rng(0).normal(np.moveaxis(maps @ spectra.T, -1, 1), 5)
    return tensor, maps.reshape(-1, *amounts.shape).sum(axis=0) * spectra.sum(axis=0)


def in_order(table):
    """The two isomers' labels, and then the other compound's."""
    return sorted(table.areas.columns, key=lambda label: (-len(label), label))


@pytest.mark.parametrize("n_modulations", [None, 11])
def test_isomers_are_listed_apart_whatever_the_drift(n_modulations):
    tensor, areas = isomers(AMOUNTS, [0, 14, -12, 20], n_modulations)
    model = p2xn.parafac2xn(tensor)
    table = p2xn.peak_table(model)
    labels = in_order(table)
    assert (model.rank, [label[2:] for label in labels]) == (2, ["a", "b", ""])
    np.testing.assert_allclose(table.areas[labels], areas, atol=0.02 * areas.max())
    np.testing.assert_array_equal(table.wide("detected")[labels], AMOUNTS > 0)
    assert set(table.peaks["peak"][table.peaks["flags"].str.contains("split")]) == set(labels[:2])


def test_a_peak_that_only_drifts_is_one_peak():
    tensor, _ = isomers(AMOUNTS * [1, 0, 1], [0, 30, -12, 40])
    assert p2xn.peak_table(p2xn.parafac2xn(tensor)).compounds.index.tolist() == ["P1", "P2"]


def test_new_samples_get_the_models_peaks_though_they_hold_one_isomer():
    model = p2xn.parafac2xn(isomers(AMOUNTS, [0, 2, -2, 1])[0])
    tensor, areas = isomers(np.array([[0, 0.9, 0.5]]), [-10])
    table = table_like(model.transform(tensor), model)
    np.testing.assert_allclose(table.areas[in_order(table)], areas, atol=0.02 * areas.max())


def test_a_model_of_the_first_format_keeps_its_labels():
    model = p2xn.parafac2xn(isomers(AMOUNTS, [0, 2, -2, 1])[0])
    old = replace(model, diagnostics=replace(model.diagnostics, instrument=None))
    assert table_like(model, old).compounds.index.tolist() == ["P1", "P2"]


@pytest.mark.parametrize("apex", [-1, 12])
def test_a_small_isomer_is_judged_by_its_own_noise_even_beside_a_flank(apex):
    rng, scans = np.random.default_rng(0), np.arange(60)[:, None]
    peaks = np.exp(-0.5 * ((scans - [apex, 40]) / 1.5) ** 2)
    amounts = np.array([[1500, 100], [1200, 60], [0, 80], [0, 0]])
    spectrum = p2xn.simulate.random_spectra(60, 1)[:, 0]
    tensor = rng.poisson(np.einsum("ip,j,lp->ijl", peaks, spectrum / spectrum.sum(), amounts) + 0.1)
    table = p2xn.peak_table(p2xn.parafac2xn(tensor))
    assert in_order(table) == ["P1a", "P1b"]
    truth = amounts[:, 1].sum() * peaks[:, 1].sum()
    assert table.areas["P1b"].sum() == pytest.approx(truth, rel=0.15)
