"""The folder of results: checked before long work, and changed only when all files are ready."""

import errno
import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from p2xn._errors import InputError
from p2xn._files import LOCKED, is_locked, scratch_name, try_writing

MODEL, STUDY, SETTINGS, REPORT = "model.nc", "study.nc", "settings.json", "report.html"
NEW_PEAKS, NEW_SPECTRA = "new_peaks.csv", "new_spectra.msp"
WORKBOOK, METABOANALYST, APPLIED = "results.xlsx", "metaboanalyst.csv", "corrections_applied.csv"
RESULT_FILES = (
    *("peaks.csv", "areas.csv", "compounds.csv", "spectra.msp", "matches.csv", "comparison.csv"),
    *("calibration.csv", "standards.csv", "concentrations.csv", "sample_concentrations.csv"),
    *(
        "runs.csv",
        WORKBOOK,
        METABOANALYST,
        APPLIED,
        NEW_PEAKS,
        NEW_SPECTRA,
        MODEL,
        SETTINGS,
        REPORT,
    ),
)


def check_out(
    out: Path,
    overwrite: bool,
    inputs: Iterable[Path | None] = (),
    names: Iterable[str] = RESULT_FILES,
) -> None:
    """Refuse a folder that cannot be written, or where writing `names` would destroy something."""
    present = [out / name for name in names if (out / name).exists()]
    for path in inputs:
        if path and path.exists() and any(path.samefile(other) for other in present):
            raise InputError(
                f"{path} is an input, and a result would replace it. Choose another --out."
            )
    if present and not overwrite:
        raise InputError(
            f"{out} already holds results ({present[0].name}). Choose another folder with --out, "
            "or add --overwrite to replace them."
        )
    for path in filter(Path.is_dir, present):
        raise InputError(f"{path} is a folder, so it cannot be replaced. Choose another --out.")
    for path in filter(is_locked, present):
        raise InputError(f"{path} cannot be replaced. {LOCKED}. Close it, or choose another --out.")
    # The folder is made only when there is something to put in it.
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    try:
        try_writing(nearest)
    except OSError as error:
        cause = error.strerror if nearest.is_dir() else f"{nearest} is a file"
        raise InputError(f"Cannot write to {out}: {cause}. Choose another --out.") from error


@contextmanager
def replacing_results(out: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files become the results in `out` if nothing goes wrong.

    So a full disk leaves the earlier results whole, and old and new files are not mixed.
    """
    out.mkdir(parents=True, exist_ok=True)
    _clear_leftovers(out)
    scratch = out / f".writing-{scratch_name()}"
    scratch.mkdir()
    try:
        yield scratch
    except BaseException as error:
        shutil.rmtree(scratch, ignore_errors=True)
        if isinstance(error, OSError):
            raise OSError(error.errno, error.strerror or str(error), str(out)) from error
        raise
    try:
        _swap(scratch, out)
    except OSError as error:
        free = (out / f"new-results{f'-{n}' * (n > 1)}" for n in count(1))
        kept = scratch.rename(next(folder for folder in free if not folder.exists()))
        cause = LOCKED if isinstance(error, PermissionError) else error.strerror
        raise InputError(
            f"{error.filename or out} cannot be replaced. {cause}. The earlier results are as they "
            f"were, and the new ones are in {kept}. Close the file, and move them up."
        ) from error


def _clear_leftovers(out: Path) -> None:
    """Tidy up after a command that was killed while it wrote.

    If it had put some old files aside, those that nothing replaced come back.
    """
    for aside in out.glob(".replaced-*"):
        for path in aside.glob("*"):
            if not (out / path.name).exists():
                path.replace(out / path.name)
    for folder in (*out.glob(".replaced-*"), *out.glob(".writing-*")):
        shutil.rmtree(folder, ignore_errors=True)


def _swap(scratch: Path, out: Path) -> None:
    """Put all new files in place or none. The old ones go aside first: an open one refuses."""
    written = sorted(path.name for path in scratch.iterdir())
    old = [out / name for name in sorted({*written, *_earlier_files(out)}) if (out / name).exists()]
    for path in filter(is_locked, old):
        raise PermissionError(errno.EACCES, LOCKED, str(path))
    aside = out / f".replaced-{scratch_name()}"
    aside.mkdir()
    moves = [(path, aside / path.name) for path in old]
    moves += [(scratch / name, out / name) for name in written]
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        aside.rmdir()
        raise
    for folder in (aside, scratch):
        shutil.rmtree(folder, ignore_errors=True)


def _earlier_files(out: Path) -> set[str]:
    """What the last command here wrote, as opposed to a user's own file of the same name."""
    with suppress(TypeError):
        return set(settings_in(out).get("outputs", [])) & set(RESULT_FILES)
    return set()


def is_correcting(out: Path, corrections: Path | None) -> bool:
    """Whether results are there to be corrected, for which they need no --overwrite."""
    return corrections is not None and "results" in settings_in(out)


def settings_in(folder: Path) -> dict[str, Any]:
    """What the last command there recorded; nothing if there was none."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / SETTINGS).read_text("utf-8")))
    return {}
