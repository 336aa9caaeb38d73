"""Simulated studies of compounds that elute together, and whose real spectra are alike."""

from pathlib import Path

import numpy as np

import p2xn
from benchmarks.scenarios import MZ, SIMILAR, draw_real
from benchmarks.study import Score, score, widths_of
from p2xn import simulate

_SETTINGS = {"n_modulations": 70, "period": 2.0, "counts": 1e5, "absent": 0.0, "span": 5.0}
_PLACES = [(30, 0.5), (50, 1.3), (70, 0.7), (90, 1.5), (110, 0.9)]  # of the groups, in seconds
_IN_A_GROUP, _N_RUNS = 3, 4
_RADIUS = 0.6  # σ from a group's middle, which puts its compounds 1 σ apart


def three_alike(folder: Path, seed: int) -> tuple[simulate.SimulatedStudy, np.ndarray]:
    """Three short runs of one such group, which need no library; and its σ in seconds."""
    settings = _SETTINGS | {"n_modulations": 24, "span": 3.0, "run_drift": (1, 2)}
    *own, shared = simulate.random_spectra(60, 4, n_peaks=20, random_state=seed).T
    spectra, positions = np.transpose(own + 2 * shared), [[23, 1], [25, 1.02], [24, 1.08]]
    options = {"spectra": spectra, "mz": range(50, 110), "positions": positions}
    study = simulate.study(folder, 3, 3, random_state=seed, **options, **settings)
    return study, widths_of(settings)


def coeluting(folder: Path, seed: int) -> Score:
    """Five groups of three, in each of which the spectra have cosines of 0.80 to 0.95."""
    rng, widths = np.random.default_rng(seed), widths_of(_SETTINGS)
    spectra = np.hstack([draw_real(_IN_A_GROUP, SIMILAR, rng) for _ in _PLACES])
    angles = 2 * np.pi * (rng.random((len(_PLACES), 1)) + np.arange(_IN_A_GROUP) / _IN_A_GROUP)
    steps = _RADIUS * widths * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    positions = np.vstack(np.array(_PLACES)[:, None] + steps)
    options = {"spectra": spectra, "mz": MZ, "positions": positions, "random_state": rng}
    study = simulate.study(folder, _N_RUNS, len(positions), **options, **_SETTINGS)
    return score(study, p2xn.run_study(study.paths, period=study.period, workers=1), widths)
