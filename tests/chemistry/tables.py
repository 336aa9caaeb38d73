"""Peak tables made without a fit."""

import numpy as np
import pandas as pd
import xarray as xr

from p2xn.chemistry import PeakTable


def table_of(areas, samples=None, names=None, error=1.0):
    """A table with `areas` (samples × peaks). Peak P<n> has its base peak at m/z 49 + n."""
    areas = np.asarray(areas, dtype=float)
    n_samples, n_peaks = areas.shape
    rng = np.random.default_rng(0)
    labels = [f"P{n + 1}" for n in range(n_peaks)]
    samples = samples or [f"s{n + 1}" for n in range(n_samples)]
    spectra = 0.4 * rng.random((n_peaks, 300)) ** 12
    spectra[np.arange(n_peaks), np.arange(n_peaks) % 300] = 1
    rt1, rt2 = np.sort(rng.uniform(100, 3000, n_peaks)), rng.uniform(0.5, 4, n_peaks)
    flat = areas.T.ravel()
    peaks = pd.DataFrame(
        {
            "peak": np.repeat(labels, n_samples),
            "sample": np.tile(samples, n_peaks),
            "area": flat,
            "area_error": error,
            "signal_to_noise": flat / error,
            "detected": flat > 3 * error,
            "rt1_s": np.repeat(rt1, n_samples),
            "rt2_s": np.repeat(rt2, n_samples),
            "base_mz": np.repeat(50 + np.arange(n_peaks) % 300, n_samples),
            "flags": "",
        }
    )
    if names:
        peaks["name"] = np.repeat(names, n_samples)
    y, x = np.linspace(-3, 3, 40), np.linspace(-3, 3, 12)
    shape = xr.DataArray(
        np.exp(-(y[:, None] ** 2) - x**2),
        {"rt2": 2 + y / 10, "rt1": 500 + 8 * x},
        ("rt2", "rt1"),
        attrs={"sample": samples[0]},
    )
    frame = pd.DataFrame(spectra, pd.Index(labels, name="peak"), pd.RangeIndex(50, 350, name="mz"))
    return PeakTable(peaks, frame, dict.fromkeys(labels, shape))
