"""Writing a file so that it is either whole or untouched."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write to, which replaces `path` if the block ends without error."""
    target = Path(path)
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.part{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        # The scratch name would mean nothing to the reader of the message.
        raise OSError(error.errno, os.strerror(error.errno), str(target)) from error
    finally:
        scratch.unlink(missing_ok=True)
