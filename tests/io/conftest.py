import numpy as np
import pytest
from scipy.io import netcdf_file

from p2xn.io import write_andi


@pytest.fixture
def netcdf(tmp_path):
    """Write vectors, or (vector, attributes) pairs, with SciPy. None leaves a variable out."""

    def write(variables, *, version=1, records=True):
        path = tmp_path / "made.cdf"
        with netcdf_file(path, "w", version=version) as file:
            file.title = b"caf\xe9"
            if records:
                file.createDimension("points", None)
            for name, value in variables.items():
                if value is None:
                    continue
                values, attributes = value if isinstance(value, tuple) else (value, {})
                values = np.asarray(values)
                values = values.astype("i4") if values.dtype == np.int64 else values
                dimension = "points" if records and name.endswith("_values") else name
                if dimension == name:
                    file.createDimension(name, len(values))
                variable = file.createVariable(name, values.dtype, (dimension,))
                variable[: len(values)] = values
                for key, attribute in attributes.items():
                    setattr(variable, key, attribute)
        return path

    return write


@pytest.fixture
def make_run(tmp_path):
    """Write a run whose every channel is `signal(times)`, or that has the given dense rows."""

    def make(name, times, signal, mz=(50,)):
        rows = signal(times) if callable(signal) else np.asarray(signal)
        path = tmp_path / f"{name}.cdf"
        path.parent.mkdir(exist_ok=True)
        write_andi(path, times, mz, rows.reshape(len(times), -1) * np.ones(len(mz)))
        return path

    return make
