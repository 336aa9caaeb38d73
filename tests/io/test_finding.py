"""Which files are runs, and which row of a sheet is whose."""

import pandas as pd
import pytest

from p2xn import DataWarning, InputError
from p2xn.io import expand_paths, match_samples, read_run, read_samples


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(b"not a real file")


def test_a_folder_gives_each_run_once_and_names_what_it_leaves_out(tmp_path):
    touch(tmp_path, "a.cdf", "a.D/data.ms", "a.qgd", "b.mzML.GZ", "c.d/DATA.MS", "notes.txt")
    touch(tmp_path, "a.mzXML", "d.mzData", "e.raw/_FUNC001.DAT", "f.D/FID1A.ch", "g.cdf.gz")
    with pytest.warns(DataWarning, match=r": d.mzData, e.raw, f.D, g.cdf.gz\. .*msconvert"):
        found = expand_paths(tmp_path)
    assert [path.name for path in found] == ["a.cdf", "b.mzML.GZ", "DATA.MS"]


@pytest.mark.parametrize(
    ("file", "advice"),
    [
        ("a.RAW", "Thermo.*msconvert"),
        ("a.raw/_FUNC001.DAT", "Waters.*DataBridge"),
        ("a.peg", "LECO.*ANDI-MS"),
        ("a.qgd", "Shimadzu.*AIA"),
        ("a.d/AcqData/MSScan.bin", "MassHunter.*msconvert"),
        ("a.d/analysis.baf", "Bruker.*msconvert"),
    ],
)
def test_another_vendors_run_gets_the_export_that_works(tmp_path, file, advice):
    touch(tmp_path, file)
    for read, path in ((read_run, tmp_path / file.partition("/")[0]), (expand_paths, tmp_path)):
        with pytest.raises(InputError, match=advice):
            read(path)


@pytest.mark.filterwarnings("ignore:The sample sheet has no row")
@pytest.mark.parametrize(
    ("files", "runs", "rows"),
    [
        (["day1/a.cdf"], ["day2/a", "day1/a"], [-1, 0]),
        (["day1/a.cdf", "day1/b.cdf"], ["day2/a.cdf", "day1/b.cdf"], [-1, 1]),
        (["D:\\data\\a.cdf"], ["runs/a.cdf"], [0]),
        (["1/raw/a", "1/raw/b"], ["1/raw/a", "2/raw/b"], [0, -1]),
        (["a.mzML", "a.cdf"], ["a.cdf", "a.mzML"], [1, 0]),
        (["1"], ["01.cdf", "1.cdf"], [-1, 0]),
        (["b.D", "a"], ["runs/a.D/data.ms", "runs/b.d/DATA.MS"], [1, 0]),
        (["b.mzML"], ["b.mzML.gz"], [0]),
    ],
)
def test_a_row_belongs_to_one_run(files, runs, rows):
    sheet = pd.DataFrame({"file": files, "blank": False, "row": range(len(files))})
    assert list(match_samples(sheet, runs)["row"].fillna(-1)) == rows


def test_a_row_that_fits_two_runs_alike_is_refused():
    with pytest.raises(InputError, match=r"could be any of the runs day1.a.cdf, day2.a.cdf"):
        match_samples(pd.DataFrame({"file": ["a"], "blank": False}), ["day1/a.cdf", "day2/a.cdf"])


def sheet(tmp_path, text, saved_as="utf-8", **options):
    (tmp_path / "sheet.csv").write_bytes(text.encode(saved_as))
    return read_samples(tmp_path / "sheet.csv", **options)


@pytest.mark.parametrize("dress", ["ATTRIBUTE_{}", "Factor Value[{}]"])
def test_the_headings_of_repositories(tmp_path, dress):
    headings = ",".join(map(dress.format, ["SampleType", "Group"]))
    found = sheet(tmp_path, f"filename,{headings}\na,sample,treated\nb,blank,\n")
    assert (list(found["group"]), list(found["blank"])) == (["treated", ""], [False, True])


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("Genotype", "wwkk"), ("type", "wwkk"), ("Dose group", "1122"), ("What", ["blank", *"xyz"])],
)
def test_an_unused_column_that_looks_like_a_group_is_mentioned(tmp_path, heading, cells):
    rows = "".join(f"{n}.cdf,{cell}\n" for n, cell in enumerate(cells))
    with pytest.warns(DataWarning, match=f"not used: '{heading}'"):
        sheet(tmp_path, f"file,{heading}\n{rows}")


@pytest.mark.parametrize(
    ("text", "page"),
    [
        ("léčená", "cp1250"),
        ("próbka śląska", "cp1250"),
        ("très traité", "cp1252"),
        ("ağır işlem", "cp1254"),
        ("опыт", "cp1251"),
        ("δείγμα μάρτυρας", "cp1253"),
        ("对照组", "gbk"),
        ("空白", "gbk"),
        ("対照群", "cp932"),
        ("대조군", "cp949"),
    ],
)
def test_a_code_page_is_read_right_named_and_can_be_set(tmp_path, text, page):
    with pytest.warns(DataWarning, match="was read as .*--encoding"):
        assert sheet(tmp_path, f"file,group\na,{text}\n", page)["group"][0] == text
    for saved_as in (page, "utf-8", "utf-16"):
        assert (
            sheet(tmp_path, f"file,group\na,{text}\n", saved_as, encoding=page)["group"][0] == text
        )
