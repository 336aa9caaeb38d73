"""Finding a table among a file's cells, and reading its columns as text or as numbers."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn.io._cells import Cell, Row, readings
from p2xn.io._paths import existing_file
from p2xn.io._text import normalised

_TITLE_ROWS = 50  # searched for the headings
_NO_VALUE = {"", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_NO_VALUE |= {"nd", "n.d.", "unknown"}
_EXPONENT = r"(?:[eE][+-]?\d+)?"
# A number with a decimal point, and one with a decimal comma; either may group its thousands.
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class Table:
    """The headings of a table, what each column is for, and the rows below them."""

    path: Path
    headings: list[str]
    roles: dict[str, int]
    rows: list[Row]
    separator: str

    def text(self, column: int) -> list[str]:
        """A column as text. A workbook's numbers are written as they look, 7 and not 7.0."""
        cells = (cells[column] for _, cells in self.rows)
        return [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]

    def number(self, row: int, column: int) -> float | None:
        """A cell as a number: NaN if it has no value, None if it holds other text."""
        cell = self.rows[row][1][column]
        if not isinstance(cell, str):
            return cell
        if has_no_value(cell):
            return math.nan
        values = _values(cell)
        if len(set(values.values())) < 2:
            return next(iter(values.values()), None)
        if self.decimal_mark is None:
            either = " or ".join(f"{value:g}" for value in values.values())
            raise self.fault(row, column, f"could be {either}. Write it in one of those ways.")
        return values[self.decimal_mark]

    @cached_property
    def decimal_mark(self) -> str | None:
        """What the table's plain cases say about one like 1,234; None if that stays open."""
        texts = [cell for _, cells in self.rows for cell in cells if isinstance(cell, str)]
        parts = [part for text in texts for part in re.split(r"[:–-]|\.\.|to", text)]
        fitting = [_values(re.sub(r"\s*(min|s)$", "", part)) for part in parts]
        marks = {mark for values in fitting if len(values) == 1 for mark in values}
        if len(marks) == 1:
            return marks.pop()
        if any(
            len(set(values.values())) > 1 and "," in p
            for p, values in zip(parts, fitting, strict=True)
        ):
            return "," if self.separator == ";" else None
        return "." if self.separator != ";" or marks else None

    def fault(self, row: int, column: int, problem: str) -> InputError:
        """The error for one cell."""
        return InputError(
            f"{self.path}, row {self.rows[row][0]}, column {self.headings[column]!r}: "
            f"{self.text(column)[row]!r} {problem}"
        )


def has_no_value(text: str) -> bool:
    """Whether a cell is empty, or one of the usual ways to say so."""
    return text.casefold() in _NO_VALUE


def split_unit(heading: str) -> tuple[str, str]:
    """A heading such as "Benzene (mg/L)" without what is in its last brackets, and that."""
    match = re.fullmatch(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]", heading, re.DOTALL)
    return (match[1], match[2].strip()) if match else (heading, "")


def read_table(
    path: PathLike,
    find_roles: Callable[[list[str]], dict[str, int]],
    needed: str,
    encoding: str | None,
) -> Table:
    """Read the table under the row in which `find_roles` finds the columns that it needs.

    `find_roles` returns nothing for a row that is not the headings, and `needed` tells the user
    what it looks for.
    """
    file = existing_file(path)
    candidates = []
    for rows, separator in readings(file, encoding):
        for position, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
            headings = [" ".join(_heading(cell).split()) for cell in cells]
            if roles := find_roles(headings):
                body = [
                    row for row in rows[position + 1 :] if row[1] != cells and not _is_note(row)
                ]
                candidates.append(Table(file, headings, roles, body, separator))
    if not candidates:
        raise InputError(f"{file} has no row of headings with {needed}. Add one above the data.")

    # A title such as "Samples", or "File: plan.xlsx", can pass for headings, but for fewer.
    table = max(candidates, key=lambda t: (bool(t.rows), len(t.roles), sum(map(bool, t.headings))))
    if not table.rows:
        raise InputError(f"{file} has headings but no rows below them. Fill it in.")
    width = len(table.headings)
    for number, cells in table.rows:
        if len(cells) > width and table.separator == ",":
            raise InputError(
                f"{file}, row {number}, has {len(cells)} cells under {width} headings. Give each "
                "column a heading, and put quotation marks round values that hold a comma."
            )
        cells[:] = (cells + [""] * width)[:width]
    return table


def _heading(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _is_note(row: Row) -> bool:
    return isinstance(first := row[1][0], str) and first.startswith("# ")


def _values(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark with which it is a number."""
    text = normalised(text)
    values = {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}
