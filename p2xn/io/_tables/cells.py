"""The cells of a CSV, TSV or xlsx file, as spreadsheets really save them."""

import csv
import datetime
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from p2xn._errors import InputError
from p2xn.io._limits import MAX_TABLE_BYTES, MAX_TABLE_COLUMNS, MAX_TABLE_ROWS, require_within
from p2xn.io._paths import damaged, first_bytes
from p2xn.io._text import read_text

Cell = str | float  # a float only where a workbook itself holds a number
Row = tuple[int, list[Cell]]  # with its number, as an editor or a spreadsheet shows it

_SEPARATORS = "\t;,|"
_MERGE = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):\1(\d+)"')
_SHEET_ROWS = range(1, 2**20 + 1)  # all that a worksheet can have
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_REMEDY = "Check that it is the right file, and delete what is not part of the table."


def readings(path: Path, encoding: str | None) -> Iterator[tuple[list[Row], str]]:
    """Yield each way to read a file as rows that are not empty, with the separator used.

    There is one for each visible sheet of a workbook, and for each separator found in a text file.
    """
    require_within(path.stat().st_size, MAX_TABLE_BYTES, str(path), "bytes", _REMEDY)
    start = first_bytes(path)
    if start.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or a protected Excel file. Save it as xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        yield from ((rows, "") for rows in _worksheets(path))
        return
    text = read_text(path, encoding)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    for separator in declared[1] if declared else [s for s in _SEPARATORS if s in text] or ",":
        yield _filled(_split(text, separator, path), path), separator


def _split(text: str, separator: str, path: Path) -> Iterator[Row]:
    # An open quotation mark would swallow the rest of the file, and this empty line with it.
    reader = csv.reader(io.StringIO(text + "\n\n"), delimiter=separator, skipinitialspace=True)
    number, cells = 0, list[str]()
    try:
        for number, cells in enumerate(reader, start=1):
            yield number, list(cells)
        if cells and text.count('"') % 2:
            raise csv.Error("a cell does not end")
    except csv.Error as error:
        raise InputError(
            f"{path}, near row {number}: {error}. Look for an unclosed quotation mark."
        ) from error


def _worksheets(path: Path) -> list[list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        require_within(unpacked, MAX_TABLE_BYTES, str(path), "bytes when unpacked", _REMEDY)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and other things not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            return [_filled(_sheet_rows(sheet), path) for sheet in sheets]
    except InputError:
        raise
    except (KeyError, OSError) as error:
        raise InputError(f"{path} is not an xlsx workbook. Save it as xlsx or CSV.") from error
    except (zipfile.BadZipFile, zlib.error, ValueError, TypeError, SyntaxError) as error:
        raise damaged(path, str(error)) from error


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # many programs state them wrongly
    merges = _vertical_merges(sheet)
    above: dict[int, tuple[int, Cell]] = {}
    for number, values in zip(_SHEET_ROWS, sheet.iter_rows(values_only=True), strict=False):
        cells = [_cell(value) for value in values]
        if any(cell != "" for cell in cells):
            # A cell merged over several rows holds for each, but only the first stores it.
            above = {column: merge for column, merge in above.items() if number <= merge[0]}
            for column, (_, cell) in above.items():
                cells += [""] * (column + 1 - len(cells))
                cells[column] = cell
            for column, last in merges.get(number, ()):
                above[column] = (last, cells[column] if column < len(cells) else "")
            yield number, cells


def _vertical_merges(sheet: Any) -> dict[int, list[tuple[int, int]]]:
    """By first row, the column (from 0) and last row of merged cells, which streaming skips."""
    from openpyxl.utils import column_index_from_string

    merges: dict[int, list[tuple[int, int]]] = {}
    with sheet._get_source() as source:
        for letters, first, last in _MERGE.findall(source.read()):
            column = column_index_from_string(letters.decode()) - 1
            merges.setdefault(int(first), []).append((column, int(last)))
    return merges


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    # Spelt out, so that a time of day that Excel made of "1:3" is not read as a range.
    if isinstance(value, datetime.time | datetime.timedelta):
        return f"{value} (a clock time)"
    return "" if value is None else str(value)


def _filled(rows: Iterable[Row], path: Path) -> list[Row]:
    kept: list[Row] = []
    for number, cells in rows:
        cells = [_trimmed(cell) if isinstance(cell, str) else cell for cell in cells]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            kept.append((number, cells))
            require_within(len(kept), MAX_TABLE_ROWS, str(path), "rows or more", _REMEDY)
            require_within(len(cells), MAX_TABLE_COLUMNS, str(path), "columns", _REMEDY)
    return kept


def _trimmed(cell: str) -> str:
    """On one line, without space around it or the wrapping that keeps Excel from changing it."""
    cell = re.sub(r"[^\S ]+", " ", cell).replace("\u200b", "").strip()
    wrapped = re.fullmatch(r"""="([^"]*)"|'([=+\-@].*)""", cell)
    return (wrapped[1] or wrapped[2] or "") if wrapped else cell
