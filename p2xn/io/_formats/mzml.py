"""Reading mzML files.

One pass of the standard library's XML parser notes where each spectrum's arrays lie in the file.
After that a scan is two seeks and no XML. Terms are known by their accession numbers, so no
vocabulary is needed, and nothing outside the file is ever opened.
"""

import base64
import re
import zlib
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from p2xn._errors import InputError
from p2xn.io._formats import numpress
from p2xn.io._formats.source import Kind, Points
from p2xn.io._formats.xml_index import XmlIndexer, XmlSource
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

_Terms = dict[str, dict[str, str]]  # the attributes of cvParam elements, by accession


@dataclass(eq=False, kw_only=True)
class MzmlSource(XmlSource):
    """The MS1 scans of an mzML file."""

    # (scans, 2, 4): for m/z and for intensity, the start, the end, the decoder and 1 for zlib.
    arrays: np.ndarray
    tic: np.ndarray
    windows: np.ndarray  # (scans, 2) the stated mass ranges, with NaN for none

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

    def stated_mz_of(self, scans: np.ndarray) -> tuple[float, float] | None:
        limits = self.windows[scans][self.windows[scans] > 0]
        return (float(limits.min()), float(limits.max())) if len(limits) else None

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
    """Index the MS1 scans of an mzML file. Its own index is not relied on."""
    index = _Indexer(path)
    index.run()
    return MzmlSource(
        **index.fields(),
        arrays=np.array(index.arrays).reshape(-1, 2, 4),
        tic=np.array(index.tic),
        windows=np.array(index.windows).reshape(-1, 2),
    )


class _Indexer(XmlIndexer):
    """Collects a row of the scan table at the end of each spectrum element."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.tic, self.windows, self.arrays = array("d"), array("d"), array("q")
        self.packings: dict[tuple[str, ...], tuple[int, int]] = {}
        self.groups: dict[str, _Terms] = {}
        self.terms: _Terms = {}  # where the next cvParam belongs
        self.spectrum: _Terms = {}
        self.found: dict[str, tuple[int, int, _Terms]] = {}
        self.length = self.binary_start = 0
        self.identifier = ""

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
                self.identifier, self.n_seen = attributes.get("id", ""), self.n_seen + 1
            case "spectrumList" if attributes.get("count", "").isdecimal():
                self.n_stated = int(attributes["count"])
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
                    self.add_spectrum()

    def value(self, accession: str) -> str:
        return self.spectrum[accession].get("value", "") if accession in self.spectrum else ""

    def add_spectrum(self) -> None:
        seconds, count = None, 0
        if time := self.spectrum.get(_START_TIME):
            unit = time.get("unitAccession") or time.get("unitName", "").lower()
            seconds = float(time["value"]) * _SECONDS_IN.get(unit, 1.0)
        if len(self.found) == len(_ARRAYS):
            count = max(0, int(self.found[_ARRAYS[0]][2][""].get("arrayLength", self.length)))
        self.add_scan(self.kind(), seconds, count)
        self.tic.append(float(self.value(_TIC) or "nan"))
        self.windows.extend([float(self.value(limit) or "nan") for limit in _WINDOW])
        for kind in _ARRAYS:
            self.arrays.extend(self.located(*self.found[kind]) if count else (0, 0, 0, 0))

    def kind(self) -> Kind:
        terms, mode = self.spectrum, "sim" if " SIM " in self.value(_FILTER) else "full"
        if not terms.keys().isdisjoint(_MODES):
            mode = next(mode for accession, mode in _MODES.items() if accession in terms)
        polarity = "negative" if _NEGATIVE in terms else "positive" if _POSITIVE in terms else ""
        function = found[1] if (found := _FUNCTION.search(self.identifier)) else self.value(_EVENT)
        return Kind(mode, polarity, int(function) if function.isdecimal() else 0)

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
