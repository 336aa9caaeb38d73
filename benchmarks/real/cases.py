"""Instrument data with a known answer. Even cases are for development, and odd ones held out."""

import os
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

import p2xn
from benchmarks.scenarios import Array
from p2xn.io import Run

N_MIXTURES = 160
# Windows in which some ions form a second peak of 1% or more, model-labelled from their traces.
IMPURE = (6, 7, 8, 15, 17, 19, 20, 23, 25, 28, 43)
GRADIENTS = (30, 45, 60)

_MZ = (30, 600)
_N_SAMPLES = 4
_MOST_ALIKE = 0.9
_END = 3  # scans at each end of a window, through which its baseline is drawn
# Runs of one instrument and method, whose peaks may be added.
_INSTRUMENTS = ("GC01", "FKB", "agilent-gcms")
_SAME_TIME = 3.0  # seconds within which peaks of replicate runs are one compound


@dataclass(frozen=True)
class Case:
    """A `tensor` (I, J, L), its compounds' `spectra` (J, R) of unit norm and `areas` (L, R)."""

    name: str
    tensor: Array
    spectra: Array
    areas: Array


@dataclass(frozen=True)
class Peak:
    """One real peak above its baseline: `values` (I, J), with its apex and σ in scans."""

    values: Array
    apex: float
    sigma: float
    first_mz: int = _MZ[0]

    @property
    def spectrum(self) -> Array:
        return _spectrum(self.values)


def folder() -> Path:
    """The public data of docs/data.md."""
    if not Path(os.environ.get("P2XN_DATA", "missing")).is_dir():
        raise FileNotFoundError("Set P2XN_DATA to the folder of public data: see docs/data.md.")
    return Path(os.environ["P2XN_DATA"])


@cache
def windows() -> pd.DataFrame:
    """The windows that hold one peak each."""
    return pd.read_csv(folder() / "windows" / "isolated_peaks.csv")


@cache
def run(name: str) -> Run:
    return p2xn.read_run(folder() / name)


def isolated(number: int, widening: float = 0.0) -> Case:
    """One of `windows`, longer by the share `widening`."""
    name, start, stop, apex, area = windows().iloc[number]
    margin = widening * (stop - start) / 2
    region = p2xn.read_region(run(name), rt1=(start - margin, stop + margin))
    tensor, spectrum = (
        region.values,
        _spectrum(_above_baseline(region.sel(rt1=slice(start, stop)).values[..., 0])),
    )
    return Case(f"{Path(name).stem} at {apex:.0f} s", tensor, spectrum[:, None], np.array([[area]]))


def isolated_peak(number: int) -> Peak:
    """The peak in one of `windows`."""
    name, start, stop, *_ = windows().iloc[number]
    return _peak(name, start, stop)


def mixture(number: int, widening: float = 0.0) -> Case:
    """Two or three real peaks, 1–3 σ apart, shifted and scaled in four samples.

    Every other pair of cases moves its peaks by fractions of a scan, which smooths their noise and
    blurs the threshold; the others move them by whole scans.
    """
    rng = np.random.default_rng(number)
    instrument = _INSTRUMENTS[rng.choice(3, p=[0.5, 0.35, 0.15])]
    choices = _combinations(instrument, 2 + int(rng.random() < 0.5)) or _combinations(instrument, 2)
    compounds = [_compounds(instrument)[n] for n in rng.permutation(rng.choice(choices))]
    sigma = np.mean([replicates[0].sigma for replicates in compounds])
    gap = rng.uniform(1, 3)
    length = int((1 + widening) * sigma * (20 + gap * (len(compounds) - 1)))
    places = length / 2 + sigma * (gap * (np.arange(len(compounds)) - (len(compounds) - 1) / 2) - 1)
    tensor = np.zeros((length, _MZ[1] - _MZ[0] + 1, _N_SAMPLES), np.float32)
    areas, sums = np.zeros((_N_SAMPLES, len(compounds))), np.zeros((len(compounds), len(tensor[0])))
    sizes = np.array([replicates[0].values.sum() for replicates in compounds])
    levels = np.clip(sizes, None, 5 * sizes.min()) / sizes  # a trace is a case of its own
    for sample in range(_N_SAMPLES):
        drift = sigma * (rng.uniform(-1, 1) + rng.uniform(-0.15, 0.15, len(compounds)))
        for n, replicates in enumerate(compounds):
            peak = replicates[sample % len(replicates)]
            shift = places[n] + drift[n] - peak.apex
            values = _placed(peak.values, shift if number // 2 % 2 else round(shift), length)
            values *= levels[n] * rng.uniform(0.3, 1.5)
            tensor[..., sample] += values
            areas[sample, n] = values.sum()
            sums[n] += _spectrum(values) * values.sum()
    used = tensor.any(axis=(0, 2))
    used[used.argmax() : len(used) - used[::-1].argmax()] = True
    spectra = (sums / np.linalg.norm(sums, axis=1, keepdims=True)).T[used]
    cosine = np.triu(spectra.T @ spectra, 1).max()
    name = f"{number}: {len(compounds)} of {instrument}, {gap:.1f} σ apart, cosine {cosine:.2f}"
    return Case(name, tensor[:, used], spectra, areas)


def trace(number: int) -> Case:
    """A real peak with 1% of its neighbour's area, 3 σ before or after it, in four samples."""
    rng = np.random.default_rng(number)
    instrument = _INSTRUMENTS[number // 2 % 3]
    pair = rng.permutation(rng.choice(_combinations(instrument, 2)))
    peaks = [_compounds(instrument)[n][0] for n in pair]
    sigma, side = peaks[0].sigma, rng.choice([-1, 1])
    length, levels = int(24 * sigma), [1, 0.01 * peaks[0].values.sum() / peaks[1].values.sum()]
    parts = np.zeros((length, peaks[0].values.shape[1], _N_SAMPLES, 2), np.float32)
    for sample in range(_N_SAMPLES):
        centre = length / 2 + sigma * rng.uniform(-1, 1)
        for n, peak in enumerate(peaks):
            values = _placed(peak.values, round(centre + 3 * sigma * side * n - peak.apex), length)
            parts[..., sample, n] = values * levels[n] * rng.uniform(0.5, 1.5)
    spectra = np.column_stack([peak.spectrum for peak in peaks])
    name = f"{number}: {instrument}, {'after' if side > 0 else 'before'}"
    return Case(name, parts.sum(-1), spectra, parts.sum((0, 1)))


def standards(gradient: int) -> Case:
    """HPLC-DAD runs of three aldehydes, one in each run."""
    data = np.load(folder() / "dad" / f"gradient_{gradient}s.npz")
    holds = data["compound"][:, None] == np.array(["ba", "ome", "nme2"])
    areas = holds * data["area"][:, None]
    spectra = [_spectrum(_above_baseline(data["tensor"][..., n])) for n in areas.argmax(axis=0)]
    return Case(f"standards, {gradient} s", data["tensor"], np.column_stack(spectra), areas)


def summed_standards(gradient: int, seed: int) -> Case:
    """Six samples, each the sum of one run of each aldehyde."""
    pure, rng = standards(gradient), np.random.default_rng([gradient, seed])
    picks = np.array([rng.permutation(np.flatnonzero(each))[:6] for each in pure.areas.T])
    tensor, areas = pure.tensor[..., picks].sum(axis=2), pure.areas[picks].sum(axis=0)
    return Case(f"mixtures, {gradient} s, seed {seed}", tensor, pure.spectra, areas)


@cache
def _compounds(instrument: str) -> list[list[Peak]]:
    """Each compound of an instrument, as its peaks in the replicate runs."""
    rows = windows().drop(list(IMPURE))
    rows = rows[rows["file"].str.contains(instrument)]
    found: dict[tuple[str, float], list[Peak]] = {}
    for name, start, stop, apex, _ in rows.itertuples(index=False):
        kind = Path(name).suffix
        key = next((k for k in found if k[0] == kind and abs(k[1] - apex) < _SAME_TIME), None)
        found.setdefault(key or (kind, apex), []).append(_peak(name, start, stop))
    return list(found.values())


@cache
def _combinations(instrument: str, size: int) -> list[tuple[int, ...]]:
    spectra = np.array([replicates[0].spectrum for replicates in _compounds(instrument)])
    alike = np.triu(spectra @ spectra.T, 1) > _MOST_ALIKE
    return [c for c in combinations(range(len(spectra)), size) if not alike[np.ix_(c, c)].any()]


def _peak(name: str, start: float, stop: float) -> Peak:
    region = p2xn.read_region(run(name), rt1=(start, stop))
    scans = region.reindex(mz=np.arange(_MZ[0], _MZ[1] + 1), fill_value=0).values[..., 0]
    values = _above_baseline(scans)
    total = values.sum(axis=1)
    fine = np.linspace(0, len(total) - 1, 20 * len(total))
    smooth = ndimage.map_coordinates(total, [fine], mode="nearest")
    return Peak(values, fine[smooth.argmax()], np.ptp(fine[smooth > smooth.max() / 2]) / 2.355)


def _above_baseline(scans: Array) -> Array:
    ends = np.median(scans[:_END], axis=0), np.median(scans[-_END:], axis=0)
    return scans - np.linspace(*ends, len(scans))


def _spectrum(values: Array) -> Array:
    """The spectrum that goes with the total signal's peak."""
    spectrum = (values.sum(axis=1).clip(0).astype(float) @ values).clip(0)
    return spectrum / np.linalg.norm(spectrum)


def _placed(values: Array, shift: float, length: int) -> Array:
    """`values` moved by `shift` scans in a window of `length`, by linear interpolation."""
    distances = np.subtract.outer(np.arange(length), np.arange(len(values)) + shift)
    return (1 - np.abs(distances)).clip(0) @ values
