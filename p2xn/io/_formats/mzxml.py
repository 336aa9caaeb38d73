"""Reading mzXML files. As for mzML, one pass notes where each scan's points lie in the file."""

import base64
import re
import zlib
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from p2xn._errors import InputError
from p2xn.io._formats.source import Kind, Points
from p2xn.io._formats.xml_index import XmlIndexer, XmlSource
from p2xn.io._paths import damaged

_DURATION = re.compile(r"(-?)P(?:(.+)D)?T?(?:(.+)H)?(?:(.+)M)?(?:(.+)S)?")
_SECONDS = (86_400, 3600, 60, 1)
_MODES = {"sim": "sim", "srm": "srm", "mrm": "srm", "calibration": "calibration"}
_POLARITIES = {"+": "positive", "-": "negative"}


@dataclass(eq=False, kw_only=True)
class MzxmlSource(XmlSource):
    """The MS1 scans of an mzXML file."""

    peaks: np.ndarray  # (scans, 4) the start, the end, the bytes of a number, and 1 for zlib

    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        with self.path.open("rb") as file:
            for scans in blocks:
                pairs = [self._pairs(file, scan) for scan in scans[self.counts[scans] > 0]]
                mz, intensity = np.concatenate([np.empty((0, 2)), *pairs]).T
                yield Points(self.counts[scans], mz.copy(), intensity.copy())

    def _pairs(self, file: BinaryIO, scan: int) -> np.ndarray:
        start, end, width, is_packed = self.peaks[scan].tolist()
        count = int(self.counts[scan])
        try:
            data = base64.b64decode(self.text.read(file, start, end).partition(b">")[2])
            if is_packed:  # no more is unpacked than the scan can need
                data = zlib.decompressobj().decompress(data, 2 * width * count + 1)
            return np.frombuffer(data, f">f{width}").reshape(count, 2)
        except (ValueError, zlib.error) as error:
            raise damaged(self.path, f"scan {scan} lacks the points that it states") from error


def open_mzxml(path: Path) -> MzxmlSource:
    """Index the MS1 scans of an mzXML file."""
    index = _Indexer(path)
    index.run()
    return MzxmlSource(
        **index.fields(),
        peaks=np.reshape(index.peaks, (-1, 4)),
    )


class _Indexer(XmlIndexer):
    """Collects a row of the scan table at the end of each scan's peaks. Scans may be nested."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.peaks = array("q")
        self._scan: dict[str, str] = {}
        self._packing: dict[str, str] = {}
        self._first = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        match tag.rpartition(":")[2]:
            case "msRun":
                self.n_stated = int(attributes.get("scanCount") or 0)
            case "scan":
                self._scan, self.n_seen = attributes, self.n_seen + 1
            case "peaks":
                self._packing, self._first = attributes, self.position()

    def end(self, tag: str) -> None:
        scan, packing = self._scan, self._packing
        if tag.rpartition(":")[2] != "peaks" or scan.get("msLevel", "1").strip() != "1":
            return
        content = packing.get("contentType", packing.get("pairOrder", "m/z-int"))
        compression = packing.get("compressionType", "none")
        width = {"32": 4, "64": 8}.get(packing.get("precision", "32"))
        if content != "m/z-int" or compression not in ("none", "zlib") or not width:
            raise InputError(
                f"{self.path} stores its spectra in a form that is not supported ({content}, "
                f"{compression}). Convert it to mzML with ProteoWizard's msconvert."
            )
        mode = _MODES.get(scan.get("scanType", "").lower(), "full")
        kind = Kind(mode, _POLARITIES.get(scan.get("polarity", ""), ""))
        self.add_scan(kind, _seconds(scan.get("retentionTime")), int(scan["peaksCount"]))
        self.peaks.extend((self._first, self.position(), width, compression == "zlib"))


def _seconds(duration: str | None) -> float | None:
    """From XML's durations, such as PT95.2S."""
    if not (found := _DURATION.fullmatch((duration or "").strip())):
        return None
    parts = zip(found.groups("0")[1:], _SECONDS, strict=True)
    return (-1 if found[1] else 1) * sum(float(part) * unit for part, unit in parts)
