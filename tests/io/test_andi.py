import pickle
import struct

import h5netcdf
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.io import netcdf_file

from p2xn import InputError
from p2xn.io import read_region, read_run, write_andi

CLEAN = {
    "scan_acquisition_time": [1.0, 2.0, 3.0, 4.0],
    "scan_index": [0, 2, 2, 5],
    "point_count": [2, 0, 3, 1],
    "total_intensity": [-9999.0] * 4,
    "mass_values": [50.0, 51.64, 52.1, 51.66, 50.0, 51.0],
    "intensity_values": [1.0, 2.0, 3.0, 4.0, -5.0, 6.0],
}
DENSE = [[1, 2, 0], [0, 0, 0], [-5, 0, 7], [0, 6, 0]]
FLAGGED = {
    "flag_count": [1, 0, 0, 0],
    "scan_index": [0, 3, 3, 6],
    "mass_values": [50.0, 51.64, 2.0, 52.1, 51.66, 50.0, 51.0],
    "intensity_values": [1.0, 2.0, 64.0, 3.0, 4.0, -5.0, 6.0],
}
UNFILLED = {
    "mass_values": [*CLEAN["mass_values"], 50.0],
    "intensity_values": [*CLEAN["intensity_values"], 99.0],
}
QUIRKS = {
    "none": {},
    "no index": {"scan_index": None},
    "no count": {"point_count": None},
    "index of zeros": {"scan_index": [0] * 4},
    "index of scan numbers": {"scan_index": [0, 1, 2, 3]},
    "index from one": {"scan_index": [1, 3, 3, 6], "point_count": None},
    "index too long": {"scan_index": [0, 2, 2, 5, 6], "point_count": None},
    "negative index": {"scan_index": [0, -1, 2, 5]},
    "negative index, no count": {"scan_index": [0, -1, 2, 5], "point_count": None},
    "count too high": {"point_count": [9] * 4},
    "count too low": {"point_count": [1, 0, 1, 0]},
    "count of zeros": {"point_count": [0] * 4},
    "null count": {"point_count": [-9999] * 4},
    "null flags": {"flag_count": [-9999] * 4},
    "flags": FLAGGED,
    "flags, no count": FLAGGED | {"point_count": None},
    "flags, no index": FLAGGED | {"scan_index": None},
    "flags not stored": {"flag_count": [1, 0, 0, 0]},
    "unfilled end": UNFILLED,
    "unfilled end, no index": UNFILLED | {"scan_index": None},
    "null intensity": {"point_count": [2, 0, 3, 2]}
    | UNFILLED
    | {"intensity_values": [*CLEAN["intensity_values"], -9999.0]},
    "null mass": {"point_count": [2, 0, 3, 2]}
    | UNFILLED
    | {"mass_values": [*CLEAN["mass_values"], 9.969209968386869e36]},
    "scaled": {
        "mass_values": (np.int16([5000, 5164, 5210, 5166, 5000, 5100]), {"scale_factor": 0.01}),
        "intensity_values": (
            [-18, -16, -14, -12, -30, -8],
            {"scale_factor": 0.5, "add_offset": 10},
        ),
    },
    "null scale": {"mass_values": (CLEAN["mass_values"], {"scale_factor": -9999.0})},
    "minutes": {"scan_acquisition_time": (np.arange(1, 5) / 60, {"units": "Minutes"})},
    "null times": {"scan_acquisition_time": [-9999.0, 2.0, -9999.0, 4.0]},
    "wrong mass range": {"mass_range_min": [70.0] * 4, "mass_range_max": [71.0] * 4},
}


@pytest.mark.parametrize("records", [True, False])
@pytest.mark.parametrize("quirk", QUIRKS)
def test_a_quirk_changes_nothing(netcdf, quirk, records):
    run = read_run(netcdf(CLEAN | QUIRKS[quirk], records=records, version=1 + records))
    assert run.mz_range == (50, 52)
    np.testing.assert_allclose(run.times, [1, 2, 3, 4])
    np.testing.assert_array_equal(run.scans(slice(None)), DENSE)
    np.testing.assert_array_equal(run.tic, [3, 0, 2, 6])


def test_a_lost_scan_is_missing_and_its_points_go_to_no_other(netcdf):
    index, counts = np.arange(20), np.ones(20, int)
    index[7], counts[7] = -1, 0
    points = {"mass_values": np.full(20, 50.0), "intensity_values": np.ones(20)}
    table = {"scan_acquisition_time": np.arange(20.0), "scan_index": index, "point_count": counts}
    region = read_region(netcdf(table | points))
    np.testing.assert_array_equal(region.values.ravel(), np.where(index < 0, np.nan, 1))


def test_netcdf4_is_read(tmp_path):
    with h5netcdf.File(tmp_path / "four.cdf", "w") as file:
        file.dimensions = {"scan_number": 4, "point_number": 6}
        for name, values in CLEAN.items():
            dimension = "scan_number" if len(values) == 4 else "point_number"
            file.create_variable(name, (dimension,), data=values, compression="gzip")
        file["intensity_values"].attrs["scale_factor"] = 2.0
    np.testing.assert_array_equal(read_run(tmp_path / "four.cdf").scans(range(4)) / 2, DENSE)

    (tmp_path / "cut.cdf").write_bytes((tmp_path / "four.cdf").read_bytes()[:3000])
    with pytest.raises(InputError, match=r"cut\.cdf is truncated"):
        read_run(tmp_path / "cut.cdf")


def test_the_64_bit_data_format_is_read(tmp_path):
    def counts(*values):
        return struct.pack(f">{len(values)}Q", *values)

    def name(text):
        return counts(len(text)) + text.encode() + bytes(-len(text) % 4)

    header = b"CDF\x05" + counts(0) + b"\0\0\0\x0a" + counts(2)
    header += name("scans") + counts(4) + name("points") + counts(6) + bytes(12)
    header += b"\0\0\0\x0b" + counts(len(CLEAN))
    data = b""
    for key, values in CLEAN.items():
        header += name(key) + counts(1, len(values) == 6) + bytes(12) + b"\0\0\0\x06"
        header += counts(8 * len(values), 1024 + len(data))
        data += np.array(values, ">f8").tobytes()
    (tmp_path / "five.cdf").write_bytes(header.ljust(1024, b"\0") + data)
    np.testing.assert_array_equal(read_run(tmp_path / "five.cdf").scans(range(4)), DENSE)


def test_points_beyond_four_gigabytes_are_reached(tmp_path):
    path, n_scans, each = tmp_path / "huge.cdf", 600, 1_000_000
    write_andi(path, np.arange(n_scans), [77], np.ones((n_scans, 1)))
    data = bytearray(path.read_bytes()[: -8 * n_scans])
    data[4:8] = struct.pack(">I", n_scans * each)
    data[-8 * n_scans :] = np.array([np.arange(n_scans) * each, [each] * n_scans], ">i4").tobytes()
    with path.open("wb") as file:  # sparse: only the last point takes room
        file.write(data)
        file.seek(len(data) + 8 * (n_scans * each - 1))
        file.write(struct.pack(">ff", 77, 123))
    np.testing.assert_array_equal(read_run(path).scans([0, n_scans - 1], [77]), [[0], [123]])


@given(
    arrays(np.float32, (7, 3), elements=st.sampled_from([0, 0, 1.5, -2, 2.0**70])),
    st.integers(1, 7),
)
def test_what_is_written_is_read_back_here_and_by_scipy(tmp_path_factory, dense, n_blocks):
    path = tmp_path_factory.getbasetemp() / "round.cdf"
    dense[3, 1] = 1
    write_andi(path, np.arange(7) / 3, [40, 41, 45], iter(np.array_split(dense, n_blocks)))
    np.testing.assert_array_equal(read_run(path).scans(range(7), [40, 41, 45]), dense)
    with netcdf_file(path, mmap=False) as file:
        np.testing.assert_array_equal(file.variables["intensity_values"][:], dense[dense != 0])
        np.testing.assert_array_equal(file.variables["point_count"][:], (dense != 0).sum(axis=1))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "run.cdf").write_text("old")
    with pytest.raises(InputError, match="3 rows"):
        write_andi(tmp_path / "run.cdf", [0, 1, 2], [50], [np.ones((2, 1))])
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_every_truncation_is_reported(netcdf):
    path = netcdf(CLEAN)
    whole = path.read_bytes()
    for size in range(4, len(whole), 3):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"made\.cdf is truncated"):
            read_run(path)


@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(4, 700), st.sampled_from([0, 1, 3, 127, 255])), max_size=3))
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, damage):
    path = tmp_path_factory.getbasetemp() / "damaged.cdf"
    write_andi(path, [1, 2, 3, 4], [50, 51, 52], np.array(DENSE))
    data = bytearray(path.read_bytes())
    for position, byte in damage:
        data[position] = byte
    path.write_bytes(data)
    try:
        region = read_region(path)
    except InputError:
        return
    assert region.dims == ("rt1", "mz", "sample")


def test_a_header_past_the_limit_is_refused(tmp_path):
    with h5netcdf.File(tmp_path / "vast.cdf", "w") as file:
        file.dimensions = {"scan_number": 10**12}
        file.create_variable("scan_acquisition_time", ("scan_number",), float, chunks=(1000,))
    with pytest.raises(InputError, match="1,000,000,000,000 scans, and the limit"):
        read_run(tmp_path / "vast.cdf")


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"ordinate_values": [1.0]}, "no mass spectra: it is a chromatography"),
        ({"temperature": [1.0]}, "not an ANDI-MS file"),
        (CLEAN | {"scan_index": None, "point_count": None}, "where its scans are"),
        (CLEAN | {"scan_acquisition_time": None}, "no scan_acquisition_time"),
    ],
)
def test_unusable_files_are_explained(netcdf, variables, message):
    with pytest.raises(InputError, match=message):
        read_run(netcdf(variables))


def test_other_things_than_runs_are_explained(tmp_path):
    (tmp_path / "text.cdf").write_text("hello")
    (tmp_path / "empty.cdf").touch()
    cases = {"text.cdf": "not an ANDI-MS", "empty.cdf": "is empty", "no": "not exist", "": "folder"}
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            read_run(tmp_path / name)


def test_scans_come_in_the_order_asked(netcdf):
    run = read_run(netcdf(CLEAN))
    np.testing.assert_array_equal(
        run.scans([2, -1, 0, 2], [52, 50]), [[7, -5], [0, 0], [0, 1], [7, -5]]
    )
    assert run.scans([], [50]).shape == (0, 1)
    for indices, mz in (
        ([4], [50]),
        ([0.5], [50]),
        ([0], [50.5]),
        ([0], [50, 50]),
        ([0], [1, 1e9]),
    ):
        with pytest.raises(InputError):
            run.scans(indices, mz)


def test_a_pickled_run_is_small_and_notices_a_changed_file(make_run):
    run = read_run(make_run("a", np.arange(50_000.0), np.ones_like))
    assert run.tic.sum() == 50_000
    pickled = pickle.dumps(run)
    assert len(pickled) < 1000
    assert pickle.loads(pickled).scans([9], [50]) == 1

    make_run("a", np.arange(10.0), np.ones_like)
    with pytest.raises(InputError, match="has changed"):
        run.scans([9], [50])
    run.path.unlink()
    arrived = pickle.loads(pickled)
    with pytest.raises(InputError, match="does not exist"):
        arrived.scans([9], [50])
