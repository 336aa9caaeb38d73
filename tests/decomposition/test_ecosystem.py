"""Working with TensorLy's and scikit-learn's own tools."""

import pickle
import re
import threading
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
import torch
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from tensorly import parafac2_tensor
from tensorly.metrics import congruence_coefficient

import p2xn
from p2xn._solver.backend import on_backend


@pytest.mark.parametrize("backend", ["numpy", "pytorch"])
def test_tensorlys_tools_work_on_a_model(backend):
    truth = p2xn.simulate.region((40, 30, 10, 2), 2, drift=(0, 0))
    with on_backend(backend):
        tensor = tl.tensor(truth.tensor)
        model = p2xn.parafac2xn(tensor, 2)
        true = tl.tensor(truth.spectra)
        assert congruence_coefficient(model.spectra, true)[0] > 0.9999

        maps = tl.reshape(model.profiles * model.amounts, (-1, 2))
        peaks = tl.fold(tl.cp_to_tensor((None, [model.spectra, maps])), 1, tensor.shape)
        np.testing.assert_allclose(peaks + model.baseline, model.to_tensor(), atol=1e-8)

        exported = model.to_parafac2(0)
        slabs = parafac2_tensor.parafac2_to_tensor(parafac2_tensor.parafac2_normalise(exported))
        expected = tl.reshape(tl.transpose(tensor, (3, 2, 0, 1)), (-1, 40, 30))
        assert tl.norm(slabs - expected) < 0.1 * tl.norm(expected)
        _, (_, profiles, _) = parafac2_tensor.apply_parafac2_projections(exported)
        assert len(profiles) == len(parafac2_tensor.parafac2_to_slices(exported)) == 20


def test_the_solver_uses_tensorly_and_nobody_sees_its_backend_change(truth, monkeypatch):
    unfolded, unfold, backends = [], tl.partial_unfold, []

    def watched(tensor, *rest, **options):
        unfolded.append((type(tensor), tl.get_backend()))
        other = threading.Thread(target=lambda: backends.append(tl.get_backend()))
        other.start()
        other.join()
        return unfold(tensor, *rest, **options)

    monkeypatch.setattr(tl, "partial_unfold", watched)
    p2xn.parafac2xn(truth.tensor, 3, callback=lambda *_: backends.append(tl.get_backend()))
    assert set(unfolded) == {(torch.Tensor, "pytorch")}
    assert {*backends, tl.get_backend()} == {"numpy"}


def test_what_is_used_of_tensorlys_private_parts_still_holds():
    from tensorly._factorized_tensor import FactorizedTensor
    from tensorly.backend import BackendManager
    from tensorly.decomposition._base_decomposition import DecompositionMixin

    text = "".join(path.read_text("utf-8") for path in Path(p2xn.__file__).parent.rglob("*.py"))
    assert set(re.findall(r"tensorly[\w.]*\._\w+|BackendManager\._\w+", text)) == {
        "tensorly._factorized_tensor",
        "tensorly.decomposition._base_decomposition",
        "BackendManager._THREAD_LOCAL_DATA",
    }
    assert issubclass(parafac2_tensor.Parafac2Tensor, FactorizedTensor)
    assert issubclass(tl.decomposition.Parafac2, DecompositionMixin)
    assert isinstance(BackendManager._THREAD_LOCAL_DATA, threading.local)
    before = dict(vars(BackendManager._THREAD_LOCAL_DATA))
    with on_backend("pytorch"):
        assert vars(BackendManager._THREAD_LOCAL_DATA)["backend"].backend_name == "pytorch"
    assert vars(BackendManager._THREAD_LOCAL_DATA) == before


def test_the_estimator_survives_cloning_and_pickling(truth):
    options = {"fixed_spectra": truth.spectra[:, :1], "coupling": p2xn.CouplingGraph(2)}
    fitted = p2xn.Parafac2xN(3, nn_modes=[0, 1, 2, 3], **options).fit(truth.tensor)
    copy, thawed = clone(fitted), pickle.loads(pickle.dumps(fitted))
    assert not hasattr(copy, "decomposition_")
    assert copy.get_params().keys() == thawed.get_params().keys() == fitted.get_params().keys()
    np.testing.assert_array_equal(
        copy.fit_transform(truth.tensor).areas, thawed.decomposition_.areas
    )
    new = truth.tensor[..., :2]
    np.testing.assert_array_equal(thawed.transform(new).areas, fitted.transform(new).areas)


def test_a_pipeline_predicts_amounts_from_the_areas():
    truth = p2xn.simulate.region((40, 30, 12, 9), 2, random_state=2)
    samples, amounts = np.moveaxis(truth.tensor, -1, 0), truth.areas[:, 1]
    pipeline = make_pipeline(
        p2xn.Parafac2xN(sample_mode=0, spectral_mode=2),
        FunctionTransformer(attrgetter("areas")),
        LinearRegression(),
    )
    grid = {"parafac2xn__rank": [1, 2]}
    search = GridSearchCV(
        pipeline, grid, cv=2, scoring="neg_mean_absolute_error", error_score="raise"
    )
    best = pickle.loads(pickle.dumps(search.fit(samples[:8], amounts[:8]).best_estimator_))
    assert search.best_params_ == {"parafac2xn__rank": 2}
    assert best.predict(samples[8:]) == pytest.approx(amounts[8:], rel=0.03)
