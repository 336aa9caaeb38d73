"""Reading mzML files.

One pass of the standard library's XML parser notes where each spectrum's arrays lie in the file.
After that a scan is two seeks and no XML. Terms are known by their accession numbers, so no
vocabulary is needed, and nothing outside the file is ever opened.
"""

import base64
import binascii
import re
import zlib
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO
from xml.parsers import expat

import numpy as np

from p2xn._errors import InputError
from p2xn.io._formats.source import Points, Source
from p2xn.io._limits import MAX_POINTS_A_SCAN, MAX_SCANS, require_within
from p2xn.io._paths import damaged

_MS_LEVEL, _START_TIME, _TIC = "MS:1000511", "MS:1000016", "MS:1000285"
_WINDOW_LOW, _WINDOW_HIGH = "MS:1000501", "MS:1000500"
_ARRAYS = ("MS:1000514", "MS:1000515")  # m/z, intensity
_TYPES = {"MS:1000521": "<f4", "MS:1000523": "<f8", "MS:1000519": "<i4", "MS:1000522": "<i8"}
_ZLIB, _UNCOMPRESSED = "MS:1000574", "MS:1000576"
_SECONDS_IN = {"UO:0000031": 60.0, "MS:1000038": 60.0, "UO:0000028": 1e-3, "UO:0000032": 3600.0}
_SECONDS_IN |= {"minute": 60.0, "millisecond": 1e-3, "hour": 3600.0}
_LIGHT_SPECTRA = ("MS:1000804", "MS:1000805", "MS:1000806")  # from a UV detector, say
_REMEDY = "The file may be damaged: convert it again, or convert a part of the run."

_Terms = dict[str, dict[str, str]]  # the attributes of cvParam elements, by accession


def is_mzml(start: bytes) -> bool:
    """Whether a file that starts with these bytes is mzML."""
    return re.search(rb"<(\w+:)?(indexed)?mzML\b", start) is not None


@dataclass(eq=False)
class MzmlSource(Source):
    """The MS1 scans of an mzML file."""

    # (scans, 2, 4): for m/z and for intensity, the first byte, the end, the type and 1 for zlib.
    arrays: np.ndarray = field(kw_only=True)
    tic: np.ndarray = field(kw_only=True)

    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        with self.path.open("rb") as file:
            for scans in blocks:
                filled = scans[self.counts[scans] > 0]
                mz, intensity = (
                    np.concatenate([np.empty(0), *(self._array(file, s, which) for s in filled)])
                    for which in range(2)
                )
                yield Points(self.counts[scans], mz, intensity)

    def stated_tic(self) -> np.ndarray:
        return self.tic

    def _array(self, file: BinaryIO, scan: int, which: int) -> np.ndarray:
        start, end, type_number, packed = self.arrays[scan, which].tolist()
        dtype = np.dtype(list(_TYPES.values())[type_number])
        size = int(self.counts[scan]) * dtype.itemsize
        file.seek(start)
        try:
            data = base64.b64decode(file.read(end - start).partition(b">")[2])
            # No more is unpacked than the scan says it holds.
            data = zlib.decompressobj().decompress(data, size + 1) if packed else data
        except (binascii.Error, zlib.error) as error:
            raise damaged(self.path, f"scan {scan} cannot be decoded") from error
        if len(data) != size:
            raise damaged(self.path, f"scan {scan} lacks the number of points that it states")
        return np.frombuffer(data, dtype)


def open_mzml(path: Path) -> MzmlSource:
    """Index the MS1 scans of an mzML file. Its own index and counts are not relied on."""
    index = _Indexer(path)
    try:
        with path.open("rb") as file:
            while piece := file.read(1 << 20):
                index.parser.Parse(piece)
            index.parser.Parse(b"", True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError, OverflowError) as error:
        raise damaged(path, str(error)) from error
    if not index.times:
        raise InputError(f"{path} has no mass spectra at MS level 1. Convert the full-scan run.")

    order = np.argsort(index.times, kind="stable")
    return MzmlSource(
        path,
        np.array(index.times)[order],
        np.array(index.counts, np.int32)[order],
        stated_mz=(min(index.limits), max(index.limits)) if index.limits else None,
        arrays=np.array(index.arrays).reshape(-1, 2, 4)[order],
        tic=np.array(index.tic)[order],
    )


class _Indexer:
    """Collects a row of the scan table at the end of each spectrum element."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.times, self.tic = array("d"), array("d")
        self.counts, self.arrays = array("q"), array("q")
        self.limits: set[float] = set()
        self.groups: dict[str, _Terms] = {}
        self.terms: _Terms = {}  # where the next cvParam belongs
        self.spectrum: _Terms = {}
        self.found: dict[str, tuple[int, int, _Terms]] = {}
        self.length = self.binary_start = self.reached = 0

        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.EntityDeclHandler = self.refuse_entity

    def position(self) -> int:
        """The byte that the parser is at. Its own count wraps round at 32 bits on Windows."""
        self.reached += (self.parser.CurrentByteIndex - self.reached) % 2**32
        return self.reached

    def refuse_entity(self, *_: object) -> None:
        raise damaged(self.path, "it declares XML entities, which mzML does not use")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        match tag.rpartition(":")[2]:
            case "cvParam":
                self.terms.setdefault(attributes.get("accession", ""), attributes)
            case "referenceableParamGroupRef":
                self.terms.update(self.groups.get(attributes["ref"], {}))
            case "referenceableParamGroup":
                self.terms = self.groups[attributes["id"]] = {}
            case "spectrum":
                self.terms = self.spectrum = {}
                self.found, self.length = {}, int(attributes["defaultArrayLength"])
            case "binaryDataArray":
                self.terms = {"": attributes}
            case "binary":
                self.binary_start = self.position()

    def end(self, tag: str) -> None:
        match tag.rpartition(":")[2]:
            case "binary":
                for kind in self.terms.keys() & _ARRAYS:
                    self.found[kind] = (self.binary_start, self.position(), self.terms)
            case "referenceableParamGroup":
                self.terms = {}
            case "spectrum":
                level = self.spectrum.get(_MS_LEVEL, {}).get("value", "1").strip()
                if level == "1" and self.spectrum.keys().isdisjoint(_LIGHT_SPECTRA):
                    self.add_scan()

    def add_scan(self) -> None:
        require_within(len(self.times) + 1, MAX_SCANS, str(self.path), "scans or more", _REMEDY)
        if _START_TIME not in self.spectrum:
            raise InputError(
                f"{self.path} has spectra without a scan start time, so it is not a chromatogram. "
                "Convert the whole run."
            )
        time = self.spectrum[_START_TIME]
        unit = time.get("unitAccession") or time.get("unitName", "").lower()
        self.times.append(float(time["value"]) * _SECONDS_IN.get(unit, 1.0))
        if not np.isfinite(self.times[-1]):
            raise damaged(self.path, "a scan's time is not a number")
        self.tic.append(float(self.spectrum.get(_TIC, {}).get("value") or "nan"))
        for limit in self.spectrum.keys() & {_WINDOW_LOW, _WINDOW_HIGH}:
            self.limits.add(float(self.spectrum[limit].get("value") or 0))
        self.limits.discard(0)

        count = 0
        if len(self.found) == len(_ARRAYS):
            count = max(0, int(self.found[_ARRAYS[0]][2][""].get("arrayLength", self.length)))
        require_within(count, MAX_POINTS_A_SCAN, f"A scan of {self.path}", "points", _REMEDY)
        self.counts.append(count)
        for kind in _ARRAYS:
            self.arrays.extend(self.located(*self.found[kind]) if count else (0, 0, 0, 0))

    def located(self, start: int, end: int, terms: _Terms) -> tuple[int, int, int, int]:
        types = [number for number, accession in enumerate(_TYPES) if accession in terms]
        other_packing = any(
            "compression" in term.get("name", "") and accession not in (_ZLIB, _UNCOMPRESSED)
            for accession, term in terms.items()
        )
        if other_packing or not types:
            raise InputError(
                f"{self.path} stores its spectra in a form that is not supported, such as "
                "Numpress. Convert it again with zlib compression or none."
            )
        return start, end, types[0], int(_ZLIB in terms)
