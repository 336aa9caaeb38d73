"""p2xn as it was first released, from this repository's history: the yardstick of its progress."""

import io
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "ff331ff"


def first_release(folder: Path) -> Path:
    """Unpack the package, and the stand-in device that counts its launches."""
    command = ["git", "archive", FIRST_RELEASE, "p2xn", "tests/devices"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder
