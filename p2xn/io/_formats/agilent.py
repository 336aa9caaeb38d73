"""Agilent ChemStation's data.ms, through the rainbow package."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p2xn._errors import InputError
from p2xn._memory import require_memory
from p2xn.io._formats.source import Kind, Points, Source
from p2xn.io._paths import damaged

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SIGNATURE = b"\x01\x32\x00\x00"
# The file's own grid of masses, so that rainbow rounds none of them.
_MASS_STEP = 0.05
# rainbow returns a dense matrix on that grid, which is about this many times the file's size.
_EXPANSION = 100
_SELECTED_IONS = "datasim.ms"


@dataclass(eq=False, kw_only=True)
class AgilentSource(Source):
    """A run that is held in memory: these files are a few megabytes."""

    masses: np.ndarray
    intensities: "csr_array"

    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        for scans in blocks:
            rows = self.intensities[scans]
            yield Points(np.diff(rows.indptr), self.masses[rows.indices], rows.data.astype(float))

    def kinds(self) -> dict[Kind, np.ndarray]:
        mode = "sim" if self.path.name.lower() == _SELECTED_IONS else "full"
        return {Kind(mode): np.arange(len(self.times))}

    @property
    def is_worth_sending(self) -> bool:
        return True


def selected_ions_beside(path: Path) -> Path | None:
    """The file with the SIM scans that were made between those of a data.ms."""
    others = (file for file in path.parent.iterdir() if file != path and file.is_file())
    return next((file for file in others if file.name.lower() == _SELECTED_IONS), None)


def open_agilent(path: Path) -> AgilentSource:
    """Read a data.ms or dataSim.ms in its .D folder."""
    from scipy.sparse import csr_array

    try:
        import rainbow
    except ImportError:
        raise InputError(
            f"{path.parent} is an Agilent folder, which needs the rainbow-api package. Install it "
            "with `pip install rainbow-api`, or install p2xn with its extra `agilent` or `all`."
        ) from None
    require_memory(_EXPANSION * path.stat().st_size, f"Reading {path}", "Export it as ANDI-MS.")
    try:
        (channel,) = rainbow.read(
            str(path.parent),
            display_precision=2,
            bin_width=_MASS_STEP,
            requested_files=[path.name],
            format="agilent",
        ).datafiles
    except (struct.error, ValueError, TypeError, IndexError) as error:
        raise damaged(path, str(error)) from error
    intensities = csr_array(channel.data)
    return AgilentSource(
        path,
        60 * channel.xlabels,
        np.diff(intensities.indptr),
        masses=channel.ylabels,
        intensities=intensities,
    )
