"""The paper's two- and three-component experiments.

    python -m benchmarks.paper

Read literally, the recipe has more noise than the paper's explained variance allows. So it is
shown twice: as written, against the best that any model of its rank can do, and with less noise.
"""

import argparse
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

import p2xn
from benchmarks.reporting import table, write_json
from benchmarks.scenarios import match
from p2xn.simulate import SimulatedRegion, paper_region

PAPER_VARIANCE = {2: 0.999959, 3: 0.999565}
LITERAL_SNR = 500
# Noise and offset together then hold about 0.001% of the variance; the paper's fits leave 0.004%.
QUIET_SNR = 150_000
METHODS: dict[str, dict[str, Any]] = {
    "published": {"method": "published"},
    "published, weak μ": {"method": "published", "coupling_strength": 1e-4},
    "default": {},
}


@dataclass(frozen=True)
class Result:
    """One fit. Cosines are the worst compound's. A fit with a baseline has no ceiling."""

    variance: float
    ceiling: float | None
    spectral_cosine: float
    profile_cosine: float
    n_iter: int


def ceiling(tensor: np.ndarray, rank: int) -> float:
    """The variance that a truncated SVD explains, which no model with `rank` spectra can pass."""
    rows = np.moveaxis(tensor, 1, -1).reshape(-1, tensor.shape[1])
    energies = np.linalg.eigvalsh(rows.T @ rows)
    return float(energies[-rank:].sum() / energies.sum())


def reproduce(truth: SimulatedRegion, rank: int, method: str = "published") -> Result:
    """Fit a region, and measure the fit as the paper does."""
    model = p2xn.parafac2xn(truth.tensor, rank, **METHODS[method])
    partners, cosines = match(truth.spectra, model.spectra)
    overlaps = (truth.profiles * model.profiles[..., partners]).sum(axis=(0, 1))
    return Result(
        float(model.explained_variance),
        None if method == "default" else ceiling(truth.tensor, rank),
        float(cosines.min()),
        float(overlaps.min()),
        model.diagnostics.n_iter,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", p2xn.ConvergenceWarning)

    rows, results = [], []
    for compounds, reported in PAPER_VARIANCE.items():
        for snr, method, rank in (
            (LITERAL_SNR, "published", compounds),
            (LITERAL_SNR, "published", compounds + 1),
            (LITERAL_SNR, "default", compounds),
            *((QUIET_SNR, method, compounds) for method in METHODS),
        ):
            truth = paper_region(compounds, snr=snr, random_state=options.seed)
            fit = reproduce(truth, rank, method)
            case = {"compounds": compounds, "snr": snr, "method": method, "rank": rank}
            results.append(case | asdict(fit))
            variances = (
                f"{100 * v:.4f}" if v else "–" for v in (fit.variance, fit.ceiling, reported)
            )
            cosines = (f"{each:.5f}" for each in (fit.spectral_cosine, fit.profile_cosine))
            rows.append([*case.values(), *variances, *cosines, fit.n_iter])
    header = ["compounds", "SNR", "method", "rank", "%VAR", "ceiling", "paper's %VAR"]
    text = table([*header, "spectral cosine", "profile cosine", "iterations"], rows)
    print(text, f"\n\nThe figures are in {write_json('paper', results)}.")


if __name__ == "__main__":
    main()
