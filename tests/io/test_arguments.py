from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2xn import InputError
from p2xn.io import expand_paths, parse_range, parse_time
from p2xn.io._paths import unique_names


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("920:1090", (920, 1090)),
        ("15min:18min", (900, 1080)),
        ("15:18 MIN", (900, 1080)),
        ("920:18min", (920, 1080)),
        ("15min:18", (900, 1080)),
        ("15min:1090", (900, 1090)),
        ("1,5 s – 3 s", (1.5, 3)),
        ("-1:1", (-1, 1)),
        ("1..3", (1, 3)),
        ("1e-1-3", (0.1, 3)),
        ("7 to 1", (7, 1)),
        ("920:", (920, None)),
        (":500ms", (None, 0.5)),
    ],
)
def test_ranges(text, expected):
    assert parse_range(text) == expected


@pytest.mark.parametrize(
    "text", ["", "5", "-5", "1:2:3", "a:b", "1kg:2", "nan:1", "1:1e999", "1:1,090"]
)
def test_bad_ranges_are_refused(text):
    with pytest.raises(InputError):
        parse_range(text)


@given(*[st.floats(-1e9, 1e9)] * 2)
def test_any_numbers_are_read_back(low, high):
    assert parse_range(f"{low!r}:{high!r}") == (low, high)
    assert parse_time(f" {low!r} min") == low * 60


def test_files_folders_and_patterns(tmp_path):
    folder = tmp_path / "runs [1]"
    folder.mkdir()
    for name in ("r10.cdf", "r2.CDF", "r3.mzML", "._r2.CDF", "notes.txt"):
        (folder / name).write_text("x")
    assert [path.name for path in expand_paths(folder)] == ["r2.CDF", "r3.mzML", "r10.cdf"]
    patterns = [folder / "r10.cdf", tmp_path / "**" / "r*.cdf"]
    assert [path.name for path in expand_paths(patterns)] == ["r10.cdf", "r2.CDF"]
    assert [path.name for path in expand_paths(folder / "*.cdf")] == ["r2.CDF", "r10.cdf"]
    for bad, message in (("*.raw", "No file matches"), ("", "holds no"), ("a", "does not exist")):
        with pytest.raises(InputError, match=message):
            expand_paths(tmp_path / bad)


def test_samples_with_one_stem_get_different_names():
    paths = ["a/x.cdf", "b/x.cdf", "a/y.cdf", "a/y.mzML", "a/z.cdf"]
    assert unique_names(list(map(Path, paths))) == ["a/x", "b/x", "y.cdf", "y.mzML", "z"]
