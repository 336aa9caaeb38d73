"""One fit from end to end, on the device: survey, find the spectra, measure every sample."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from p2xn.decomposition import _baseline, _flags, _starts
from p2xn.decomposition._data import Compressed, Data
from p2xn.decomposition._diagnostics import Flag, RankEvidence
from p2xn.decomposition._iterate import Progress
from p2xn.decomposition._measure import measure_maps, measure_peaks
from p2xn.decomposition._noise import Noise, estimate_noise
from p2xn.decomposition._rank import count_compounds, redundant
from p2xn.decomposition._reduce import Reduced
from p2xn.decomposition._refine import Refiner
from p2xn.decomposition._settings import Constraints, Settings
from p2xn.decomposition._slabs import FullSlabs
from p2xn.decomposition._solver import Problem, Solver
from p2xn.decomposition._subspace import find_subspace
from p2xn.decomposition._survey import Survey, survey
from p2xn.decomposition._unmodelled import unmodelled_peaks
from p2xn.kernels import normalise

# A later start must fit this much better to win, so that rounding never decides between equals.
_CLEARLY_BETTER = 0.02


@dataclass(frozen=True)
class Request:
    """What to fit. Spectra are rows (·, J) in float64 on the host; no `rank` means "auto"."""

    rank: int | None
    settings: Settings
    constraints: Constraints
    fixed: Tensor
    init: Tensor | None
    rng: np.random.Generator


@dataclass
class Fit:
    """Runs on construction. The results are in the units of the weighted data, `seen.data`.

    Attributes
    ----------
    spectra : (R, J)
        The fixed ones come first.
    measured : Measured
    mix_variances : (R, R)
    spectral_variances : (R, J)
    """

    data: Data
    request: Request
    progress: Progress
    observed_share: float = 1.0
    flags: list[Flag] = field(default_factory=list)
    start_losses: np.ndarray = field(default_factory=lambda: np.empty(0))
    coupling_gaps: dict[tuple[int, int], float] = field(default_factory=dict)
    evidence: RankEvidence | None = None

    def __post_init__(self) -> None:
        request, settings = self.request, self.request.settings
        self.seen: Survey = survey(self.data, settings)
        self.fixed = self.spectra = self._weighted(request.fixed)
        subspace = find_subspace(self.seen, self.fixed.cpu().double())
        count = count_compounds(self.seen, subspace, request.rank, settings)
        weights = self.seen.data.weights
        if count.n_found > count.n_compounds > len(self.fixed) and weights.min() < 0.5:
            # What the model lacks disturbs the weak ions most, so they must not be favoured.
            self.seen = self.seen.scaled(1 / weights.cpu().double())
            self.fixed = self.spectra = self._weighted(request.fixed)
            subspace = find_subspace(self.seen, self.fixed.cpu().double())
            count = count_compounds(self.seen, subspace, count.n_compounds, settings)
        self.reduced: Reduced = count.reduced
        # Fixed spectra that depend on each other span fewer directions than they are components.
        rank = count.n_compounds + len(self.fixed) - len(subspace.known)
        self.noise = self._noise(count.signal)
        self.mix_variances = self.fixed.new_zeros((len(self.fixed),) * 2)
        self.spectral_variances = torch.zeros_like(self.fixed)

        rank = rank if settings.refine and request.init is None else request.rank or rank
        if settings.refine or not rank:
            self._with_refinement(rank)
        else:
            self._without_refinement(rank)
        if request.rank is None:
            self.evidence = replace(count.evidence, rank=len(self.spectra))
        self.unmodelled = self.fixed.new_zeros(self.data.shape[1])
        if count.n_found > len(self.spectra) - len(self.fixed) + len(subspace.known):
            self.unmodelled = unmodelled_peaks(self.seen, self.reduced, self.spectra, self.noise)

    def _with_refinement(self, rank: int) -> None:
        n_fixed = len(self.fixed)
        if rank > n_fixed:
            self.spectra = self._coupled(self.reduced.rows, rank).mean_spectra()[0]
        while len(self.spectra) > n_fixed:
            refiner = self._refine(self.spectra)
            if self.request.rank is not None:
                break
            dropped = redundant(refiner)
            if not dropped:
                break
            self._resize([each for each in range(len(self.spectra)) if each not in dropped])
        self._pad(self.request.rank or 0)
        non_negative = any(self.request.constraints.non_negative_profiles)
        background = self.reduced.background
        self.measured = measure_peaks(self.seen, self.spectra, self.noise, background, non_negative)

    def _resize(self, kept: list[int]) -> None:
        self.spectra = self.spectra[kept]
        self.mix_variances = self.spectra.new_zeros((len(kept), len(kept)))
        self.spectral_variances = torch.zeros_like(self.spectra)

    def _pad(self, rank: int) -> None:
        """Make up a rank that the data does not have, with what is left over.

        These components are kept out of the fit, where they would split a compound in two.
        """
        n_missing = rank - len(self.spectra)
        if n_missing > 0:
            left = self.reduced.rows.basis[len(self.spectra) : rank]
            noise = torch.from_numpy(self.request.rng.normal(size=(n_missing, left.shape[1]))).to(
                left
            )
            left = torch.cat([left, noise])[None, :n_missing]
            extra = _starts.prepared(
                left, self.fixed[:0], self.request.constraints.non_negative_spectra
            )
            self.spectra = torch.cat([self.spectra, extra[0]])
            self.mix_variances = pad(self.mix_variances, (0, n_missing, 0, n_missing))
            self.spectral_variances = pad(self.spectral_variances, (0, 0, 0, n_missing))

    def _refine(self, spectra: Tensor) -> Refiner:
        reduced = self.reduced
        refiner = Refiner(
            reduced.rows,
            spectra,
            self.noise.averaged(reduced.n_binned),
            reduced.terms,
            reduced.widths,
            self.request.constraints,
            len(self.fixed),
            self.seen.data.weights,
            reduced.share_of_samples,
        )
        self.progress.refine(refiner)
        self.spectra = refiner.cleared_spectra()
        self.mix_variances, self.spectral_variances = (
            refiner.mix_variances,
            refiner.spectral_variances,
        )
        return refiner

    def _without_refinement(self, rank: int) -> None:
        """The paper's way: converge on the compressed data, then on the full data, and average."""
        full, background, terms = self.seen.data, self.reduced.background, self.seen.terms
        if len(terms):
            background = background / (full.weights[:, None, None] * full.gain)
            full = full.mapped(lambda at, block: block - _baseline.evaluate(background, terms, at))
        solver = self._coupled(
            replace(self.reduced.rows, full_energies=full.energies()), rank, full
        )
        self.spectra, non_negative = (
            solver.mean_spectra()[0],
            self.request.constraints.non_negative_amounts,
        )
        self._resize(list(range(rank)))
        self.measured = measure_maps(
            self.seen, full, self.spectra, solver.mean_maps()[0], self.noise, non_negative
        )

    def _coupled(self, rows: Compressed, rank: int, full: Data | None = None) -> Solver:
        """Race the starts, and take the best to convergence; on the `full` data too, if given."""
        request, progress = self.request, self.progress
        problem = Problem(rows, request.settings, request.constraints, len(self.fixed))
        solver = self._start(problem, rows, rank)
        self.start_losses = progress.race(solver).numpy(force=True)
        handicaps = 1 + _CLEARLY_BETTER * request.settings.refine * (
            np.arange(len(self.start_losses)) > 0
        )
        best = int(np.argmin(self.start_losses * handicaps))
        rivals = normalise(solver.mean_spectra() / self.seen.data.weights, -1)[0].numpy(force=True)
        self.flags += _flags.start_flags(rivals, self.start_losses, best)
        solver = solver.of_start(torch.full((1,), best, device=self.fixed.device))
        progress.keep(best)
        progress.converge(solver)
        if full is not None and len(rows.basis) < self.data.n_channels and progress.converged:
            problem.slabs = FullSlabs(full)
            progress.converge(solver)
        gaps = [float(gap.sqrt()) for gap in solver.spectral_gaps()]
        self.coupling_gaps = dict(zip(problem.graph.edges, gaps, strict=True))
        return solver

    def _start(self, problem: Problem, rows: Compressed, rank: int) -> Solver:
        request, settings = self.request, self.request.settings
        if rank == len(self.fixed):
            return _starts.start_from_spectra(problem, self.fixed[None])
        if request.init is not None:
            spectra = self._weighted(request.init)[None]
        elif settings.starts == "random":
            return _starts.random_start(problem, rank, self.fixed, request.rng)
        else:
            spectra = _starts.purest_spectra(rows, rank, settings.n_init, request.rng)
        spectra = _starts.prepared(spectra, self.fixed, request.constraints.non_negative_spectra)
        return _starts.start_from_spectra(problem, spectra)

    def _weighted(self, spectra: Tensor) -> Tensor:
        weights = self.seen.data.weights
        return normalise(normalise(spectra, -1)[0].to(weights) * weights, -1)[0]

    def _noise(self, signal: Tensor) -> Noise:
        noise = estimate_noise(self.seen, signal)
        # Filled values hide their share of the noise, and leave fewer values to average.
        return noise.over(self.reduced.levels).averaged(self.observed_share**2)
