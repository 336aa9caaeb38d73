"""Spectra that the caller supplies, to start from or to hold fixed."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from tensorly.parafac2_tensor import Parafac2Tensor
from torch import Tensor

from p2xn._errors import DataWarning, InputError
from p2xn.decomposition._arguments.input import Input, to_numpy

# Losing more than this share of a spectrum's signal to another mass range deserves a warning.
_NOTABLE_LOSS = 0.02


def given_spectra(source: Any, name: str, given: Input) -> Tensor:
    """Rows (R, J) on the host, from columns (J, R), one spectrum (J,), or a fitted model."""
    n_channels = len(given.values)
    columns = _columns(source, given)
    try:
        columns = to_numpy(columns).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be spectra as columns, or a fitted model.") from None
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or len(columns) != n_channels:
        name = "The model" if hasattr(source, "spectra") else name
        raise InputError(
            f"{name} has spectra of shape {columns.shape}, and the tensor has {n_channels} "
            "channels. Give one column for each spectrum, on the tensor's channels."
        )
    if not np.isfinite(columns).all() or not columns.any(axis=0).all():
        raise InputError(f"{name} holds a spectrum that is empty or not finite. Leave it out.")
    return torch.from_numpy(columns.T / np.abs(columns).max(axis=0)[:, None])


def given_reference(source: Any) -> Tensor | None:
    """B* on the host, if `source` is TensorLy's PARAFAC2 model."""
    if not isinstance(source, Parafac2Tensor):
        return None
    return torch.from_numpy(to_numpy(source.factors[1]).astype(float))


def _columns(source: Any, given: Input) -> Any:
    if hasattr(source, "to_xarray") and hasattr(source, "spectra"):
        source = source.to_xarray()["spectra"]
    if isinstance(source, xr.DataArray):
        return _on_channels(source, given)
    if isinstance(source, tuple) and len(source) in (2, 3) and isinstance(source[1], list | tuple):
        factors, is_parafac2 = source[1], len(source) == 3
    elif hasattr(source, "factors"):
        factors, is_parafac2 = source.factors, isinstance(source, Parafac2Tensor)
    else:
        return source
    # A TensorLy model may be of an unfolding, so the spectra are found by their length.
    expected = min(2 if is_parafac2 else given.layout.spectral_mode, len(factors) - 1)
    ranked = [factors[expected], *factors]
    return next((each for each in ranked if len(each) == len(given.values)), ranked[0])


def _on_channels(spectra: xr.DataArray, given: Input) -> np.ndarray:
    """Match labelled spectra to a labelled tensor, whose mass range may be another."""
    labels = given.layout.labels(given.layout.spectral_mode)
    dim = given.layout.dims[given.layout.spectral_mode]
    spectra = spectra.transpose(dim, ...) if dim in spectra.dims else spectra
    own = spectra.indexes.get(spectra.dims[0])
    if labels is None or own is None or own.equals(pd.Index(labels)):
        return spectra.to_numpy()
    nearly: dict[str, Any] = (
        {"method": "nearest", "tolerance": 1e-3} if own.dtype.kind == "f" else {}
    )
    matched = (
        spectra.sortby(spectra.dims[0])
        .reindex({spectra.dims[0]: labels}, fill_value=0, **nearly)
        .to_numpy()
    )
    if not matched.any(axis=0).all():
        raise InputError(
            "One of the given spectra has no signal in the tensor's channels. Read the tensor "
            "with the same masses."
        )
    if (matched.sum(axis=0) < (1 - _NOTABLE_LOSS) * spectra.to_numpy().sum(axis=0)).any():
        warnings.warn(
            "The tensor lacks channels in which the given spectra have signal, so its areas "
            "cover less of each spectrum. Read it with the same mass range to compare them.",
            DataWarning,
            stacklevel=2,
        )
    return matched
