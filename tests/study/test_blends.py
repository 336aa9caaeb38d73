"""Compounds that elute together, and are first found as one blend."""

import pytest

from benchmarks.study import score
from benchmarks.study.coeluting import three_alike
from p2xn import run_study


@pytest.mark.parametrize("seed", range(5))
def test_like_compounds_one_sigma_apart_are_parted(tmp_path, seed):
    study, widths = three_alike(tmp_path, seed)
    found = score(study, run_study(study.paths, period=2, workers=1), widths)
    assert found.recall == 1
    assert found.median_error < 0.04
