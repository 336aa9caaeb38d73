"""Writing a file so that it is either whole or untouched."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]
LOCKED = "It is open in another program, such as Excel, or is read-only"


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write to, which replaces `path` if the block ends without error."""
    target = Path(path)
    scratch = target.with_name(f".{scratch_name()}.part{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        cause = os.strerror(error.errno)
        if isinstance(error, PermissionError) and is_locked(target):
            cause = LOCKED
        # The scratch name would mean nothing to the reader of the message.
        raise OSError(error.errno, cause, str(target)) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def scratch_name() -> str:
    """A name for a scratch file or folder, in place of one from `tempfile`.

    On Windows that module tries a forbidden folder 2³¹ times, and its folders give their files
    permissions that keep colleagues out.
    """
    return uuid.uuid4().hex[:12]


def try_writing(folder: Path) -> None:
    """Raise an `OSError` unless files can be made there. `os.access` ignores Windows' ACLs."""
    probe = folder / f".{scratch_name()}.part"
    probe.open("xb").close()
    probe.unlink()


def is_locked(path: Path) -> bool:
    """Whether a file cannot be replaced, as on Windows while Excel has it open."""
    try:
        path.open("rb+").close()
    except OSError as error:
        return isinstance(error, PermissionError)
    return False
