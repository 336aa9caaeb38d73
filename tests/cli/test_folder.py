import errno
import json
import re
import shutil
from pathlib import Path

import pytest

import p2xn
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


def test_what_a_killed_command_left_is_tidied_and_nothing_is_lost(tmp_path):
    for folder, name in [(".writing-1", "areas.csv"), (".replaced-1", "matches.csv")]:
        (tmp_path / folder).mkdir()
        (tmp_path / folder / name).write_text(folder)
    with replacing_results(tmp_path) as scratch:
        (scratch / "peaks.csv").write_text("new")
    assert contents(tmp_path) == {"peaks.csv": "new", "matches.csv": ".replaced-1"}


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


@pytest.mark.parametrize("refuses", ["open", "replace"])
def test_a_file_open_in_excel_loses_neither_the_old_results_nor_the_new(
    tmp_path, monkeypatch, refuses
):
    """Windows refuses to open such a file for writing, and to rename it."""
    usual = getattr(Path, refuses)

    def as_on_windows(path, *arguments, **options):
        if path == tmp_path / "peaks.csv" and (refuses == "replace" or arguments == ("rb+",)):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return usual(path, *arguments, **options)

    def write(text):
        with replacing_results(tmp_path) as scratch:
            for name in ("areas.csv", "peaks.csv"):
                (scratch / name).write_text(text)

    write("old")
    monkeypatch.setattr(Path, refuses, as_on_windows)
    with pytest.raises(InputError, match=r"peaks.csv cannot be replaced.*Excel.*new-results"):
        write("new")
    assert contents(tmp_path / "new-results") == {"areas.csv": "new", "peaks.csv": "new"}
    shutil.rmtree(tmp_path / "new-results")
    assert contents(tmp_path) == {"areas.csv": "old", "peaks.csv": "old"}
    if refuses == "open":
        with pytest.raises(InputError, match="Excel"):
            check_out(tmp_path, True)


def test_nothing_goes_through_tempfile_whose_folders_are_private():
    sources = Path(p2xn.__file__).parent.rglob("*.py")
    assert not [
        path for path in sources if re.search("(import|from) tempfile", path.read_text("utf-8"))
    ]
