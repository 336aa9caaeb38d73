"""The sample sheet: which run is what."""

import math
import operator
import os
import re
import warnings
from collections.abc import Iterable
from itertools import takewhile
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike
from p2xn._words import a_few, normalised, simplified
from p2xn.io._tables.table import WITH_UNIT, Table, has_no_value, read_table, split_unit

if TYPE_CHECKING:
    import pandas as pd

# The headings that each column may have, the most telling first.
_HEADINGS = {
    "file": "file filename files datafile datafilename rawfile filepath path run runname "
    "sample samplename sampleid samples name",
    "group": "group groups samplegroup class condition treatment category",
    "blank": "blank isblank blanks",
    "type": "type sampletype role kind",
}
# Columns of numbers that are not concentrations.
_BOOKKEEPING = re.compile(
    "|no|nr|n|id|index|number|row|unit|units|name|run|sample|time|date|day|age|temperature|note|notes|comments?"
    "|(run|injection)?order|injection(volume)?|vial|position|well|batch|rep|replicate|level"
    "|dilution(factor)?|(sample)?(id|name|volume|weight|mass)"
)
_YES = re.compile("y|yes|t|true|1|x|blank|✓|✔|ja|wahr|oui|vrai|s[íi]|verdadero")
_NO = re.compile("n|no|f|false|0|nein|falsch|non|faux|falso")
_BLANK = re.compile(r"((solvent|method|reagent|process|procedural|field|matrix)?blanks?|blk)\d*")
_ENDINGS = re.compile(r"(\.(cdf|nc|netcdf|mzml|d|raw|peg|smp|qgd))+$")
_FIXED_COLUMNS = ("file", "group", "blank")


def read_samples(path: PathLike, *, encoding: str | None = None) -> "pd.DataFrame":
    """Read a sample sheet from a CSV, TSV or xlsx file.

    Parameters
    ----------
    path
        The sheet. It needs a column headed file (or sample), and may have group, blank or type,
        and a column of known concentrations for each compound.
    encoding
        Needed only if a legacy code page is guessed wrongly.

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
        columns[heading] = values or table.text(column)
    return pd.DataFrame(columns)


def match_samples(sheet: "pd.DataFrame", samples: Iterable[PathLike]) -> "pd.DataFrame":
    """Give each run its row of a sample sheet, whatever the letter case, folder or ending.

    Folders count only where names alone are not enough. Runs that the sheet lacks are named in a
    `DataWarning`, and come back as unknowns without a group.

    Parameters
    ----------
    sheet
        What `read_samples` returns.
    samples
        The names of the samples, or the paths of their files.

    Returns
    -------
    DataFrame
        The sheet's columns, with a row for each of `samples`, which make up the index.
    """
    import pandas as pd

    names = [os.fspath(sample) for sample in samples]
    listed: dict[str, dict[int, list[str]]] = {}
    for row, file in enumerate(sheet["file"]):
        parts = _parts(str(file))
        listed.setdefault(parts[0], {})[row] = parts
    rows = [_best_row(name, listed.get(_parts(name)[0], {}), sheet) for name in names]

    absent = [name for name, row in zip(names, rows, strict=True) if row < 0]
    if absent and len(absent) == len(names):
        raise InputError(
            f"The sample sheet names none of the runs: it has {a_few(list(sheet['file']))}, and "
            f"the runs are {a_few(names)}. Put the runs' file names in its file column."
        )
    if absent:
        message = f"The sample sheet has no row for {a_few(absent)}: taken as unknowns."
        warnings.warn(message, DataWarning, stacklevel=2)
    matched = sheet.reset_index(drop=True).reindex(rows)
    matched["blank"] = matched["blank"].eq(True)
    texts = [name for name, dtype in matched.dtypes.items() if dtype.kind == "O"]
    return matched.fillna(dict.fromkeys(texts, "")).set_axis(pd.Index(names, name="sample"))


def _roles(headings: list[str]) -> dict[str, int]:
    keys = [simplified(heading) for heading in headings]
    roles = {}
    for role, names in _HEADINGS.items():
        if found := [keys.index(name) for name in names.split() if name in keys]:
            roles[role] = found[0]
    return roles if "file" in roles else {}


def _drop_footnotes(table: Table) -> None:
    """Remove the rows at the end that name no file, such as totals and remarks."""
    while len(table.rows) > 1 and table.rows[-1][1][table.roles["file"]] == "":
        if sum(cell != "" for cell in table.rows[-1][1]) > 1:
            return
        table.rows.pop()


def _check_files(table: Table, files: list[str]) -> None:
    seen: dict[tuple[str, ...], int] = {}
    for row, file in enumerate(files):
        if not file:
            raise table.fault(
                row, table.roles["file"], "names no file. Fill it in or delete the row."
            )
        first = seen.setdefault(tuple(_parts(file)), row)
        if first != row:
            problem = f"is also in row {table.rows[first][0]}. Keep one row for each run."
            raise table.fault(row, table.roles["file"], problem)


def _is_blank(table: Table, row: int, flag: str, group: str, kind: str) -> bool:
    if has_no_value(flag):
        return any(_BLANK.fullmatch(simplified(word)) for word in (group, kind))
    word = re.sub(r"[.,]0+$", "", normalised(flag).casefold())
    if not (_YES.fullmatch(word) or _NO.fullmatch(word)):
        raise table.fault(row, table.roles["blank"], "is neither yes nor no. Write one of those.")
    return bool(_YES.fullmatch(word))


def _groups(words: list[str]) -> list[str]:
    """Spell each group as it is first spelt, so that "Control" and "control" are one."""
    spellings = dict.fromkeys(("", "-", "na", "n/a", "#n/a"), "")
    return [spellings.setdefault(normalised(word).casefold().rstrip("."), word) for word in words]


def _may_hold_amounts(table: Table, column: int) -> bool:
    key = simplified(split_unit(table.headings[column])[0])
    return column not in table.roles.values() and not _BOOKKEEPING.fullmatch(key)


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


def _parts(name: str) -> list[str]:
    """A file's name without case or ending, and then its folders from the innermost out."""
    path = PurePosixPath(normalised(name).casefold().replace("\\", "/"))
    stem = _ENDINGS.sub("", path.name)
    # A spreadsheet drops the zeros in front of a name that is all digits.
    return [stem.lstrip("0") if stem.isdecimal() else stem, *path.parent.parts[::-1]]


def _best_row(name: str, candidates: dict[int, list[str]], sheet: "pd.DataFrame") -> int:
    """The row that shares most folders with `name`; -1 if there are no candidates."""
    own = _parts(name)
    shared = {
        row: sum(takewhile(bool, map(operator.eq, own, parts))) for row, parts in candidates.items()
    }
    best = [row for row, length in shared.items() if length == max(shared.values())]
    if len(best) > 1:
        raise InputError(
            f"The run {name} could be any of {a_few([sheet['file'].iloc[row] for row in best])} in "
            "the sample sheet. Remove the rows that are not meant."
        )
    return best[0] if best else -1
