"""A ladder for retention indices: n-alkanes, methyl esters, or any compounds of known index."""

import math
import re
import warnings
from itertools import pairwise
from typing import Any

from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike
from p2xn._words import a_few, simplified
from p2xn.io._columns import is_polar_column
from p2xn.io._tables.table import Table, read_table
from p2xn.io._times import parse_time

# The columns that may say what a row is, the most telling first.
_LABELS = (
    r"(n|numberof)?c(arbons?)?(number|num|no|atoms)?|cn",
    r"n?alkanes?|fames?|esters?",
    r"(compound|analyte|standard|marker)(name)?|name",
    r"n|num",
)
_INDICES = (r"l?ri|(kovats|linear)(retention)?index|retentionindex|kovats(ri)?", "index")
_TIME = r"(rt1?|1?tr?|t1|1drt|(ret(ention)?|1stdimension)?time1?)(in)?(s(ec(ond)?s?)?|min(ute)?s?)?"
_NO_RUNG = re.compile(r"yl|iso|neo|cyclo|pristan|phytan|squal|en[eo]?\b|o(l|ne)\b|\d:[1-9]|h\d")
# The stems of the chains' names, up to C49.
_UNITS = ("", "hen", "do", "tri", "tetra", "penta", "hexa", "hepta", "octa", "nona")
_TENS = ("dec", "cos", "triacont", "tetracont")
_STEMS = {unit + ten: 10 * t + u for t, ten in enumerate(_TENS, 1) for u, unit in enumerate(_UNITS)}
_STEMS |= {"but": 4, "pent": 5, "hex": 6, "hept": 7, "oct": 8, "non": 9, "undec": 11}
_STEMS |= {"eicos": 20, "icos": 20, "heneicos": 21, "henicos": 21}
_ACIDS = {"butyr": 4, "capro": 6, "capryl": 8, "pelargon": 9, "capr": 10, "laur": 12, "myrist": 14}
_ACIDS |= {"palmit": 16, "margar": 17, "stear": 18, "arachid": 20, "behen": 22, "lignocer": 24}
_ACIDS |= {f"{stem}ano": n for stem, n in _STEMS.items()} | {"cerot": 26, "montan": 28}
_ALKANE = re.compile(r"(?:n?alkane)?n?c?0?(\d{1,3})(?:h(\d+))?(?:n?alkane)?")
_ESTER = re.compile(
    r"methyln?(?P<a>[a-z]+)ate|n?(?P<b>[a-z]+)icacid(?:methylester|me)|(?:fame|me)c?(?P<c>\d\d?)"
    r"|c(?P<d>\d\d?)(?:fame|me|methylester)"
)
_SHORTHAND = re.compile(r"(?:fame\W*)?c? ?(\d\d?) ?: ?0(?:\W*(?:fame|me))?")
# Carbons by which the methyl ester of a fatty acid elutes after its n-alkane on a 5% phenyl column.
_ESTER_SHIFT = 3.26


def read_ladder(
    path: PathLike, *, encoding: str | None = None, column: str = "non-polar"
) -> dict[Any, float]:
    """Read a ladder for retention indices from a CSV, TSV or xlsx file.

    A row that is no rung, such as a branched alkane without an index, is left out with a
    `DataWarning`.

    Parameters
    ----------
    path : path
        A table with a column headed rt1 or time, and one or more of carbon (12, C12, C12:0), name
        (dodecane, methyl laurate) and RI. Times are seconds, unless the cell or the heading says
        min.
    encoding : str, optional
        The code page, if the file is not Unicode and the guess is wrong.
    column : "non-polar" or "polar"
        Esters without an index get their usual one on a non-polar column, with a `DataWarning`.

    Returns
    -------
    dict
        Seconds by carbon number: a whole one for an n-alkane, and otherwise the index over 100.
    """
    table = read_table(path, _roles, "the columns carbon and rt1", encoding)
    is_polar = is_polar_column(column)
    labels = [column for role, column in table.roles.items() if role.startswith("label")]
    labels = labels or [table.roles["index"]]
    label = max(labels, key=lambda column: len("".join(table.text(column))))  # for messages
    ladder: dict[Any, float] = {}
    strangers, untimed, has_esters = [], [], False
    for row in range(len(table.rows)):
        if math.isnan(time := _time(table, row)):
            untimed.append(table.text(label)[row])  # a compound that was not seen
            continue
        place, is_ester = _given_index(table, row), False
        if place is None:
            place, is_ester = _rung(table, row, labels)
        if place is None:
            strangers.append(repr(table.text(label)[row]))
            continue
        if is_ester and is_polar:
            raise table.fault(
                row, label, "is an ester. On a polar column, give its index under RI."
            )
        if place in ladder:
            raise table.fault(row, label, "is no new rung. Write each carbon number or index once.")
        ladder[place], has_esters = time, has_esters or is_ester

    stray = f"{a_few(strangers)}: not an n-alkane or a straight methyl ester, and with no RI."
    _check(table, ladder, f" It leaves out {stray}" * bool(strangers))
    if strangers:
        warnings.warn(f"The ladder {table.path} leaves out {stray}", DataWarning, stacklevel=2)
    if untimed := [repr(name) for name in untimed if name]:
        message = f"The ladder {table.path} has no time for {a_few(untimed)}, which it leaves out."
        warnings.warn(message, DataWarning, stacklevel=2)
    if has_esters:
        warnings.warn(
            f"The esters in {table.path} get their usual indices on a 5% phenyl column, "
            f"{100 * _ESTER_SHIFT:.0f} above the acid's n-alkane. For exact ones, add a column RI.",
            DataWarning,
            stacklevel=2,
        )
    return ladder


def _roles(headings: list[str]) -> dict[str, int]:
    def matching(*patterns: str) -> list[int]:
        keys = [simplified(heading) for heading in headings]
        found = (
            n for pattern in patterns for n, key in enumerate(keys) if re.fullmatch(pattern, key)
        )
        return list(dict.fromkeys(found))

    roles = {f"label {rank}": column for rank, column in enumerate(matching(*_LABELS))}
    if indices := matching(*_INDICES):
        roles["index"] = indices[0]
    return roles | {"time": times[0]} if roles and (times := matching(_TIME)) else {}


def _time(table: Table, row: int) -> float:
    column = table.roles["time"]
    unit = 60.0 if "min" in simplified(table.headings[column]) else 1.0
    if (value := table.number(row, column)) is not None:
        return value * unit
    try:
        return parse_time(table.text(column)[row], unit)
    except InputError as error:
        raise table.fault(row, column, f"cannot be read. {error}") from None


def _given_index(table: Table, row: int) -> float | None:
    """As a carbon number. A column headed index may also just count the rows or the carbons."""
    if (column := table.roles.get("index")) is None:
        return None
    text = table.text(column)[row]
    grouped = re.fullmatch(r"\d[.,]\d{3}", text)  # no index is as low as 1.234
    value = float(re.sub("[.,]", "", text)) if grouped else table.number(row, column)
    if value is None:
        raise table.fault(row, column, "is not a retention index. Write a number, or nothing.")
    if not value >= 100:
        return None
    return round(value / 100, 6) if value % 100 else int(value // 100)


def _rung(table: Table, row: int, columns: list[int]) -> tuple[float | None, bool]:
    """The place of an alkane or ester, and whether it is an ester. Any column can rule it out."""
    chains = []
    for column in columns:
        text = table.text(column)[row]
        is_listed = simplified(table.headings[column]).startswith(("fame", "ester"))
        # "Decane (C10)" and "C10 decane" give it twice; "C11, 2-methyl" is something else.
        parts = filter(simplified, re.split(r"[()]|(?<=\d)\s+|\s+(?=n?-?[cC]\d)", text))
        found = [whole] if (whole := _chain(text)) else list(map(_chain, parts))
        known = [(chain[0], chain[1] or is_listed) for chain in found if chain]
        if len(known) < len(found) and _NO_RUNG.search(text.lower()):
            return None, False
        chains += known
    # An ester's own carbons are one more than its acid's, so its name counts before a number.
    esters = [round(carbons + _ESTER_SHIFT, 2) for carbons, is_ester in chains if is_ester]
    return (esters[0], True) if esters else (chains[0][0] if chains else None, False)


def _chain(text: str) -> tuple[int, bool] | None:
    """The carbons in "12", "n-C12", "C12H26", "Dodecane" or "1200"; or in an ester's acid."""
    if shorthand := _SHORTHAND.fullmatch(text.strip().lower()):
        return int(shorthand[1]), True
    text = re.sub(r"[.,]0+$", "", text)
    key = simplified(text) if not re.search(r"\d[.,:]\d", text) else ""
    key = re.sub(r"^(\d{1,2})00$", lambda m: key if key == "100" else m[1], key)
    if alkane := _ALKANE.fullmatch(key):
        n = int(alkane[1])
        return (n, False) if n and alkane[2] in (None, str(2 * n + 2)) else None
    if ester := _ESTER.fullmatch(key):
        stem = next(filter(None, ester.groups()))
        found = int(stem) if stem.isdecimal() else _ACIDS.get(stem) or _ACIDS.get("n" + stem)
        return (found, True) if found else None
    stem = re.sub(r"ane?n?$", "", key)
    found = (_STEMS.get(stem) or _STEMS.get(stem.removeprefix("n"))) if stem != key else None
    return (found, False) if found else None


def _check(table: Table, ladder: dict[Any, float], aside: str) -> None:
    if len(ladder) < 2:
        raise InputError(f"{table.path}: a ladder needs the times of at least two rungs.{aside}")
    for (low, early), (high, late) in pairwise(sorted(ladder.items())):
        if late <= early:
            first, second = (f"RI {100 * n:g}" if n % 1 else f"C{n}" for n in (low, high))
            raise InputError(
                f"{table.path}: {second} ({late:g} s) does not elute after {first} ({early:g} s). "
                "Check these two times."
            )
