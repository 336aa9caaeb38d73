"""The options that commands share, and how their text is read."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

from p2xn._errors import InputError

DEFAULT_OUT = Path("p2xn-results")

_TO = "[-:–]"
_HIGHEST_MASS = 100_000  # stops a mistyped range from listing masses without end


def seconds(text: str | float) -> float:
    """Read "8", "8s" or "0.5min"."""
    from p2xn.io import parse_time

    with _as_usage_error():
        return parse_time(str(text))


def time_window(text: str) -> tuple[float | None, float | None]:
    """Read "920:1090", "15:18min" or "920:"."""
    from p2xn.io import parse_range

    with _as_usage_error():
        return parse_range(text)


def mass_window(text: str) -> tuple[float | None, float | None]:
    """Read "50:400" or "50:"."""
    low, high = (_mass(end) if end.strip() else None for end in _ends(text))
    return low, high


def mass_list(text: str) -> list[float]:
    """Read "73,147,207:209"."""
    masses: list[float] = []
    for item in filter(None, re.split(r"[,;\s]+", text)):
        if re.search(_TO, item):
            low, high = sorted(map(_mass, _ends(item)))
            masses += range(round(low), round(high) + 1)
        else:
            masses.append(_mass(item))
    return masses


def excluded(lists: list[Any] | None) -> list[float]:
    """All the masses of an --exclude-mz that may have been given several times."""
    return [mass for masses in lists or [] for mass in masses]


def unused_folder(name: str, overwrite: bool) -> Path:
    """`name`, or name-2, name-3, … if that is taken and may not be overwritten."""
    folders = (Path(name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if overwrite or not folder.exists())


def check_device(device: str | None) -> None:
    """Refuse a device that is not there, before any data is read."""
    if device is not None:
        from p2xn._devices import choose_device

        choose_device(device)


def _axis(text: str | int) -> int | None:
    if not re.fullmatch(r"-?\d+|none", text := str(text).lower()):
        raise typer.BadParameter(f"'{text}' is not an axis. Give its number from 0, or none.")
    return None if text == "none" else int(text)


@contextmanager
def _as_usage_error() -> Iterator[None]:
    """Typer would replace the message of a ValueError with its own."""
    try:
        yield
    except InputError as error:
        raise typer.BadParameter(str(error)) from error


def _ends(text: str) -> list[str]:
    if len(ends := re.split(_TO, text)) != 2:
        raise typer.BadParameter(f"'{text}' is not a range of masses. Write it as 50:400.")
    return ends


def _mass(text: str) -> float:
    if not re.fullmatch(r"\d+\.?\d*", text.strip()) or float(text) > _HIGHEST_MASS:
        raise typer.BadParameter(f"'{text}' is not a mass. Write a number such as 73.")
    return float(text)


class MethodChoice(StrEnum):
    default = "default"
    published = "published"
    exact = "exact"


class ColumnChoice(StrEnum):
    non_polar = "non-polar"
    polar = "polar"


class WeightingChoice(StrEnum):
    none = "none"
    inverse = "1/x"
    inverse_square = "1/x2"


class CurveChoice(StrEnum):
    linear = "linear"
    quadratic = "quadratic"


class NormalisationChoice(StrEnum):
    auto = "auto"
    internal_standard = "internal-standard"
    pqn = "pqn"
    none = "none"


def option(panel: str, metavar: str, text: str, *names: str, **more: Any) -> Any:
    """An option, listed under the heading `panel` in the help."""
    more = {"show_default": False, "case_sensitive": False} | more
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, **more)


READING, FITTING, CHEMISTRY, OUTPUT = "Reading", "Fitting", "Names, amounts and groups", "Output"

Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILES...",
        help="ANDI-MS (.cdf), mzML or Agilent (.D) runs; folders or patterns.",
        show_default=False,
    ),
]
Workers = Annotated[
    int | None,
    option(FITTING, "N", "Regions of a study fitted at a time; by default one a core.", min=1),
]
Scheduler = Annotated[
    str | None, option(FITTING, "ADDRESS", "Fit a study on the Dask cluster with this scheduler.")
]
MaxMemory = Annotated[
    float | None,
    option(FITTING, "GB", "The most memory for a study's fits, in gigabytes.", min=0.01),
]
Strict = Annotated[
    bool, option(OUTPUT, " ", "Exit with status 1 if a region of the study failed.", "--strict")
]
Period = Annotated[float | None, option(READING, "TIME", "The modulation period.", parser=seconds)]
ScansPerModulation = Annotated[
    int | None, option(READING, "N", "Fold by a count of scans, in place of --period.")
]
Phase = Annotated[
    float, option(READING, "TIME", "Start each modulation this much later.", parser=seconds)
]
Rt1 = Annotated[
    Any, option(READING, "LOW:HIGH", "The first-dimension window: 920:1090.", parser=time_window)
]
Rt2 = Annotated[
    Any,
    option(
        READING, "LOW:HIGH", "The second-dimension window; 7:1 wraps round.", parser=time_window
    ),
]
Mz = Annotated[Any, option(READING, "LOW:HIGH", "The masses to use: 50:400.", parser=mass_window)]
ExcludeMz = Annotated[
    list[Any] | None,
    option(READING, "LIST", "Masses to leave out: 73,147,207:209.", parser=mass_list),
]
Saturation = Annotated[
    float | None, option(READING, "LEVEL", "Treat intensities at or above this as missing.")
]
ScanKind = Annotated[
    str | None,
    option(READING, "KIND", "Read other scans than the full ones: `sim`, `negative`, `part 2`."),
]
MzStep = Annotated[
    float | None, option(READING, "WIDTH", "Finer mass channels for high resolution: 0.01.")
]
MzEdge = Annotated[
    float | None,
    option(READING, "FRACTION", "Round m/z up above this: 0.5, or 0.3 for heavy halogens."),
]
Align = Annotated[
    bool, option(READING, " ", "Move each run's window by its drift from the first.", "--align")
]
Variable = Annotated[
    str | None, option(READING, "NAME", "Which array of a .mat or .npz file to use.")
]
SpectralMode = Annotated[
    int, option(READING, "AXIS", "A tensor's axis of masses, counted from 0; by default 1.")
]
SampleMode = Annotated[
    int | None,
    option(READING, "AXIS", "Its axis of samples; by default the last, or `none`.", parser=_axis),
]

Method = Annotated[
    MethodChoice,
    option(
        FITTING, "NAME", "`default`; `published`, the paper's; or `exact`, for data without peaks."
    ),
]
Device = Annotated[
    str | None,
    option(FITTING, "NAME", "`cpu`, `cuda` or `cuda:1`. By default, a GPU for large work only."),
]

Samples = Annotated[
    Path | None,
    option(CHEMISTRY, "SHEET", "Groups, blanks, QC runs and standards: CSV, TSV or xlsx."),
]
Library = Annotated[
    list[Path] | None, option(CHEMISTRY, "MSP", "An MSP or MSL library. May be repeated.")
]
Alkanes = Annotated[
    Path | None,
    option(CHEMISTRY, "TABLE", "A ladder of alkanes, esters or known indices, with times."),
]
Column = Annotated[
    ColumnChoice,
    option(CHEMISTRY, "PHASE", "The first column, for retention indices: `non-polar` or `polar`."),
]
Encoding = Annotated[
    str | None,
    option(CHEMISTRY, "NAME", "The code page of tables and libraries not in Unicode: cp1250."),
]
InternalStandard = Annotated[
    str | None, option(CHEMISTRY, "PEAK", "The peak to divide areas by: a name, P3 or 'm/z 98'.")
]
Weighting = Annotated[
    WeightingChoice, option(CHEMISTRY, "NAME", "Calibration weights: `none`, `1/x` or `1/x2`.")
]
Curve = Annotated[
    CurveChoice, option(CHEMISTRY, "NAME", "Calibration curves: `linear` or `quadratic`.")
]
Normalisation = Annotated[
    NormalisationChoice,
    option(CHEMISTRY, "NAME", "For groups: `auto`, `internal-standard`, `pqn` or `none`."),
]
CorrectionsTable = Annotated[
    Path | None,
    option(CHEMISTRY, "TABLE", "Rename, drop and merge peaks, as exported from the report."),
]

Out = Annotated[Path, option(OUTPUT, "DIR", "The folder for the results.", show_default=True)]
Overwrite = Annotated[bool, option(OUTPUT, " ", "Replace earlier results.", "--overwrite")]
