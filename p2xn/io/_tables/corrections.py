"""A chemist's corrections to a peak table, as the report exports them."""

import re
from pathlib import Path
from typing import NamedTuple

from p2xn._files import PathLike
from p2xn._words import simplified
from p2xn.io._tables.table import read_table

_ACTIONS = {"rename": "rename", "name": "rename", "merge": "merge", "mergeinto": "merge"}
_ACTIONS |= dict.fromkeys(("drop", "delete", "remove"), "drop")
_GUARD = re.compile(r"(?:^|(?<=[;\t]))'(?=[ \"]*[=+\-@])")  # against a spreadsheet's formulas


class Correction(NamedTuple):
    """Rename a peak to `value`, drop it, or merge it into the peak `value`."""

    peak: str
    action: str
    value: str


class Corrections(NamedTuple):
    """The rows of a table, and the identifier of the results that it was made for."""

    path: Path
    results: str
    rows: list[Correction]


def read_corrections(path: PathLike, encoding: str | None = None) -> Corrections:
    """Read a table with the columns results, peak, action and value."""
    needed = "the columns results, peak, action and value, as the report exports them"
    table = read_table(path, _roles, needed, encoding, may_be_empty=True)
    results, peaks, actions, values = (
        table.text(table.roles[role]) if role in table.roles else [""] * len(table.rows)
        for role in ("results", *Correction._fields)
    )
    rows = []
    for row, (peak, word, value) in enumerate(zip(peaks, actions, values, strict=True)):
        if not (action := _ACTIONS.get(simplified(word))):
            raise table.fault(row, table.roles["action"], "is not rename, drop or merge.")
        if action == "merge" and not value:
            raise table.fault(row, table.roles["action"], "needs the other peak under 'value'.")
        if not results[0] or results[row].casefold() not in ("", results[0].casefold()):
            problem = "must be the identifier of one set of results, as their report shows it."
            raise table.fault(row, table.roles["results"], problem)
        value = _GUARD.sub("", value)
        rows.append(Correction(peak, action, "" if action == "drop" else value))
    return Corrections(table.path, results[0].casefold() if rows else "", rows)


def _roles(headings: list[str]) -> dict[str, int]:
    keys = [simplified(heading) for heading in headings]
    roles = {role: keys.index(role) for role in ("results", *Correction._fields) if role in keys}
    return roles if roles.keys() >= {"results", "peak", "action"} else {}
