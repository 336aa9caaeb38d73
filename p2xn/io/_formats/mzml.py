"""Reading mzML files.

One pass of the standard library's XML parser notes where each spectrum's arrays lie in the file.
After that a scan is two seeks and no XML. Terms are known by their accession numbers, so no
vocabulary is needed, and nothing outside the file is ever opened.
"""

import base64
import math
import re
import zlib
from array import array
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from xml.parsers import expat

import numpy as np

from p2xn._errors import InputError
from p2xn.io._formats import numpress
from p2xn.io._formats.source import Kind, Points, Source
from p2xn.io._formats.xml_bytes import XmlBytes
from p2xn.io._limits import MAX_POINTS_A_SCAN, MAX_SCANS, require_within
from p2xn.io._paths import damaged

_MS_LEVEL, _START_TIME, _TIC = "MS:1000511", "MS:1000016", "MS:1000285"
_WINDOW = ("MS:1000501", "MS:1000500")
_ARRAYS = ("MS:1000514", "MS:1000515")  # m/z, intensity
_TYPES = {"MS:1000521": "<f4", "MS:1000523": "<f8", "MS:1000519": "<i4", "MS:1000522": "<i8"}
_NUMPRESS = (numpress.linear, numpress.positive_integers, numpress.short_logged)
_NUMPRESS_THEN_ZLIB = ("MS:1002746", "MS:1002747", "MS:1002748")
# Numpress comes first: such an array also names the type that it decodes to.
_DECODERS: dict[str, Any] = dict(
    zip(
        (*_NUMPRESS_THEN_ZLIB, "MS:1002312", "MS:1002313", "MS:1002314"), 2 * _NUMPRESS, strict=True
    )
) | {accession: partial(np.frombuffer, dtype=dtype) for accession, dtype in _TYPES.items()}
_NUMBERED_DECODERS = list(_DECODERS.values())
_ZLIB, _UNCOMPRESSED = {"MS:1000574", *_NUMPRESS_THEN_ZLIB}, "MS:1000576"
_SECONDS_IN = {"UO:0000031": 60.0, "MS:1000038": 60.0, "UO:0000028": 1e-3, "UO:0000032": 3600.0}
_SECONDS_IN |= {"minute": 60.0, "millisecond": 1e-3, "hour": 3600.0}
_LIGHT_SPECTRA = ("MS:1000804", "MS:1000805", "MS:1000806")  # from a UV detector, say
_CALIBRATION, _FILTER, _EVENT = "MS:1000928", "MS:1000512", "MS:1000616"
_MODES = {_CALIBRATION: "calibration", "MS:1000582": "sim", "MS:1000583": "srm"}
_POSITIVE, _NEGATIVE = "MS:1000130", "MS:1000129"
_FUNCTION = re.compile(r"\b(?:function|experiment)=(\d+)")  # in Waters' and Sciex's identifiers
_LOCK_MASS = re.compile(r"lock ?(mass|spray)( scan| spectrum| function)?", re.IGNORECASE)
_REMEDY = "The file may be damaged: convert it again, or convert a part of the run."

_Terms = dict[str, dict[str, str]]  # the attributes of cvParam elements, by accession


def is_mzml(path: Path) -> bool:
    """Whether a file is mzML, packed or not."""
    with suppress(zlib.error), closing(XmlBytes.of(path).pieces()) as pieces:
        return re.search(rb"<(\w+:)?(indexed)?mzML\b", next(pieces, b"")[:4096]) is not None
    return False


@dataclass(eq=False, kw_only=True)
class MzmlSource(Source):
    """The MS1 scans of an mzML file."""

    text: XmlBytes
    # (scans, 2, 4): for m/z and for intensity, the start, the end, the decoder and 1 for zlib.
    arrays: np.ndarray
    tic: np.ndarray
    windows: np.ndarray  # (scans, 2) the stated mass ranges, with NaN for none
    scans_by_kind: dict[Kind, np.ndarray]

    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        with self.path.open("rb") as file:
            for scans in blocks:
                filled = scans[self.counts[scans] > 0]
                pairs = [[self._array(file, scan, which) for which in (0, 1)] for scan in filled]
                mz, intensity = (
                    np.concatenate([np.empty(0), *(pair[which] for pair in pairs)])
                    for which in (0, 1)
                )
                yield Points(self.counts[scans], mz, intensity)

    def stated_tic(self) -> np.ndarray:
        return self.tic

    def kinds(self) -> dict[Kind, np.ndarray]:
        return self.scans_by_kind

    def stated_mz_of(self, scans: np.ndarray) -> tuple[float, float] | None:
        limits = self.windows[scans][self.windows[scans] > 0]
        return (float(limits.min()), float(limits.max())) if len(limits) else None

    @property
    def is_ordered(self) -> bool:
        return False

    @property
    def is_worth_sending(self) -> bool:
        return not self.text.is_gzipped  # zlib's states cannot be pickled

    def _array(self, file: BinaryIO, scan: int, which: int) -> np.ndarray:
        start, end, decoder, packed = self.arrays[scan, which].tolist()
        count = int(self.counts[scan])
        try:
            data = base64.b64decode(self.text.read(file, start, end).partition(b">")[2])
            if packed:  # no more is unpacked than the scan can need
                data = zlib.decompressobj().decompress(data, 8 * count + numpress.HEADER_BYTES)
            values = _NUMBERED_DECODERS[decoder](data)
        except (ValueError, zlib.error) as error:
            raise damaged(self.path, f"scan {scan} cannot be decoded") from error
        if len(values) != count:
            raise damaged(self.path, f"scan {scan} lacks the number of points that it states")
        return values


def open_mzml(path: Path) -> MzmlSource:
    """Index the MS1 scans of an mzML file. Its own index and counts are not relied on."""
    text, index = XmlBytes.of(path), _Indexer(path)
    try:
        for number, piece in enumerate(text.pieces()):
            index.parser.Parse(piece if number else _without_declaration(piece))
        index.parser.Parse(b"", True)
    except InputError:
        raise
    except (expat.ExpatError, zlib.error, ValueError, LookupError, OverflowError) as error:
        raise damaged(path, str(error)) from error
    if not index.times:
        raise InputError(f"{path} has no mass spectra at MS level 1. Convert the full-scan run.")
    return MzmlSource(
        path,
        np.array(index.times),
        np.array(index.counts, np.int32),
        text=text,
        arrays=np.array(index.arrays).reshape(-1, 2, 4),
        tic=np.array(index.tic),
        windows=np.array(index.windows).reshape(-1, 2),
        scans_by_kind={Kind(*kind): np.array(scans) for kind, scans in index.kinds.items()},
    )


def _without_declaration(start: bytes) -> bytes:
    """It names an encoding that no longer holds. Spaces keep every position."""
    return re.sub(rb"<\?xml[^>]*>", lambda match: b" " * len(match[0]), start, count=1)


class _Indexer:
    """Collects a row of the scan table at the end of each spectrum element."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.times, self.tic, self.windows = array("d"), array("d"), array("d")
        self.counts, self.arrays = array("q"), array("q")
        self.kinds: dict[tuple[str, str, int], list[int]] = {}
        self.packings: dict[tuple[str, ...], tuple[int, int]] = {}
        self.groups: dict[str, _Terms] = {}
        self.terms: _Terms = {}  # where the next cvParam belongs
        self.spectrum: _Terms = {}
        self.found: dict[str, tuple[int, int, _Terms]] = {}
        self.length = self.binary_start = self.reached = 0
        self.identifier = ""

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
        if tag == "cvParam":  # most elements are, so they take the shortest way
            self.terms.setdefault(attributes.get("accession", ""), attributes)
            return
        match tag.rpartition(":")[2]:
            case "cvParam":
                self.start("cvParam", attributes)
            case "binaryDataArray":
                self.terms = {"": attributes}
            case "binary":
                self.binary_start = self.position()
            case "spectrum":
                self.terms = self.spectrum = {}
                self.found, self.length = {}, int(attributes["defaultArrayLength"])
                self.identifier = attributes.get("id", "")
            case "referenceableParamGroupRef":
                self.terms.update(self.groups.get(attributes["ref"], {}))
            case "referenceableParamGroup":
                self.terms = self.groups[attributes["id"]] = {}
            case "userParam" if _LOCK_MASS.fullmatch(attributes.get("name", "")):
                if attributes.get("value", "").lower() in ("", "1", "true", "yes"):
                    self.terms[_CALIBRATION] = attributes

    def end(self, tag: str) -> None:
        if tag == "cvParam":
            return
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

    def value(self, accession: str) -> str:
        return self.spectrum[accession].get("value", "") if accession in self.spectrum else ""

    def add_scan(self) -> None:
        if len(self.times) >= MAX_SCANS:
            require_within(len(self.times) + 1, MAX_SCANS, str(self.path), "scans or more", _REMEDY)
        if _START_TIME not in self.spectrum:
            raise InputError(
                f"{self.path} has spectra without a scan start time, so it is not a chromatogram. "
                "Convert the whole run."
            )
        self.kinds.setdefault(self.kind(), []).append(len(self.times))
        time = self.spectrum[_START_TIME]
        unit = time.get("unitAccession") or time.get("unitName", "").lower()
        self.times.append(float(time["value"]) * _SECONDS_IN.get(unit, 1.0))
        if not math.isfinite(self.times[-1]):
            raise damaged(self.path, "a scan's time is not a number")
        self.tic.append(float(self.value(_TIC) or "nan"))
        self.windows.extend([float(self.value(limit) or "nan") for limit in _WINDOW])

        count = 0
        if len(self.found) == len(_ARRAYS):
            count = max(0, int(self.found[_ARRAYS[0]][2][""].get("arrayLength", self.length)))
        if count > MAX_POINTS_A_SCAN:
            require_within(count, MAX_POINTS_A_SCAN, f"A scan of {self.path}", "points", _REMEDY)
        self.counts.append(count)
        for kind in _ARRAYS:
            self.arrays.extend(self.located(*self.found[kind]) if count else (0, 0, 0, 0))

    def kind(self) -> tuple[str, str, int]:
        terms, mode = self.spectrum, "sim" if " SIM " in self.value(_FILTER) else "full"
        if not terms.keys().isdisjoint(_MODES):
            mode = next(mode for accession, mode in _MODES.items() if accession in terms)
        polarity = "negative" if _NEGATIVE in terms else "positive" if _POSITIVE in terms else ""
        function = found[1] if (found := _FUNCTION.search(self.identifier)) else self.value(_EVENT)
        return mode, polarity, int(function) if function.isdecimal() else 0

    def located(self, start: int, end: int, terms: _Terms) -> tuple[int, int, int, int]:
        if (key := tuple(terms)) not in self.packings:
            self.packings[key] = self.packing(terms)
        return start, end, *self.packings[key]

    def packing(self, terms: _Terms) -> tuple[int, int]:
        decoders = [number for number, accession in enumerate(_DECODERS) if accession in terms]
        unknown = [
            term["name"]
            for accession, term in terms.items()
            if "compression" in term.get("name", "")
            and accession not in {*_DECODERS, *_ZLIB, _UNCOMPRESSED}
        ]
        if unknown or not decoders:
            raise InputError(
                f"{self.path} stores its spectra in a form that is not supported "
                f"({', '.join(unknown) or 'no known type'}). Convert it again with zlib, Numpress "
                "or no compression."
            )
        return decoders[0], int(not _ZLIB.isdisjoint(terms))
