"""One run, read lazily."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike
from p2xn._memory import require_memory
from p2xn._words import a_few
from p2xn.io._formats.source import Points, Source
from p2xn.io._limits import MAX_CHANNEL_SPAN, MAX_CHANNELS, require_within
from p2xn.io._nominal import LIGHTEST_IN_DOUBT, are_exact, nominal_mass, settled
from p2xn.io._paths import as_known, existing_file, stem_of
from p2xn.io._runs.binning import Binned, Binning
from p2xn.io._runs.clock import Clock
from p2xn.io._runs.empty import unmeasured
from p2xn.io._runs.even import evened
from p2xn.io._runs.opening import open_source

# Points and dense cells handled at once: few enough for the temporaries to stay in the cache.
_BLOCK = 1 << 16
_PROBES = 12  # pairs of scans that show whether the masses are exact


def read_run(path: PathLike, *, scan_kind: str | None = None) -> "Run":
    """Open an ANDI-MS (netCDF-3 or netCDF-4), mzML or mzXML file, or an Agilent .D folder.

    The format is told from the content, not from the name. No spectra are read until they are
    asked for.

    Parameters
    ----------
    path
        The file.
    scan_kind
        Which scans to read of a file with several kinds: words such as "sim", "negative",
        "function 2" or, where the clock starts again, "part 2". By default the full scans, with
        a `DataWarning` that names the rest.

    Returns
    -------
    Run
    """
    run = open_run(path, scan_kind)
    warn_of_other_scans([run])
    return run


def open_run(path: PathLike, scan_kind: str | None) -> "Run":
    """`read_run` without the warning."""
    source, left_out = open_source(path, scan_kind)
    run = Run(source)
    run._scan_kind, run._left_out = scan_kind, left_out
    return run


def warn_of_other_scans(runs: Sequence["Run"], stacklevel: int = 3) -> None:
    """Say once for all runs which scans were left out, and which files lack some."""
    for run in (run for run in runs if run._doubt):
        warnings.warn(f"{as_known(run.path)} {run._doubt}", DataWarning, stacklevel=stacklevel)
    if mixed := [run for run in runs if run._left_out]:
        others = f" So it is with {a_few([run.name for run in mixed[1:]])}." * (len(mixed) > 1)
        warnings.warn(
            f"{as_known(mixed[0].path)} holds several kinds of scan. {mixed[0]._left_out}.{others} "
            "Choose a kind with --scan-kind (scan_kind in Python).",
            DataWarning,
            stacklevel=stacklevel,
        )


class Run:
    """A run on disk, as `read_run` returns it.

    It keeps no file open and can be sent to another process, which must see the same path.
    ``len(run)`` is its number of scans.
    """

    def __init__(self, source: Source) -> None:
        self._path = source.path
        self._opened: Source | None = source
        self._stamp = _stamp(source.path)
        self._scan_kind: str | None = None
        self._left_out, self._doubt = "", source.doubt
        self._clocks: dict[bool, Clock] = {}
        # What is costly to find out and small to keep, so it travels with the run.
        self._facts: dict[Any, Any] = {}

    @property
    def path(self) -> Path:
        """The file."""
        return self._path

    @property
    def name(self) -> str:
        """The file's name without its ending."""
        return stem_of(as_known(self.path))

    @property
    def times(self) -> np.ndarray:
        """The time of each scan, in seconds."""
        return self._source.times

    @cached_property
    def has_spectra(self) -> bool:
        """False for a file that holds only a TIC."""
        return bool(self._source.counts.any())

    @cached_property
    def tic(self) -> np.ndarray:
        """The sum of each scan's points; the stored TIC if there are no spectra."""
        if self.has_spectra:
            return self._totals(np.arange(len(self)))
        stated = self._source.stated_tic()
        return np.zeros(len(self)) if stated is None else np.nan_to_num(stated)

    @property
    def mz_range(self) -> tuple[int, int]:
        """The lowest and highest nominal mass. The first use reads the whole file."""
        if "mz_range" not in self._facts:
            self._facts["mz_range"] = self._mz_span(np.arange(len(self)))
        if self._facts["mz_range"] is None:
            raise self._no_spectra()
        return self._facts["mz_range"]

    def scans(self, indices: ArrayLike | slice, mz: ArrayLike | None = None) -> np.ndarray:
        """Read some scans as dense spectra at nominal mass.

        Parameters
        ----------
        indices
            Scan numbers from 0, or a slice. -1, which marks a hole in a folded grid, gives zeros.
        mz
            The nominal masses wanted, each once. By default, all of `mz_range`.

        Returns
        -------
        ndarray of float32, (len(indices), len(mz))
        """
        scans = self._scan_numbers(indices)
        masses = np.arange(self.mz_range[0], self.mz_range[1] + 1) if mz is None else np.asarray(mz)
        columns, below = _column_table(masses)
        what = f"Reading {len(scans):,} scans of {self.path}"
        require_memory(4 * len(scans) * len(masses), what, "Read fewer scans or masses at once.")

        dense = np.zeros((len(scans), len(masses)), np.float32)
        rows = np.flatnonzero(scans >= 0)
        width = len(masses) + 1  # the last column collects the masses that are not wanted
        is_heavy = masses.max() >= LIGHTEST_IN_DOUBT
        for part, points in self._read(scans[rows], width):
            offsets = nominal_mass(self._settled(points) if is_heavy else points.mz)
            offsets -= below
            cells = columns[offsets.clip(0, len(columns) - 1, out=offsets).astype(np.intp)]
            size = len(points.counts) * width
            cells += np.repeat(np.arange(0, size, width), points.counts)
            sums = np.bincount(cells, points.intensity, size)
            dense[rows[part]] = sums.reshape(-1, width)[:, :-1]
        return dense

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"<Run {self.name}: {len(self):,} scans, {self.times[0]:g}–{self.times[-1]:g} s>"

    def __getstate__(self) -> dict[str, Any]:
        opened = self._opened if self._opened and self._opened.is_worth_sending else None
        names = ("_path", "_stamp", "_scan_kind", "_left_out", "_doubt", "_facts")
        kept = {name: getattr(self, name) for name in names}
        return kept | {"_opened": opened, "_clocks": {}}

    @property
    def _source(self) -> Source:
        # Opened on first use, not on arrival: a missing file then fails a task, not its worker.
        if self._opened is None:
            self._opened = open_source(self._path, self._scan_kind)[0]
        return self._opened

    @cached_property
    def _lost(self) -> np.ndarray:
        """The scans that were not stored or not measured."""
        source = self._source
        if not self.has_spectra or self._facts.get("is_derived"):
            return source.lost
        return np.union1d(source.lost, unmeasured(source.counts, self._totals))

    @property
    def _even(self) -> "Run":
        """This run with evenly spaced scans: itself, unless its rate changes."""
        return self._evened or self

    @cached_property
    def _evened(self) -> "Run | None":
        if self._facts.get("is_derived") or self._clock(with_gaps=True).is_steady:
            return None
        source = evened(self._source, self._lost)
        return None if source is None else self._derived(source, self._is_exact)

    def _binned(self, binning: Binning) -> "Run":
        """This run with the channels' numbers for masses."""
        if binning.is_usual:
            return self
        return self._derived(Binned.of(self._source, self._lost, binning), is_exact=False)

    def _derived(self, source: Source, is_exact: bool) -> "Run":
        """A view for use within this process."""
        run = Run(source)
        run._stamp, run._facts = self._stamp, {"is_derived": True, "is_exact": is_exact}
        return run

    @property
    def _is_exact(self) -> bool:
        if "is_exact" not in self._facts:
            filled = np.flatnonzero(self._source.counts)
            is_probe = np.arange(len(filled)) % max(len(filled) // _PROBES, 1) < 2
            (points,) = self._source.points([filled[is_probe]])
            self._facts["is_exact"] = are_exact(*_without_nulls(points))
        return self._facts["is_exact"]

    def _settled(self, points: Points) -> np.ndarray:
        return settled(*points) if self._is_exact else points.mz

    def _scan_numbers(self, indices: ArrayLike | slice) -> np.ndarray:
        if isinstance(indices, slice):
            return np.arange(*indices.indices(len(self)))
        scans = np.ravel(indices)
        if scans.size and (
            scans.dtype.kind not in "iu" or scans.min() < -1 or scans.max() >= len(self)
        ):
            raise InputError(
                f"{self.path}: scan numbers must be integers from 0 to {len(self) - 1}."
            )
        return scans.astype(np.intp)

    def _read(self, scans: np.ndarray, width: int = 1) -> Iterator[tuple[slice, Points]]:
        """Yield the points of `scans` a block at a time, each with its part of `scans`."""
        if not self.has_spectra:
            raise self._no_spectra()
        if _stamp(self.path) != self._stamp:
            raise InputError(f"{self.path} has changed since it was opened. Read it again.")
        if len(scans) == 0:
            return
        work = np.cumsum(np.maximum(self._source.counts[scans], width), dtype=np.int64) // _BLOCK
        edges = [0, *(np.flatnonzero(np.diff(work)) + 1), len(scans)]
        parts = [slice(start, stop) for start, stop in pairwise(edges)]
        blocks = self._source.points(scans[part] for part in parts)
        for part, points in zip(parts, blocks, strict=True):
            yield part, _without_nulls(points)

    def _totals(self, scans: np.ndarray) -> np.ndarray:
        """The TIC of some scans."""
        totals = np.zeros(len(scans))
        for part, (counts, _, intensity) in self._read(scans):
            starts = (np.cumsum(counts) - counts)[counts > 0]
            totals[part][counts > 0] = np.add.reduceat(intensity, starts, dtype=np.float64)
        return totals

    def _mz_span(self, scans: np.ndarray) -> tuple[int, int] | None:
        """The lowest and highest nominal mass in some scans; None if they are empty."""
        blocks = (self._settled(points) for _, points in self._read(scans))
        ends = [(mz.min(), mz.max()) for mz in blocks if len(mz)]
        if not ends:
            return None
        masses = nominal_mass(np.array(ends))
        return int(masses.min()), int(masses.max())

    def _clock(self, *, with_gaps: bool) -> Clock:
        if with_gaps not in self._clocks:
            clock = Clock.of(self.times, with_gaps=with_gaps) if len(self) > 1 else None
            if clock is None or not clock.interval > 0:
                raise InputError(
                    f"{self.path} needs at least two scans, with times that increase. Export the "
                    "whole run again."
                )
            self._clocks[with_gaps] = clock
        return self._clocks[with_gaps]

    def _no_spectra(self) -> InputError:
        return InputError(
            f"{self.path} has no mass spectra, at most a total ion current, so it can be drawn but "
            "not fitted. Export the run again with its spectra."
        )


def _stamp(path: Path) -> int:
    """Tells whether a file was replaced. Its time would differ between a cluster's copies."""
    return existing_file(path).stat().st_size


def _without_nulls(points: Points) -> Points:
    counts, mz, intensity = points
    if len(mz) == 0 or (mz.min() >= 1 and mz.max() < np.inf and not np.isnan(intensity.min())):
        return points
    kept = (mz >= 1) & (mz < np.inf) & ~np.isnan(intensity)
    owners = np.repeat(np.arange(len(counts)), counts)
    return Points(np.bincount(owners[kept], minlength=len(counts)), mz[kept], intensity[kept])


def _column_table(masses: np.ndarray) -> tuple[np.ndarray, int]:
    """The column of each nominal mass from one below `masses` to one above, and the first mass."""
    if masses.ndim != 1 or not 0 < len(masses) == len(np.unique(masses)) or np.any(masses % 1):
        raise InputError("mz must list whole nominal masses, each once.")
    below = int(masses.min()) - 1
    span = int(masses.max()) - below
    for count, limit in ((len(masses), MAX_CHANNELS), (span, MAX_CHANNEL_SPAN)):
        require_within(count, limit, "The mass range", "masses", "Give a narrower one.")
    columns = np.full(span + 2, len(masses), np.intp)
    columns[masses.astype(np.intp) - below] = np.arange(len(masses))
    return columns, below
