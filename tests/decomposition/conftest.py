import numpy as np
import pytest

import p2xn
from benchmarks.scenarios import match


@pytest.fixture(scope="session")
def truth():
    """A small GC×GC region of three compounds."""
    return p2xn.simulate.region((48, 60, 12, 4), 3, offset=6)


@pytest.fixture(scope="session")
def model(truth):
    return p2xn.parafac2xn(truth.tensor, 3)


@pytest.fixture(scope="session")
def recovers():
    """Assert that a model has the true spectra and areas, and return each compound's component."""

    def check(model, truth, cosine=0.999, error=0.02):
        partners, cosines = match(truth.spectra, np.asarray(model.spectra))
        assert cosines.min() >= cosine
        misses = np.asarray(model.areas)[:, partners] - truth.areas
        assert (np.linalg.norm(misses, axis=0) / np.linalg.norm(truth.areas, axis=0)).max() <= error
        return partners

    return check
