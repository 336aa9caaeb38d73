"""Finding a table among a file's cells, and reading its columns as text or as numbers."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn._words import normalised
from p2xn.io._paths import existing_file
from p2xn.io._tables.cells import Cell, Row, readings

_TITLE_ROWS = 50  # searched for the headings
_NO_VALUE = {"", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_NO_VALUE |= {"nd", "n.d.", "unknown"}
_UNITS_ROW = ("", "unit", "units")
_RANGE_PARTS = re.compile(r"[:–-]|\.\.|to|min|s")
# Where no brackets mark a unit, it is known by a per cent sign, a slash, a power or its name.
_CONCENTRATION_UNIT = (
    r"(?:[A-Za-z]{1,6}[ .-]?)?[%‰].{0,8}|pp[mbtq][vw]?|[fpnµμum]?M"
    r"|[fpnµμumk]?(?:g|mol|[lL])(?: ?/ ?|[ ·.⋅](?=\w{1,3}\^?[-−⁻]))[\w(].{0,16}"
)
_UNIT = re.compile(rf"[(\[].*[)\]]|s|sec|seconds|min|minutes|{_CONCENTRATION_UNIT}")
WITH_UNIT = re.compile(rf"(\d[\d.,]*) ?({_CONCENTRATION_UNIT})")
_BRACKETED = re.compile(r"(.*?\S)\s*[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]", re.DOTALL)
_TRAILING = re.compile(rf"(.*?)(?:[\s,_]+(?:in |/ )?)({_CONCENTRATION_UNIT})")
_NOT_DATA = re.compile(r"# .*|```\w*|(totals?|sum|mean|average):?", re.IGNORECASE)
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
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

    def lift_unit(self, column: int) -> None:
        """If a column's cells are numbers with one and the same unit, move it to the heading."""
        found = [WITH_UNIT.fullmatch(text) for text in self.text(column)]
        units = {match[2] for match in found if match}
        if len(units) == 1 and split_unit(self.headings[column])[1] in ("", *units):
            self.headings[column] = f"{split_unit(self.headings[column])[0]} ({units.pop()})"
            for (_, cells), match in zip(self.rows, found, strict=True):
                cells[column] = match[1] if match else cells[column]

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
        marks: set[str] = set()
        open_commas = False
        for cell in (cell for _, cells in self.rows for cell in cells if isinstance(cell, str)):
            # A range or a number with a unit tells too; a name such as 2,4-D does not.
            parts = [cell] if _values(cell) else _RANGE_PARTS.split(cell)
            found = [_values(part) for part in parts if part.strip()]
            if all(found):
                marks.update(*(values for values in found if len(values) == 1))
                open_commas |= bool(found) and "," in cell
        if len(marks) == 1:
            return marks.pop()
        if self.separator == ";":  # saved where the comma is the decimal mark
            return "," if open_commas and not marks else None
        return None if open_commas else "."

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
    match = _BRACKETED.fullmatch(heading)
    return (match[1], match[2].strip()) if match else (heading, "")


def split_trailing_unit(heading: str) -> tuple[str, str]:
    """The same for "Benzene, mg/L"."""
    match = _TRAILING.fullmatch(heading)
    return (match[1], match[2]) if match else (heading, "")


def read_table(
    path: PathLike,
    find_roles: Callable[[list[str]], dict[str, int]],
    needed: str,
    encoding: str | None,
    may_be_empty: bool = False,
) -> Table:
    """Read the table under the row in which `find_roles` finds the columns that it needs.

    `find_roles` returns nothing for a row that is not the headings, and `needed` tells the user
    what it looks for.
    """
    file = existing_file(path)
    candidates = []
    for rows, separator in readings(file, encoding):
        for position, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
            headings = [
                " ".join(_heading(cell).translate(_WIDE_BRACKETS).split()) for cell in cells
            ]
            if roles := find_roles(headings):
                body = [
                    row for row in rows[position + 1 :] if row[1] != cells and not _is_note(row)
                ]
                candidates.append(Table(file, headings, roles, body, separator))
    if not candidates:
        raise InputError(f"{file} has no row of headings with {needed}. Add one above the data.")

    # A title such as "Samples", or "File: plan.xlsx", can pass for headings, but for fewer.
    table = max(candidates, key=lambda t: (bool(t.rows), len(t.roles), sum(map(bool, t.headings))))
    if not (table.rows or may_be_empty):
        raise InputError(f"{file} has headings but no rows below them. Fill it in.")
    width = len(table.headings)
    for number, cells in table.rows:
        if len(cells) > width and table.separator == ",":
            raise InputError(
                f"{file}, row {number}, has {len(cells)} cells under {width} headings. Give each "
                "column a heading, and put quotation marks round values that hold a comma."
            )
        cells[:] = (cells + [""] * width)[:width]
    if table.rows:
        _take_units(table)
    return table


def _heading(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _is_note(row: Row) -> bool:
    return _NOT_DATA.fullmatch(_heading(row[1][0])) is not None


def _take_units(table: Table) -> None:
    """Move a row of units under the headings into the headings."""
    first = [_heading(cell) for cell in table.rows[0][1]]
    # In a row that names no run, any text above a column of numbers is its unit.
    is_unnamed = "file" in table.roles and first[table.roles["file"]].casefold() in _UNITS_ROW

    def is_unit(column: int, text: str) -> bool:
        if has_no_value(text) or _UNIT.fullmatch(text):
            return True
        below = (cell for cell in table.text(column)[1:] if not has_no_value(cell))
        is_name = column == table.roles.get("file")
        return is_unnamed and (is_name or (not _values(text) and all(map(_values, below))))

    if len(table.rows) > 1 and all(is_unit(column, text) for column, text in enumerate(first)):
        del table.rows[0]
        for column, unit in enumerate(first):
            is_new = column != table.roles.get("file") and not split_unit(table.headings[column])[1]
            if is_new and not has_no_value(unit):
                table.headings[column] += f" ({unit[1:-1] if unit[0] in '([' else unit})"


def _values(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark with which it is a number."""
    text = normalised(text)
    values = {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}
