"""Resolving the clusters afresh, as a window is: by the paper's solver, and then their mixture.

Compounds that elute together are first found as one blend, and then as its differences from them.
Updates that take turns creep from there, or never arrive. But where a cluster's patch has a clear
rank, that is the number of its compounds, and its purest channels lead straight to them.
"""

from functools import reduce

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from p2xn._engine.clusters import Clusters, clusters_of
from p2xn._engine.components import NEW, POSITIONS, TINY, Components, Peaks
from p2xn._engine.instrument import are_bands, straying_of
from p2xn._engine.mixture.unmix import unmixed
from p2xn._engine.plane import Floats, Integers
from p2xn._engine.resolve import Solver
from p2xn._engine.signal import Signal
from p2xn._solver.backend import on_backend
from p2xn._solver.data import along_first
from p2xn._solver.host import to_host
from p2xn._solver.settings import Constraints, Settings
from p2xn._solver.slabs import Patches
from p2xn._solver.solver import Problem
from p2xn._solver.starts import of_purest_channels, of_purest_positions, start_from_spectra
from p2xn.kernels import normalise, solve

SETTINGS = Settings(n_iter_max=10)
# What an instrument does to ions comes as ever weaker directions, and compounds end with a gap. The
# last singular value is so many times the next, and has this share of the first.
_GAP, _WEAKEST = 2.5, 0.03
_MOST_ADDED = 2  # components, beyond a cluster's members
_SEEN = 0.03  # of a component's tallest peak, from which a summit tells its place in a run
_MOSTLY = 0.7  # of a member's signal must go to the new components, or it stays beside them
_SAME = 0.99  # 2a·b / (a² + b²), at which a member's signal a is already a new component's b


def resolved(solver: Solver, peaks: Peaks, typical: Floats, n_known: int) -> Peaks:
    """The solver's `peaks`, with new ones of the `typical` shape for the clusters that differ.

    All clusters of one rank are one batch. The first `n_known` components stay as they are.
    """
    clusters = clusters_of(solver, n_known)
    if clusters is None:
        return peaks
    grams = to_host(clusters.values @ clusters.values.mT)
    strengths, directions = (each[..., ::-1] for each in np.linalg.eigh(grams))
    ranks, stays, added = (
        _ranks(clusters, strengths, solver),
        np.ones(len(peaks.parameters), bool),
        [],
    )
    for rank in np.unique(ranks[ranks > 1]):
        which = np.flatnonzero(ranks == rank)
        batch, leading = clusters.select(which), directions[which, :, :rank].swapaxes(1, 2)
        starts = _starts(batch, leading, (1 / strengths[which, :rank]).sum(axis=1), solver)
        maps, spectra = _fitted(batch, starts, solver)
        is_replaced = _are_replaced(batch, solver.spectra, maps, spectra)
        stays[to_host(batch.members)[is_replaced]] = False

        spectra = _in_all_channels(batch, solver.spectra, is_replaced, maps, spectra)
        new = _started(batch, solver.signal, to_host(maps), to_host(spectra), peaks, typical)
        is_alive = new.parameters[..., 0].any(axis=1) & new.components.spectra.any(axis=1)
        added.append(new.select(is_alive & np.repeat(is_replaced.any(axis=1), rank)))
    return peaks if stays.all() else reduce(Peaks.joined, added, peaks.select(stays))


def _ranks(clusters: Clusters, strengths: Floats, around: Solver) -> Integers:
    """From the patches' squared singular values (C, n): the last gap above the noise, or 0."""
    n_pixels = to_host(clusters.profiles.any(1).sum(1))
    n_members = to_host(clusters.is_member.sum(1))
    edges = np.square(np.sqrt(n_pixels) + np.sqrt(strengths.shape[1]))  # of white noise
    weakest = _WEAKEST * straying_of(to_host(around.spectra[clusters.members[:, 0]]))
    least = np.maximum(edges, weakest**2 * strengths[:, 0])[:, None]
    is_gap = strengths[:, :-1] > np.maximum(_GAP**2 * strengths[:, 1:], least)
    ranks = np.arange(1, strengths.shape[1])
    return (ranks * (is_gap & (ranks <= n_members[:, None] + _MOST_ADDED))).max(axis=1, initial=0)


def _starts(batch: Clusters, directions: Floats, noise: Floats, around: Solver) -> Tensor:
    """Smooth spectra have no channel of their own, but their peaks have flanks."""
    if are_bands(to_host(around.spectra[batch.members[:, 0]])):
        spectra = of_purest_positions(directions, directions @ to_host(batch.values), noise)
    else:
        spectra = of_purest_channels(directions, noise)
    return around.spectra.new_tensor(spectra)


def _fitted(batch: Clusters, starts: Tensor, around: Solver) -> tuple[Tensor, Tensor]:
    """The patches' maps (C, R, P) and unit spectra (C, R, n)."""
    n_axes, scatter = around.signal.n_axes, around.instrument.scatter
    values = batch.values.unflatten(2, (-1, *batch.grid[:n_axes]))
    patches = Patches(values / along_first(batch.values.amax((1, 2)), values))
    limits = Constraints(True, True, (True,) * n_axes, (False,) * n_axes)
    with on_backend("pytorch"):
        problem = Problem(patches, SETTINGS.changed({}, n_axes), limits)
        solver = start_from_spectra(problem, starts, fixed=starts[0, :0])
        for _ in range(SETTINGS.n_iter_max):
            solver.step()
    widths = tuple(around.signal.sigmas[0, :n_axes])
    pairs = zip(to_host(values), to_host(solver.mean_spectra()), strict=True)
    maps, spectra = zip(*(unmixed(*pair, widths, scatter, limits) for pair in pairs), strict=True)
    return starts.new_tensor(np.array(maps)), starts.new_tensor(np.array(spectra))


def _are_replaced(batch: Clusters, old: Tensor, maps: Tensor, spectra: Tensor) -> NDArray[np.bool_]:
    """The members (C, M) whose signal the new components take, unless those are the same."""
    own = old[batch.members].take_along_dim(batch.channels[:, None], 2)
    own, norms = normalise(own * batch.weights[:, None], 2)
    products = (own @ spectra.mT) * (batch.profiles @ maps.mT)
    in_data, energies = (
        ((own @ batch.values) * batch.profiles).sum(2),
        batch.profiles.square().sum(2),
    )
    taken = energies - (in_data - products.sum(2)) / (norms + TINY)
    is_taken = to_host(taken > _MOSTLY * batch.energies)
    both = (energies * norms**2)[..., None] + maps.square().sum(2)[:, None]
    is_kept = is_taken & to_host((2 * products * norms[..., None] / both).amax(2) > _SAME)
    is_same = (is_kept == is_taken).all(axis=1) & (is_taken.sum(axis=1) == spectra.shape[1])
    return is_taken & ~is_same[:, None]


def _in_all_channels(
    batch: Clusters, old: Tensor, is_replaced: NDArray[np.bool_], maps: Tensor, spectra: Tensor
) -> Tensor:
    """The spectra (C, R, J) in the data's units. Their other ions come from the old members."""
    profiles = batch.profiles * maps.new_tensor(is_replaced)[..., None]
    shares = solve(maps @ maps.mT, maps @ profiles.mT)
    whole = (shares @ old[batch.members]).clamp_min_(0)
    channels = batch.channels[:, None].expand_as(spectra)
    return whole.scatter_(2, channels, spectra / batch.weights[:, None])


def _started(
    batch: Clusters, signal: Signal, maps: Floats, spectra: Floats, old: Peaks, typical: Floats
) -> Peaks:
    """New components at the place of their cluster's first member, with peaks at their summits."""
    rank, n_runs = maps.shape[1], len(signal.values)
    sums = spectra.sum(axis=2, keepdims=True) + TINY
    images = (maps * sums).reshape(len(maps) * rank, n_runs, -1, 1)
    pixels = to_host(batch.corners).repeat(rank, axis=0)[:, :, None]
    pixels = pixels + np.indices(batch.grid).reshape(2, -1).T
    places = (pixels / signal.sigmas[:, None])[..., : signal.n_axes]
    summits = np.take_along_axis(places, images.argmax(axis=2, keepdims=True), axis=2)
    nearness = np.exp(-np.square(places - summits).sum(axis=3, keepdims=True) / 2)
    apexes, heights = _mean(places, nearness * images**2, axis=2), images.max(axis=2)

    usual = np.tile(typical, (len(images), 1))
    usual[:, POSITIONS] = _mean(apexes, heights**2, axis=1)
    firsts = to_host(batch.members[:, 0]).repeat(rank)
    components = Components._make(column[firsts] for column in old.components)._replace(
        shapes=usual, spectra=np.vstack(spectra / sums), parents=np.full(len(firsts), NEW)
    )
    new = Peaks.absent(components, n_runs)
    is_seen = heights > _SEEN * heights.max(axis=1, keepdims=True)
    new.parameters[..., POSITIONS] = np.where(is_seen, apexes, usual[:, None, POSITIONS])
    new.parameters[..., :1] = heights
    return new


def _mean(values: Floats, weights: Floats, axis: int) -> Floats:
    return (values * weights).sum(axis) / (weights.sum(axis) + TINY)
