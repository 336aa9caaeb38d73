"""Spectral libraries in the MSP and MSL text formats."""

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np

from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike, atomic_path
from p2xn._memory import require_memory
from p2xn._words import simplified
from p2xn.io._columns import is_polar_column
from p2xn.io._libraries.indices import retention_index_in
from p2xn.io._libraries.peak_list import looks_like_peaks, parse_peaks
from p2xn.io._limits import MAX_LIBRARY_BYTES, require_within
from p2xn.io._paths import existing_file
from p2xn.io._text import read_text

_FIELD = re.compile(r"\n[ \t]*+([A-Za-z][^:\n]{0,80}):(.*)")
# Fields with a blank line after them, and no peaks, belong to the peaks above.
_TRAILING_FIELDS = re.compile(r"(?:\n[ \t]*[A-Za-z].*)++(?:\n[ \t]*\n|\s*\Z)")
_GOLM_NAME = re.compile(r"^MST[ _]?N *:(.*)", re.IGNORECASE | re.MULTILINE)
_NAME_KEYS = ("name", "compoundname", "chname")
_COUNT_KEYS = ("numpeaks", "numberofpeaks", "npeaks", "pknumpeak")
_MEMORY_A_BYTE = 6  # the file, its text and the entries
_NAMED_IN_WARNING = 10

_key = lru_cache(maxsize=4096)(simplified)


@dataclass(frozen=True, eq=False, slots=True)
class LibraryEntry:
    """A reference spectrum.

    Attributes
    ----------
    name
        The compound.
    mz, intensity : (peaks,)
        The peaks as the library gives them: neither rounded nor scaled.
    retention_index
        None if it is not known.
    metadata
        The record's other fields, under the keys that it uses. A repeated field has a line for
        each value.
    """

    name: str
    mz: np.ndarray
    intensity: np.ndarray
    retention_index: float | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<LibraryEntry {self.name!r}: {len(self.mz)} peaks>"


def read_library(
    path: PathLike, *, encoding: str | None = None, column: str = "non-polar"
) -> list[LibraryEntry]:
    """Read an MSP or MSL library in the NIST, Golm, MS-DIAL, MoNA or AMDIS dialect.

    A record that cannot be read is skipped, and named in a `DataWarning`.

    Parameters
    ----------
    path
        The file.
    encoding
        The code page, if the file is not Unicode and the guess is wrong.
    column
        "non-polar" or "polar": the kind of column whose retention indices are wanted. An index
        that a record gives for the other kind is not used, and one of no stated kind is.

    Returns
    -------
    list of LibraryEntry
    """
    file, is_polar = existing_file(path), is_polar_column(column)
    size, remedy = file.stat().st_size, "Split it, or export only the spectra that you need."
    require_within(size, MAX_LIBRARY_BYTES, str(file), "bytes", remedy)
    require_memory(_MEMORY_A_BYTE * size, f"The library {file}", remedy)
    try:
        return _entries(file, "\n" + read_text(file, encoding), is_polar)
    except MemoryError:
        raise InputError(f"The library {file} does not fit in memory. {remedy}") from None


def _entries(file: Path, text: str, is_polar: bool) -> list[LibraryEntry]:
    entries, skipped = [], []
    for record in _records(text):
        try:
            entries.append(_entry(record, is_polar))
        except ValueError as error:
            skipped.append((record.position, record.name, str(error)))
    faults = "; ".join(
        f"{name[:80] or 'the record'} at line {text.count(chr(10), 0, position + 1)} ({reason})"
        for position, name, reason in skipped[:_NAMED_IN_WARNING]
    ) + ("; and more" if len(skipped) > _NAMED_IN_WARNING else "")
    if not entries:
        raise InputError(
            f"{file} holds no spectra that can be read{': ' if faults else ''}{faults}. Export the "
            "library as MSP or MSL text."
        )
    if skipped:
        message = f"Skipped {len(skipped):,} of the records in {file}: {faults}."
        warnings.warn(message, DataWarning, stacklevel=3)
    return entries


def write_msp(path: PathLike, entries: Iterable[LibraryEntry]) -> None:
    """Write spectra as an MSP file, in the form that NIST MS Search and MS-DIAL import.

    Parameters
    ----------
    path
        The file to write. It appears only when it is complete.
    entries
        The spectra. Peaks without intensity are left out.
    """
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        for entry in entries:
            fields = [("Name", entry.name)]
            if entry.retention_index is not None and math.isfinite(entry.retention_index):
                fields.append(("Retention_index", f"{entry.retention_index:.8g}"))
            for key, values in entry.metadata.items():
                if _key(key) not in (*_NAME_KEYS, *_COUNT_KEYS):
                    fields += [(key, value) for value in str(values).split("\n")]
            pairs = zip(np.ravel(entry.mz), np.ravel(entry.intensity), strict=True)
            peaks = [f"{mz:.10g} {height:.8g}\n" for mz, height in pairs if height > 0]
            for key, value in [*fields, ("Num Peaks", str(len(peaks)))]:
                # A line break in a name must not start a field or a record of its own.
                file.write(" ".join(f"{key}: {value}".splitlines()) + "\n")
            file.write("".join(peaks) + "\n")


@dataclass(slots=True)
class _Record:
    position: int
    name: str = ""
    count: str | None = None
    fields: dict[str, str] = field(default_factory=dict)
    peaks: str = ""


def _records(text: str) -> Iterator[_Record]:
    """Split a library at the end of each peak list, since blank lines cannot be relied on."""
    record, end, label = None, 0, ""
    for match in _FIELD.finditer(text):
        start = match.start()
        if record and start > end:
            between = text[end:start]
            if (
                record.peaks
                or (record.count is not None and between.endswith("\n"))
                or looks_like_peaks(between)
            ):
                record.peaks += between
                if between.rstrip(" \t").endswith("\n") or not _TRAILING_FIELDS.match(text, start):
                    yield record
                    record = None
            elif label in record.fields and not between.isspace():  # a value that runs on
                record.fields[label] += " " + " ".join(between.split())
        end, label, value = match.end(), match[1].rstrip(), match[2].strip()
        key = _key(label)
        if record and record.name and key == "name":
            yield record
            record = None
        record = record or _Record(start)
        if key in _NAME_KEYS and not record.name:
            record.name = value
        elif key in _COUNT_KEYS:
            record.count = value
        elif label in record.fields:
            record.fields[label] += "\n" + value
        else:
            record.fields[label] = value
    if record:
        record.peaks += text[end:]
        yield record


def _entry(record: _Record, is_polar: bool) -> LibraryEntry:
    count = int(record.count) if record.count and record.count.isdecimal() else None
    mz, intensity = parse_peaks(record.peaks, count)
    # Golm's Name is an identifier; the compound is in a field of its own.
    name = record.name
    for label in filter(_may_hold_name, record.fields):
        text = record.fields[label]
        found = _GOLM_NAME.search(text if _key(label) == "synon" else f"{label}:{text}")
        name = found[1].strip() if found else name
    if not name:
        raise ValueError("it has no name")
    if record.name and name != record.name:
        record.fields.setdefault("ID", record.name)
    index = retention_index_in(record.fields, is_polar)
    return LibraryEntry(name, mz, intensity, index, record.fields)


@lru_cache(maxsize=4096)
def _may_hold_name(label: str) -> bool:
    return _key(label) in ("synon", "mstn")
