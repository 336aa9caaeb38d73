"""From what the user typed to files."""

import glob
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from p2xn._errors import DataWarning, InputError
from p2xn._files import PathLike
from p2xn._words import a_few
from p2xn.io._vendors import foreign

# A saved model is a .nc file too, so a folder is not searched for that ending.
_SUFFIXES_IN_FOLDERS = (".cdf", ".mzml", ".mzml.gz", ".mzxml", ".mzxml.gz", ".d")
_AGILENT_SCANS, _AGILENT_IONS = "data.ms", "datasim.ms"
_MASSHUNTER = ("acqdata", "mspeak.bin")


def expand_paths(
    patterns: PathLike | Iterable[PathLike], suffixes: Sequence[str] = _SUFFIXES_IN_FOLDERS
) -> list[Path]:
    """List the files meant by some files, folders and patterns.

    Parameters
    ----------
    patterns
        Files, folders, or patterns with ``*``, ``?``, ``[...]`` and ``**``. The ending of a
        pattern matches in any letter case.
    suffixes
        The endings, in lower case, of the files to take from a folder.

    Returns
    -------
    list of Path
        Each file once, in the order given; within a folder or a pattern, in natural order
        (run2 before run10).
    """
    if isinstance(patterns, str | os.PathLike):
        patterns = [patterns]
    found: dict[Path, Path] = {}
    for pattern in patterns:
        for path in _expand(Path(os.path.expanduser(pattern)), suffixes):
            found.setdefault(path.resolve(), path)
    if not found:
        raise InputError("No files were given. Give files, a folder or a pattern such as *.cdf.")
    return list(found.values())


def _expand(path: Path, suffixes: Sequence[str]) -> list[Path]:
    if os.path.isdir(path) and (_is_agilent(path) or foreign(path)):
        return [existing_run(path)]
    if os.path.isdir(path):
        files = _runs_in(path, tuple(suffixes))
    elif os.path.exists(path) or not re.search(r"[*?[]", str(path)):
        return [existing_file(path)]
    else:
        # Brackets in the name of a folder that exists are not a pattern.
        folder = next((parent for parent in path.parents if os.path.isdir(parent)), Path())
        pattern = os.path.join(glob.escape(str(folder)), path.relative_to(folder))
        if path.suffix[1:].isalnum():
            any_case = "".join(f"[{letter.lower()}{letter.upper()}]" for letter in path.suffix[1:])
            pattern = pattern.removesuffix(path.suffix[1:]) + any_case
        files = _files_among(map(Path, glob.glob(pattern, recursive=True)))
        if not files:
            raise InputError(f"No file matches {path}. Check the folder and the pattern.")
    return sorted(files, key=_natural_order)


def _runs_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """Each run once, with a warning that names what looks like a run and is left out."""
    # Hidden files include the ._ companions that macOS leaves on shared drives.
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    fitting = {path for path in visible if path.name.lower().endswith(suffixes)}
    plain = {path for path in fitting if path.is_file() and path.suffix.lower() != ".gz"}
    firsts = {stem_of(path).casefold() for path in plain if path.suffix.lower() != ".mzxml"}
    plain -= {p for p in plain if p.suffix.lower() == ".mzxml" and p.stem.casefold() in firsts}
    # A vendor's file or a packed one beside its export is the same run.
    exported = {stem_of(path).casefold() for path in plain}
    others = [path for path in visible if stem_of(path).casefold() not in exported]
    reasons = {path: why for path in others if (why := _why_left_out(path, path in fitting))}
    files = _files_among(plain | (fitting.intersection(others) - reasons.keys()))
    if not files:
        advice = next(iter(reasons.values()), "Give the folder that the runs were exported to.")
        raise InputError(f"The folder {folder} holds no {' or '.join(suffixes)} files. {advice}")
    if reasons and suffixes == _SUFFIXES_IN_FOLDERS:
        names = a_few([path.name for path in reasons])
        message = f"Left out of {folder}: {names}. {next(iter(reasons.values()))}"
        warnings.warn(message, DataWarning, stacklevel=4)
    return files


def _why_left_out(path: Path, is_wanted: bool) -> str | None:
    if is_wanted and _is_agilent(path):
        try:
            existing_run(path)
        except InputError as error:
            return str(error)
        return None
    if path.suffix.lower() in (".nc", ".netcdf", ".andi", ".aia") and path.is_file():
        is_run = os.access(path, os.R_OK) and b"scan_acquisition_time" in first_bytes(path, 1 << 16)
        return f"{path} looks like a run: give it by name, or end it in .cdf." if is_run else None
    return None if is_wanted else foreign(path)


def stem_of(path: Path) -> str:
    """A run's name without its ending, or both endings of a packed file."""
    return Path(path.stem).stem if path.suffix.lower() in (".gz", ".zip") else path.stem


def _files_among(paths: Iterable[Path]) -> list[Path]:
    return [existing_run(p) if p.is_dir() else p for p in paths if p.is_file() or _is_agilent(p)]


def _is_agilent(path: Path) -> bool:
    return path.suffix.lower() == ".d" and os.path.isdir(path)


def existing_run(path: PathLike) -> Path:
    """The file that holds a run's scans: `path` itself, or one in an Agilent folder."""
    folder = Path(os.path.expanduser(path))
    if not _is_agilent(folder):
        if os.path.isdir(folder) and (why := foreign(folder)):
            raise InputError(why)
        return existing_file(path)
    inside = [*folder.glob("*"), *folder.glob("*/*")]
    for file in sorted(inside, key=is_masshunter):
        if is_masshunter(file) or (file.parent, file.name.lower()) == (folder, _AGILENT_SCANS):
            return existing_file(file)
    raise InputError(
        foreign(folder)
        or f"{folder} has no {_AGILENT_SCANS}, so it is not a ChemStation GC-MS run. Export it as "
        "ANDI-MS (AIA) or mzML from Agilent's software."
    )


def is_masshunter(path: Path) -> bool:
    """Whether a file is the one with a MassHunter run's centroids."""
    return tuple(part.lower() for part in path.parts[-2:]) == _MASSHUNTER


def as_known(path: Path) -> Path:
    """The path by which users know a run: for an Agilent run, its folder."""
    if is_masshunter(path):
        return path.parent.parent
    is_inside = path.name.lower() in (_AGILENT_SCANS, _AGILENT_IONS)
    return path.parent if is_inside and path.parent.suffix.lower() == ".d" else path


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]+)", str(path).casefold())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], str(path)


def existing_file(path: PathLike) -> Path:
    """Return `path` if it is a readable file with something in it; otherwise say what it is."""
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        raise InputError(f"{file} is a folder. Give a file.")
    if not os.path.exists(file):
        raise InputError(f"{file} does not exist. Check its name and folder.")
    if not file.is_file() or not os.access(file, os.R_OK):
        raise InputError(f"{file} cannot be read. Check that it is a file that you may open.")
    if file.stat().st_size == 0:
        raise InputError(f"{file} is empty. Export or copy it again.")
    return file


def damaged(path: Path, detail: str) -> InputError:
    """The error for a file that cannot be what its format demands."""
    return InputError(f"{path} is truncated or damaged ({detail}). Export or copy it again.")


def first_bytes(path: Path, count: int = 4096) -> bytes:
    """The start of a file, which tells its format better than its name does."""
    with path.open("rb") as file:
        return file.read(count)


def unique_names(paths: Sequence[Path]) -> list[str]:
    """A name for each file: its stem, with its folder, its ending or a number where stems clash."""
    paths = [as_known(path) for path in paths]
    names = [stem_of(path) for path in paths]
    for longer in (
        lambda i: f"{paths[i].absolute().parent.name}/{stem_of(paths[i])}",
        lambda i: paths[i].name,
        lambda i: "/".join(paths[i].absolute().with_suffix("").parts[-3:]),
        lambda i: f"{stem_of(paths[i])} ({i + 1})",
    ):
        for name in set(names):
            clashing = [i for i, other in enumerate(names) if other == name]
            proposed = {longer(i) for i in clashing}
            if len(proposed) == len(clashing) > 1 and proposed.isdisjoint(names):
                for i in clashing:
                    names[i] = longer(i)
    return names
