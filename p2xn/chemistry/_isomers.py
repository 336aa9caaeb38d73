"""Listing apart the isomers that share a component: one spectrum, and peaks with a valley between.

Positions are (modulation, scan), and maps are (samples, modulations, scans). A run of one
dimension is a single modulation.
"""

from string import ascii_lowercase

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from p2xn.chemistry._apex import Floats
from p2xn.chemistry._split import Piece, find_summits, share_out, smoothed

# An isomer has at least this share of its component's tallest peak.
_LEAST = 0.02
# Under another compound, this share of that one's signal may have gone to the wrong spectrum.
_LEAK = 0.05


def separated(data: xr.Dataset, like: xr.Dataset | None = None) -> xr.Dataset:
    """A labelled model with a component for each peak: P2 may become P2a and P2b.

    New samples get the peaks of the model that they are `like`, whatever summits they show.
    """
    rank = data.sizes["component"]
    if not rank or data["profiles"].ndim > 4:
        return data
    maps, parts = _maps(data), []
    own = _summits(maps, data)
    known = own if like is None else _summits(_maps(like), like)
    for r in range(rank):
        whole = data.isel(component=[r])
        pattern = max(known[r], key=len)
        if not 1 < len(pattern) <= len(ascii_lowercase):
            parts.append(whole)
            continue
        places, seen = _matched(own[r], pattern, _drifts(own, known, r), _widths(maps[r]))
        pieces = share_out(maps[r], _noise(maps[r], whole), places, seen, _widths(maps[r]))
        parts += _parts(whole, maps[r], pieces)
    if len(parts) == rank:
        return data
    return xr.concat(parts, "component", data_vars="minimal", coords="minimal", compat="override")


def _maps(data: xr.Dataset) -> Floats:
    """Each component's total signal, (R, L, K, I)."""
    maps = (data["profiles"] * data["amounts"] * data["spectra"].sum("mz")).values.T.astype(float)
    return np.nan_to_num(maps.reshape(*maps.shape[:2], -1, maps.shape[-1])).clip(0)


def _noise(maps: Floats, component: xr.Dataset) -> Floats:
    return maps.max(axis=(1, 2)) / np.maximum(component["signal_to_noise"].values.ravel(), 1)


def _local_noise(maps: Floats, at_tops: Floats) -> Floats:
    """The noise at each position. It falls from a map's top as that of counts does, but not below
    that of the quietest sample."""
    shares = maps / (maps.max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny)
    quietest = min(at_tops[at_tops > 0], default=0)
    return np.maximum(at_tops[:, None, None] * np.sqrt(shares), quietest)


def _widths(maps: Floats) -> Floats:
    """The σ along each axis, from where the tallest peak first falls to half its height."""
    sample, *apex = np.unravel_index(maps.argmax(), maps.shape)
    widths = []
    for line, top in ((maps[sample, :, apex[1]], apex[0]), (maps[sample, apex[0]], apex[1])):
        low = np.flatnonzero(np.pad(line, 1) <= line[top] / 2) - 1
        widths.append((low[low >= top].min() - low[low <= top].max() - 1) / 2.355)
    return np.maximum(widths, 0.5)


def _summits(maps: Floats, data: xr.Dataset) -> list[list[Floats]]:
    """For each component and sample, its peaks' summits (P, 2) in order of elution."""
    found: list[list[Floats]] = []
    for r, own in enumerate(maps):
        component, widths = data.isel(component=r), _widths(own)
        smooth, others = smoothed(own, widths), smoothed(maps.sum(axis=0) - own, widths)
        found.append([])
        for sample, noise in enumerate(_local_noise(smooth, _noise(own, component))):
            tops = find_summits(smooth[sample], 2 * noise, widths[1])
            at, last = (sample, *tops.T.astype(int)), np.array(own.shape[1:]) - 1
            # At the window's edge it is the flank of something else.
            is_inside = (((tops > 0) & (tops < last)) | (last < 2)).all(axis=1)
            is_peak = is_inside & (
                smooth[at] > np.maximum(_LEAST * smooth.max(), _LEAK * others[at])
            )
            # But the tallest is listed in any case, or it would be added to another's area.
            is_peak[0] |= not is_peak.any() or not is_inside[0]
            tops = tops[is_peak & component["detected"].values[sample]]
            found[-1].append(tops[np.lexsort(tops.T[::-1])])
    return found


def _drifts(own: list[list[Floats]], known: list[list[Floats]], component: int) -> Floats:
    """How far (L, 2) each sample has drifted from the one that shows the component's pattern."""
    origin = int(np.argmax([len(tops) for tops in known[component]]))
    drifts = np.zeros((len(own[component]), 2))
    for sample in range(len(drifts)):
        pairs = [(mine[sample], theirs[origin]) for mine, theirs in zip(own, known, strict=True)]
        moves = [(a - b).mean(axis=0) for a, b in pairs if len(a) == len(b) > 0]
        whole = pairs[component][0].shape == pairs[component][1].shape
        if moves:
            drifts[sample] = (
                np.subtract(*pairs[component]).mean(0) if whole else np.median(moves, 0)
            )
    return drifts


def _matched(
    summits: list[Floats], pattern: Floats, drifts: Floats, widths: Floats
) -> tuple[Floats, NDArray[np.bool_]]:
    """Each peak's place (L, P, 2), and the samples in which it has a summit."""
    places = pattern + drifts[:, None]
    seen = np.zeros(places.shape[:2], bool)
    for sample, tops in enumerate(summits):
        costs = np.square((tops[:, None] - places[sample]) / widths).sum(axis=-1)
        found, peaks = linear_sum_assignment(costs)
        places[sample, peaks], seen[sample, peaks] = tops[found], True
    return places, seen


def _parts(whole: xr.Dataset, maps: Floats, pieces: list[Piece]) -> list[xr.Dataset]:
    """The component's results, shared out among its peaks."""
    tiny, detected = np.finfo(float).tiny, whole["detected"].values[:, 0]
    parts = []
    for letter, (shares, seen) in zip(ascii_lowercase, pieces, strict=False):
        own = shares * maps
        share = (own.sum(axis=(1, 2)) / (maps.sum(axis=(1, 2)) + tiny))[:, None]
        height = (own.max(axis=(1, 2)) / (maps.max(axis=(1, 2)) + tiny))[:, None]
        size = np.linalg.norm(own, axis=(1, 2)) / (np.linalg.norm(maps, axis=(1, 2)) + tiny)
        # Where it is absent, a peak is expected where the other samples have it.
        own = np.where(seen[:, None, None], own, own[seen].sum(axis=0) if seen.any() else shares)
        own /= np.linalg.norm(own, axis=(1, 2), keepdims=True) + tiny
        part = whole.assign(
            profiles=whole["profiles"].copy(data=own.T.reshape(whole["profiles"].shape)),
            amounts=whole["amounts"] * size[:, None],
            areas=whole["areas"] * share,
            area_errors=whole["area_errors"] * np.sqrt(np.maximum(share, 1 / len(pieces))),
            signal_to_noise=whole["signal_to_noise"] * height,
            detected=whole["detected"].copy(data=(seen & detected)[:, None]),
        )
        parts.append(part.assign_coords(component=[f"{whole['component'].item()}{letter}"]))
    return parts
