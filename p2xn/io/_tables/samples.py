"""The sample sheet: which run is what."""

import math
import re
import warnings
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike
from p2xn._words import a_few, normalised, simplified
from p2xn.io._tables.matching import are_told_apart, parts_of
from p2xn.io._tables.roles import (
    BLANK,
    TYPE_HEADINGS,
    YES,
    heading_key,
    is_known_type,
    is_preparation,
    name_and_unit,
    roles_of,
)
from p2xn.io._tables.table import WITH_UNIT, Table, has_no_value, read_table

if TYPE_CHECKING:
    import pandas as pd

# The headings that each column may have, the most telling first.
_HEADINGS = {
    "file": "file filename files datafile datafilename rawfile filepath path run runname "
    "sample samplename sampleid samples name",
    "group": "group groups samplegroup class condition treatment category",
    "blank": "blank isblank blanks",
    "type": TYPE_HEADINGS,
}
# Columns of numbers that are not concentrations.
_BOOKKEEPING = re.compile(
    "|no|nr|n|id|index|number|row|unit|units|name|run|sample|time|date|day|age|temperature|note|notes|comments?"
    "|injection(volume)?|vial|position|well|rep|replicate|level"
    "|(sample)?(id|name|volume)"
)
_NO = re.compile("n|no|f|false|0|nein|falsch|non|faux|falso")
_TELLING = re.compile("group|class|condition|treatment|cohort|blank|sampletype")
_FIXED_COLUMNS = ("file", "group", "blank")


def read_samples(path: PathLike, *, encoding: str | None = None) -> "pd.DataFrame":
    """Read a sample sheet from a CSV, TSV or xlsx file.

    Parameters
    ----------
    path
        The sheet. It needs a column headed file (or sample), and may have group, blank or type;
        subject, batch and order; and a column of known concentrations for each compound.
    encoding
        The code page, if the file is not Unicode and the guess is wrong.

    Returns
    -------
    DataFrame
        A row for each run, with the columns `file` (as written), `group` ("" if none) and `blank`
        (bool), and then the sheet's other columns under their own headings. Of those, exactly the
        concentrations have the dtype float, with NaN where they are not known; the rest are text.
    """
    import pandas as pd

    table = read_table(path, _roles, "a column headed file or sample", encoding)
    _drop_footnotes(table)
    files = table.text(table.roles["file"])
    _check_files(table, files)

    def words(role: str) -> list[str]:
        return table.text(table.roles[role]) if role in table.roles else [""] * len(files)

    groups = _groups(words("group"))
    kinds = zip(words("blank"), groups, words("type"), strict=True)
    columns: dict[str, Any] = {
        "file": files,
        "group": groups,
        "blank": [_is_blank(table, row, *kind) for row, kind in enumerate(kinds)],
    }
    used = {table.roles.get(role) for role in _FIXED_COLUMNS}
    others = [c for c, heading in enumerate(table.headings) if heading and c not in used]
    amounts = [column for column in others if _may_hold_amounts(table, column)]
    for column in amounts:
        table.lift_unit(column)
    for column in others:
        if (heading := table.headings[column]) in columns:
            raise InputError(f"{table.path} has two columns headed {heading!r}. Rename one.")
        values = _concentrations(table, column) if column in amounts else None
        columns[heading] = values or _as_text(table, column)
    sheet = pd.DataFrame(columns)
    _mention_unused(table, sheet)
    _mention_unknown_types(table, words("type"), groups)
    return sheet


def _roles(headings: list[str]) -> dict[str, int]:
    keys = [heading_key(heading) for heading in headings]
    roles = {}
    for role, names in _HEADINGS.items():
        if found := [keys.index(name) for name in names.split() if name in keys]:
            roles[role] = found[0]
    return roles if "file" in roles else {}


def _mention_unused(table: Table, sheet: "pd.DataFrame") -> None:
    """Warn of the columns that look as if they were meant to give groups or blanks."""
    names = []
    for column, heading in enumerate(table.headings):
        if column == table.roles.get("type") and not sheet["group"].any():
            kinds = sheet[heading][roles_of(sheet[[heading, "blank"]])["role"] == "sample"]
            names += [repr(heading)] * (1 < kinds.str.lower().nunique() <= len(kinds) / 2)
        if not heading or column in table.roles.values():
            continue
        cells = [simplified(cell) for cell in table.text(column)]
        levels = Counter(cell for cell in cells if not has_no_value(cell))
        is_text = sheet[heading].dtype.kind != "f"
        has_replicates = len(levels) > 1 and 2 * len(levels) <= levels.total()
        could_group = is_text and has_replicates and _may_hold_amounts(table, column)
        is_blank = np.array([bool(BLANK.fullmatch(cell)) for cell in cells])
        if (
            (levels and _TELLING.search(heading_key(heading)))
            or (could_group and not sheet["group"].any())
            or (is_blank & ~sheet["blank"]).any()
        ):
            names.append(repr(heading))
    if names:
        warnings.warn(
            f"In {table.path}, these columns look like groups or blanks but are not used: "
            f"{a_few(names)}. To use one, head it 'group', or 'type' if it marks the blanks.",
            DataWarning,
            stacklevel=3,
        )


def _mention_unknown_types(table: Table, types: list[str], groups: list[str]) -> None:
    pairs = zip(types, groups, strict=True)
    odd = {kind for kind, group in pairs if not is_known_type(kind) and kind != group}
    if odd:
        warnings.warn(
            f"In {table.path}, the type {a_few(sorted(map(repr, odd)))} is not known, so those "
            "runs count as ordinary samples. Write sample, blank, standard or QC.",
            DataWarning,
            stacklevel=3,
        )


def _as_text(table: Table, column: int) -> list[str]:
    """A column as it is written; but only the table can tell what a dilution of 1,000 means."""
    texts = table.text(column)
    if is_preparation(table.headings[column]):
        for row, text in enumerate(texts):
            if re.search(r"\d[.,' ]\d{3}", text) and (value := table.number(row, column)):
                texts[row] = f"{value:.15g}"
    return texts


def _drop_footnotes(table: Table) -> None:
    """Remove the rows at the end that name no file, such as totals and remarks."""
    while len(table.rows) > 1 and table.rows[-1][1][table.roles["file"]] == "":
        if sum(cell != "" for cell in table.rows[-1][1]) > 1:
            return
        table.rows.pop()


def _check_files(table: Table, files: list[str]) -> None:
    seen: dict[tuple[str, ...], list[int]] = {}
    for row, file in enumerate(files):
        if not file:
            raise table.fault(
                row, table.roles["file"], "names no file. Fill it in or delete the row."
            )
        alike = seen.setdefault(parts_of(file), [])
        for first in (other for other in alike if not are_told_apart(file, files[other])):
            problem = f"is also in row {table.rows[first][0]}. Keep one row for each run."
            raise table.fault(row, table.roles["file"], problem)
        alike.append(row)


def _is_blank(table: Table, row: int, flag: str, group: str, kind: str) -> bool:
    if has_no_value(flag):
        return any(BLANK.fullmatch(simplified(word)) for word in (group, kind))
    word = re.sub(r"[.,]0+$", "", normalised(flag).casefold())
    if not (YES.fullmatch(word) or _NO.fullmatch(word)):
        raise table.fault(row, table.roles["blank"], "is neither yes nor no. Write one of those.")
    return bool(YES.fullmatch(word))


def _groups(words: list[str]) -> list[str]:
    """Spell each group as it is first spelt, so that "Control" and "control" are one."""
    dash = "" if "+" in words else "-"  # beside a plus it is a group
    spellings = dict.fromkeys(("", dash, "na", "n/a", "#n/a"), "")
    return [spellings.setdefault(normalised(word).casefold().rstrip("."), word) for word in words]


def _may_hold_amounts(table: Table, column: int) -> bool:
    heading = table.headings[column]
    is_other = is_preparation(heading) or _BOOKKEEPING.fullmatch(name_and_unit(heading)[0])
    return column not in table.roles.values() and not is_other


def _concentrations(table: Table, column: int) -> list[float] | None:
    """A column's numbers, or None if it is one of text. A slip among numbers is an error."""
    values = [table.number(row, column) for row in range(len(table.rows))]
    numbers = [value for value in values if value is not None]
    n_known, n_texts = sum(not math.isnan(value) for value in numbers), len(values) - len(numbers)
    has_units = any(map(WITH_UNIT.fullmatch, table.text(column)))
    declared = has_units or simplified(table.headings[column]).startswith("conc")
    if n_known < max(n_texts, 1) and not (declared and n_texts):
        return None
    for row, value in enumerate(values):
        if value is None:
            problem = "is not a number. Put one unit in the heading, and leave unknowns empty."
            raise table.fault(row, column, problem)
        if value < 0:
            raise table.fault(row, column, "is a negative concentration. Correct or clear it.")
    return numbers
