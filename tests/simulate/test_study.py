import numpy as np
import pytest

from p2xn import InputError, read_run, simulate

CLEAN = {"background": 0, "bleed": 0, "threshold": 0, "n_modulations": 40, "period": 2.0}
STILL = {"run_drift": (0, 0), "compound_drift": (0, 0)}


def test_files_hold_the_true_areas(tmp_path):
    made = simulate.study(tmp_path, 3, 5, gain=7.0, **CLEAN)
    for path in made.paths:
        truth = made.truth[made.truth["sample"] == path.stem]
        assert read_run(path).tic.sum() == pytest.approx(truth["area"].sum(), rel=0.005)


def test_given_amounts_and_positions_are_kept(tmp_path):
    amounts = [[1.0], [0.25], [0.0]]
    made = simulate.study(
        tmp_path, 3, 1, amounts=amounts, positions=[[40, 1]], tailing=0, **STILL, **CLEAN
    )
    assert list(made.truth["area"] / made.truth["area"][0]) == pytest.approx([1, 0.25, 0])
    run = read_run(made.paths[0])
    assert run.times[run.tic.argmax()] == pytest.approx(41, abs=0.03)
    assert (made.truth["rt1_s"][0], made.truth["rt2_s"][0]) == pytest.approx((40, 1))
    assert run.scans(slice(None)).max() == pytest.approx(20_000, rel=0.05)


def test_a_late_peak_wraps_into_the_next_modulation(tmp_path):
    made = simulate.study(
        tmp_path, 1, 1, positions=[[40, 1.98]], tailing=0, slant=0, **STILL, **CLEAN
    )
    folded = read_run(made.paths[0]).tic.reshape(40, 100)
    assert folded[:, -10:].sum(axis=1).argmax() + 1 == folded[:, :10].sum(axis=1).argmax()


def test_small_counts_are_dropped_and_a_seed_repeats(tmp_path):
    first, second = (
        simulate.study(tmp_path / name, 1, 3, n_modulations=20, threshold=3) for name in "ab"
    )
    values = read_run(first.paths[0]).scans(slice(None))
    assert values[values > 0].min() == 3
    assert np.array_equal(values, read_run(second.paths[0]).scans(slice(None)))


@pytest.mark.parametrize(
    "bad", [{"period": 0}, {"amounts": np.ones((2, 2))}, {"names": ["a"] * 3}, {"mz": [3.5, 4]}]
)
def test_impossible_studies_are_refused(tmp_path, bad):
    with pytest.raises(InputError):
        simulate.study(tmp_path, 3, 4, **bad)
