"""Finding spectra in a library."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from p2xn._errors import InputError
from p2xn._words import simplified
from p2xn.chemistry._names import compound_keys
from p2xn.chemistry._table import PeakTable
from p2xn.io import nominal_masses, parse_time

Packed = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float32]]

# Both spectra are scaled to this base peak and rounded, as NIST's libraries are stored.
BASE_PEAK = 999
# No electron-ionisation spectrum reaches this mass; it bounds the search's tables.
_MAX_MASS = 10_000
# Library entries binned and scored at a time, which bounds the memory that a search takes.
_CHUNK = 8192
# Hits among which the next different compound is sought: a library may have one many times.
_DEPTH = 25
_CLEAR_ION = 10  # of `BASE_PEAK`: an ion that counts as one

_TYPES = dict.fromkeys(["match", "reverse_match", "library_ri"], "float") | {"entry": "int"}
_TYPES |= dict.fromkeys(["coverage", "explained"], "float")
_TYPES |= dict.fromkeys(["shared_ions", "library_ions", "compound"], "int")
_TYPES |= dict.fromkeys(["lead", "library_rt_s"], "float")
_key = lru_cache(maxsize=4096)(simplified)


class Spectrum(Protocol):
    """What a search needs of a library's entry."""

    @property
    def name(self) -> str: ...
    @property
    def mz(self) -> NDArray[Any]: ...
    @property
    def intensity(self) -> NDArray[Any]: ...
    @property
    def retention_index(self) -> float | None: ...


def search_library(
    spectra: PeakTable | pd.DataFrame | Sequence[Spectrum],
    library: Sequence[Spectrum],
    *,
    top: int = 5,
    algorithm: Literal["identity", "similarity"] = "identity",
) -> pd.DataFrame:
    """Find each spectrum's best matches in a library.

    Match factors are on NIST's scale: above 900 is excellent, 800–900 good and 700–800 fair.

    Parameters
    ----------
    spectra : PeakTable, DataFrame (peaks × m/z) or sequence of library entries
        A table's columns are taken as the masses that were measured: a library's peaks at other
        masses, such as those left out of a fit, do not count against it.
    library : sequence of entries
        From `read_library`.
    top : int
        Hits to keep for each spectrum.
    algorithm : "identity" or "similarity"
        "identity" weights high masses and compares the ratios of neighbouring peaks;
        "similarity" is the plain squared cosine of the intensities' square roots.

    Returns
    -------
    DataFrame
        Best first for each `peak`: `hit` (1, 2, …), `name`, `match`, `reverse_match` (without the
        peaks that only the unknown has), `library_ri` and `entry` (the position in `library`).
        Entries that share no peak with the unknown are not listed. What a name rests on follows:
        `coverage`, the share that was compared of whichever spectrum has less of it; `explained`,
        the unknown's share on the entry's ions; `shared_ions` and `library_ions`; `compound`, the
        first hit that is the same compound; `lead`, by which `match` tops that of any other
        compound; `library_rt_s`, the entry's retention time; and, if it has one, its `likeness`
        (0 to 1) to the most similar of the other compounds listed.
    """
    from p2xn.chemistry._match import LANES, match_factors  # Numba is slow to import

    if algorithm not in ("identity", "similarity"):
        raise InputError(f"algorithm is 'identity' or 'similarity', not {algorithm!r}.")
    if top < 1:
        raise InputError(f"top is the number of hits to keep: 1 or more, not {top}.")
    labels, unknowns, measured = _unknowns(spectra)
    identity = algorithm == "identity"
    blocks = [slice(start, start + LANES) for start in range(0, len(labels), LANES)]

    def score(block: slice, packed: Packed, reverse: bool) -> NDArray[np.float32]:
        width = max(unknowns.shape[1], packed[1].max(initial=0) + 1)
        padded = np.pad(unknowns[block], ((0, 0), (0, width - unknowns.shape[1])))
        return match_factors(padded, measured, packed, identity=identity, reverse=reverse).T

    best = np.zeros((len(labels), min(max(top, _DEPTH), len(library))), np.float32)
    entries = np.zeros(best.shape, int)
    remaining = iter(library)
    for first in range(0, len(library) if blocks else 0, _CHUNK):
        packed = _pack([(entry.mz, entry.intensity) for entry in islice(remaining, _CHUNK)])
        for block in blocks:
            _keep_best(best[block], entries[block], score(block, packed, False), first)

    rows: list[tuple[Any, ...]] = []
    for block in blocks:
        unknown, hit = np.nonzero(best[block, :top] > 0)
        positions = entries[block][unknown, hit]
        found = [library[int(position)] for position in positions]
        packed = _pack([(entry.mz, entry.intensity) for entry in found])
        reverse = score(block, packed, True)[unknown, np.arange(len(found))]
        shares = _shares(unknowns[block], unknown, measured, packed)
        ranks = [
            _ranked([library[int(n)] for n in own[scores > 0]], scores)
            for own, scores in zip(entries[block], best[block], strict=True)
        ]
        for i, (q, h, entry) in enumerate(zip(unknown, hit, found, strict=True)):
            factors = best[block][q, h], reverse[i], entry.retention_index, positions[i]
            facts = *shares[i], *ranks[q][h], _retention_time(entry)
            rows.append((labels[block][q], h + 1, entry.name, *factors, *facts))
    hits = pd.DataFrame(rows, columns=["peak", "hit", "name", *_TYPES]).astype(_TYPES)
    hits["likeness"] = np.nan
    for _, own in hits[hits.groupby("peak")["library_rt_s"].transform("count") > 0].groupby("peak"):
        listed = [library[int(position)] for position in own["entry"]]
        hits.loc[own.index, "likeness"] = _likeness(listed, own["compound"].to_numpy()).round(3)
    return hits.round({"match": 1, "reverse_match": 1, "lead": 1, "coverage": 3, "explained": 3})


def _shares(
    unknowns: NDArray[np.float32], rows: NDArray[Any], measured: NDArray[np.bool_], library: Packed
) -> NDArray[np.float64]:
    """For each hit: its coverage, its share explained, and the ions shared and in the library.

    An ion weighs its mass times its intensity, as in the match factor.
    """
    starts, masses, heights = library
    hits = np.repeat(np.arange(len(rows)), np.diff(starts))
    unknowns = np.pad(
        unknowns, ((0, 0), (0, max(masses.max(initial=0) + 1 - unknowns.shape[1], 0)))
    )
    own = unknowns[rows[hits], masses]
    above = (unknowns * np.arange(unknowns.shape[1]))[:, ::-1].cumsum(axis=1)[:, ::-1]

    def total(values: NDArray[Any]) -> NDArray[Any]:
        return np.bincount(hits, values, len(rows))

    # The comparison starts at the higher of the two lowest masses.
    first = np.full(len(rows), unknowns.shape[1] - 1)
    np.minimum.at(first, hits[measured[masses]], masses[measured[masses]])
    is_compared = measured[masses] & (masses >= (unknowns > 0).argmax(axis=1)[rows[hits]])
    of_library = total(masses * heights * is_compared) / total(masses * heights)
    coverage = np.minimum(above[rows, first] / above[rows, 0], of_library)
    is_clear = heights >= _CLEAR_ION
    counts = total(is_clear & (own >= _CLEAR_ION)), total(is_clear)
    return np.column_stack([coverage, total(masses * own) / above[rows, 0], *counts])


def _ranked(hits: Sequence[Spectrum], scores: NDArray[np.float32]) -> list[tuple[int, float]]:
    """For each hit, the first that is its compound, and its lead over the best other compound."""
    firsts: dict[object, int] = {}
    compounds = []
    for number, entry in enumerate(hits):
        keys = compound_keys(entry.name, _field(entry, "inchikey"))
        compounds.append(min((firsts[key] for key in keys if key in firsts), default=number))
        firsts = dict.fromkeys(keys, compounds[-1]) | firsts
    # Beyond the hits, a compound can only be as good as the last of them.
    rival = next((scores[n] for n, compound in enumerate(compounds) if compound), scores[-1:].sum())
    rival *= any(compounds) or len(hits) >= _DEPTH
    return [(c + 1, scores[n] - (scores[0] if c else rival)) for n, c in enumerate(compounds)]


def _likeness(entries: Sequence[Spectrum], compounds: NDArray[Any]) -> NDArray[np.float64]:
    roots = np.sqrt(_unknowns(entries)[1], dtype=float)
    roots /= np.linalg.norm(roots, axis=1, keepdims=True)
    return np.max((roots @ roots.T) ** 2 * (compounds[:, None] != compounds), axis=1)


def _field(entry: Spectrum, *keys: str) -> str:
    fields = getattr(entry, "metadata", {})
    return next((str(fields[label]) for label in fields if _key(label) in keys), "")


def _retention_time(entry: Spectrum) -> float:
    """In seconds. Libraries give minutes unless they say otherwise."""
    with suppress(InputError):
        if (text := _field(entry, "rt", "retentiontime")) and (time := parse_time(text, 60)) > 0:
            return time
    return np.nan


def nominal_spectrum(entry: Spectrum) -> pd.Series:
    """An entry's intensities by nominal mass, with a base peak of 999 and no zeros."""
    _, masses, intensities = _pack([(entry.mz, entry.intensity)], rounded=False)
    return pd.Series(intensities, masses, dtype=float, name=entry.name)


def _keep_best(
    best: NDArray[np.float32], entries: NDArray[Any], scores: NDArray[np.float32], first: int
) -> None:
    """Merge a chunk's scores into each row of `best` and `entries`. Earlier entries win ties."""
    for row, new in enumerate(scores):
        better = np.flatnonzero(new > best[row, -1])
        merged = np.concatenate([best[row], new[better]])
        order = np.argsort(-merged, kind="stable")[: best.shape[1]]
        best[row], entries[row] = merged[order], np.append(entries[row], first + better)[order]


def _unknowns(
    spectra: PeakTable | pd.DataFrame | Sequence[Spectrum],
) -> tuple[list[Any], NDArray[np.float32], NDArray[np.bool_]]:
    """Labels, intensities (spectra, masses from 0), and which masses were measured."""
    frame = spectra.spectra if isinstance(spectra, PeakTable) else spectra
    measured = np.ones(_MAX_MASS + 1, bool)
    if isinstance(frame, pd.DataFrame):
        if not pd.api.types.is_numeric_dtype(frame.columns):
            raise InputError("The spectra's columns must be m/z values, with a row for each peak.")
        labels, mz = list(frame.index), frame.columns.to_numpy(float)
        starts, masses, intensities = _pack([(mz, row) for row in frame.to_numpy(float)])
        # Channels finer than whole masses are listed only where they hold a signal.
        listed = np.arange(int(mz.min()), mz.max() + 1) if np.any(mz % 1) else mz
        measured = np.isin(np.arange(_MAX_MASS + 1), listed)
    else:
        labels = [entry.name for entry in frame]
        starts, masses, intensities = _pack([(entry.mz, entry.intensity) for entry in frame])
    dense = np.zeros((len(labels), masses.max(initial=0) + 1), np.float32)
    dense[np.repeat(np.arange(len(labels)), np.diff(starts)), masses] = intensities
    return labels, dense, measured


def _pack(spectra: Sequence[tuple[ArrayLike, ArrayLike]], rounded: bool = True) -> Packed:
    """Bin spectra to nominal mass and scale them, end to end as `match_factors` takes them."""

    def joined(arrays: Iterable[Any]) -> NDArray[np.float64]:
        return np.concatenate([[], *arrays], dtype=float)

    counts, values = np.array([np.size(s[0]) for s in spectra], int), joined(s[1] for s in spectra)
    masses = nominal_masses(counts, joined(s[0] for s in spectra), values)
    owners = np.repeat(np.arange(len(spectra)), counts)
    valid = (masses > 0) & (masses <= _MAX_MASS) & (values > 0) & (values < np.inf)
    keys, values = (owners * (_MAX_MASS + 1) + masses)[valid].astype(np.int64), values[valid]
    if (np.diff(keys) <= 0).any():
        order = np.argsort(keys, kind="stable")
        is_new = np.flatnonzero(np.diff(keys[order], prepend=-1))
        keys, values = keys[order[is_new]], np.add.reduceat(values[order], is_new)
    owners, masses = np.divmod(keys, _MAX_MASS + 1)
    tallest = np.zeros(len(spectra))
    np.maximum.at(tallest, owners, values)
    values = values / tallest[owners] * BASE_PEAK
    values = np.floor(values + 0.5) if rounded else values
    kept = values > 0
    starts = np.searchsorted(owners[kept], np.arange(len(spectra) + 1))
    return starts, masses[kept], values[kept].astype(np.float32)
