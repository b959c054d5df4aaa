"""Which axis of an array is time, depth or spectrum, and which are lateral."""

from collections.abc import Hashable, Sequence

import xarray as xr

TEMPORAL = ("time", "depth", "twt", "channel")


def temporal_axis(dims: Sequence[Hashable]) -> int:
    """The axis along a trace or a spectrum: the one with such a name, or else the last."""
    if len(dims) and dims[-1] in TEMPORAL[:-1] and not {"y", "x"} <= set(dims):
        return len(dims) - 1  # a channel beside it is a place, as in DAS
    return next((axis for axis, dim in enumerate(dims) if dim in TEMPORAL), len(dims) - 1)


def spectral_axis(array: xr.DataArray) -> int | None:
    """The axis along a spectrum, if the array has one."""
    axis = temporal_axis(array.dims)
    return axis if array.dims[axis] == "channel" else None
