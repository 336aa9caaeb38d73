"""The vendors' own formats, which p2xn cannot read, and the export that works for each."""

import os
from pathlib import Path

_MSCONVERT = "Convert it to mzML with ProteoWizard's msconvert"
_THERMO = "a Thermo raw file", f"{_MSCONVERT}, or to ANDI-MS with Xcalibur's File Converter"
_WATERS = (
    "a Waters MassLynx or PerkinElmer TurboMass run",
    f"{_MSCONVERT} (Waters), or to netCDF with the software's DataBridge",
)
_MASSHUNTER = (
    "an Agilent MassHunter run without centroids",
    f"{_MSCONVERT}, or export it as AIA (ANDI-MS)",
)
_BRUKER = "a Bruker run", _MSCONVERT
_BY_ENDINGS = {
    ".raw": _THERMO,
    ".peg .smp": ("a LECO ChromaTOF file", "Export it from ChromaTOF as ANDI-MS (netCDF)"),
    ".qgd": ("a Shimadzu GCMSsolution file", "Export it from Postrun as AIA (ANDI-MS)"),
    ".lcd": ("a Shimadzu LabSolutions file", "Export it from LabSolutions as mzML or ANDI-MS"),
    ".wiff .wiff2": ("a Sciex file", _MSCONVERT),
    ".sms .xms": ("a Varian or Scion file", "Export it from MS Workstation as netCDF (ANDI-MS)"),
    ".lsc": ("a Markes or SepSolve file", "Export it from TOF-DS or ChromSpace as ANDI-MS"),
    ".baf .tdf .yep": _BRUKER,
    ".mzdata .mz5 .mzmlb": ("in an open format that p2xn does not read", _MSCONVERT),
    ".cdf.gz .cdf.zip .mzml.zip .d.zip .raw.zip .mzxml.zip": ("packed", "Unpack it"),
}


def foreign(path: Path) -> str | None:
    """What a run of another format is and what to do with it, or None if it does not look one."""
    name, found = path.name.lower(), None
    if not os.path.isdir(path):
        found = next(
            (v for ends, v in _BY_ENDINGS.items() if name.endswith(tuple(ends.split()))), None
        )
    elif name.endswith(".raw"):
        found = _WATERS
    elif name.endswith(".d"):
        inside = {file.name.lower() for file in path.iterdir()}
        if "acqdata" in inside:
            found = _MASSHUNTER
        elif any(file.startswith("analysis.") for file in inside):
            found = _BRUKER
    return found and f"{path} is {found[0]}. {found[1]}."
