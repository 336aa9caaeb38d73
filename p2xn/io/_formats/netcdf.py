"""The numeric variables of a netCDF file, as arrays that are read only where they are sliced.

The netCDF-3 header is parsed here, not by SciPy, whose reader allocates whatever a damaged header
asks for, cannot tell a truncated file from other faults and does not know the 64-bit data format.
"""

import math
import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from p2xn.io._limits import MAX_HEADER_BYTES
from p2xn.io._paths import damaged

CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
DIMENSION_LIST, VARIABLE_LIST, ATTRIBUTE_LIST = 10, 11, 12
TYPES = dict(
    enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], start=1)
)
_CHUNK_CACHE = 1 << 26  # bytes: a compressed chunk that does not fit is unpacked for every read
_ATTRIBUTES_USED = ("scale_factor", "add_offset", "units", "_FillValue", "_Unsigned")


@dataclass(frozen=True)
class Variable:
    """A vector on disk. Axes of length one, which some writers add, are ignored."""

    data: Any  # a memory-mapped array or an HDF5 data set
    attributes: dict[str, Any]

    def __len__(self) -> int:
        return math.prod(self.data.shape)

    def stored(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The values from `start` to `stop`, as they are stored."""
        if self.data.ndim == 1:
            return self.data[start:stop]
        axis = self.data.shape.index(len(self))
        return self.data[
            tuple(slice(start, stop) if i == axis else 0 for i in range(self.data.ndim))
        ]


@contextmanager
def open_netcdf(path: Path) -> Iterator[dict[str, Variable]]:
    """Yield the numeric vectors of a netCDF-3 or netCDF-4 file, by their names in lower case."""
    with path.open("rb") as file:
        if file.read(4) in CLASSIC_SIGNATURES:
            # The map lives as long as the arrays that view it, so an idle run holds no handle.
            yield _vectors(_map_classic(file, path))
            return
    with open_hdf5(path) as hdf5:
        yield _vectors(
            {
                name: Variable(item, _hdf5_attributes(item))
                for name, item in hdf5.items()
                if hasattr(item, "dtype") and not _is_bare_dimension(item)
            }
        )


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Open an HDF5 file for reading, and report any damage in it as an `InputError`."""
    import h5py

    try:
        with h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE) as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise damaged(path, str(error)) from error


def _hdf5_attributes(item: Any) -> dict[str, Any]:
    return {name: item.attrs[name] for name in _ATTRIBUTES_USED if name in item.attrs}


def _is_bare_dimension(item: Any) -> bool:
    """netCDF-4 stores a dimension as a data set without values."""
    return "not a netCDF variable" in str(item.attrs.get("NAME", ""))


def _vectors(variables: dict[str, Variable]) -> dict[str, Variable]:
    return {
        name.lower(): variable
        for name, variable in variables.items()
        if variable.data.dtype.kind in "iuf" and variable.data.shape
        if len(variable) in variable.data.shape
    }


class _Header:
    """Reads the fields of a netCDF-3 header, never past the file's end or the size limit."""

    def __init__(self, buffer: mmap.mmap, path: Path) -> None:
        self.buffer, self.path, self.position = buffer, path, 4
        self.offset_width = 4 if buffer[3] == 1 else 8
        self.count_width = 8 if buffer[3] == 5 else 4

    def take(self, size: int) -> bytes:
        start, self.position = self.position, self.position + _padded(size)
        if self.position > len(self.buffer):
            raise damaged(self.path, "it ends inside its header")
        if self.position > MAX_HEADER_BYTES:
            raise damaged(self.path, f"its header is past the limit of {MAX_HEADER_BYTES:,} bytes")
        return self.buffer[start : start + size]

    def integer(self, width: int = 0) -> int:
        return int.from_bytes(self.take(width or self.count_width), "big")

    def name(self) -> str:
        name = self.take(self.integer()).rstrip(b"\0").decode("latin-1")
        if not name:
            raise damaged(self.path, "its header has an empty name")
        return name

    def dtype(self) -> np.dtype:
        code = self.integer(4)
        if code not in TYPES:
            raise damaged(self.path, "its header names an unknown type")
        return np.dtype(TYPES[code])

    def entries(self, tag: int) -> range:
        if self.integer(4) not in (0, tag):
            raise damaged(self.path, "its header is out of order")
        return range(self.integer())

    def dimensions(self) -> list[int]:
        return [(self.name(), self.integer())[1] for _ in self.entries(DIMENSION_LIST)]

    def attributes(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for _ in self.entries(ATTRIBUTE_LIST):
            name, dtype = self.name(), self.dtype()
            data = self.take(self.integer() * dtype.itemsize)
            found[name] = data.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(data, dtype)
        return found

    def variable(self, dimensions: list[int]) -> "_Entry":
        name = self.name()
        axes = [self.integer() for _ in range(self.integer())]
        if any(axis >= len(dimensions) for axis in axes) or len(axes) > 32:
            raise damaged(self.path, f"{name} has an unknown dimension")
        attributes, dtype = self.attributes(), self.dtype()
        self.integer()  # the stated size overflows in large files; the shape gives the true one
        shape = [dimensions[axis] for axis in axes]
        return _Entry(name, shape, dtype, attributes, self.integer(self.offset_width))


@dataclass(frozen=True)
class _Entry:
    """A variable in the header. A first axis of length 0 runs over the file's records."""

    name: str
    shape: list[int]
    dtype: np.dtype
    attributes: dict[str, Any]
    offset: int

    @property
    def in_records(self) -> bool:
        return self.shape[:1] == [0]

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize


def _padded(size: int) -> int:
    return size + -size % 4


def _map_classic(file: BinaryIO, path: Path) -> dict[str, Variable]:
    buffer = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    header = _Header(buffer, path)
    n_records = header.integer()
    dimensions = header.dimensions()
    header.attributes()
    entries = [header.variable(dimensions) for _ in header.entries(VARIABLE_LIST)]

    # Record variables are interleaved, each padded to four bytes unless it is the only one.
    records = [entry for entry in entries if entry.in_records]
    record_bytes = sum(_padded(e.row_bytes) if len(records) > 1 else e.row_bytes for e in records)
    if record_bytes and n_records == 256**header.count_width - 1:  # written as a stream
        n_records = max(0, (len(buffer) - records[0].offset) // record_bytes)

    variables = {}
    for entry in entries:
        if not entry.shape:
            continue
        length = n_records if entry.in_records else entry.shape[0]
        stride = record_bytes if entry.in_records else entry.row_bytes
        end = entry.offset + (length - 1) * stride + entry.row_bytes
        if length == 0 or entry.row_bytes == 0:
            data = np.empty(0, entry.dtype)
        elif end > len(buffer):
            raise damaged(path, f"it has {len(buffer):,} bytes, and {entry.name} ends at {end:,}")
        else:
            shape = (length, entry.row_bytes // entry.dtype.itemsize)
            strides = (stride, entry.dtype.itemsize)
            data = np.ndarray(shape, entry.dtype, buffer, entry.offset, strides)
        variables[entry.name] = Variable(data, entry.attributes)
    return variables
