"""What `write` was given, as a compressed store holds it; or the reason why it cannot be compressed."""

from typing import Any

import xarray as xr

from qwpipe._attributes import COMPRESS
from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError
from qwpipe.io.coders import Bounded
from qwpipe.io.formats import ZARR, Format
from qwpipe.labelled.history import check_records, with_step
from qwpipe.labelled.nodata import emptied
from qwpipe.labelled.samples import Samples
from qwpipe.labelled.storable import storable


def compressible(data: Any, at: Location, format: Format, bound: Bounded) -> xr.DataArray | xr.Dataset:
    """No-data stays NaN, which comes back exactly, while a lone -9999 would count as signal and come back changed."""
    keys = " and ".join(bound.bound)
    if format is not ZARR:
        raise QwpipeError(
            f"only a Zarr store can be compressed, and {at} is {format.name}; end it in .zarr, or remove {keys}"
        )
    if isinstance(data, xr.DataTree):
        raise QwpipeError(f"only samples can be compressed, not coefficients; write their inverse, or remove {keys}")
    for name, array in data.data_vars.items() if isinstance(data, xr.Dataset) else [("the data", data)]:
        if getattr(getattr(array, "dtype", None), "kind", None) in ("b", "c"):
            raise QwpipeError(f"{name} holds {array.dtype}, but only real numbers can be compressed; remove {keys}")
    if isinstance(data, xr.Dataset):
        data = data.assign({name: _marked(array, bound).variable for name, array in data.data_vars.items()})
        return storable(data, format)
    return storable(_marked(Samples.as_given(data, "write").array, bound), format)


def _marked(array: xr.DataArray, bound: Bounded) -> xr.DataArray:
    if array.dtype.kind not in "iuf" or not (array.ndim and array.size):
        return array
    check_records(array.attrs)
    array = emptied(array)
    return array if bound.is_exact else array.assign_attrs(with_step(array.attrs, COMPRESS, **bound.bound))
