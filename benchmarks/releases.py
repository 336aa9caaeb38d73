"""Earlier releases of p2xn, from this repository's history: the yardsticks of its progress."""

import io
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FIRST_RELEASE, SECOND_RELEASE = "ff331ff", "6e528ad"  # 0.1.0 and 0.3.0


def unpacked(release: str, folder: Path) -> Path:
    """Unpack the package, and the stand-in device that counts its launches."""
    command = ["git", "archive", release, "p2xn", "tests/devices"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder
