"""Agilent ChemStation's data.ms.

After the header, each scan is a record of 16-bit words: its length, its time in milliseconds, a few
words, its number of points, two words, the points, and five words. A point is 20 times the m/z, and
an intensity of 14 bits with a power of 8 in the other two.
"""

import struct
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from p2xn.io._formats.source import Kind, Points, Source
from p2xn.io._limits import MAX_SCANS, require_within
from p2xn.io._paths import damaged

SIGNATURE = b"\x01\x32\x00\x00"

_FIRST_SCAN, _N_SCANS = 0x10A, 0x116  # places in the header
_RECORD = struct.Struct(">HI6xH4x")
_TRAILER = 10  # bytes
_SELECTED_IONS = "datasim.ms"


@dataclass(eq=False, kw_only=True)
class ChemStationSource(Source):
    """A file with the first byte of each scan's points in `starts`."""

    starts: np.ndarray

    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        with self.path.open("rb") as file:
            for scans in blocks:
                data = b"".join(self._points_of(file, scan) for scan in scans)
                mz, packed = np.frombuffer(data, ">u2").reshape(-1, 2).T
                yield Points(self.counts[scans], mz / 20, (packed & 0x3FFF) * 8.0 ** (packed >> 14))

    def kinds(self) -> dict[Kind, np.ndarray]:
        mode = "sim" if self.path.name.lower() == _SELECTED_IONS else "full"
        return {Kind(mode): np.arange(len(self.times))}

    def _points_of(self, file: BinaryIO, scan: int) -> bytes:
        file.seek(self.starts[scan])
        return file.read(4 * int(self.counts[scan]))


def selected_ions_beside(path: Path) -> Path | None:
    """The file with the SIM scans that were made between those of a data.ms."""
    others = (file for file in path.parent.iterdir() if file != path and file.is_file())
    return next((file for file in others if file.name.lower() == _SELECTED_IONS), None)


def open_chemstation(path: Path) -> ChemStationSource:
    """Follow the records to their end, and check their number against the header's."""
    size, rows = path.stat().st_size, array("q")
    with path.open("rb") as file:
        header = file.read(_N_SCANS + 4)
        if len(header) < _N_SCANS + 4:
            raise damaged(path, "it ends within its header")
        place = max(2 * struct.unpack_from(">H", header, _FIRST_SCAN)[0] - 2, 0)
        (n_stated,) = struct.unpack_from(">I", header, _N_SCANS)
        require_within(n_stated, MAX_SCANS, str(path), "scans", "Export it as ANDI-MS.")
        while place + _RECORD.size <= size:
            file.seek(place)
            n_words, time, count = _RECORD.unpack(file.read(_RECORD.size))
            start, length = place + _RECORD.size, _RECORD.size + 4 * count + _TRAILER
            if n_words != length // 2 % 2**16 or place + length > size:
                break
            rows.extend((time, count, start))
            place += length
    times, counts, starts = np.reshape(rows, (-1, 3)).T
    if len(times) < max(n_stated, 1):
        raise damaged(path, f"it holds {len(times):,} of its {n_stated:,} scans")
    return ChemStationSource(path, times / 1000, counts.astype(np.int32), starts=starts)
