"""From a path to the scans that make up its run."""

from pathlib import Path

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn.io._formats import chemstation
from p2xn.io._formats.andi import open_andi
from p2xn.io._formats.masshunter import open_masshunter
from p2xn.io._formats.mzml import open_mzml
from p2xn.io._formats.mzxml import open_mzxml
from p2xn.io._formats.netcdf import CLASSIC_SIGNATURES, HDF5_SIGNATURE
from p2xn.io._formats.source import Source
from p2xn.io._formats.xml_index import xml_format
from p2xn.io._paths import existing_run, first_bytes, is_masshunter
from p2xn.io._runs.kinds import choose, words_of
from p2xn.io._vendors import foreign


def open_source(path: PathLike, scan_kind: str | None) -> tuple[Source, str]:
    """The scans of one kind, and what that leaves out, in words."""
    file = existing_run(path).absolute()
    start = first_bytes(file)
    if start.startswith((*CLASSIC_SIGNATURES, HDF5_SIGNATURE)):
        return choose(open_andi(file), scan_kind)
    if start.startswith(chemstation.SIGNATURE):
        return _open_chemstation(file, scan_kind)
    if is_masshunter(file):
        return choose(open_masshunter(file), scan_kind)
    if kind := xml_format(file):
        return choose(open_mzml(file) if kind == "mzML" else open_mzxml(file), scan_kind)
    raise InputError(
        foreign(file)
        or f"{file} is not an ANDI-MS (netCDF), mzML or mzXML file. Export the run in one of "
        "these formats from the instrument's software, and unpack it if it is compressed."
    )


def _open_chemstation(file: Path, scan_kind: str | None) -> tuple[Source, str]:
    """ChemStation keeps the selected ions of a SIM/scan method in a file of their own."""
    selected, wanted = chemstation.selected_ions_beside(file), words_of(scan_kind)
    if selected and "sim" in wanted:
        file = selected
    source, left_out = choose(chemstation.open_chemstation(file), scan_kind)
    if selected and not wanted:
        left_out = f"Its full scans are read, and not the 'sim' scans in {selected.name}"
    return source, left_out
