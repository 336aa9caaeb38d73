"""Components that overlap strongly form a cluster, whose patch is a small tensor of its own."""

from math import ceil, inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.components import CLEAR, TINY
from p2xn._engine.overlaps import APART
from p2xn._engine.plane import Floats, Integers
from p2xn._engine.resolve import Solver
from p2xn._solver.host import to_host

_MOST_MEMBERS = 8
_REACH = {1: 10.0, 2: 5.0}  # σ from a patch's middle to its sides, by the number of axes
_N_CHANNELS = 64


class Clusters(NamedTuple):
    """C clusters of up to M members. A patch has P = L × rows × bins pixels, in n channels."""

    members: Tensor  # (C, M), the largest first, which also fills the empty seats
    is_member: Tensor  # (C, M)
    profiles: Tensor  # (C, M, P)
    energies: Tensor  # (C, M) the profiles' sums of squares, beyond the patch too
    corners: Tensor  # (C, L, 2) the first pixel, from the anchor of the first member
    channels: Tensor  # (C, n) those in which the members are clearest
    weights: Tensor  # (C, n), 1/σ
    values: Tensor  # (C, n, P) the members' share of the data, times the weights
    grid: tuple[int, int]

    def select(self, which: Integers) -> "Clusters":
        """Some of them."""
        return Clusters._make([*(each[which.tolist()] for each in self[:-1]), self.grid])


def clusters_of(solver: Solver, n_known: int) -> Clusters | None:
    """Those of the clear components after the first `n_known`, if there are any."""
    seats = _seats(solver, n_known)
    if not len(seats):
        return None
    cover, signal, put = solver.cover, solver.signal, solver.spectra.new_tensor
    members, is_member = put(np.where(seats < 0, seats[:, :1], seats)).long(), put(seats >= 0)
    rows, bins = (2 * ceil(_REACH[signal.n_axes] * sigma) + 1 for sigma in signal.sigmas[0])
    grid = rows, min(bins, signal.n_bins)
    anchors = solver.anchors[members[:, 0]]
    corners = _corners(solver, members, grid)
    profiles, pixels = _laid_out(solver, seats, anchors, corners, grid)

    # A channel's weight is its mean under the members. A compound that they lack is no outlier.
    weighted, squares = solver.weighted(outlier=inf), solver.profiles.values.square()
    energies = cover.component_totals(squares)[members] + TINY
    information = cover.by_component.sums(squares, weighted.weights)[members] * is_member[..., None]
    evidence = (information * solver.spectra[members].square()).sum(1)
    channels = evidence.sort(descending=True, stable=True).indices[:, :_N_CHANNELS]
    precisions = (information / energies[..., None]).sum(1) / is_member.sum(1, keepdim=True)
    weights = precisions.gather(1, channels).sqrt()

    # The members take the share of the residual that they have of the model and the noise.
    model, variances = solver.painting().at_one_moment(), weighted.weights.reciprocal_()
    shares = weighted.data.mul_(variances).sub_(model).div_(variances.sqrt_().add_(model))
    cells = pixels[..., None] * evidence.shape[1] + channels[:, None]
    factors = shares.add_(1).flatten().index_select(0, cells.flatten()).view(cells.shape)
    spectra = solver.spectra[members].take_along_dim(channels[:, None], 2) * weights[:, None]
    values = (spectra.mT @ profiles).mul_(factors.mT)
    parts = members, is_member, profiles, energies, corners - anchors, channels, weights, values
    return Clusters(*parts, grid)


def _seats(solver: Solver, n_known: int) -> Integers:
    """The members (C, M), and −1 for an empty seat.

    The components that overlap most are joined, as long as their cluster stays small. They have to
    be clear only of the noise: one that its neighbours put in doubt needs the cluster most.
    """
    by_run, total, values = solver.profiles.by_run, solver.cover.total, solver.profiles.values
    volumes = to_host(solver.cover.component_totals(values))
    is_clear = to_host(by_run(total(solver.precision * values.square())).amax(1)) > CLEAR**2
    is_clear[:n_known] = False
    pairs, cosines = to_host(solver.cover.pairs).T, _cosines(solver)
    is_linked, labels = (cosines > APART) & is_clear[pairs].all(axis=1), np.arange(len(volumes))
    for one, other in pairs[is_linked][np.argsort(-cosines[is_linked], kind="stable")]:
        both = (labels == labels[one]) | (labels == labels[other])
        if both.sum() <= _MOST_MEMBERS:
            labels[both] = labels[one]
    order = np.argsort(-volumes, kind="stable")
    clusters = [order[labels[order] == label] for label in np.unique(labels[is_clear])]
    seats = np.full((len(clusters), max(map(len, clusters), default=0)), -1)
    for row, cluster in zip(seats, clusters, strict=True):
        row[: len(cluster)] = cluster
    return seats


def _cosines(solver: Solver) -> Floats:
    """Of each pair's shapes, whatever their heights: a blend may stand for them in some runs."""
    cover, shapes = solver.cover, solver.profiles.unit_shape
    sizes = cover.component_totals(shapes.square()).sqrt()
    return to_host(cover.pair_products(shapes) / (sizes[cover.pairs].prod(0) + TINY))


def _corners(solver: Solver, members: Tensor, grid: tuple[int, int]) -> Tensor:
    """The first pixels (C, L, 2) of patches that lie round their members' apexes."""
    anchors = solver.anchors[members[:, :1]]
    apexes = _unfolded(solver.apexes()[members], anchors, solver.signal.n_bins)
    middles = (apexes.amin(1) + apexes.amax(1)) / 2
    return (middles - (middles.new_tensor(grid) - 1) / 2).round()


def _laid_out(
    solver: Solver, seats: Integers, anchors: Tensor, corners: Tensor, grid: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """The members' profiles (C, M, P), and the number (C, P) in the cover of a pixel under them."""
    cover, values, n_runs = solver.cover, solver.profiles.values, len(solver.signal.values)
    of_components = np.full(len(solver.spectra), -1)
    of_components[seats[seats >= 0]] = np.flatnonzero(seats >= 0)
    of_entries = cover.components.new_tensor(of_components)[cover.components]
    entries = (of_entries >= 0).nonzero()[:, 0]
    seat, run = of_entries[entries], cover.peaks[entries] % n_runs
    cluster = seat // seats.shape[1]
    cells = _unfolded(cover.cells[:, entries].T, anchors[cluster, run], solver.signal.n_bins)
    cells = (cells - corners[cluster, run]).long()

    size, is_inside = n_runs * prod(grid), ((cells >= 0) & (cells < cells.new_tensor(grid))).all(1)
    place = (run * grid[0] + cells[:, 0]) * grid[1] + cells[:, 1]
    place = torch.where(is_inside, place, size)  # the rest goes to a spare pixel
    profiles = values.new_zeros((seats.size, size + 1))
    pixels = run.new_zeros((len(seats), size + 1))
    profiles[seat, place] = values[entries]
    pixels[cluster, place] = cover.by_component.columns[entries]  # members there agree on it
    return profiles[:, :-1].view(*seats.shape, size), pixels[:, :-1]


def _unfolded(cells: Tensor, anchors: Tensor, n_bins: int) -> Tensor:
    """The same pixels (…, 2), counted from the side of the fold on which the `anchors` lie."""
    turns = ((cells[..., 1] - anchors[..., 1]) / n_bins).round()
    return cells + torch.stack([turns, -n_bins * turns], -1)
