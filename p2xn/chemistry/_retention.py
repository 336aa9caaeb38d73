"""Retention indices from a ladder of n-alkanes."""

import math
import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import make_interp_spline

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn._words import simplified
from p2xn.io import parse_time, read_table

_CARBON_HEADING = re.compile(r"c|n|cn|nc|(n|numberof)?carbons?(number|no|atoms)?|n?alkanes?")
_NAME_HEADING = re.compile(r"(compound)?(name)?|ri|(retention)?index")
_TIME_HEADING = re.compile(
    r"(rt1?|1?tr?|t1|1drt|(ret(ention)?|1stdimension)?time1?)(in)?(?P<unit>s(ec(ond)?s?)?|min(ute)?s?)?"
)
# The stems of the alkanes' names, up to C49.
_UNITS = ("", "hen", "do", "tri", "tetra", "penta", "hexa", "hepta", "octa", "nona")
_TENS = ("dec", "cos", "triacont", "tetracont")
_STEMS = {unit + ten: 10 * t + u for t, ten in enumerate(_TENS, 1) for u, unit in enumerate(_UNITS)}
_STEMS |= {"pent": 5, "hex": 6, "hept": 7, "oct": 8, "non": 9, "undec": 11}
_STEMS |= {"eicos": 20, "icos": 20, "heneicos": 21, "henicos": 21}


def retention_index(times: ArrayLike, ladder: Mapping[int, float]) -> NDArray[np.float64]:
    """Linear retention indices (van den Dool and Kratz), for a temperature programme.

    Parameters
    ----------
    times : array
        First-dimension retention times.
    ladder : mapping of carbon number to time
        At least two n-alkanes, in the units of `times`. Carbon numbers may be skipped.

    Returns
    -------
    ndarray
        100 times the interpolated carbon number. The ladder is extended by one carbon at either
        end; a time further out gives NaN.
    """
    carbons, rungs = np.array(sorted(dict(ladder).items()), dtype=float).reshape(-1, 2).T
    if len(carbons) < 2 or not np.isfinite(rungs).all():
        raise InputError("An alkane ladder needs the retention times of at least two alkanes.")
    for early in np.flatnonzero(np.diff(rungs) <= 0):
        raise InputError(
            f"In the alkane ladder, C{carbons[early + 1]:g} ({rungs[early + 1]:g}) does not elute "
            f"after C{carbons[early]:g} ({rungs[early]:g}). Check these two times."
        )
    carbon = make_interp_spline(rungs, carbons, k=1)(np.asarray(times, dtype=float))
    return np.where((carbon >= carbons[0] - 1) & (carbon <= carbons[-1] + 1), 100 * carbon, np.nan)


def read_ladder(path: PathLike) -> dict[int, float]:
    """Read an alkane ladder from a CSV, TSV or xlsx file.

    Parameters
    ----------
    path : path
        A table with a column headed carbon (12, C12 or dodecane) and one headed rt1 or time.
        Times are seconds, unless the cell or the heading says min.

    Returns
    -------
    dict
        Seconds by carbon number.
    """
    table = read_table(path, _roles, "the columns carbon and rt1", None)
    carbon, time = table.roles["carbon"], table.roles["time"]
    unit = 60.0 if "min" in simplified(table.headings[time]) else 1.0
    ladder: dict[int, float] = {}
    for row, (name, text) in enumerate(zip(table.text(carbon), table.text(time), strict=True)):
        value = table.number(row, time)
        if value is not None and math.isnan(value):
            continue  # an alkane that was not seen
        if (number := _carbons(name)) is None or number in ladder:
            raise table.fault(row, carbon, "is no new alkane. Write each carbon number once.")
        try:
            ladder[number] = parse_time(text, unit) if value is None else value * unit
        except InputError as error:
            raise table.fault(row, time, f"cannot be read. {error}") from None
    try:
        retention_index([], ladder)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    return ladder


def _roles(headings: list[str]) -> dict[str, int]:
    def matching(pattern: re.Pattern[str]) -> list[int]:
        return [
            i for i, text in enumerate(headings) if text and pattern.fullmatch(simplified(text))
        ]

    carbons, times = matching(_CARBON_HEADING) + matching(_NAME_HEADING), matching(_TIME_HEADING)
    return {"carbon": carbons[0], "time": times[0]} if carbons and times else {}


def _carbons(text: str) -> int | None:
    """The carbon number in "12", "n-C12", "C12H26", "Dodecane" or the index "1200"."""
    key = simplified(re.sub(r"[.,]0+$", "", text))
    if number := re.fullmatch(r"n?c?(\d{1,2}?)(?:00|h\d+)?", key):
        return int(number[1])
    stem = key.partition("ane")[0]
    return _STEMS.get(stem) or _STEMS.get(stem.removeprefix("n"))
