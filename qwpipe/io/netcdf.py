"""NetCDF and HDF5 in, through xarray, which unpacks values and masks declared gaps; NetCDF-4 out."""

import json
import math
import os
import warnings
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.engine.arrays import Source, fit_block
from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError, require, suggest
from qwpipe.io.exports import Export, Pieces
from qwpipe.io.guards import Guard
from qwpipe.io.packing import without_packing
from qwpipe.io.sources import BYTES_KEY, Bytes, VariableSource, default_dims, lazy_variable, plain_data

_SMALL_BYTES = 2**18
_LIBRARY_BYTES = 3 * 10**7


def read(at: Location, *, variable: str | None = None) -> xr.DataArray:
    classic = at.read(0, 3) == b"CDF"
    options: dict[str, Any] = {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "sort"}
    try:
        ranks = _classic_arrays(at) if classic else _hdf5_arrays(at)
        path = _choose(at, ranks, variable)
        group, _, name = path.rpartition("/")
        with _open_group(at, group, options) as dataset:
            array = dataset[name]
            coords = {
                key: _wrap(at, f"{group}/{key}", coord.variable, small=True) for key, coord in array.coords.items()
            }
            marked = {
                key: v
                for key, v in dataset.variables.items()
                if BYTES_KEY in v.attrs and set(v.dims[:-1]) <= set(array.dims)
            }
            coords |= {key: _wrap(at, f"{group}/{key}", value) for key, value in marked.items()}
            coords = _inherited(at, group, array, options) | coords
            result = xr.DataArray(_wrap(at, path, array.variable), coords, name=name)
    except (QwpipeError, MemoryError, PermissionError):
        raise
    except Exception as error:  # HDF5, SciPy and xarray each have their own
        raise QwpipeError(
            f"cannot read {at} as NetCDF or HDF5: {error}; is it truncated, or of another format?"
        ) from None
    result.attrs = {
        key: value for key, value in without_packing(dataset.attrs).items() if key != "coordinates"
    } | result.attrs
    if "grid_mapping" in array.encoding:
        result.attrs["grid_mapping"] = array.encoding["grid_mapping"]
    plain = dict(zip(result.dims, default_dims(result.ndim), strict=True))
    return result.rename({dim: new for dim, new in plain.items() if str(dim).startswith("phony_dim_")})


def _open_group(at: Location, group: str, options: dict[str, Any]) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of grid mappings and bounds that are not in the file
        return xr.open_dataset(
            at.url, group=group or None, cache=False, decode_coords="all", decode_timedelta=False, **options
        )


def _inherited(at: Location, group: str, array: xr.DataArray, options: dict[str, Any]) -> dict[Any, xr.Variable]:
    """The coordinates of its dimensions, and those that it names, from the nearest group above that has them."""
    with _open_group(at, group, options | {"decode_cf": False}) as raw:
        named = str(raw[array.name].attrs.get("coordinates", "")).split()
    wanted = [name for name in (*array.dims, *named) if name not in array.coords and "phony_dim_" not in str(name)]
    found: dict[Any, xr.Variable] = {}
    while group and len(found) < len(wanted):
        group = group.rpartition("/")[0]
        with _open_group(at, group, options) as parent:
            for name, variable in parent.variables.items():
                if name in wanted and name not in found and variable.sizes.items() <= array.sizes.items():
                    found[name] = _wrap(at, f"{group}/{name}", variable, small=True)
    return found


def _classic_arrays(at: Location) -> dict[str, int]:
    with xr.open_dataset(at.url, engine="scipy", decode_times=False, decode_coords="all") as dataset:
        ranks = {str(name): 0 for name in dataset.coords}
        return ranks | {
            str(name): array.ndim * (array.dtype.kind in "iuf") for name, array in dataset.data_vars.items()
        }


def _hdf5_arrays(at: Location) -> dict[str, int]:
    """Every array's path, with its number of dimensions; 0 for coordinates and for what holds no numbers."""
    h5py = require("h5py", "netcdf")
    require("h5netcdf", "netcdf")
    ranks, labels = {}, set()

    def note(path: str, item: Any) -> None:
        names = item.attrs.get("coordinates", "")
        labels.update((names.decode(errors="replace") if isinstance(names, bytes) else str(names)).split())
        if isinstance(item, h5py.Dataset):
            ranks[path] = item.ndim * (item.dtype.kind in "iuf" and not item.is_scale and BYTES_KEY not in item.attrs)

    with h5py.File(at.url, "r") as file:
        note("", file)
        file.visititems(note)
    return {path: rank * (path.rpartition("/")[2] not in labels) for path, rank in ranks.items()}


def _choose(at: Location, ranks: dict[str, int], variable: str | None) -> str:
    """The array that was named; or the only one of the most dimensions, in the group that was named or in the file."""
    wanted = (variable or "").strip("/")
    if wanted in ranks:
        return wanted
    by_name = [path for path in ranks if path.endswith("/" + wanted)]
    within = {path: rank for path, rank in ranks.items() if rank and (not wanted or path.startswith(wanted + "/"))}
    found = by_name or [path for path, rank in within.items() if rank == max(within.values())]
    if len(found) == 1:
        return found[0]
    if found:
        raise QwpipeError(f"{at} holds {len(found)} data arrays; name one with variable: {', '.join(found)}")
    raise QwpipeError(f"{at} has no array {wanted or 'of numbers'!r}; {suggest(wanted, ranks)}")


def _wrap(at: Location, name: str, variable: xr.Variable, *, small: bool = False) -> xr.Variable:
    if small and (variable.nbytes <= _SMALL_BYTES or variable.ndim < 2 or variable.dtype.kind not in "iuf"):
        return xr.Variable(variable.dims, variable.values, variable.attrs)
    source: Source = VariableSource(at, name, variable, variable.encoding.get("chunksizes"), Guard(at))
    attrs = dict(variable.attrs)
    return (
        lazy_variable(variable.dims[:-1], Bytes(source), attrs)
        if attrs.pop(BYTES_KEY, None)
        else lazy_variable(variable.dims, source, attrs)
    )


class NetcdfExport(Export):
    """In one piece: an HDF5 file that was open at a kill cannot be trusted."""

    def __init__(self, array: xr.DataArray, name: str) -> None:
        require("h5py", "netcdf"), require("h5netcdf", "netcdf")
        if array.dtype.kind == "c":
            raise QwpipeError(f"{name} cannot hold complex numbers; write to .zarr")
        for label in (*array.dims, *array.coords):
            if not isinstance(label, str) or not label.strip(".") or set(label) & set("/\0"):
                raise QwpipeError(f"{label!r} cannot name a dimension or a coordinate in {name}; rename it")
        super().__init__(array, name)
        self.memory = (
            3 * math.prod(Pieces(array, range(array.ndim)[::-1]).block) * array.dtype.itemsize + _LIBRARY_BYTES
        )

    def write(self, folder: str, piece: int) -> None:
        try:
            self._write(os.path.join(folder, self.name))
        except (ValueError, TypeError, AttributeError, OverflowError, NotImplementedError) as error:
            raise QwpipeError(
                f"{self.name} cannot hold a name, a coordinate or an attribute of the data: {error}; "
                "change or drop it, or write to .zarr"
            ) from None

    def _write(self, path: str) -> None:
        array = self.array
        name = "data" if array.name is None or array.name in array.coords else str(array.name).replace("/", "_")
        large = {
            key: c
            for key, c in array.coords.items()
            if c.ndim
            and key not in array.dims
            and (c.dtype.kind == "S" or (c.dtype.kind in "iuf" and c.nbytes > _SMALL_BYTES))
        }
        small = {
            key: xr.Variable(c.dims, c.values, _attributes(c.attrs))
            for key, c in array.coords.items()
            if key not in large
        }
        xr.Dataset(small).to_netcdf(path, engine="h5netcdf")
        labels = " ".join(str(key) for key, c in array.coords.items() if key not in array.dims and c.dtype.kind != "S")
        with require("h5netcdf", "netcdf").File(path, "a") as file:
            for key, item in (large | {name: array}).items():
                _write_variable(file, str(key), item, {"coordinates": labels} if item is array and labels else {})


def _write_variable(file: Any, name: str, array: xr.DataArray, more: dict[str, str]) -> None:
    sizes, dtype, is_bytes = {str(dim): n for dim, n in array.sizes.items()}, array.dtype, array.dtype.kind == "S"
    attrs: dict[str, Any] = _attributes(array.attrs) | more
    if is_bytes:
        sizes[f"byte_of_{dtype.itemsize}"], attrs[BYTES_KEY] = dtype.itemsize, 1
    for dim in sizes.keys() - file.dimensions.keys():
        file.dimensions[dim] = sizes[dim]
    stored = np.dtype(np.uint8) if dtype.kind in "Sb" else dtype
    if dtype.kind == "f":
        stored = np.result_type(dtype, np.float32)
    chunk = fit_block(array.shape, dtype.itemsize, limit=_SMALL_BYTES)
    target = file.create_variable(name, tuple(sizes), stored, chunks=(*chunk, *[dtype.itemsize] * is_bytes))
    target.attrs.update(attrs)
    for region in Pieces(array, range(array.ndim)[::-1]):
        values = np.ascontiguousarray(array.variable[region].values)
        target[region] = values[..., None].view(np.uint8) if is_bytes else values.astype(stored, copy=False)


def _attributes(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Text and numbers stay as they are; what NetCDF has no form for becomes JSON text."""

    def convert(value: Any) -> Any:
        numbers = value if isinstance(value, list) and value else [value]
        if all(isinstance(item, int | float) and not isinstance(item, bool) for item in numbers):
            return value
        return value.replace("\0", "") if isinstance(value, str) else json.dumps(value)

    return {
        key: str(value) if key in ("coordinates", "grid_mapping") else convert(value)
        for key, value in plain_data(attrs).items()
        if not key.startswith("_")
    }
