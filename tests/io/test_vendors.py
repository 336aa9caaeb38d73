"""ChemStation, MassHunter and mzXML; and when a run was acquired."""

import base64
import gzip
import shutil
import struct
import zlib
from datetime import datetime

import numpy as np
import pytest

import p2xn
from p2xn.io import acquired_at, expand_paths

PAIRS = np.array([[50.1, 10], [73.0, 200], [147.1, 30]])


def chemstation(folder, n_scans, n_stated):
    header = bytearray(0x300)
    header[:4], header[0xB2:0xC6] = b"\x01\x32\x00\x00", b"\x1318 Dec 08  12:45 pm"
    struct.pack_into(">H", header, 0x10A, len(header) // 2 + 1)
    struct.pack_into(">I", header, 0x116, n_stated)
    points = struct.pack(">4H", 20 * 73, 100, 20 * 50, 2**14 + 5)
    scans = (struct.pack(">HI6xH4x", 18, 40 * n, 2) + points + bytes(10) for n in range(n_scans))
    folder.mkdir()
    (folder / "DATA.MS").write_bytes(header + b"".join(scans))
    return folder


def mzxml(n_stated=4, precision=32, is_packed=False, time="PT{}S"):
    def scan(number, level, inner=""):
        data = (PAIRS * [1, number]).astype(f">f{precision // 8}").tobytes()
        text = base64.b64encode(zlib.compress(data) if is_packed else data).decode()
        return (
            f'<scan num="{number}" msLevel="{level}" peaksCount="3" polarity="+" '
            f'retentionTime="{time.format(number)}"><peaks precision="{precision}" '
            f'compressionType="{"zlib" if is_packed else "none"}">{text}</peaks>{inner}</scan>'
        )

    scans = scan(1, 1, scan(2, 2)) + scan(3, 1) + scan(5, 1)
    return f'<?xml version="1.0"?><mzXML><msRun scanCount="{n_stated}">{scans}</msRun></mzXML>'


@pytest.mark.parametrize("n_stated", [70_000, 70_000 % 2**16])
def test_a_chemstation_run_may_have_more_scans_than_16_bits_count(tmp_path, n_stated):
    run = p2xn.read_run(chemstation(tmp_path / "long.D", 70_000, n_stated))
    assert (len(run), run.times[-1]) == (70_000, 2799.96)
    assert run.scans([69_999], [50, 73]).tolist() == [[40, 100]]
    assert acquired_at(run.path) == datetime(2008, 12, 18, 12, 45)


def test_a_chemstation_run_that_lacks_scans_is_refused(tmp_path):
    with pytest.raises(p2xn.InputError, match=r"cut\.D.*90 of its 100 scans"):
        p2xn.read_run(chemstation(tmp_path / "cut.D", 90, 100))


@pytest.mark.parametrize(
    ("options", "encoding", "seconds"),
    [
        ({}, "utf-8", 1),
        ({"precision": 64, "is_packed": True}, "utf-16", 1),
        ({"time": "PT{}M0.0S"}, "latin-1", 60),
    ],
)
@pytest.mark.parametrize("name", ["run.mzXML", "RUN.MZXML.gz"])
def test_mzxml_gives_its_full_scans(tmp_path, options, encoding, seconds, name):
    content = mzxml(**options).encode(encoding)
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    run = p2xn.read_run(*expand_paths(tmp_path))
    assert run.times.tolist() == [seconds, 3 * seconds, 5 * seconds]
    np.testing.assert_array_equal(run.scans([0, 2], [50, 73, 147]), np.outer([1, 5], PAIRS[:, 1]))


def test_mzxml_is_never_cut_silently(tmp_path):
    (path := tmp_path / "run.mzXML").write_text(mzxml(n_stated=9))
    with pytest.warns(p2xn.DataWarning, match="holds 4 spectra, and says that it has 9"):
        p2xn.read_run(path)
    path.write_text(mzxml()[:-60])
    with pytest.raises(p2xn.InputError, match="truncated or damaged"):
        p2xn.read_run(path)


def test_real_mzxml(data_dir):
    run = p2xn.read_run(data_dir / "vendors" / "R1_RG59_B4_1.mzXML")
    assert len(run) == 150
    assert run.tic.sum() == pytest.approx(3.368213e9, rel=1e-6)


def test_masshunter_agrees_with_the_chemstation_file_of_its_run(data_dir):
    pytest.importorskip("rainbow")
    folders = data_dir / "vendors" / "yellow_masshunter.D", data_dir / "agilent" / "yellow.D"
    with pytest.warns(p2xn.DataWarning, match="'sim' scans"):
        ours, theirs = map(p2xn.read_run, folders)
    assert ours.name == "yellow_masshunter"
    np.testing.assert_allclose(ours.times, theirs.times, atol=0.002)
    np.testing.assert_allclose(ours.tic, theirs.tic, rtol=0.02)
    selected = p2xn.read_run(folders[0], scan_kind="sim")
    assert ours.tic.sum() + selected.tic.sum() == pytest.approx(3.166332e8, rel=1e-6)
    assert acquired_at(folders[0]).replace(second=0) == acquired_at(folders[1])


@pytest.mark.parametrize("name", ["MSPeak.bin", "MSScan.bin"])
def test_masshunter_is_never_cut_silently(data_dir, tmp_path, name):
    pytest.importorskip("rainbow")
    source = data_dir / "vendors" / "yellow_masshunter.D" / "AcqData"
    (inner := tmp_path / "cut.d" / "AcqData").mkdir(parents=True)
    for file in source.iterdir():
        shutil.copyfile(file, inner / file.name)
    (inner / name).write_bytes((source / name).read_bytes()[:300_000])
    with pytest.raises(p2xn.InputError, match=r"cut\.d is truncated"):
        p2xn.read_run(inner.parent)


@pytest.mark.parametrize(
    ("name", "stamp"),
    [
        ("andi/agilent-gcms.cdf", datetime(2007, 9, 23, 4, 8)),
        ("andi/wt15.CDF", datetime(2003, 8, 15, 16, 1, 7)),
        ("mzml/FKB-FA-060-RI.mzML", datetime(2023, 8, 11, 4, 49)),
        ("propellants/ELEY_1.cdf", None),
    ],
)
def test_time_stamps(data_dir, name, stamp):
    assert acquired_at(data_dir / name) == stamp
