import csv
import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2xn import DataWarning, InputError
from p2xn.io import Target, match_samples, read_samples, read_targets, write_csv

pytestmark = pytest.mark.filterwarnings("error::p2xn.DataWarning")

SHEET = "file,group,blank,Acid (µM)\na.cdf,Lösung,yes,0\nb.cdf,std,no,1250.5\nc.cdf,std,no,\n"
EXPECTED = pd.DataFrame(
    {
        "file": ["a.cdf", "b.cdf", "c.cdf"],
        "group": ["Lösung", "std", "std"],
        "blank": [True, False, False],
        "Acid (µM)": [0, 1250.5, np.nan],
    }
)
SEMICOLONS = SHEET.replace(",", ";").replace("1250.5", "1.250,5")
SAVED = {
    "semicolons": SEMICOLONS,
    "tabs": SHEET.replace(",", "\t"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Samples\nFile, made in May; v2,,\n,,,\n\n" + SHEET,
    "empty rows and columns": "".join(f",{line},,\n,,,,,,\n" for line in SHEET.splitlines()),
    "headings": SHEET.replace("file,group,blank", " File Name ,GROUP,Blank?"),
    "spellings": SHEET.replace("yes", "TRUE").replace("std,no,\n", "STD.,,n/a\n"),
    "quoted": SHEET.replace("1250.5", '"1,250.5"').replace("b.cdf", '"=""b.cdf"""'),
    "row of units": SHEET.replace(" (µM)\n", "\n,,,µM\n"),
    "units in cells": SHEET.replace(" (µM)", "").replace("1250.5", "1250.5 µM"),
    "footer": SHEET + "Total,,,1250.5\n,,,checked\n",
    "old Mac": SHEET.replace("\n", "\r"),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize("form", SAVED)
def test_a_sheet_reads_the_same_however_it_is_laid_out(saved, form):
    pd.testing.assert_frame_equal(read_samples(saved(SAVED[form])), EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_sheet_reads_the_same_in_any_encoding(saved, encoding):
    pd.testing.assert_frame_equal(read_samples(saved(SHEET, encoding)), EXPECTED)


@pytest.mark.parametrize(
    ("word", "encoding"), [("Lösung", "mac_roman"), ("контрольная проба", "cp1251")]
)
def test_a_guessed_code_page_is_owned_up_to(saved, word, encoding):
    path = saved(f"file,group\na,{word}\n", encoding)
    with pytest.warns(DataWarning, match="was read as"):
        assert read_samples(path).group[0] == word
    assert read_samples(path, encoding=encoding).group[0] == word


def test_a_stray_byte_does_not_garble_utf8(tmp_path):
    (tmp_path / "a.csv").write_bytes("file,group\nä,öü\n".encode() + b"b,caf\xe9\n")
    assert list(read_samples(tmp_path / "a.csv").group) == ["öü", "café"]


def test_a_workbook_with_a_cover_sheet_and_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this study"])
    sheet = book.create_sheet()
    for row in (
        ["Samples"],
        [],
        ["file", "group", "blank", "Acid (µM)"],
        ["a.cdf", "Lösung", True, 0],
        ["b.cdf", "std", 0, 1250.5],
        ["c.cdf"],
    ):
        sheet.append(row)
    sheet.merge_cells("B5:B6")
    book.save(tmp_path / "a.xlsx")
    pd.testing.assert_frame_equal(read_samples(tmp_path / "a.xlsx"), EXPECTED)

    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "a.xlsx").read_bytes()[:2000])
    with pytest.raises(InputError, match="truncated"):
        read_samples(tmp_path / "cut.xlsx")


def test_only_concentrations_are_numbers(saved):
    sheet = read_samples(saved("Sample,Type,Vial,Acid,Empty,Who\n1,Blank,7,,,me\n2,QC,8,3,,\n"))
    assert list(sheet.select_dtypes(float)) == ["Acid"]
    assert (list(sheet.file), list(sheet.blank)) == (["1", "2"], [True, False])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("file;c\na;1,250\n", 1.25),
        ("file;c\na;1.250\nb;0,5\n", 1250),
        ("file;c\na;1.250\nb;0.5\n", 1.25),
        ("file,c\na,1.250\n", 1.25),
        ('file,c\na,"1,250"\nb,0.5\n', 1250),
        ("file\tc\na\t0,125\n", 0.125),
        ("file\tc\na\t1\xa0250,5\n", 1250.5),
        ("file;c\na;1,5E-03\n", 0.0015),
    ],
)
def test_the_table_settles_what_its_marks_mean(saved, text, value):
    assert read_samples(saved(text)).c[0] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "no row of headings"),
        ("file,c\n", "no rows below"),
        ("file\tc\tnote\na\t1,250\t2,4-D\n", "row 2, column 'c'.* could be 1250 or 1.25"),
        ("file;c\na;1.250\n", "could be 1.25 or 1250"),
        ("file,c\na,1\nb,#DIV/0!\n", "row 3.*not a number"),
        ("file,c\na,1 mg/L\nb,2 µg/L\n", "one unit"),
        ("file,c\na,-1\n", "negative"),
        ("file,c\na,0,5\n", "3 cells under 2 headings"),
        ("file,c\na.cdf,1\nA.CDF,2\n", "also in row 2"),
        ("file,c\n,1\nb,2\n", "names no file"),
        ("file,c,c\na,1,2\n", "two columns"),
        ("file,blank\na,perhaps\n", "neither yes nor no"),
        ('file,note\na,"open\nb,x\n', "quotation mark"),
        ("file\n" + "a\n" * 100_001, "the limit is 100,000"),
        ("file\0\1\2,group\na,b", "not a text file"),
    ],
    ids=range(15),
)
def test_faults_in_a_sheet_are_located(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_samples(saved(text))


@given(
    st.lists(st.floats(0, 1e9), min_size=1, max_size=5),
    st.text("ab,;\t\"é '", max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
)
def test_numbers_survive_any_dialect(tmp_path_factory, numbers, note, dialect):
    path, numbers = tmp_path_factory.getbasetemp() / "any.csv", [0.5, *numbers]
    frame = pd.DataFrame({"file": range(1, len(numbers) + 1), "note": note, "c": numbers})
    frame.to_csv(path, sep=dialect[0], decimal=dialect[1], index=False)
    assert list(read_samples(path).c) == numbers


@given(
    st.lists(st.sampled_from(["file", "name", "rt1", "min", *'\n\n,,;\t"1.:-é'])),
    st.binary(max_size=3),
)
@pytest.mark.parametrize("read", [read_samples, read_targets])
def test_rubbish_is_read_or_refused(tmp_path_factory, read, pieces, tail):
    path = tmp_path_factory.getbasetemp() / "rubbish.csv"
    path.write_bytes(("name,rt1\n" + "".join(pieces)).encode() + tail)
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            rows = read(path)
    except InputError:
        return
    assert len(rows) > 0


def test_runs_find_their_rows(saved):
    text = "file,c\nC:\\data\\Std 1.5.CDF,1\n7,2\nday1/x.D,3\nday2/x.D,4\nunused,5\n"
    sheet = read_samples(saved(text))
    names = ["std 1.5", "/runs/007.mzML", "/runs/Day2/x.cdf", "day1/x"]
    assert match_samples(sheet, names).c.to_dict() == dict(zip(names, [1, 2, 4, 3], strict=True))
    with pytest.warns(DataWarning, match="no row for new"):
        new = match_samples(sheet, ["7", "new"]).loc["new"]
    assert (new.group, new.blank, np.isnan(new.c)) == ("", False, True)
    with pytest.raises(InputError, match="could be any of"):
        match_samples(sheet, ["x"])
    with pytest.raises(InputError, match="names none of the runs"):
        match_samples(sheet, ["y"])


@pytest.mark.parametrize(
    "text",
    [
        'name,rt1,rt2,rank\n"2,4-D",900:1110,7.5:1,3\nB,60:120,,auto\n',
        "Targets\n\nCompound;RT1 (min);RT2 [s];Rank\n2,4-D;15-18,5;7,5–1;3\nB;1 to 2\n",
        "NAME\trt1_min\trt1_max\trt2_min\trt2_max\trank\n2,4-D\t15min\t1110\t7.5\t1\t3.0\nB\t60\t120",
        "name;rt1_start_min;rt1_end_min;rt2 from;rt2 to;rank\n2,4-D;15;18,5;7,5;1;3\nB;1;2;;;\n",
        "name;start rt1;end rt1;rt2;rank\n;min;min;s;\n2,4-D;15;18,5;7,5:1;3\nB;1;2;;\n",
        "name;rt1_min;rt2;rank\n2,4-D;15:18,5;7,5:1;3\nB;60s:120s;;\n",
    ],
)
def test_targets_read_the_same_however_they_are_laid_out(saved, text):
    assert read_targets(saved(text)) == [
        Target("2,4-D", (900, 1110), (7.5, 1), 3),
        Target("B", (60, 120)),
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,20:10,", "starts after it ends"),
        ("A,920,", "not a range"),
        ("A,,", "no rt1 window"),
        ("A,1:2,1.5", "not a rank"),
        ("A,1:2,\na,3:4,", "row 3.*taken"),
    ],
)
def test_faults_in_targets_are_located(saved, rows, message):
    with pytest.raises(InputError, match=message):
        read_targets(saved(f"name,rt1,rank\n{rows}\n"))


def test_a_range_that_excel_made_a_time_of_is_not_misread(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["name", "rt1"])
    book.active.append(["A", datetime.time(15, 18)])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r"clock time.*Two columns"):
        read_targets(tmp_path / "a.xlsx")


def test_written_text_is_never_a_formula_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "+a", " -a", "@a", "x;=1", "é, b", None]
    frame = pd.DataFrame({"=head": pd.Categorical(names), "area": -1.5}, pd.Index(names, name="s"))
    write_csv(tmp_path / "a.csv", frame)
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbfs,'=head,area\r\n")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))[1:]
    safe = ["'=1+1", "'+a", "' -a", "'@a", "x;'=1", "é, b", ""]
    assert rows == [[name, name, "-1.5"] for name in safe]
    assert frame["=head"].iloc[0] == "=1+1"
    write_csv(tmp_path / "a.csv", pd.DataFrame({"peak": ["P1"]}))
    assert (tmp_path / "a.csv").read_bytes() == b"peak\r\nP1\r\n"
