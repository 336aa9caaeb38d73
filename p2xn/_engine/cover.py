"""Which pixels each component covers, and which components meet there.

All components of all runs are fitted at once through two sparse products, so the work grows with
the covered pixels and no faster. Both products sum in a fixed order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from p2xn._engine import shapes
from p2xn.kernels import Chains, Links

_FARTHEST = (40.0, 100.0)  # typical σ that a peak may reach from its apex, folded and not


@dataclass(frozen=True)
class Cover:
    """An *entry* is a component at a pixel of one run; a *couple* is two entries at one pixel.

    Entries are sorted by their *peak*, component × L + run, and couples by their components.
    """

    peaks: Tensor  # (E,)
    components: Tensor  # (E,)
    cells: Tensor  # (2, E) row and bin; the bin counts on across the fold
    where: Tensor  # (axes, E) the same from the peak's anchor, in typical σ
    window: Tensor  # (E,) 1, and down to 0 at the cover's rim, so that no entry comes suddenly
    pixels: Tensor  # (P,) those that are covered, as run × T + pixel
    by_peak: Links  # to entries
    by_component: Links  # to covered pixels
    by_pixel: Links  # to components
    pixel_order: Tensor  # of the entries, for `by_pixel`
    pairs: Tensor  # (2, pairs) of components that meet
    couples: Tensor  # (2, C) of entries
    by_pair: Links  # to covered pixels

    @classmethod
    def of(
        cls,
        parameters: Tensor,
        depths: Tensor,
        anchors: Tensor,
        sigmas: Tensor,
        shape: tuple[int, int],
    ) -> Self:
        """Cover each peak down to q = its depth.

        `parameters` (R, L, parameters), `depths` (R, L) and `anchors` (R, L, 2) describe the peaks,
        `sigmas` (L, 2) is the typical σ in pixels, and `shape` a run's rows and bins.
        """
        n_components, n_runs = depths.shape
        peaks, cells, where = _entries(
            parameters.flatten(0, 1), depths.flatten(), anchors.flatten(0, 1),
            sigmas.repeat(n_components, 1), shape,
        )  # fmt: skip
        components = peaks // n_runs
        q = shapes.exponents(parameters.flatten(0, 1).T[:, peaks], where, with_slopes=False)[0]
        flat = (peaks % n_runs * shape[0] + cells[0]) * shape[1] + cells[1]
        in_order, order = flat.sort(stable=True)
        pixels, ranks, crowds = in_order.unique_consecutive(return_inverse=True, return_counts=True)
        covered = torch.empty_like(ranks).scatter_(0, order, ranks)

        numbers = torch.arange(len(peaks), device=peaks.device)
        one, later = _expand(crowds.cumsum(0)[ranks] - 1 - numbers)
        other, owners = later.add_(one).add_(1), components.index_select(0, order).int()
        keys = owners.index_select(0, one).mul_(n_components).add_(owners.index_select(0, other))
        keys, by_key = keys.sort(stable=True)
        one, other = one.index_select(0, by_key), other.index_select(0, by_key)
        keys, pair = keys.unique_consecutive(return_inverse=True)
        return cls(
            peaks=peaks,
            components=components,
            cells=cells,
            where=where,
            window=(depths.flatten()[peaks] - q).clamp_(0, 1),
            pixels=pixels,
            by_peak=Links.of(peaks, numbers, n_components * n_runs),
            by_component=Links.of(components, covered, n_components),
            by_pixel=Links.of(ranks, owners.long(), len(pixels)),
            pixel_order=order,
            pairs=torch.stack([keys // max(n_components, 1), keys % max(n_components, 1)]).long(),
            couples=torch.stack([order.index_select(0, one), order.index_select(0, other)]),
            by_pair=Links.of(pair, ranks.index_select(0, one), len(keys)),
        )

    def total(self, values: Tensor) -> Tensor:
        """The sum of `values` (E,) over each peak."""
        return self.by_peak.totals(values)

    def component_totals(self, values: Tensor) -> Tensor:
        """The sum of `values` (E,) over each component."""
        return Links(self.by_component.starts, self.by_peak.columns).totals(values)

    def pair_products(self, values: Tensor) -> Tensor:
        """For each pair of components, the sum of the products of their `values` (E,)."""
        one, other = (values.index_select(0, entries) for entries in self.couples)
        couples = torch.arange(len(one), device=one.device)
        return Links(self.by_pair.starts, couples).totals(one.mul_(other))

    def symmetric(self, diagonal: Tensor, at_couples: Tensor) -> Tensor:
        """The values of a symmetric matrix, at the links between neighbouring entries."""
        return torch.cat([diagonal, at_couples, at_couples]).index_select(0, self._sorted[1])

    @cached_property
    def chains(self) -> Chains:
        """Which entries are neighbours, and which peaks hang together through those."""
        (heads, order), entries = self._sorted, self.by_peak.columns
        tails = torch.cat([entries, *self.couples.flip(0)]).int().index_select(0, order)
        neighbours = Links.of(heads, tails, len(entries))
        edges = self.peaks.index_select(0, self.couples.flatten()).view(2, -1)
        n_chains, labels = _connected(edges, len(self.by_peak.starts) - 1)
        by_chain = Links.of(*labels.sort(stable=True), n_chains)
        return Chains(by_chain, labels, self.by_peak, self.peaks, neighbours)

    @cached_property
    def _sorted(self) -> tuple[Tensor, Tensor]:
        """The rows of the diagonal and of each couple both ways round; and their order."""
        heads, order = torch.cat([self.by_peak.columns, *self.couples]).int().sort(stable=True)
        return heads, order


def _connected(edges: Tensor, n_nodes: int) -> tuple[int, Tensor]:
    """The number of a graph's connected parts, and each node's. Equal `edges` are adjacent."""
    is_first = torch.ones_like(edges[0], dtype=torch.bool)
    is_first[1:] = (edges[0, 1:] != edges[0, :-1]) | (edges[1, 1:] != edges[1, :-1])
    ends = edges[:, is_first].numpy(force=True)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(n_nodes, n_nodes))
    n_parts, labels = sparse.csgraph.connected_components(graph, directed=False)
    return n_parts, torch.tensor(labels, dtype=torch.int64, device=edges.device)


def _entries(
    parameters: Tensor, depths: Tensor, anchors: Tensor, sigmas: Tensor, shape: tuple[int, int]
) -> tuple[Tensor, Tensor, Tensor]:
    """Each peak's pixels in time order: their peak, cell, and place from the anchor."""
    n_rows, n_bins = shape
    farthest = _FARTHEST[n_bins == 1]
    sides = shapes.reach(parameters.T[shapes.AXES[0]], depths)
    before, after = (side.clamp_max(farthest) for side in sides)
    first = (anchors[:, 0] + (parameters[:, 1] - before) * sigmas[:, 0]).ceil().clamp_min(-1)
    last = (anchors[:, 0] + (parameters[:, 1] + after) * sigmas[:, 0]).floor().clamp_max(n_rows)
    peaks, offset = _expand((last - first + 1).clamp_min(0).long())
    row = first[peaks] + offset
    where, column = ((row - anchors[peaks, 0]) / sigmas[peaks, 0])[None], torch.zeros_like(row)
    if n_bins > 1:
        own, sigma = parameters[peaks].T, sigmas[peaks, 1]
        left = (depths[peaks] - shapes.exponents(own, where, with_slopes=False)[0]).clamp_min(0)
        before, after = shapes.reach(own[shapes.AXES[1]], left)
        crest = anchors[peaks, 1] + sigma * (own[5] + own[shapes.SLANT] * (where[0] - own[1]))
        # Slices must not run into each other, however they slant.
        room = (n_bins - 2 - (sigma * own[shapes.SLANT] / sigmas[peaks, 0]).abs()).clamp_min(0)
        before = (before * sigma).minimum(room / 2)
        after = (after.clamp_max(farthest) * sigma).minimum(room - before)
        first = (crest - before).ceil()
        slices, offset = _expand(((crest + after).floor() - first + 1).clamp_min(0).long())
        peaks, row, column = peaks[slices], row[slices], first[slices] + offset
        where = torch.stack([where[0, slices], (column - anchors[peaks, 1]) / sigma[slices]])
    cells = torch.stack([row, column]).long()
    pixel = cells[0] * n_bins + cells[1]
    inside = ((pixel >= 0) & (pixel < n_rows * n_bins)).nonzero()[:, 0]
    return peaks[inside], cells[:, inside], where[:, inside]


def _expand(counts: Tensor) -> tuple[Tensor, Tensor]:
    """For counts (2, 3): (0, 0, 1, 1, 1) and (0, 1, 0, 1, 2)."""
    owners = torch.repeat_interleave(counts)
    starts = counts.cumsum(0) - counts
    return owners, torch.arange(len(owners), device=counts.device) - starts.index_select(0, owners)
