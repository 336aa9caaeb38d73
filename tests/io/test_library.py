import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2xn import DataWarning, InputError
from p2xn.io import LibraryEntry, read_library, write_msp

pytestmark = pytest.mark.filterwarnings("error::p2xn.DataWarning")

DIALECTS = {
    "NIST": "Name: Café\nRetention_index: StdNP=900/1/5 SemiStdNP=986.5/2/55\nNum Peaks: 2\n"
    "41 300; 43.5 800;",
    "Golm": "Name: M0_A1\nSynon: MST N: Café\nSynon: RI: 986,5\nNum Peaks: 2\n41:300 43.5:800",
    "MS-DIAL": 'RETENTIONINDEX: 986.5\nNAME: Café\nNum Peaks: 2\n41\t300\t"C3H5; 1"\n43.5\t800',
    "MoNA": 'Name: Café\nComments: "InChI=InChI=1S" "retention index=986.5"\n41.0 3e2\n43.5 800.0',
    "AMDIS": "NAME:Café\nRI:986.5\nNUM PEAKS:  2\n( 41 300) ( 43.5  800)",
    "commas": "name: Café\nri: 986.5\nnum peaks: 2\n41,300 43.5,800",
    "decimal commas": "Name: Café\nRI: 986,5\nNum Peaks: 2\n41,0\t300,0\n43,5\t800",
    "bare notes": "Name: Café\nRI: 986.5\nNum Peaks: 2\n41 300 C3H5+\n43.5 800 p-15",
    "third column": "Name: Café\nRI: 986.5\nNum Peaks: 2\n41 300 37\n43.5 800 100",
    "long comment": "Name: Café\nComment: one\n 2 lines\nRI: 986.5\n\n41 300\n\n43.5 800",
}


def summary(entries):
    return [(e.name, list(e.mz), list(e.intensity), e.retention_index) for e in entries]


@pytest.mark.parametrize(
    ("encoding", "newline", "between"),
    [
        ("utf-8", "\n", "\n\n"),
        ("utf-8-sig", "\r\n", "\n"),
        ("utf-16", "\r", "\n \n\n"),
        ("cp1252", "\r\r\n", "\n\n"),
    ],
)
@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects_give_the_same_entries(tmp_path, dialect, encoding, newline, between):
    text = between.join([DIALECTS[dialect]] * 3).replace("\n", newline)
    (tmp_path / "a.msp").write_bytes(text.encode(encoding))
    assert (
        summary(read_library(tmp_path / "a.msp")) == [("Café", [41, 43.5], [300, 800], 986.5)] * 3
    )


def test_fields_are_kept_with_their_own_record(tmp_path):
    text = "Name: A\nSynon: x\nSynon: y\n41 1\nRI: 900\n\nCAS#: 1-2-3\nRI: -1\nName: B\n42 1\n"
    (tmp_path / "a.msp").write_text(text)
    first, second = read_library(tmp_path / "a.msp")
    assert (first.retention_index, first.metadata["Synon"]) == (900, "x\ny")
    assert (second.retention_index, second.metadata["CAS#"]) == (None, "1-2-3")


@pytest.mark.parametrize(
    "peaks",
    ["Num Peaks: 3\n41 1", "Num Peaks: 0", "", "41 1\n42", "41 1\nforty two", "41 nan", "41 -1"],
)
def test_a_bad_record_is_skipped_and_named(tmp_path, peaks):
    (tmp_path / "a.msp").write_text(f"Name: A\n41 1\n\nName: Bad\n{peaks}\n\nName: B\n42 1\n")
    with pytest.warns(DataWarning, match="Skipped 1 .* Bad at line 4"):
        assert [entry.name for entry in read_library(tmp_path / "a.msp")] == ["A", "B"]


def test_files_without_spectra_or_past_the_limit_are_refused(tmp_path, monkeypatch):
    (tmp_path / "a.msp").write_text("file,group\na,b\n")
    with pytest.raises(InputError, match="holds no spectra"):
        read_library(tmp_path / "a.msp")
    monkeypatch.setattr("p2xn.io._libraries.msp.MAX_LIBRARY_BYTES", 10)
    with pytest.raises(InputError, match="the limit is 10"):
        read_library(tmp_path / "a.msp")


@given(
    st.lists(
        st.tuples(
            st.text('aZé1 :;"=#(', min_size=1).map(str.strip).filter(bool),
            st.lists(st.tuples(st.integers(1, 10**6), st.integers(1, 10**6)), min_size=1),
            st.none() | st.integers(100, 4000),
        ),
        min_size=1,
    )
)
def test_what_is_written_is_read_back(tmp_path_factory, records):
    path = tmp_path_factory.getbasetemp() / "round.msp"
    entries = [
        LibraryEntry(name, *np.array(peaks).T / 100, index, {"DB#": "7"})
        for name, peaks, index in records
    ]
    write_msp(path, entries)
    assert summary(read_library(path)) == summary(entries)
    assert read_library(path)[-1].metadata["DB#"] == "7"


def test_a_name_cannot_start_another_record(tmp_path):
    write_msp(tmp_path / "a.msp", [LibraryEntry("A\n\nName: B", np.array([41]), np.array([1]))])
    assert [entry.name for entry in read_library(tmp_path / "a.msp")] == ["A  Name: B"]


@given(st.lists(st.sampled_from(["Name: x", "Num Peaks: 1", "RI:", *'\n\n\n 1.,;:(e-"²'])))
def test_rubbish_never_costs_the_records_around_it(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "rubbish.msp"
    text = f"Name: A\n41 1\n\nName: ?\n{''.join(pieces)}\n\nName: B\nNum Peaks: 1\n42 2\n"
    path.write_text(text, encoding="utf-8")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        found = summary(read_library(path))
    assert (found[0], found[-1][:3]) == (("A", [41], [1], None), ("B", [42], [2]))


@pytest.mark.parametrize(
    ("fields", "non_polar", "polar"),
    [
        ("AC$CHROMATOGRAPHY: RETENTION_INDEX 1234", 1234, 1234),
        ("AC$CHROMATOGRAPHY: COLUMN_NAME DB-WAX\nAC$CHROMATOGRAPHY: KOVATS_RTI 1234", None, 1234),
        ("COMMENT: StdNP=1200/4/2 SemiStdNP=1234/5/9", 1234, None),
        ("Comments: RT=5.2 RI=1234; made in May", 1234, 1234),
        ('Comments: "column=Rtx-5Sil MS" "retention index=1234.5"', 1234.5, None),
        ("RI: p=1800 s=1234", 1234, 1800),
        ("RETENTIONINDEX: CCS: 151.2", None, None),
        ("Retention_index: StdPolar=1520/4/9", None, 1520),
        ("RI_StdPolar: 1520\nRI_SemiStdNP: 1234", 1234, 1520),
        ("Kovats RI: 1,234", 1234, 1234),
        ("LRI: 1.234,5", 1234.5, 1234.5),
        ("RI: 1 234", 1234, 1234),
        ("RI: 1.234e3", 1234, 1234),
        ("RI: 986,125", 986.125, 986.125),
        ("RI: 1520 (polar)", None, 1520),
        ("RI: 1800 (DB-Wax); 1234 (DB-5)", 1234, 1800),
        ("RI: 1.2345E+03", 1234.5, 1234.5),
        ("RI: 1800\nColumn: SP-2560", None, 1800),
        ("RI: 1234\nColumn: low-polarity 5% phenyl", 1234, None),
        ("Comment: RI=1800 on DB-Wax", None, 1800),
        ("RI: -1", None, None),
    ],
)
def test_retention_indices(tmp_path, fields, non_polar, polar):
    path = tmp_path / "library.msp"
    path.write_text(f"CH$NAME: a\n{fields}\nNum Peaks: 1\n43 999\n")
    found = [read_library(path, column=c)[0].retention_index for c in ("non-polar", "polar")]
    assert found == [non_polar, polar]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_library_beyond_a_ulimit_is_refused_before_it_is_read(tmp_path):
    with (tmp_path / "huge.msp").open("wb") as file:
        file.truncate(1_500_000_000)
    script = (
        "import resource, p2xn; resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30));"
        f"p2xn.read_library({str(tmp_path / 'huge.msp')!r})"
    )
    failure = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert b"huge.msp needs 9.0 GB" in failure.stderr
