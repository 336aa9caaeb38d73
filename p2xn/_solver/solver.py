"""The coupled alternating least squares of the paper's Algorithm 1, for any N and many starts.

The exact method is its setting with μ_s = μ_A = ∞: see `exact`.
"""

from dataclasses import dataclass, field

import torch
from tensorly.tenalg import kronecker
from torch import Tensor
from torch.nn.functional import pad

from p2xn._solver import strength as _strength
from p2xn._solver.data import Compressed
from p2xn._solver.settings import Constraints, Settings
from p2xn._solver.slabs import CompressedSlabs, Patches, Slabs, Stacks, all_maps
from p2xn._solver.unfolding import Unfolding
from p2xn.kernels import nnls, normalise, solve, tiny


class Problem:
    """What stays the same during a fit: the data, and what follows from it and the settings.

    `slabs` are what is fitted: the `data`, or the full data that it was compressed from. The first
    `n_fixed` spectra are held.
    """

    def __init__(
        self,
        data: Compressed | Patches | Stacks,
        settings: Settings,
        constraints: Constraints,
        n_fixed: int = 0,
    ) -> None:
        assert settings.coupling is not None
        self.data = data
        self.slabs: Slabs = CompressedSlabs(data) if isinstance(data, Compressed) else data
        self.settings, self.constraints, self.n_fixed = settings, constraints, n_fixed
        self.graph, self.modes = settings.coupling, range(settings.coupling.n_modes)
        self._links: Tensor | None = None
        if isinstance(data, Stacks):
            self.energies, least = data.slab_energies(), tiny(data.basis)
        else:
            self.n_channels, self.shape = data.shape[0], data.shape[1:]
            self._laplacian = torch.from_numpy(self.graph.laplacian()).to(data.energies.device)
            self.energies = [_strength.slab_energies(data, mode) for mode in self.modes]
            least = tiny(data.energies)
        self.total_energy = torch.cat(self.energies, -1).sum(-1) + least
        if settings.coupling_strength == "snr":
            assert isinstance(data, Compressed)
            self.snr = [_strength.slab_snr(data, mode) for mode in self.modes]

    def maps(self, spectra: Tensor) -> Tensor:
        """X·A: spectra (S, R, J) give maps (S, R, L, …)."""
        assert not isinstance(self.data, Stacks)
        return self.data.maps(spectra)

    def links(self, n_free: int) -> Tensor:
        """Laplacian ⊗ I, which ties `n_free` spectra of each unfolding to the others'."""
        if self._links is None or len(self._links) != n_free * len(self.modes):
            identity = torch.eye(n_free, dtype=self._laplacian.dtype, device=self._laplacian.device)
            self._links = kronecker([self._laplacian, identity])
        return self._links


@dataclass
class Solver:
    """The state of S starts.

    Attributes
    ----------
    spectra : (S, N, R, J)
        A_u, as rows.
    spectral_coupling : (S,)
        μ_A.
    losses : list of (S,)
        The loss after each iteration, as a share of the data's sum of squares.
    residuals : (S,)
        The last one without the penalties.
    """

    problem: Problem
    unfoldings: list[Unfolding]
    spectra: Tensor
    spectral_coupling: Tensor
    losses: list[Tensor] = field(default_factory=list)
    residuals: Tensor = field(default_factory=lambda: torch.empty(0, device="cpu"))

    @property
    def iteration(self) -> int:
        """The number of the iteration under way, or of the next, counted from 1."""
        return len(self.losses) + 1

    def step(self) -> None:
        """One iteration of Algorithm 1."""
        limits = self.problem.constraints
        for unfolding in self.unfoldings:
            unfolding.update_projections(self.problem.settings.is_firm)  # P_s
            unfolding.update_reference()  # B*
        self._update_spectra()  # every A_u at once
        slab_residuals = []
        projected = self.problem.slabs.project(self.spectra)  # X_s·A_u
        for u, unfolding in enumerate(self.unfoldings):
            gram = self._spectral_gram(u)
            non_negative, unimodal = limits.non_negative_profiles[u], limits.unimodal_profiles[u]
            unfolding.update_profiles(projected[u], gram, non_negative, unimodal)  # B_s
            unfolding.update_slab_weights(gram, limits.non_negative_amounts)  # D_s
            slab_residuals.append(unfolding.residuals(self.problem.energies[u], gram))
        self._update_couplings(slab_residuals)  # μ_s and μ_A
        self._update_loss(slab_residuals)  # σ

    def of_start(self, start: int) -> "Solver":
        """Go on with only one of the starts."""
        only = slice(start, start + 1)
        unfoldings = [unfolding.of_starts(only) for unfolding in self.unfoldings]
        losses = [loss[only] for loss in self.losses]
        state = (self.spectra[only], self.spectral_coupling[only], losses, self.residuals[only])
        return Solver(self.problem, unfoldings, *state)

    def mean_spectra(self) -> Tensor:
        """The paper's A: the unfoldings' average, with unit norms. (S, R, J)."""
        return normalise(self.spectra.mean(1), dim=-1)[0]

    def mean_maps(self) -> Tensor:
        """The paper's F before it is normalised: the unfoldings' average. (S, R, L, …)."""
        return all_maps(self.unfoldings, self.problem.shape).mean(1)

    def spectral_gaps(self) -> list[Tensor]:
        """‖A_u − A_v‖² for each edge of the coupling graph."""
        spectra, edges = self.spectra, self.problem.graph.edges
        return [(spectra[:, u] - spectra[:, v]).square().sum((1, 2)) for u, v in edges]

    def _spectral_gram(self, u: int) -> Tensor:
        return (self.spectra[:, u] @ self.spectra[:, u].mT)[:, None]

    def _update_spectra(self) -> None:
        """Solve (blockdiag(G_u) + μ_A · Laplacian ⊗ I)·A = [Σ D_s·B_sᵀX_s]_u.

        Taking the A_u in turn, as the paper prints it, stalls: μ_A dwarfs the data's term.
        """
        n_starts, n_modes, rank, n_channels = self.spectra.shape
        held = self.problem.n_fixed
        if held == rank:
            return
        products = self.problem.slabs.accumulate(self.unfoldings)[:, :, held:]
        grams = torch.stack([unfolding.model_grams.sum(1) for unfolding in self.unfoldings], 1)
        fixed, previous = self.spectra[:, :, :held], self.spectra[:, :, held:]
        rhs = products - grams[..., held:, :held] @ fixed if held else products
        if self.problem.settings.is_exact:  # all unfoldings have one A
            system, rhs, guess = grams[..., held:, held:].sum(1), rhs.sum(1), previous[:, 0]
        else:
            system = self.spectral_coupling[:, None, None] * self.problem.links(rank - held)
            blocks = system.view(n_starts, n_modes, rank - held, n_modes, rank - held)
            blocks.diagonal(dim1=1, dim2=3).add_(grams[..., held:, held:].movedim(1, -1))
            rhs, guess = rhs.flatten(1, 2).double(), previous.flatten(1, 2)
        if self.problem.constraints.non_negative_spectra:
            solution = nnls(system, rhs, guess.double())
        else:
            solution = solve(system, rhs)

        solution = solution.to(fixed.dtype).view(n_starts, -1, rank - held, n_channels)
        free, norms = normalise(solution.expand_as(previous), -1)
        free = torch.where(norms[..., None] > tiny(norms), free, previous)  # so it can come back
        self.spectra = torch.cat([fixed, free], dim=2) if held else free
        factors = pad(norms, (held, 0), value=1) if held else norms
        for u, unfolding in enumerate(self.unfoldings):
            unfolding.scale(factors[:, u])

    def _update_couplings(self, slab_residuals: list[Tensor]) -> None:
        """Set the μ_s after the first iteration; then let them and μ_A grow for a while."""
        settings = self.problem.settings
        if self.iteration > settings.n_iter_growth or settings.is_exact:
            return
        strength = settings.coupling_strength
        for u, (unfolding, residuals) in enumerate(
            zip(self.unfoldings, slab_residuals, strict=True)
        ):
            if strength == "noise":
                unfolding.coupling = _strength.from_noise(
                    unfolding, residuals, self.problem.n_channels
                )
            elif not isinstance(strength, str):
                unfolding.coupling = _strength.from_scale(unfolding, strength)
            elif self.iteration == 1:
                unfolding.coupling = _strength.from_snr(unfolding, residuals, self.problem.snr[u])
            else:
                unfolding.coupling = unfolding.coupling * settings.growth
        if self.iteration > 1:
            self.spectral_coupling = self.spectral_coupling * settings.growth

    def _update_loss(self, slab_residuals: list[Tensor]) -> None:
        loss = torch.cat(slab_residuals, dim=1).sum(1)
        self.residuals = loss / self.problem.total_energy
        for unfolding in self.unfoldings:
            loss += (unfolding.coupling * unfolding.gaps).sum(1)
        for weight, gap in zip(self.problem.graph.weights, self.spectral_gaps(), strict=True):
            loss.addcmul_(self.spectral_coupling, gap, value=weight)
        self.losses.append(loss / self.problem.total_energy)
