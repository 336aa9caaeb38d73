"""The folder of results: checked before long work, and changed only when all files are ready."""

import json
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from p2xn._errors import InputError

MODEL, STUDY, SETTINGS, REPORT = "model.nc", "study.nc", "settings.json", "report.html"
NEW_PEAKS, NEW_SPECTRA = "new_peaks.csv", "new_spectra.msp"
RESULT_FILES = (
    *("peaks.csv", "areas.csv", "compounds.csv", "spectra.msp", "matches.csv"),
    *("calibration.csv", "concentrations.csv", NEW_PEAKS, NEW_SPECTRA, MODEL, SETTINGS, REPORT),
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
    # The folder is made only when there is something to put in it.
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    try:
        with tempfile.TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        cause = error.strerror if nearest.is_dir() else f"{nearest} is a file"
        raise InputError(f"Cannot write to {out}: {cause}. Choose another --out.") from error


@contextmanager
def replacing_results(out: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files become the results in `out` if nothing goes wrong.

    So a full disk leaves the earlier results whole, and old and new files are not mixed.
    """
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=out) as scratch:
        try:
            yield Path(scratch)
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), str(out)) from error
        written = sorted(Path(scratch).iterdir())
        stale = _earlier_files(out) - {path.name for path in written}
        for target in (out / path.name for path in written):
            if target.exists():  # on Windows this fails while a spreadsheet has the file open
                target.open("rb+").close()
        for path in written:
            path.replace(out / path.name)
        for name in stale:
            (out / name).unlink(missing_ok=True)


def _earlier_files(out: Path) -> set[str]:
    """What the last command here wrote, as opposed to a user's own file of the same name."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return set(json.loads((out / SETTINGS).read_text("utf-8"))["outputs"]) & set(RESULT_FILES)
    return set()
