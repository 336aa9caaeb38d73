import h5py
import numpy as np
import pytest
from scipy.io import savemat

from p2xn import InputError
from p2xn.io import read_tensor


def save_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
        file["label"] = np.zeros((2, 2, 2, 2, 2, 2), "u2")
        file["label"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v5.mat": savemat,
    "v7.MAT": lambda path, variables: savemat(path, variables, do_compression=True),
    "v73.mat": save_mat73,
}


@pytest.mark.parametrize("shape", [(2, 3, 4), (2, 3, 4, 5), (2, 3, 4, 1, 6)])
@pytest.mark.parametrize("name", SAVERS)
def test_the_tensor_is_found_with_its_axes_in_order(tmp_path, name, shape):
    tensor = np.random.default_rng(0).random(shape)
    SAVERS[name](tmp_path / name, {"mz": np.arange(500.0), "X": tensor})
    np.testing.assert_array_equal(read_tensor(tmp_path / name), tensor)


@pytest.mark.parametrize("name", SAVERS)
def test_a_variable_must_be_named_among_equals(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path, {"A": np.zeros((2, 3, 4)), "B": np.ones((2, 3, 5))})
    assert read_tensor(path, "B").sum() == 30
    with pytest.raises(InputError, match=r"several arrays: A \(2×3×4\), B"):
        read_tensor(path)
    with pytest.raises(InputError, match="no numeric array 'C'"):
        read_tensor(path, "C")


@pytest.mark.parametrize("name", [*SAVERS, "a.npy"])
def test_truncated_files_are_reported(tmp_path, name):
    path, tensor = tmp_path / name, np.random.default_rng(0).random((8, 9, 10))
    SAVERS.get(name, lambda path, variables: np.save(path, variables["X"]))(path, {"X": tensor})
    whole = path.read_bytes()
    for size in (3, 50, 130, 600, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=name):
            read_tensor(path)


def test_npy_is_mapped_and_objects_are_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((2, 3, 4), ">i2"))
    assert isinstance(read_tensor(tmp_path / "a.npy"), np.memmap)
    np.save(tmp_path / "b.npy", np.array([{}]))
    np.savez(tmp_path / "b.npz", X=np.array([{}]))
    np.save(tmp_path / "c.npy", np.ones(3, complex))
    for name in ("b.npy", "b.npz", "c.npy"):
        with pytest.raises(InputError, match="real numbers"):
            read_tensor(tmp_path / name)


def test_an_array_larger_than_the_memory_is_refused(tmp_path):
    with h5py.File(tmp_path / "vast.mat", "w", userblock_size=512) as file:
        file.create_dataset("X", (10**5,) * 3, "f8", chunks=(10, 10, 10))
    with pytest.raises(InputError, match="GB of memory"):
        read_tensor(tmp_path / "vast.mat")
