"""A model from maps and spectra that were fitted elsewhere, as those of a study are."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from p2xn._solver.settings import Settings
from p2xn.decomposition._arguments.layout import Layout
from p2xn.decomposition._diagnostics import Diagnostics
from p2xn.decomposition._model import Parafac2xNModel
from p2xn.decomposition._signal.baseline import n_terms


def model_of(
    dims: tuple[str, ...],
    labels: xr.Dataset,
    maps: NDArray[Any],
    spectra: NDArray[Any],
    baseline: NDArray[Any],
    **results: Any,
) -> Parafac2xNModel:
    """The model ``maps (…, L, R) · spectra (J, R) + baseline (J, L)``, with its other `results`.

    The masses are the second of `dims`, and the samples the last.
    """
    grid, norms = maps.shape[:-2], np.linalg.norm(spectra, axis=0)
    sizes = np.linalg.norm(maps.reshape(-1, *maps.shape[-2:]).astype(float), axis=0)
    profiles = np.where(sizes > 0, maps / np.where(sizes > 0, sizes, 1), np.prod(grid) ** -0.5)
    settings = Settings().changed({}, len(grid))
    weights = np.zeros((*baseline.shape, n_terms(settings.baseline, grid)), np.float32)
    weights[..., 0] = baseline
    coords = {str(name): (c.dims, c.values, c.attrs) for name, c in labels.coords.items()}
    return Parafac2xNModel(
        spectra=(spectra / np.where(norms > 0, norms, 1)).astype(np.float32),
        profiles=profiles.astype(np.float32),
        amounts=sizes * norms,
        **results,
        diagnostics=Diagnostics(True, "Fitted in a study.", unmodelled=np.zeros(len(sizes))),
        _baseline_weights=weights,
        _settings=settings,
        _layout=Layout(dims, 1, len(dims) - 1, coords=coords, attrs=dict(labels.attrs)),
    )
