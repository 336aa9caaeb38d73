"""The simulated regions on which accuracy is judged, and how a fit of one is scored."""

import os
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

import p2xn
from p2xn.simulate import SimulatedRegion, paper_region, random_spectra, region

Array = NDArray[np.float64]

MZ = np.arange(50, 350)
# Pairwise cosines of the spectra in one region.
DISTINCT = (0.0, 0.80)
SIMILAR = (0.80, 0.95)


@dataclass(frozen=True)
class Scenario:
    """A kind of region, and the worst cosine and amount error that a median fit may have."""

    name: str
    description: str
    cosine: float = 0.999
    error: float = 0.02
    rank: int = 3
    has_background: bool = False
    is_paper: bool = False
    cosines: tuple[float, float] = DISTINCT
    options: dict[str, Any] = field(default_factory=dict)


_TABLE = (
    Scenario("paper2", "the paper's, two compounds", rank=2, has_background=True, is_paper=True),
    Scenario("paper3", "the paper's, three", has_background=True, is_paper=True),
    Scenario("similar", "spectra with cosines of 0.80–0.95", error=0.03, cosines=SIMILAR),
    Scenario("trace", "amounts span 50:1, SNR 3000", options={"span": 50, "snr": 3000}),
    Scenario(
        "slanted",
        "four slanted peaks, a fifth absent",
        rank=4,
        options={"slant": 1.4, "broadening": 0.05, "absent": 0.2},
    ),
    Scenario(
        "crowded",
        "six compounds, a fifth absent",
        rank=6,
        options={"shape": (80, 300, 18, 8), "span": 5, "spread": 1.5, "absent": 0.2},
    ),
    Scenario(
        "counts",
        "counting noise on column bleed",
        has_background=True,
        options={"counts": 3000, "bleed": 0.05},
    ),
    Scenario("faint", "SNR 15", cosine=0.98, error=0.06, options={"snr": 15}),
    Scenario("single", "one sample", cosine=0.99, error=0.05, options={"shape": (80, 300, 18, 1)}),
)
SCENARIOS = {scenario.name: scenario for scenario in _TABLE}


def make(name: str, seed: int, library: bool = False) -> SimulatedRegion:
    """Simulate a scenario, with random spectra or with real ones from the public library."""
    scenario = SCENARIOS[name]
    rng = np.random.default_rng([seed, list(SCENARIOS).index(name), library])
    draw = draw_real if library else _draw_random
    spectra = draw(scenario.rank, scenario.cosines, rng)
    simulate = paper_region if scenario.is_paper else region
    return simulate(rank=scenario.rank, spectra=spectra, random_state=rng, **scenario.options)


def match(true_spectra: Array, spectra: ArrayLike) -> tuple[NDArray[np.intp], Array]:
    """Pair each true compound with a fitted one: its column (−1 for none), and their cosine."""
    fitted = np.nan_to_num(np.asarray(spectra, dtype=float))
    cosines = true_spectra.T @ fitted / np.maximum(np.linalg.norm(fitted, axis=0), 1e-300)
    rows, columns = linear_sum_assignment(cosines, maximize=True)
    partners, best = np.full(len(cosines), -1), np.zeros(len(cosines))
    partners[rows], best[rows] = columns, cosines[rows, columns]
    return partners, best


def matched(values: ArrayLike, partners: NDArray[np.intp]) -> Array:
    """The columns of `values` in the truth's order, and zeros for a compound that was lost."""
    table = np.nan_to_num(np.asarray(values, dtype=float))
    return np.column_stack([table, np.zeros(len(table))])[:, partners]


def score(truth: SimulatedRegion, spectra: ArrayLike, amounts: ArrayLike) -> tuple[float, float]:
    """The worst compound's spectral cosine, and the worst ‖estimate − truth‖/‖truth‖ of amounts.

    Extra components cost nothing, a lost compound scores (0, 1), and nothing is rescaled.
    """
    partners, cosines = match(truth.spectra, spectra)
    misses = np.linalg.norm(matched(amounts, partners) - truth.amounts, axis=0)
    return float(cosines.min()), float((misses / np.linalg.norm(truth.amounts, axis=0)).max())


CALIBRATION_LEVELS = np.array([0.0, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1.0])
_ADIPIC_ACID = "Adipic acid; EI-B; MS; 2 TMS; RT: 585.15 s"
# The record has this title, but its spectrum is that of salicylic acid 2TMS.
_SALICYLIC_ACID = "Acetylsalicylic acid; EI-B; MS; n TMS; RT: 592.29 s"
# The paper's standards held 1551.9 pg of adipic acid for 2732.1 pg of salicylic acid.
_ACID_RATIO = 1551.9 / 2732.1
_CALIBRATION_COUNTS = 30_000


def calibration(seed: int) -> SimulatedRegion:
    """Eight standards of adipic and salicylic acid 2TMS, with counting noise.

    The third compound is an interferent, another library spectrum, which is in every sample.
    """
    rng = np.random.default_rng(seed)
    names, spectra = real_spectra()
    acids = spectra[:, [names.index(_ADIPIC_ACID), names.index(_SALICYLIC_ACID)]]
    others = np.flatnonzero((acids.T @ spectra).max(axis=0) < DISTINCT[1])
    interferent = rng.uniform(0.2, 0.4, len(CALIBRATION_LEVELS))
    return region(
        (80, len(MZ), 18, len(CALIBRATION_LEVELS)),
        spectra=np.column_stack([acids, spectra[:, rng.choice(others)]]),
        amounts=np.column_stack([np.outer(CALIBRATION_LEVELS, [_ACID_RATIO, 1]), interferent]),
        counts=_CALIBRATION_COUNTS,
        bleed=0.002,
        random_state=rng,
    )


def library_path() -> Path | None:
    """The MassBank library in the folder of public data, if P2XN_DATA names one."""
    folder = os.environ.get("P2XN_DATA")
    path = Path(folder or ".") / "library" / "massbank_gc_ei.msp"
    return path if folder and path.is_file() else None


@cache
def real_spectra(last_mz: int = MZ[-1]) -> tuple[list[str], Array]:
    """The library's names, and its spectra from m/z 50 as columns of unit norm."""
    path = library_path()
    if path is None:
        raise FileNotFoundError("Real spectra need P2XN_DATA to be set: see docs/data.md.")
    nominal_edges = np.arange(MZ[0], last_mz + 2) - 0.351
    names, columns = [], []
    for entry in p2xn.read_library(path):
        column = np.histogram(entry.mz, nominal_edges, weights=np.asarray(entry.intensity, float))
        if column[0].any():
            names.append(entry.name)
            columns.append(column[0] / np.linalg.norm(column[0]))
    return names, np.column_stack(columns)


def _draw_random(rank: int, bounds: tuple[float, float], rng: np.random.Generator) -> Array:
    while True:
        similarity = rng.uniform(*bounds) if bounds[0] > 0 else 0.0
        spectra = random_spectra(len(MZ), rank, similarity=similarity, random_state=rng)
        if _within((spectra.T @ spectra)[np.triu_indices(rank, 1)], bounds).all():
            return spectra


def draw_real(rank: int, bounds: tuple[float, float], rng: np.random.Generator) -> Array:
    names, spectra = real_spectra()
    compounds = np.array([name.split(";")[0].casefold() for name in names])
    while True:
        chosen: list[int] = []
        allowed = np.ones(len(names), dtype=bool)
        while allowed.any() and len(chosen) < rank:
            pick = rng.choice(np.flatnonzero(allowed))
            chosen.append(pick)
            allowed &= _within(spectra[:, pick] @ spectra, bounds) & (compounds != compounds[pick])
        if len(chosen) == rank:
            return spectra[:, chosen]


def _within(cosines: Array, bounds: tuple[float, float]) -> NDArray[np.bool_]:
    return (bounds[0] <= cosines) & (cosines < bounds[1])
