"""Ready-made tensors in NumPy's and MATLAB's files."""

import math
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn._memory import require_memory
from p2xn.io._formats.netcdf import HDF5_SIGNATURE, open_hdf5
from p2xn.io._paths import damaged, existing_file, first_bytes

_MATLAB_NUMBERS = {"double": 8, "single": 4} | {
    f"{sign}int{8 * size}": size for sign in ("", "u") for size in (1, 2, 4, 8)
}
_MATLAB_PREAMBLE = 512  # bytes in front of the HDF5 part of a v7.3 file
# The libraries report a damaged file in all of these ways.
_FAULTS = (
    *(ValueError, TypeError, LookupError, EOFError, OSError, OverflowError, SyntaxError),
    *(NotImplementedError, TokenError, zipfile.BadZipFile, zlib.error),
)

_Contents = dict[str, tuple[tuple[int, ...], int]]  # shape and bytes a value, of numeric variables


def read_tensor(path: PathLike, variable: str | None = None) -> np.ndarray:
    """Read an array with any number of axes from a .npy, .npz or .mat (v5 or v7.3) file.

    Nothing is ever unpickled. A .npy file is memory-mapped, so it may be larger than the memory.

    Parameters
    ----------
    path
        The file.
    variable
        Which array of a .npz or .mat file. By default, the one with the most axes, if there is
        just one such.

    Returns
    -------
    ndarray
        With its axes in the order that NumPy or MATLAB shows.
    """
    from scipy.io.matlab import MatReadError

    file = existing_file(path)
    try:
        tensor = _reader(file)(file, variable)
    except InputError:
        raise
    except (*_FAULTS, MatReadError) as error:
        raise damaged(file, str(error)) from error
    if tensor.dtype.kind not in "iuf":
        raise InputError(f"{file} holds {tensor.dtype} values. Save an array of real numbers.")
    return tensor


def _reader(file: Path) -> Callable[[Path, str | None], np.ndarray]:
    start = first_bytes(file)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return _read_npy
    if start.startswith(b"PK"):
        return _read_npz
    if start.startswith(HDF5_SIGNATURE, _MATLAB_PREAMBLE) or start.startswith(b"MATLAB 7.3"):
        return _read_mat73
    if start[126:128] in (b"IM", b"MI"):
        return _read_mat5
    raise InputError(
        f"{file} is not a .npy, .npz or MATLAB file. Save the array with numpy.save, or in MATLAB "
        "with save -v7 or -v7.3."
    )


def _npy_header(stream: Any) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _read_npy(file: Path, variable: str | None) -> np.ndarray:
    if variable is not None:
        raise InputError(f"{file} holds one array, without a name. Do not ask for {variable!r}.")
    with file.open("rb") as stream:
        if _npy_header(stream)[1].hasobject:
            raise InputError(f"{file} holds Python objects. Save an array of real numbers.")
    return np.load(file, mmap_mode="r", allow_pickle=False)


def _read_npz(file: Path, variable: str | None) -> np.ndarray:
    with zipfile.ZipFile(file) as archive:
        contents: _Contents = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    shape, dtype = _npy_header(stream)
                if dtype.kind in "iuf":
                    contents[name.removesuffix(".npy")] = (shape, dtype.itemsize)
        with archive.open(_choose(file, contents, variable) + ".npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)


def _read_mat5(file: Path, variable: str | None) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    with file.open("rb") as stream:
        contents = {
            name: (shape, _MATLAB_NUMBERS[kind])
            for name, shape, kind in whosmat(stream)
            if kind in _MATLAB_NUMBERS
        }
        name = _choose(file, contents, variable)
        return loadmat(stream, variable_names=[name])[name]


def _read_mat73(file: Path, variable: str | None) -> np.ndarray:
    with open_hdf5(file) as hdf5:
        contents = {
            name: (item.shape[::-1], item.dtype.itemsize)
            for name, item in hdf5.items()
            if hasattr(item, "dtype") and item.dtype.kind in "iuf"
            if np.bytes_(item.attrs.get("MATLAB_class", "double")).decode() in _MATLAB_NUMBERS
            if "MATLAB_empty" not in item.attrs
        }
        return hdf5[_choose(file, contents, variable)][()].T  # MATLAB stores the first axis last


def _choose(file: Path, contents: _Contents, variable: str | None) -> str:
    """The name of the variable to read, once it is known to fit in memory."""
    if not contents:
        raise InputError(
            f"{file} holds no array of real numbers. Save the tensor as a variable of its own, not "
            "inside a struct, a cell or an object."
        )
    listing = ", ".join(
        f"{name} ({'×'.join(map(str, shape))})" for name, (shape, _) in list(contents.items())[:20]
    )
    if variable is None:
        axes = {name: (len(shape), 1 not in shape) for name, (shape, _) in contents.items()}
        variable, *others = (name for name in axes if axes[name] == max(axes.values()))
        if others:
            raise InputError(f"{file} holds several arrays: {listing}. Name the variable to read.")
    elif variable not in contents:
        raise InputError(f"{file} has no numeric array {variable!r}. Choose from {listing}.")
    shape, item_bytes = contents[variable]
    require_memory(
        math.prod(shape) * item_bytes,
        f"{variable} in {file}",
        "Save it as a .npy file, which is read piece by piece.",
    )
    return variable
