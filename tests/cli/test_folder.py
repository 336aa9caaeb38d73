import errno
import json

import pytest

from p2xn import InputError
from p2xn.cli._folder import check_out, replacing_results


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_results_and_inputs_are_protected(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    check_out(tmp_path, False)
    (tmp_path / "calibration.csv").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        check_out(tmp_path, False)
    check_out(tmp_path, True)
    with pytest.raises(InputError, match="is an input"):
        check_out(tmp_path, True, [tmp_path / "calibration.csv"])
    with pytest.raises(InputError, match="txt is a file"):
        check_out(tmp_path / "notes.txt" / "results", False)


def test_a_full_disk_leaves_the_earlier_results(tmp_path):
    def write():
        with replacing_results(tmp_path) as scratch:
            (scratch / "peaks.csv").write_text("new")
            raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "peaks.csv").write_text("old")
    with pytest.raises(OSError, match="No space"):
        write()
    assert contents(tmp_path) == {"peaks.csv": "old"}


def test_only_the_last_commands_own_files_are_cleared(tmp_path):
    (tmp_path / "settings.json").write_text(json.dumps({"outputs": ["matches.csv", "notes.txt"]}))
    for name in ("matches.csv", "calibration.csv", "notes.txt"):
        (tmp_path / name).write_text("old")
    with replacing_results(tmp_path) as scratch:
        (scratch / "settings.json").write_text("new")
    assert contents(tmp_path) == {
        "settings.json": "new",
        "calibration.csv": "old",
        "notes.txt": "old",
    }
