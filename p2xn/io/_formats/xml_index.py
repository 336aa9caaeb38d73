"""One pass of the standard library's XML parser over a run, which notes its scans."""

import math
import re
import zlib
from abc import ABC, abstractmethod
from array import array
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from p2xn._errors import InputError
from p2xn.io._formats.source import Kind, Source, fewer_than_stated
from p2xn.io._formats.xml_bytes import XmlBytes
from p2xn.io._limits import MAX_POINTS_A_SCAN, MAX_SCANS, require_within
from p2xn.io._paths import damaged

_REMEDY = "The file may be damaged: convert it again, or convert a part of the run."


def xml_format(path: Path) -> str | None:
    """Whether a file, packed or not, is "mzML" or "mzXML"."""
    with suppress(zlib.error), closing(XmlBytes.of(path).pieces()) as pieces:
        found = re.search(rb"<(?:\w+:)?(?:indexed)?(mzML|mzXML)\b", next(pieces, b"")[:4096])
        return found[1].decode() if found else None
    return None


@dataclass(eq=False, kw_only=True)
class XmlSource(Source):
    """The MS1 scans of an XML file, whose points are read from its `text` when they are wanted."""

    text: XmlBytes
    scans_by_kind: dict[Kind, np.ndarray]

    def kinds(self) -> dict[Kind, np.ndarray]:
        return self.scans_by_kind

    @property
    def is_ordered(self) -> bool:
        return False

    @property
    def is_worth_sending(self) -> bool:
        return not self.text.is_gzipped  # zlib's states cannot be pickled


class XmlIndexer(ABC):
    """It collects the MS1 scans' `times`, `counts` and `kinds`, and counts spectra of any level."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, XmlBytes.of(path)
        self.times, self.counts = array("d"), array("q")
        self.kinds: dict[Kind, list[int]] = {}
        self.n_stated = self.n_seen = self._reached = 0
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self.start
        self._parser.EndElementHandler = self.end
        self._parser.EntityDeclHandler = self._refuse_entity

    @abstractmethod
    def start(self, tag: str, attributes: dict[str, str]) -> None: ...

    @abstractmethod
    def end(self, tag: str) -> None: ...

    def run(self) -> None:
        try:
            for number, piece in enumerate(self.text.pieces()):
                self._parser.Parse(piece if number else _without_declaration(piece))
            self._parser.Parse(b"", True)
        except InputError:
            raise
        except (expat.ExpatError, zlib.error, ValueError, LookupError, OverflowError) as error:
            raise damaged(self.path, str(error)) from error
        if not self.times:
            raise InputError(
                f"{self.path} has no mass spectra at MS level 1. Convert the full-scan run."
            )

    def fields(self) -> dict[str, Any]:
        """Those of an `XmlSource`, once the pass is done."""
        return {
            "path": self.path,
            "times": np.array(self.times),
            "counts": np.array(self.counts, np.int32),
            "doubt": fewer_than_stated(self.n_seen, self.n_stated),
            "text": self.text,
            "scans_by_kind": {kind: np.array(scans) for kind, scans in self.kinds.items()},
        }

    def position(self) -> int:
        """The byte that the parser is at. Its own count wraps round at 32 bits on Windows."""
        self._reached += (self._parser.CurrentByteIndex - self._reached) % 2**32
        return self._reached

    def add_scan(self, kind: Kind, seconds: float | None, count: int) -> None:
        if len(self.times) >= MAX_SCANS:
            require_within(len(self.times) + 1, MAX_SCANS, str(self.path), "scans or more", _REMEDY)
        if count > MAX_POINTS_A_SCAN:
            require_within(count, MAX_POINTS_A_SCAN, f"A scan of {self.path}", "points", _REMEDY)
        if seconds is None:
            raise InputError(
                f"{self.path} has spectra without a scan start time, so it is not a chromatogram. "
                "Convert the whole run."
            )
        if not math.isfinite(seconds):
            raise damaged(self.path, "a scan's time is not a number")
        self.kinds.setdefault(kind, []).append(len(self.times))
        self.times.append(seconds)
        self.counts.append(max(count, 0))

    def _refuse_entity(self, *_: object) -> None:
        raise damaged(self.path, "it declares XML entities, which its format does not use")


def _without_declaration(start: bytes) -> bytes:
    """It names an encoding that no longer holds. Spaces keep every position."""
    return re.sub(rb"<\?xml[^>]*>", lambda match: b" " * len(match[0]), start, count=1)
