"""Writing tables for spreadsheets."""

import re
from typing import TYPE_CHECKING, Any

from p2xn._files import PathLike, atomic_path

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
# Where the list separator is not a comma, a spreadsheet may start a cell after one of these.
_INNER_FORMULA = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[=+\-@])")


def write_csv(path: PathLike, frame: "pd.DataFrame", *, index: bool | None = None) -> None:
    """Write a table as a CSV file that a spreadsheet opens safely.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. The file is UTF-8,
    with a byte-order mark if any of it is not ASCII, which Excel would otherwise garble.

    Parameters
    ----------
    path
        The file to write. It appears only when it is complete.
    frame
        The table.
    index
        Whether to write the index as the first columns; by default, if it has a name or holds
        anything but integers.
    """
    if index is None:
        index = any(name is not None for name in frame.index.names) or frame.index.dtype.kind != "i"
    table = frame.reset_index(allow_duplicates=True) if index else frame.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":
            table.isetitem(position, table.iloc[:, position].astype(object).map(_inert).array)
    header = [str(_inert(label)) for label in table.columns]
    text = table.to_csv(header=header, index=False, lineterminator="\r\n")
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = _INNER_FORMULA.sub("'", cell)
    return "'" + cell if _FORMULA.match(cell) else cell
