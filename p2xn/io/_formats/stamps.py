"""When a run was acquired, as its file says. The file system's dates change with every copy."""

import re
import zlib
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path

from p2xn._errors import InputError
from p2xn.io._formats import chemstation
from p2xn.io._formats.netcdf import CLASSIC_SIGNATURES, HDF5_SIGNATURE, open_hdf5
from p2xn.io._formats.xml_bytes import XmlBytes
from p2xn.io._paths import existing_run, first_bytes, is_masshunter

_ANDI_NAME = "experiment_date_time_stamp"
_HEADER = 1 << 16
_DATE = slice(0xB3, 0xD0)  # in a ChemStation header
_DIGITS = r"(\d{4})\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)"
_IN_WORDS = re.compile(r"(\d+)\W+([a-z]{3})\W+(\d+)\W+(\d+):(\d\d)(?::\d\d)?\s*([ap]m)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def acquired_at(path: Path) -> datetime | None:
    """By the instrument's own clock, or None if the file does not say."""
    with suppress(InputError, OSError, ValueError, zlib.error):
        file = existing_run(path)
        start = first_bytes(file, _HEADER)
        if start.startswith(chemstation.SIGNATURE):
            return _from_words(start[_DATE].decode("latin-1").lower())
        if start.startswith(HDF5_SIGNATURE):
            with open_hdf5(file) as hdf5:
                start = f"{_ANDI_NAME} {hdf5.attrs.get(_ANDI_NAME)}".encode()
        elif not start.startswith(CLASSIC_SIGNATURES):
            xml = file.with_name("Contents.xml") if is_masshunter(file) else file
            with closing(XmlBytes.of(xml).pieces()) as pieces:
                start = next(pieces, b"")
        pattern = rf"(?:{_ANDI_NAME}|startTimeStamp|<AcquiredTime>)\D{{0,12}}{_DIGITS}"
        if found := re.search(pattern, start.decode("latin-1")):
            return datetime.strptime("".join(found.groups()), "%Y%m%d%H%M%S")
    return None


def _from_words(text: str) -> datetime | None:
    """Such as "18 dec 08 3:45 pm", whatever the language of this computer."""
    if not (found := _IN_WORDS.search(text)):
        return None
    day, month, year, hour, minute, half = found.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    years = datetime.strptime(year[-2:], "%y").year
    return datetime(years, _MONTHS.index(month) + 1, int(day), hours, int(minute))
