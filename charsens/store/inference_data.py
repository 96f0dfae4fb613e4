"""Draws as ArviZ reads them: NetCDF 4, which is HDF5 with dimension scales."""

import io

import h5py
import numpy as np

from charsens.results.posterior import Draws
from charsens.version import __version__

_DIMENSIONS = ("chain", "draw")


def netcdf_bytes(draws: Draws) -> bytes:
    with h5py.File(buffer := io.BytesIO(), "w", track_order=True) as file:
        group = file.create_group("posterior", track_order=True)
        group.attrs.update(inference_library="charsens", inference_library_version=__version__)
        for name, size in zip(_DIMENSIONS, draws.values.shape):
            group.create_dataset(name, data=np.arange(size)).make_scale(name)
        for name, values in zip(draws.names, np.moveaxis(draws.values, 2, 0)):
            name = name.replace("/", "_")  # which would make a group
            while name in group:
                name += "_"
            variable = group.create_dataset(name, data=values)
            for axis, dimension in zip(variable.dims, _DIMENSIONS):
                axis.attach_scale(group[dimension])
    return buffer.getvalue()
