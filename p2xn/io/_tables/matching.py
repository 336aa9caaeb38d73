"""Which row of a sample sheet belongs to which run."""

import operator
import os
import re
import warnings
from collections.abc import Iterable
from functools import lru_cache
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike
from p2xn._words import a_few, normalised
from p2xn.io._paths import as_known

if TYPE_CHECKING:
    import pandas as pd

_ENDINGS = re.compile(r"(\.(cdf|nc|netcdf|mzml|gz|d|raw|peg|smp|qgd))+$")


def match_samples(sheet: "pd.DataFrame", samples: Iterable[PathLike]) -> "pd.DataFrame":
    """Give each run its row of a sample sheet, whatever the letter case, folder or ending.

    A row belongs to one run: where names alone are not enough, folders and endings decide. Runs
    that the sheet lacks are named in a `DataWarning`, and come back as unknowns without a group.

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

    names, files = [os.fspath(sample) for sample in samples], [str(file) for file in sheet["file"]]
    rows = _rows([str(as_known(Path(name))) for name in names], files)
    absent = [name for name, row in zip(names, rows, strict=True) if row < 0]
    if absent and len(absent) == len(names):
        raise InputError(
            f"The sample sheet names none of the runs: it has {a_few(files)}, and "
            f"the runs are {a_few(names)}. Put the runs' file names in its file column."
        )
    if absent:
        message = f"The sample sheet has no row for {a_few(absent)}: taken as unknowns."
        warnings.warn(message, DataWarning, stacklevel=2)
    matched = sheet.reset_index(drop=True).reindex(rows)
    flags = [name for name, dtype in sheet.dtypes.items() if dtype.kind == "b" or name == "blank"]
    matched[flags] = matched[flags].eq(True)
    texts = [name for name, dtype in matched.dtypes.items() if dtype.kind == "O"]
    return matched.fillna(dict.fromkeys(texts, "")).set_axis(pd.Index(names, name="sample"))


@lru_cache(maxsize=1 << 14)
def parts_of(name: str) -> tuple[str, ...]:
    """A file's name without case or ending, and then its folders from the innermost out."""
    stem = _stem(name)
    # A spreadsheet drops the zeros in front of a name that is all digits.
    return stem.lstrip("0") if stem.isdecimal() else stem, *_path(name).parent.parts[::-1]


def are_told_apart(one: str, other: str) -> bool:
    """Whether two names of the same parts are yet two files, as a.cdf and a.mzML are."""
    names = {_path(one).name, _path(other).name}
    return len(names) == 2 and all(map(_ENDINGS.search, names))


def _path(name: str) -> PurePosixPath:
    path = PurePosixPath(normalised(name).casefold().replace("\\", "/"))
    return path.parent if path.name == "data.ms" else path


def _stem(name: str) -> str:
    return _ENDINGS.sub("", _path(name).name)


def _rows(runs: list[str], files: list[str]) -> list[int]:
    """Each run's row, or -1. The pairs that agree best are settled first."""
    listed: dict[str, list[int]] = {}
    for row, file in enumerate(files):
        listed.setdefault(parts_of(file)[0], []).append(row)
    by_score: dict[tuple[int, ...], list[tuple[int, int]]] = {}
    for number, run in enumerate(runs):
        for row in listed.get(parts_of(run)[0], []):
            by_score.setdefault(_agreement(run, files[row]), []).append((number, row))

    rows = [-1] * len(runs)
    for score in sorted(by_score, reverse=True):
        pairs = [(n, row) for n, row in by_score[score] if rows[n] < 0 and row not in rows]
        pairs = [(n, row) for n, row in pairs if not _is_another(runs[n], files[row], runs)]
        for number, row in pairs:
            if len(rivals := [files[r] for n, r in pairs if n == number]) > 1:
                raise InputError(
                    f"The run {runs[number]} could be any of {a_few(rivals)} in the sample sheet. "
                    "Remove the rows that are not meant."
                )
            if len(rivals := list(dict.fromkeys(runs[n] for n, r in pairs if r == row))) > 1:
                raise InputError(
                    f"The sample sheet's row for {files[row]} could be any of the runs "
                    f"{a_few(rivals)}. Give each a row, with its folder or ending."
                )
            rows[number] = row
    return rows


def _agreement(run: str, file: str) -> tuple[int, ...]:
    n_shared = _n_shared(parts_of(run), parts_of(file))
    return n_shared, _stem(run) == _stem(file), _path(run).name == _path(file).name


def _is_another(run: str, file: str, runs: list[str]) -> bool:
    """Whether a row names a folder other than the run's, and means it.

    A sheet often has the folders of the instrument's computer, which say nothing here. But a
    folder that holds some of the runs, or lies beside this one's, is a real other place.
    """
    own, named = parts_of(run)[1:], parts_of(file)[1:]
    if not (own and named) or (n_shared := _n_shared(own, named)) == min(len(own), len(named)):
        return False
    beside = Path(run).absolute().parent.parent / PurePosixPath(file.replace("\\", "/")).parent.name
    return (not n_shared and os.path.exists(beside / Path(run).name)) or any(
        _n_shared(parts_of(other)[1:], named) > n_shared for other in runs
    )


def _n_shared(one: tuple[str, ...], other: tuple[str, ...]) -> int:
    return sum(takewhile(bool, map(operator.eq, one, other)))
