"""Writing ANDI-MS files.

SciPy's netCDF writer keeps a whole file in memory. Here the points are the file's records, so
they stream to its end, and the header and the scan table go in front afterwards.
"""

import struct
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from p2xn._errors import InputError
from p2xn._files import PathLike, atomic_path
from p2xn.io._formats.netcdf import ATTRIBUTE_LIST, DIMENSION_LIST, TYPES, VARIABLE_LIST
from p2xn.io._limits import require_within

_TYPE_CODES = {np.dtype(name): code for code, name in TYPES.items()}
_POINT = np.dtype([("mass_values", ">f4"), ("intensity_values", ">f4")])
_SCAN_TABLE = {
    "scan_acquisition_time": ">f8",
    "total_intensity": ">f8",
    "mass_range_min": ">f8",
    "mass_range_max": ">f8",
    "scan_index": ">i4",
    "point_count": ">i4",
}
_UNITS = {"scan_acquisition_time": "Seconds", "mass_values": "M/Z"}
_ATTRIBUTES = {
    "dataset_completeness": "C1+C2",
    "ms_template_revision": "1.0.1",
    "experiment_type": "Centroided Mass Spectrum",
    "raw_data_mass_format": "Float",
    "raw_data_intensity_format": "Float",
}
_MAX_POINTS = 2**31 - 1  # scan_index has 32 bits


def write_andi(
    path: PathLike, times: ArrayLike, mz: ArrayLike, intensities: np.ndarray | Iterable[ArrayLike]
) -> None:
    """Write a run as an ANDI-MS file. Zeros are not stored.

    Parameters
    ----------
    path
        The file to write. It appears only when it is complete.
    times : (scans,)
        The time of each scan, in seconds.
    mz : (channels,)
        The m/z of each channel.
    intensities : (scans, channels), or an iterable of blocks of such rows
        With blocks, only one is in memory at a time.
    """
    seconds, masses = np.asarray(times, float), np.asarray(mz, float)
    if seconds.ndim != 1 or masses.ndim != 1 or not (seconds.size and masses.size):
        raise InputError("times and mz must each be a vector with at least one value.")
    table = {name: np.zeros(len(seconds), dtype) for name, dtype in _SCAN_TABLE.items()}
    table["scan_acquisition_time"][:] = seconds
    table["mass_range_min"][:], table["mass_range_max"][:] = masses.min(), masses.max()
    blocks = [intensities] if isinstance(intensities, np.ndarray) else intensities

    with atomic_path(path) as scratch, scratch.open("wb") as file:
        file.seek(len(_header(table, 0, 0)) + sum(column.nbytes for column in table.values()))
        _write_points(file, blocks, masses, table)
        ends = np.cumsum(table["point_count"], dtype=np.int64)
        require_within(ends[-1], _MAX_POINTS, "The run", "points", "Write it in parts.")
        table["scan_index"][1:] = ends[:-1]
        file.seek(0)
        file.write(_header(table, int(ends[-1]), len(_header(table, 0, 0))))
        for column in table.values():
            file.write(column.tobytes())


def _write_points(
    file: BinaryIO, blocks: Iterable[ArrayLike], mz: np.ndarray, table: dict[str, np.ndarray]
) -> None:
    n_scans, done = len(table["point_count"]), 0
    mismatch = (
        f"intensities must have {n_scans} rows, one a time, and {len(mz)} columns, one a mass."
    )
    for block in blocks:
        rows = np.atleast_2d(np.asarray(block, np.float32))
        if rows.shape[1:] != mz.shape or done + len(rows) > n_scans:
            raise InputError(mismatch)
        stored = rows != 0
        points = np.empty(np.count_nonzero(stored), _POINT)
        points["mass_values"] = np.broadcast_to(mz, rows.shape)[stored]
        points["intensity_values"] = rows[stored]
        file.write(points.data)
        table["point_count"][done : done + len(rows)] = stored.sum(axis=1)
        table["total_intensity"][done : done + len(rows)] = rows.sum(axis=1, dtype=float)
        done += len(rows)
    if done != n_scans:
        raise InputError(mismatch)


def _header(table: dict[str, np.ndarray], n_points: int, offset: int) -> bytes:
    """A netCDF-3 header with 64-bit offsets, for data that starts at `offset`."""
    dimensions = {"scan_number": len(table["point_count"]), "point_number": 0}
    variables = [(name, 0, column.dtype, column.nbytes) for name, column in table.items()]
    variables += [(name, 1, _POINT[name], _POINT[name].itemsize) for name in _POINT.names or ()]

    parts = [b"CDF\x02", _integers(n_points, DIMENSION_LIST, len(dimensions))]
    parts += [_string(name) + _integers(size) for name, size in dimensions.items()]
    parts += [_attributes(_ATTRIBUTES), _integers(VARIABLE_LIST, len(variables))]
    for name, dimension, dtype, size in variables:
        parts += [_string(name), _integers(1, dimension)]
        parts += [_attributes({"units": _UNITS[name]} if name in _UNITS else {})]
        parts += [_integers(_TYPE_CODES[dtype], size), struct.pack(">Q", offset)]
        offset += size
    return b"".join(parts)


def _integers(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def _string(text: str) -> bytes:
    return _integers(len(text)) + text.encode("ascii") + bytes(-len(text) % 4)


def _attributes(texts: dict[str, str]) -> bytes:
    text_type = _integers(_TYPE_CODES[np.dtype("S1")])
    entries = [_string(name) + text_type + _string(text) for name, text in texts.items()]
    return _integers(ATTRIBUTE_LIST if texts else 0, len(texts)) + b"".join(entries)
