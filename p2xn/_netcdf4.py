"""netCDF-4 through memory, so that a full disk is an ordinary OSError and not one of HDF5's."""

import io

import xarray as xr


def as_netcdf4(dataset: xr.Dataset) -> bytes:
    """The contents of the dataset's file."""
    buffer = io.BytesIO()
    # xarray's own lock would go through a Dask client, if the caller has one.
    with xr.backends.H5NetCDFStore.open(buffer, mode="w", lock=False) as store:
        dataset.dump_to_store(store)
    return buffer.getvalue()
