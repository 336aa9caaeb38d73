"""The centroids in an Agilent MassHunter folder, through the rainbow package."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from p2xn._errors import InputError
from p2xn._memory import require_memory
from p2xn.io._formats.source import Kind, Points, Source
from p2xn.io._paths import as_known, damaged

_EXPANSION = 4  # of the file's size, while rainbow holds every scan in double precision
_MODES = {2: "sim", 256: "srm"}  # by the bits of a scan's type
_POLARITIES = {0: "positive", 1: "negative"}


@dataclass(eq=False, kw_only=True)
class MassHunterSource(Source):
    """A run that is held in memory, with the `masses` and `intensities` of each scan."""

    masses: list[np.ndarray]
    intensities: list[np.ndarray]
    scans_by_kind: dict[Kind, np.ndarray]

    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        for scans in blocks:
            mz, intensity = (
                np.concatenate([np.empty(0), *(values[scan] for scan in scans)])
                for values in (self.masses, self.intensities)
            )
            yield Points(self.counts[scans], mz, intensity)

    def kinds(self) -> dict[Kind, np.ndarray]:
        return self.scans_by_kind


def open_masshunter(path: Path) -> MassHunterSource:
    """Read the MSPeak.bin of an AcqData folder, and check it against the folder's scan tables."""
    try:
        from rainbow.agilent import masshunter
    except ImportError:
        raise InputError(
            f"{as_known(path)} is a MassHunter folder, which needs the rainbow-api package. "
            "Install it with `pip install rainbow-api`, or p2xn with its extra `agilent` or `all`."
        ) from None
    size, folder = path.stat().st_size, path.parent
    require_memory(_EXPANSION * size, f"Reading {path}", "Convert it to mzML with msconvert.")
    try:
        n_stated = masshunter.count_scans(str(folder)) or 0
        layout = masshunter.parse_scan_xsd(str(folder / "MSScan.xsd"))
        records = masshunter.read_scan_records(str(folder / "MSScan.bin"), layout, n_stated or None)
        spectra = [*map(masshunter.parse_mspeakdata(str(folder)).scan, range(len(records)))]
    except (struct.error, ValueError, TypeError, LookupError, SyntaxError, OSError) as error:
        raise damaged(as_known(path), str(error)) from error
    # rainbow gives no points for a scan that lies beyond the file's end.
    n_whole = sum(
        len(mz) > 0 or min(block["PointCount"] for block in record["SpectrumParamsBlocks"]) <= 0
        for record, (mz, _) in zip(records, spectra, strict=True)
    )
    if n_whole < (n_stated := max(n_stated, len(records), 1)):
        raise damaged(as_known(path), f"it holds {n_whole:,} of its {n_stated:,} scans")
    kinds = [_kind(record) for record in records]
    if not any(kinds):
        raise InputError(f"{as_known(path)} has no spectra at MS level 1. Give a full-scan run.")
    return MassHunterSource(
        path,
        60 * np.array([record["ScanTime"] for record in records]),
        np.array([len(mz) for mz, _ in spectra], np.int32),
        masses=[mz for mz, _ in spectra],
        intensities=[intensity for _, intensity in spectra],
        scans_by_kind={
            kind: np.flatnonzero([each == kind for each in kinds]) for kind in set(kinds) if kind
        },
    )


def _kind(record: dict[str, Any]) -> Kind | None:
    """None for a spectrum of fragments."""
    mode = _MODES.get(record.get("ScanType", 1), "full")
    if mode == "full" and record.get("MSLevel", 1) > 1:
        return None
    return Kind(mode, _POLARITIES.get(record.get("IonPolarity", -1), ""))
