"""A quick, seeded subset of the accuracy benchmark, with its targets."""

import numpy as np
import pytest

import p2xn
from benchmarks import experiments, paper, shapes
from benchmarks.scenarios import SCENARIOS, make, score
from p2xn.simulate import paper_region, region

pytestmark = pytest.mark.filterwarnings("ignore::p2xn.ConvergenceWarning")


def test_score_ignores_order_and_extra_components_but_not_scale_or_a_lost_compound():
    truth = region((20, 40, 8, 2), 2)
    spectra = np.column_stack([np.ones(40), truth.spectra[:, ::-1]])
    amounts = np.column_stack([np.ones(2), 1.1 * truth.amounts[:, ::-1]])
    assert score(truth, spectra, amounts) == pytest.approx((1, 0.1))
    assert score(truth, truth.spectra[:, :1], truth.amounts[:, :1]) == (0, 1)


@pytest.mark.parametrize("spectra", ["random", "real"])
@pytest.mark.parametrize("name", SCENARIOS)
def test_default_fit_meets_the_scenarios_targets(name, spectra, request):
    if spectra == "real":
        request.getfixturevalue("data_dir")
    scenario, truth = SCENARIOS[name], make(name, 0, library=spectra == "real")
    model = p2xn.parafac2xn(truth.tensor, scenario.rank)
    cosine, error = score(truth, model.spectra, model.amounts)
    assert cosine >= scenario.cosine
    assert error <= scenario.error


@pytest.mark.parametrize("shape", shapes.SHAPES)
def test_the_refinement_yields_to_peaks_of_another_shape(shape):
    truth = shapes.make_shaped(shape, 0)
    model = p2xn.parafac2xn(truth.tensor, 3)
    cosine, error = score(truth, model.spectra, model.amounts)
    assert cosine >= shapes.SCENARIO.cosine
    assert error <= shapes.SCENARIO.error


def test_automatic_rank_is_right_nine_times_in_ten():
    cases = [(name, 1) for name in SCENARIOS] + [("counts", 2)]
    chosen = {case: p2xn.parafac2xn(make(*case).tensor, "auto").rank for case in cases}
    wrong = {case: rank for case, rank in chosen.items() if rank != SCENARIOS[case[0]].rank}
    assert len(wrong) <= 1, wrong


@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize("variant", experiments.CALIBRATIONS)
def test_calibration_is_linear_and_every_area_within_its_allowance(variant):
    r2, miss_over_allowance, _ = experiments.calibration_result(variant, seed=0)
    assert r2 >= experiments.LEAST_R2
    assert miss_over_allowance <= 1


def test_standard_errors_cover_most_true_areas():
    covered = [experiments.covered(make(name, 0)) for name in ("similar", "counts", "faint")]
    assert np.mean(covered) >= 0.85  # three standard deviations below 95%, for 54 areas


@pytest.mark.parametrize("n_modes", experiments.MODE_SHAPES)
def test_any_number_of_drifting_modes(n_modes):
    cosine, _ = experiments.modes_result(n_modes, seed=0)
    assert cosine >= experiments.LEAST_COSINE


def test_published_method_on_the_literal_recipe_with_a_component_for_the_offset():
    fit = paper.reproduce(paper_region(2), rank=3)
    assert fit.spectral_cosine >= 0.99
    assert 0.995 * fit.ceiling <= fit.variance <= fit.ceiling  # the coupling costs a little fit


def test_published_method_nears_the_papers_variance_when_the_noise_allows():
    """The paper's rule for μ holds overlapping slabs back a little; a weak μ does not."""
    truth = paper_region(2, snr=paper.QUIET_SNR)
    assert paper.reproduce(truth, 2).variance >= 0.9999
    assert paper.reproduce(truth, 2, "published, weak μ").variance >= paper.PAPER_VARIANCE[2]
