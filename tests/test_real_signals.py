"""A quick subset of the benchmark on instrument data, with its targets."""

from dataclasses import replace

import numpy as np
import pytest

import p2xn
from benchmarks.real import cases, windows
from benchmarks.real.methods import ours, rival, worst_error
from benchmarks.study import spiked

pytestmark = [
    pytest.mark.usefixtures("data_dir"),
    pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning"),
]


def base_peaks(tensor, least=0.01):
    model = p2xn.parafac2xn(tensor)
    shares = model.areas.sum(axis=0) / model.areas.sum()
    return tensor["mz"].values[model.spectra.argmax(axis=0)][shares >= least].tolist()


def test_a_clean_peak_is_one_compound_with_its_area():
    clean = [cases.isolated(n) for n in range(len(cases.windows())) if n not in cases.IMPURE]
    results = [ours(case) for case in clean]
    assert np.mean([result.n_compounds == 1 for result in results]) >= 0.97
    assert max(worst_error(r.areas, c.areas) for r, c in zip(results, clean, strict=True)) <= 0.06


@pytest.mark.parametrize("number", [1, 12, 20, 27, 42])
def test_a_component_more_never_fits_worse(number):
    tensor = cases.isolated(number).tensor
    explained = [p2xn.parafac2xn(tensor, rank).explained_variance for rank in (1, 2, 3)]
    assert explained[0] > 0.98
    assert np.diff(explained).min() > -1e-3


def test_sums_of_real_peaks_have_true_areas_and_honest_errors():
    sums = [cases.mixture(number) for number in range(0, 48, 2)]
    pairs = [(ours(case), case.areas) for case in sums]
    errors = [worst_error(result.areas, truth) for result, truth in pairs]
    assert np.median(errors) <= 0.03
    assert max(errors) <= 0.1
    misses = np.concatenate([np.abs(r.areas / truth - 1).ravel() for r, truth in pairs])
    standard = np.concatenate([(r.errors / truth).ravel() for r, truth in pairs])
    assert np.mean(misses <= 2 * standard) >= 0.85
    assert np.median(standard) < 3 * np.median(misses)


@pytest.mark.parametrize("number", [2, 4, 8, 18])
def test_a_trace_beside_a_large_peak_is_found(number):
    case = cases.trace(number)
    assert worst_error(ours(case).areas, case.areas) < 0.25


@pytest.mark.parametrize("number", [0, 2, 6])
def test_precision_order_and_window_do_not_matter(number):
    case = cases.mixture(number)
    first, backwards = ours(case), ours(replace(case, tensor=case.tensor[..., ::-1]))
    backwards = replace(backwards, areas=backwards.areas[::-1])
    for other in (ours(case, dtype="float64"), backwards, ours(cases.mixture(number, 0.3))):
        assert other.n_compounds == first.n_compounds
        assert worst_error(other.areas, first.areas) <= 0.02


@pytest.mark.parametrize("mixed", [False, True])
def test_three_aldehydes_are_as_accurate_as_by_pymcr_with_the_rank(mixed):
    chosen = [
        cases.summed_standards(g, 0) if mixed else cases.standards(g) for g in cases.GRADIENTS
    ]
    results = [ours(case) for case in chosen]
    assert [len(result.shares) for result in results] == [3, 3, 3]
    errors = [worst_error(r.areas, case.areas) for r, case in zip(results, chosen, strict=True)]
    theirs = [worst_error(rival("pyMCR", case), case.areas) for case in chosen]
    assert np.mean(errors) <= np.mean(theirs)


def test_one_xylene_and_one_benzene():
    assert base_peaks(windows.xylene()) == [91]
    assert p2xn.peak_table(p2xn.parafac2xn(windows.xylene())).compounds.index.tolist() == ["P1"]
    assert base_peaks(windows.solvents()).count(78) == 1


def test_three_standards_and_a_flank_hold_the_window():
    assert base_peaks(windows.osd("gcms1")[0], least=0.05) == [78, 158, 142, 174]


def test_three_xylenes_are_listed_apart(data_dir):
    model = p2xn.parafac2xn(p2xn.read_region(data_dir / "volatiles", rt1=(1205, 1330)))
    minutes = p2xn.peak_table(model).compounds["rt1_s"] / 60
    np.testing.assert_allclose(minutes, [20.395, 20.697, 21.803], atol=0.02)


@pytest.mark.parametrize("rank", [4, 5, 6])
@pytest.mark.parametrize("gradient", cases.GRADIENTS)
def test_spare_components_take_up_no_baseline(gradient, rank):
    tensor = cases.standards(gradient).tensor
    right, spare = (p2xn.parafac2xn(tensor, each).areas.sum(axis=1) for each in (3, rank))
    assert np.allclose(spare, right, rtol=0.05)


def test_a_faint_peak_is_found_in_a_window_with_a_huge_one(data_dir, tmp_path):
    study = spiked.spiked_runs(tmp_path, "propellants", 5.0)
    nearest = np.abs(study.places.mean(axis=1) - 1560).argsort()[:1]
    one = study._replace(**{k: getattr(study, k)[nearest] for k in ("spectra", "areas", "places")})
    (found,) = spiked.by_fit(one)
    assert found.cosine > 0.98
    assert found.scaled_error < 0.05


def test_a_quiet_window_has_its_faint_peak_and_no_row_of_noise(data_dir, tmp_path):
    """Late in the propellants' runs, a few ions of background come and go from scan to scan."""
    study = spiked.spiked_runs(tmp_path, "propellants", 1.0)
    latest = study._replace(**{k: getattr(study, k)[-1:] for k in ("spectra", "areas", "places")})
    (found,) = spiked.by_fit(latest)
    assert found.cosine > 0.95
    assert found.scaled_error < 0.1
    centre = latest.places.mean()
    window = p2xn.read_region(data_dir / "propellants", rt1=(centre - 22, centre + 22))
    assert p2xn.parafac2xn(window).rank == 0


def test_faint_spikes_on_a_restless_background_keep_their_ratios(tmp_path):
    study = spiked.spiked_runs(tmp_path, "propellants", 1.0, seed=1)
    assert spiked.summary(spiked.by_fit(study)).scaled_error < 0.03


@pytest.mark.parametrize("time", [652, 1282, 1641, 1891])
def test_a_huge_peak_on_a_noisy_quadrupole_is_one_compound(data_dir, time):
    region = p2xn.read_region(data_dir / "propellants", rt1=(time - 20, time + 20))
    table = p2xn.peak_table(p2xn.parafac2xn(region))
    areas = table.compounds.loc[(table.compounds["rt1_s"] - time).abs() < 4, "max_area"]
    if time == 652:  # it lies on a hump of alkanes
        areas = areas[table.compounds.loc[areas.index, "base_mz"] != 57]
    assert areas.max() > 0.97 * areas.sum()


@pytest.mark.parametrize("half", [15, 20])
@pytest.mark.parametrize("time", [1560, 1641, 1891])
def test_the_parts_of_a_huge_peak_add_up_to_its_integral(data_dir, time, half):
    runs = sorted(data_dir.glob("propellants/GECO*.cdf"))
    region = p2xn.read_region(data_dir / "propellants", rt1=(time - half, time + half))
    table, totals = p2xn.peak_table(p2xn.parafac2xn(region)), region.sum("mz")
    near = table.areas.loc[:, (table.compounds["rt1_s"] - time).abs() < 4].sum(axis=1)
    beneath = totals.sel(rt1=slice(time - 7, time - 5)).mean("rt1")
    integrals = (totals - beneath).sel(rt1=slice(time - 5, None)).sum("rt1").to_series()
    names = [run.stem for run in runs]
    np.testing.assert_allclose(near[names], integrals[names], rtol=0.1)


def test_two_hexanes_with_long_tails_each_keep_their_peak(data_dir):
    runs = sorted(data_dir.glob("andi/datasample*"))
    model = p2xn.parafac2xn(p2xn.read_region(runs, rt1=(126, 155)))
    hexanes = np.asarray(model.profiles)[:, 1, np.argsort(model.areas[1])[:-3:-1]]
    apexes = hexanes.argmax(axis=0)
    assert apexes[0] > apexes[1] + 15
    assert (hexanes[apexes[::-1], [0, 1]] < [0.02, 0.25] * hexanes.max(axis=0)).all()
