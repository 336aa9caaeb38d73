"""The ion by which each compound is best measured in a method of selected ions."""

import numpy as np
import pandas as pd
import xarray as xr

from p2xn.chemistry._table import PeakTable

_PURITY = 4  # the power of an ion's share of the signal: a tenth from neighbours costs a third


def quantifier_ions(table: PeakTable) -> pd.Series:
    """For each peak, a strong m/z that its neighbours in the samples lack. Heavy ones win ties."""
    compounds, mz = table.compounds, table.spectra.columns.to_numpy(float)
    spectra = table.spectra.loc[compounds.index].to_numpy(float).clip(0)
    signals = spectra / (spectra.sum(axis=1, keepdims=True) + 1e-30)
    signals *= table.areas.mean().clip(lower=1e-30)[compounds.index].to_numpy()[:, None]
    overlaps = np.ones((len(spectra),) * 2)
    for mode in next(iter(table.maps.values())).dims if table.maps else ():
        places = compounds.filter([f"{mode}_s", f"{mode}_apex"]).dropna(axis=1, how="all")
        places = places.to_numpy(float)[:, :1].sum(axis=1, keepdims=True)
        variances = np.array([[_variance(table.maps.get(peak), mode)] for peak in compounds.index])
        overlaps *= np.exp(-np.square(places - places.T) / (2 * (variances + variances.T) + 1e-30))
    purity = signals / (np.nan_to_num(overlaps) @ signals + 1e-300)
    scores = signals * purity**_PURITY * np.sqrt(np.abs(mz) + 1)
    return pd.Series(table.spectra.columns[scores.argmax(axis=1)], compounds.index)


def _variance(profile: xr.DataArray | None, mode: object) -> float:
    """Of the peak along one mode. Its square is used, which leaves out far tails and noise."""
    if profile is None:
        return 0.0
    others = tuple(axis for axis, dim in enumerate(profile.dims) if dim != mode)
    weights = np.square(np.nan_to_num(profile.values), dtype=float).sum(axis=others) + 1e-300
    return 2 * float(np.cov(profile[mode].values, aweights=weights, ddof=0))
