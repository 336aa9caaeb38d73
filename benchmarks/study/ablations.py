"""What each term of a study's loss earns on real data, measured by switching it off."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import p2xn
from benchmarks.study import spiked
from p2xn._engine import coupled, fit, profiles, spectra
from p2xn._engine.resolve import Solver
from p2xn.study._survey import scale

_OFF = 30.0  # times a prior's σ


def _loosened(row: int) -> AbstractContextManager[Any]:
    """The shapes' priors with one row of σ widened."""
    start = Solver.__init__

    def loosely(self: Solver, background: Any, peaks: Any, priors: np.ndarray, *rest: Any) -> None:
        factors = np.where(np.arange(len(priors)) == row, _OFF, 1)
        start(self, background, peaks, priors * factors[:, None], *rest)

    return patch.object(Solver, "__init__", loosely)


def _without_sparsity() -> AbstractContextManager[Any]:
    solved = spectra.Regression.solved
    return patch.object(
        spectra.Regression,
        "solved",
        lambda self, s, cuts, fixed: solved(self, s, cuts / 1e3, fixed),
    )


def _without_refinement() -> AbstractContextManager[Any]:
    def as_solved(values: np.ndarray, spectra: np.ndarray, *_: Any) -> tuple[np.ndarray, ...]:
        maps = np.linalg.pinv(spectra).T @ values.reshape(len(values), -1)
        return maps.clip(0), spectra

    return patch.object(coupled, "unmixed", as_solved)


Switches = dict[str, Callable[[], AbstractContextManager[Any]]]

OF_CLUSTERS: Switches = {
    "nothing": nullcontext,
    "the paper's solver": lambda: patch.object(fit, "resolved", lambda _, peaks, *rest: peaks),
    "its coupling of the slabs": lambda: patch.object(
        coupled, "SETTINGS", replace(coupled.SETTINGS, coupling_strength=0.0)
    ),
    "the refinement after it": _without_refinement,
}
SWITCHES: Switches = OF_CLUSTERS | {
    "the coupling of a compound's shapes between runs": lambda: _loosened(2),
    "the likeness of different compounds' shapes": lambda: _loosened(1),
    "the departure of a profile from its shape": lambda: patch.object(profiles, "_LOOSE", 1e-4),
    "the sparsity of spectra": _without_sparsity,
    "the skew": lambda: patch.object(scale, "_LONGEST_SKEW", 0.0),
}


def ablations(folder: Path, seed: int) -> Iterator[tuple[str, int, list[spiked.Recovery]]]:
    """For each switch: the rows of the spiked propellants, and the spikes among them."""
    study = spiked.spiked_runs(folder, "propellants", 1.0, seed)
    for name, switch in SWITCHES.items():
        with switch():
            table = p2xn.run_study(study.paths, period=0, workers=1)
        yield name, len(table.spectra), spiked.by_run(study, table)
