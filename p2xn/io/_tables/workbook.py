"""Writing tables as one workbook, whose numbers and text mean the same in every locale."""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from p2xn._files import PathLike, atomic_path

if TYPE_CHECKING:
    import pandas as pd

_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LONGEST_TEXT, _MOST_COLUMNS = 32_767, 16_384  # Excel's limits
_MOST_CELLS = 1_000_000  # in a sheet: more would take minutes to write, and long to open
_MARK_COLOUR = "FFF2CC"


class Sheet(NamedTuple):
    """A table without an index, and a word to show after some of its numbers, by row and column."""

    frame: "pd.DataFrame"
    marks: Mapping[tuple[int, int], str] = {}


def write_workbook(path: PathLike, sheets: Mapping[str, Sheet]) -> None:
    """Write each table as a sheet. One that is too large gives way to a pointer to its CSV file."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font, PatternFill
    from openpyxl.utils import get_column_letter

    def cell(value: Any, mark: str | None = None) -> Any:
        if isinstance(value, str):
            made = WriteOnlyCell(page, _FORBIDDEN.sub("\ufffd", value)[:_LONGEST_TEXT] or None)
            made.data_type = "s" if value else "n"  # never a formula or an error code
            return made
        if not isinstance(value, int | float) or not math.isfinite(value):
            return None
        if not mark:
            return value
        made = WriteOnlyCell(page, value)
        made.number_format = f'General" ({mark})"'
        made.fill = PatternFill("solid", fgColor=_MARK_COLOUR)
        return made

    book = Workbook(write_only=True)
    for name, (frame, marks) in sheets.items():
        page = book.create_sheet(name)
        if frame.size > _MOST_CELLS or frame.shape[1] > _MOST_COLUMNS:
            page.append([cell(f"This table is too large for a sheet. It is in {name}.csv.")])
            continue
        page.freeze_panes = "B2"
        for number, (heading, values) in enumerate(frame.items()):
            longest = max(
                len(str(text)) for text in [heading, *values[:50]] if not isinstance(text, float)
            )
            width = (
                28
                if any(column == number for _, column in marks)
                else min(max(longest + 2, 12), 60)
            )
            page.column_dimensions[get_column_letter(number + 1)].width = width
        headings = [cell(str(heading)) for heading in frame.columns]
        for heading in headings:
            heading.font = Font(bold=True)
        page.append(headings)
        for row, values in enumerate(frame.astype(object).to_numpy().tolist()):
            page.append([cell(v, marks.get((row, column))) for column, v in enumerate(values)])
    with atomic_path(path) as scratch:
        book.save(scratch)
