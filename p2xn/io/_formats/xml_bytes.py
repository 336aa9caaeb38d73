"""An XML file as plain ASCII that can be read from any position, however it was saved.

Nothing that p2xn needs of a run lies outside ASCII. So every other character becomes a space, and
no encoding, declared or not, and no stray byte in a title can stop the parser.
"""

import codecs
import zlib
from bisect import bisect_right
from collections.abc import Generator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

GZIP_SIGNATURE = b"\x1f\x8b"
_PIECE = 1 << 20  # bytes; a gzip file can be entered after each, for 40 kB of memory
_PLAIN = bytes(n if (32 <= n < 127 and n != ord("&")) or n == ord("\n") else 32 for n in range(256))
_GZIP = 16 + zlib.MAX_WBITS


@dataclass(eq=False)
class XmlBytes:
    """Positions count characters' code units. `pieces` must have run to its end before `read`."""

    path: Path
    is_gzipped: bool
    unit: str = "u1"  # the type of a code unit
    _starts: list[int] = field(default_factory=list)  # of the pieces, unpacked
    _entries: list[tuple[int, Any]] = field(default_factory=list)  # in the file, and zlib's state
    _latest: tuple[int, bytes] = (0, b"")

    @classmethod
    def of(cls, path: Path) -> "XmlBytes":
        """Tell the packing and the width of a character from the first bytes."""
        with path.open("rb") as file:
            is_gzipped = file.read(2) == GZIP_SIGNATURE
            file.seek(0)
            start = file.read(4096)
        if is_gzipped:
            start = zlib.decompressobj(_GZIP).decompress(start, 4)
        for unit, encoding in (("<u4", "32le"), (">u4", "32be"), ("<u2", "16le"), (">u2", "16be")):
            if start.startswith(tuple(codecs.encode(c, f"utf-{encoding}") for c in "\ufeff<\r\n ")):
                return cls(path, is_gzipped, unit)
        return cls(path, is_gzipped)

    def pieces(self) -> Generator[bytes, None, None]:
        """The whole text."""
        self._starts, self._entries, done = [], [], 0
        with self.path.open("rb") as file:
            state = zlib.decompressobj(_GZIP)
            while True:
                if self.is_gzipped:
                    self._starts.append(done)
                    self._entries.append((file.tell(), state.copy()))
                    piece, state = _unpack(file, state)
                else:
                    piece = file.read(_PIECE)
                if not piece:
                    return
                done += len(piece)
                yield self._narrowed(piece).translate(_PLAIN)

    def read(self, file: BinaryIO, start: int, end: int) -> bytes:
        """A stretch of the text, from the open file."""
        width = np.dtype(self.unit).itemsize
        start, end = width * start, width * end
        if not self.is_gzipped:
            file.seek(start)
            return self._narrowed(file.read(end - start))
        parts = []
        for number in range(bisect_right(self._starts, start) - 1, bisect_right(self._starts, end)):
            first, piece = self._latest
            if first != self._starts[number] or not piece:
                first, (position, state) = self._starts[number], self._entries[number]
                file.seek(position)
                piece = _unpack(file, state.copy())[0]
                self._latest = first, piece
            parts.append(piece[max(start - first, 0) : end - first])
        return self._narrowed(b"".join(parts))

    def _narrowed(self, data: bytes) -> bytes:
        if self.unit == "u1":
            return data
        units = np.frombuffer(data, self.unit, len(data) // np.dtype(self.unit).itemsize)
        return np.minimum(units, 255).astype(np.uint8).tobytes()


def _unpack(file: BinaryIO, state: Any) -> tuple[bytes, Any]:
    """The next piece, and the state after it. The file is left where that state goes on."""
    piece = b""
    while len(piece) < _PIECE:
        packed = file.read(_PIECE // 4)
        if state.eof:  # parallel packers write many members
            if not packed.startswith(GZIP_SIGNATURE):
                break
            state = zlib.decompressobj(_GZIP)
        more = state.decompress(packed, _PIECE - len(piece))
        file.seek(-len(state.unused_data if state.eof else state.unconsumed_tail), 1)
        if not (more or packed):
            break
        piece += more
    return piece, state
