"""Finding spectra in a library."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from p2xn._errors import InputError
from p2xn.chemistry._table import PeakTable
from p2xn.io import nominal_masses

Packed = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float32]]

# Both spectra are scaled to this base peak and rounded, as NIST's libraries are stored.
BASE_PEAK = 999
# No electron-ionisation spectrum reaches this mass; it bounds the search's tables.
_MAX_MASS = 10_000
# Library entries binned and scored at a time, which bounds the memory that a search takes.
_CHUNK = 8192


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
        Entries that share no peak with the unknown are not listed.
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

    best = np.zeros((len(labels), min(top, len(library))), np.float32)
    entries = np.zeros(best.shape, int)
    remaining = iter(library)
    for first in range(0, len(library) if blocks else 0, _CHUNK):
        packed = _pack([(entry.mz, entry.intensity) for entry in islice(remaining, _CHUNK)])
        for block in blocks:
            _keep_best(best[block], entries[block], score(block, packed, False), first)

    rows = []
    for block in blocks:
        unknown, hit = np.nonzero(best[block] > 0)
        positions = entries[block][unknown, hit]
        found = [library[int(position)] for position in positions]
        reverse = score(block, _pack([(entry.mz, entry.intensity) for entry in found]), True)
        rows += [
            (
                labels[block][q],
                h + 1,
                e.name,
                best[block][q, h],
                reverse[q, i],
                e.retention_index,
                p,
            )
            for i, (q, h, e, p) in enumerate(zip(unknown, hit, found, positions, strict=True))
        ]
    types = dict.fromkeys(["match", "reverse_match", "library_ri"], float)
    hits = pd.DataFrame(rows, columns=["peak", "hit", "name", *types, "entry"]).astype(types)
    return hits.round({"match": 1, "reverse_match": 1})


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
