"""One run, read lazily."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn._memory import require_memory
from p2xn.io._formats import agilent
from p2xn.io._formats.andi import AndiSource, open_andi
from p2xn.io._formats.mzml import is_mzml, open_mzml
from p2xn.io._formats.netcdf import CLASSIC_SIGNATURES, HDF5_SIGNATURE
from p2xn.io._formats.source import Points, Source, nominal_mass
from p2xn.io._limits import MAX_CHANNELS, require_within
from p2xn.io._paths import as_known, existing_file, existing_run, first_bytes
from p2xn.io._runs.clock import Clock

# Points and dense cells handled at once: few enough for the temporaries to stay in the cache.
_BLOCK = 1 << 16


def read_run(path: PathLike) -> "Run":
    """Open an ANDI-MS (netCDF-3 or netCDF-4) or mzML file, or an Agilent .D folder.

    The format is told from the content, not from the name. No spectra are read until they are
    asked for.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    Run
    """
    return Run(_open(path))


def _open(path: PathLike) -> Source:
    file = existing_run(path)
    start = first_bytes(file)
    if start.startswith((*CLASSIC_SIGNATURES, HDF5_SIGNATURE)):
        return open_andi(file.absolute())
    if start.startswith(agilent.SIGNATURE):
        return agilent.open_agilent(file.absolute())
    if is_mzml(start):
        return open_mzml(file.absolute())
    raise InputError(
        f"{file} is not an ANDI-MS (netCDF) or mzML file. Export the run in one of these formats "
        "from the instrument's software, and unpack it if it is compressed."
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
        return as_known(self.path).stem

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
        for part, points in self._read(scans[rows], width):
            offsets = nominal_mass(points.mz)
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
        # An ANDI-MS scan table is quicker to read again than to send; an mzML index is not.
        opened = None if isinstance(self._opened, AndiSource) else self._opened
        kept = {name: getattr(self, name) for name in ("_path", "_stamp", "_facts")}
        return kept | {"_opened": opened, "_clocks": {}}

    @property
    def _source(self) -> Source:
        # Opened on first use, not on arrival: a missing file then fails a task, not its worker.
        if self._opened is None:
            self._opened = _open(self._path)
        return self._opened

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
        ends = [(mz.min(), mz.max()) for _, (_, mz, _) in self._read(scans) if len(mz)]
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
    require_within(span, MAX_CHANNELS, "The mass range", "masses", "Give a narrower one.")
    columns = np.full(span + 2, len(masses), np.intp)
    columns[masses.astype(np.intp) - below] = np.arange(len(masses))
    return columns, below
