"""The table of named windows for a targeted analysis."""

import math
import re
from dataclasses import dataclass

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn._words import normalised, simplified
from p2xn.io._tables.table import Table, has_no_value, read_table, split_unit
from p2xn.io._times import parse_range, parse_time, time_unit

_NAMES = ("name", "target", "targetname", "compound", "compoundname", "analyte", "region", "window")
_RANKS = ("rank", "components", "ncomponents", "compounds")
_ENDS = {"": "", "window": "", "range": ""}
_ENDS |= dict.fromkeys(("start", "from", "begin", "min", "low", "lo", "lower"), " start")
_ENDS |= dict.fromkeys(("end", "to", "stop", "max", "high", "hi", "upper"), " end")
_END = "|".join(sorted(_ENDS, key=len, reverse=True))  # "rt1 min" is first of all a lower end
_UNIT = "|s|sec|seconds|min|minutes|ms"
_TIME_HEADING = re.compile(
    rf"({_END})(?:rt([12])|([12])(?:tr|drt)|t([12]))({_END})(?:in)?({_UNIT})"
)

Window = tuple[float | None, float | None]


@dataclass(frozen=True)
class Target:
    """A named window.

    Attributes
    ----------
    name
        Unique in its table.
    rt1, rt2
        (low, high) in seconds, as `read_region` takes them. `rt2` is None for whole modulations.
    rank
        The number of compounds in the window, or None to have it chosen.
    """

    name: str
    rt1: Window
    rt2: Window | None = None
    rank: int | None = None


def read_targets(path: PathLike, *, encoding: str | None = None) -> list[Target]:
    """Read a table of named windows from a CSV, TSV or xlsx file.

    Parameters
    ----------
    path
        The table, with the columns name and rt1, and perhaps rt2 and rank. A window is one column
        of ranges such as ``920:1090``, or two such as "rt1 start" and "rt1 end". Times are seconds,
        unless the cell or the heading says min.
    encoding
        The code page, if the file is not Unicode and the guess is wrong.

    Returns
    -------
    list of Target
    """
    needed = "the columns name and rt1 (or rt1 start and rt1 end)"
    table = read_table(path, _roles, needed, encoding)
    targets: dict[str, Target] = {}
    for row, name in enumerate(table.text(table.roles["name"])):
        if not name or name.casefold() in targets:
            raise table.fault(row, table.roles["name"], "is empty or taken. Give it its own name.")
        rt1, rt2 = _window(table, row, "rt1"), _window(table, row, "rt2")
        column = table.roles.get("rt1 start", table.roles.get("rt1", 0))
        if rt1 is None:
            raise table.fault(row, column, f"gives {name} no rt1 window. Fill it in.")
        if rt1[0] is not None and rt1[1] is not None and rt1[0] > rt1[1]:
            raise table.fault(row, column, "starts after it ends. Put the earlier time first.")
        targets[name.casefold()] = Target(name, rt1, rt2, _rank(table, row))
    return list(targets.values())


def _roles(headings: list[str]) -> dict[str, int]:
    keys = [simplified(heading) for heading in headings]
    roles = {}
    for role, names in (("name", _NAMES), ("rank", _RANKS)):
        if found := [keys.index(name) for name in names if name in keys]:
            roles[role] = found[0]
    times = [_time_heading(heading) for heading in headings]
    for column, (role, _) in enumerate(times):
        if role:
            roles.setdefault(role, column)
    for axis in ("rt1", "rt2"):
        # Without an "rt1 max" beside it, "rt1 min" is a column of ranges in minutes.
        if f"{axis} start" in roles and f"{axis} end" not in roles:
            roles.setdefault(axis, roles.pop(f"{axis} start"))
    return roles if "name" in roles and roles.keys() & {"rt1", "rt1 start"} else {}


def _time_heading(heading: str) -> tuple[str, float]:
    """The role of a column of times, such as "rt1 start", and the seconds in its unit."""
    label, bracketed = split_unit(heading)
    unit = time_unit(simplified(bracketed))
    match = _TIME_HEADING.fullmatch(simplified(label if unit else heading))
    if not match:
        return "", 1.0
    before, *axes, after, word = match.groups()
    role = f"rt{''.join(filter(None, axes))}{_ENDS[before or after]}"
    return role, unit or time_unit(word) or 1.0


def _window(table: Table, row: int, axis: str) -> Window | None:
    if f"{axis} start" in table.roles:
        start, end = (_time(table, row, table.roles[f"{axis} {e}"]) for e in ("start", "end"))
        if (start is None) != (end is None):
            column = table.roles[f"{axis} {'start' if start is None else 'end'}"]
            raise table.fault(row, column, "leaves the window with one end. Give both.")
        return None if start is None else (start, end)
    if axis not in table.roles:
        return None
    column = table.roles[axis]
    heading, text = table.headings[column], _plain(table, row, column)
    unit = 60.0 if simplified(heading).endswith("min") else _time_heading(heading)[1]
    try:
        return None if has_no_value(text) else parse_range(text, unit)
    except InputError as error:
        remedy = f"Two columns, {axis} start and {axis} end, are safest in a spreadsheet."
        raise table.fault(row, column, f"cannot be read. {error} {remedy}") from None


def _time(table: Table, row: int, column: int) -> float | None:
    unit = _time_heading(table.headings[column])[1]
    if (number := table.number(row, column)) is not None:
        return None if math.isnan(number) else number * unit
    try:
        return parse_time(_plain(table, row, column), unit)
    except InputError as error:
        raise table.fault(row, column, f"cannot be read. {error}") from None


def _plain(table: Table, row: int, column: int) -> str:
    """A cell's text, with the table's decimal commas as points."""
    text = normalised(str(table.rows[row][1][column]))
    return text.replace(",", ".") if table.decimal_mark == "," else text


def _rank(table: Table, row: int) -> int | None:
    if "rank" not in table.roles or _plain(table, row, table.roles["rank"]).lower() == "auto":
        return None
    rank = table.number(row, table.roles["rank"])
    if rank is not None and math.isnan(rank):
        return None
    if rank is None or rank < 1 or rank % 1:
        raise table.fault(row, table.roles["rank"], "is not a rank. Write 1 or more, or auto.")
    return int(rank)
