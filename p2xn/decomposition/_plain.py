"""The exact method from the data to the model's fields."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from p2xn._errors import DataWarning, InputError
from p2xn._solver.data import Data, Index
from p2xn._solver.host import to_host
from p2xn.decomposition import _flags
from p2xn.decomposition._arguments.request import Request
from p2xn.decomposition._assemble import elution_order, unimodal
from p2xn.decomposition._coupled.iterate import Progress
from p2xn.decomposition._diagnostics import Diagnostics
from p2xn.decomposition._exact.diagnose import core_consistency, directions_above_noise
from p2xn.decomposition._exact.fit import Descent, Outcome, exact_fit
from p2xn.decomposition._exact.subspace import Subspace, folded
from p2xn.decomposition._peaks.count import DETECTABLE
from p2xn.decomposition._signal.missing import Gaps
from p2xn.kernels import normalise, solve, tiny

_ROUNDINGS = 1e4  # times the precision: a loss above that is good to four digits
_FAINT = 100  # times the precision: a direction with less of the sum of squares is poorly resolved
_FEWEST_SLABS = 4  # for PARAFAC2 to be unique (Kiers, ten Berge and Bro, 1999)


def exact_model(
    data: Data,
    has_gaps: bool,
    inside: Tensor,
    request: Request,
    progress: Progress,
    keeps_order: bool,
) -> dict[str, Any]:
    """`data` is NaN where a value is missing, and 0 where a short sample is not `inside` (L, …)."""
    shortest = _checked_length(inside, request)
    filled, n_values = data, float(inside.sum()) * data.n_channels
    most = min(max(request.settings.max_rank, len(request.fixed), 1), shortest, data.n_channels)
    is_blank = torch.zeros_like(inside)
    if has_gaps:
        gaps = Gaps(data)
        is_blank = gaps.is_blank & inside
        filled = gaps.filled(request.rank or most, request.fixed)
        n_values -= (1 - gaps.observed_share) * inside.numel() * data.n_channels
    evidence = None if request.rank else directions_above_noise(filled, most)
    if evidence:
        request = replace(request, rank=max(evidence.rank, len(request.fixed)))
    is_lost = (is_blank == inside).flatten(1).all(1).numpy(force=True)
    _warn_of_few_slabs(inside, request)
    _warn_of_blank_rows(is_blank, is_lost, request)

    outcome = exact_fit(_subspace(data, filled, inside, request), request, progress)
    spectra, profiles, amounts = _factors(outcome.winner, request)
    _warn_of_idle_signs(outcome.cost_of_signs * n_values, amounts)
    maps = (profiles * amounts[..., None]).view(len(spectra), *data.shape[1:])
    misfit, energy = _misfit(outcome.winner, maps, spectra), outcome.winner.space.observed_energy
    n_positions = inside.flatten(1).sum(1).to(maps.dtype)
    variance = misfit / max(n_values - len(spectra) * float(n_positions.sum()), 1)
    tables = _tables(spectra, profiles, amounts, variance, n_positions)

    order = torch.arange(len(spectra), device=spectra.device)
    order = order if keeps_order else elution_order(profiles, tables["detected"])
    diagnostics = replace(
        _diagnostics(outcome, progress, maps[order], spectra[order], is_lost),
        fixed_components=tuple(order.argsort().tolist()[: len(request.fixed)]),
        rank_evidence=evidence,
    )
    for name in ("amounts", "areas", "area_errors"):
        tables[name] = tables[name] / data.gain
    spectra, profiles = spectra.to(data.weights), profiles.to(data.weights)
    tables = {
        n: each.to(spectra) if each.is_floating_point() else each for n, each in tables.items()
    }
    return {name: table[order].T for name, table in tables.items()} | {
        "spectra": spectra[order].T,
        "profiles": profiles[order].view(maps.shape).permute(*reversed(range(maps.ndim))),
        "explained_variance": 1 - misfit * len(data.grid) / energy,
        "diagnostics": diagnostics,
        "_baseline_weights": spectra.new_zeros((*data.shape[:2], 0)),
    }


def _checked_length(inside: Tensor, request: Request) -> int:
    """The fewest positions that any slab has."""
    lengths = [inside.sum(axis).reshape(len(inside), -1).amax(1) for axis in range(1, inside.ndim)]
    shortest = int(torch.cat(lengths).min())
    if (rank := request.rank or len(request.fixed)) > shortest:
        raise InputError(
            f"The exact model needs as many positions along every drifting mode as components. The "
            f"shortest has {shortest}, and the rank is {rank}. Lower the rank, leave out the short "
            "samples, or check spectral_mode and sample_mode."
        )
    return shortest


def _warn_of_few_slabs(inside: Tensor, request: Request) -> None:
    n_slabs, limits = sum(inside.numel() // n for n in inside.shape[1:]), request.constraints
    is_free = not any([*limits.non_negative_profiles, *limits.unimodal_profiles])
    if is_free and n_slabs < _FEWEST_SLABS and (request.rank or 0) > max(len(request.fixed), 1):
        note = (
            f"With fewer than {_FEWEST_SLABS} samples, other factors fit as well as these. Add "
            "samples, or constraints such as nn_modes and fixed_spectra."
        )
        warnings.warn(note, DataWarning, stacklevel=6)


def _warn_of_blank_rows(is_blank: Tensor, is_lost: np.ndarray, request: Request) -> None:
    """With as many of them as components, a sample fits equally well with any larger amounts."""
    counts = is_blank.flatten(1).sum(1).numpy(force=True) * ~is_lost
    if is_blank.ndim == 2 and counts.max() >= (request.rank or 1):
        note = (
            f"Sample {counts.argmax() + 1} has {counts.max()} rows that are missing in all "
            "channels. The fit may fill such rows with anything, and then gives amounts that are "
            "too high. Delete them, and give the samples as a list: they may differ in length."
        )
        warnings.warn(note, DataWarning, stacklevel=6)


def _warn_of_idle_signs(earned: float, amounts: Tensor) -> None:
    """A free choice of sign gains about 2·log 2 in χ² from noise, and these have `earned` less."""
    if earned < 2 * np.log(2) * amounts[1:].numel() and (amounts < 0).any():
        note = (
            "Some amounts are negative, but other factors with positive amounts fit as well, "
            "within the noise. If your amounts cannot be negative, give the samples' axis in "
            "nn_modes."
        )
        warnings.warn(note, DataWarning, stacklevel=6)


def _subspace(data: Data, filled: Data, inside: Tensor, request: Request) -> Subspace:
    """Its passes are in double precision if the weakest component would be lost in single."""
    space, dtype = Subspace(data, filled, inside, request), data.weights.dtype
    least = _FAINT * torch.finfo(dtype).eps
    if dtype == torch.float64 or space.problem.strengths()[0, : request.rank].min() > least:
        return space
    wide = _in_double(data)
    return Subspace(wide, _in_double(filled) if space.has_gaps else wide, inside, request)


def _in_double(data: Data) -> Data:
    return replace(data, read=lambda at: data.read(at).double(), weights=data.weights.double())


def _factors(winner: Descent, request: Request) -> tuple[Tensor, Tensor, Tensor]:
    """The spectra (R, J), unit profiles (R, L, P) and amounts (R, L), in the passes' precision.

    With one drifting mode they are the model's own. With more they are the unfoldings' average.
    """
    data, (factors, slabs) = winner.space.data, winner.result(request.overlaps)
    if len(slabs) == 1:
        profiles, norms = normalise(slabs[0].permute(2, 0, 1), 2)
        amounts = factors.weights[0][0, :, 0].T * norms
    else:
        parts = enumerate(zip(slabs, factors.weights, strict=True))
        maps = torch.stack([folded(b * d[0], mode, data.shape[1:]) for mode, (b, d) in parts])
        maps, constraints = maps.mean(0), request.constraints
        if all(constraints.non_negative_profiles) and constraints.non_negative_amounts:
            maps = unimodal(maps, constraints.unimodal_profiles)
        profiles, amounts = normalise(maps.flatten(2), 2)
    like = data.weights
    return factors.spectra[0].to(like), profiles.contiguous().to(like), amounts.to(like)


def _misfit(winner: Descent, maps: Tensor, spectra: Tensor) -> float:
    """The residual's sum of squares, over the observed values.

    The loss tells it, unless that is lost in rounding or the maps are no longer the fitted ones.
    """
    data, (limits, *others) = winner.space.data, winner.space.problem.limits
    is_as_fitted = not (others or limits.binds_profiles or winner.space.has_gaps)
    if is_as_fitted and _ROUNDINGS * torch.finfo(maps.dtype).eps < winner.loss < np.inf:
        return winner.loss * winner.space.observed_energy
    model = data.expander(maps, spectra)

    def residual(at: Index) -> Tensor:
        return model(at).sub_(data.read(at), alpha=data.gain).nan_to_num_(0.0)

    return float(replace(data, read=residual, gain=1.0).total_energy())


def _tables(
    spectra: Tensor, profiles: Tensor, amounts: Tensor, variance: float, n_positions: Tensor
) -> dict[str, Tensor]:
    """The model's tables (R, L), for white noise of this `variance`."""
    identity = torch.eye(len(spectra), dtype=spectra.dtype, device=spectra.device)
    noise = variance * solve(spectra @ spectra.T, identity).diagonal().abs()[:, None] + tiny(
        spectra
    )
    sums = spectra.sum(1, keepdim=True)
    # Noise alone gives a profile of n positions a χ² of n ± √(2n).
    excess = (amounts.square() / noise - n_positions) / (2 * n_positions).sqrt()
    return {
        "amounts": amounts,
        "areas": amounts * profiles.sum(2) * sums,
        "area_errors": (noise * n_positions).sqrt() * sums.abs(),
        "signal_to_noise": amounts.abs() * profiles.abs().amax(2) / noise.sqrt(),
        "detected": excess > DETECTABLE,
    }


def _diagnostics(
    outcome: Outcome, progress: Progress, maps: Tensor, spectra: Tensor, is_lost: np.ndarray
) -> Diagnostics:
    """`is_lost` (L,) marks the samples that have no value at all."""
    winner, rows = outcome.winner, normalise(maps.flatten(1), 1)[0]
    cosines = (rows @ rows.T * (spectra @ spectra.T)).numpy(force=True)
    flags = [*_flags.cancelling_flags(cosines), *_flags.duplicate_flags(to_host(spectra).T)]
    flags += _flags.gap_flags(np.outer(is_lost, np.ones(len(spectra))))
    return Diagnostics(
        converged=progress.converged,
        message=progress.message,
        n_iter=len(winner.losses),
        loss_history=np.array(winner.losses),
        start_losses=outcome.start_losses,
        coupling_gaps=dict.fromkeys(getattr(progress.settings.coupling, "edges", ()), 0.0),
        unmodelled=np.zeros(maps.shape[1]),
        flags=tuple(flags),
        core_consistency=core_consistency(winner.space.problem, winner.factors),
        start_agreement=outcome.agreement,
    )
