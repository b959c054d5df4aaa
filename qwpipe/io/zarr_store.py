"""Zarr: any array or group in, and our own stores in and out."""

import contextlib
import json
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr

from qwpipe.errors import QwpipeError, suggest
from qwpipe.io import shards
from qwpipe.io.locations import Location
from qwpipe.io.shards import Shards
from qwpipe.io.sources import BYTES_KEY, DECODED_KEYS, Bytes, VariableSource, default_dims, lazy_variable, plain_data
from qwpipe.tiling.arrays import Source, whole

FORMAT_VERSION = 1
VERSION_KEY = "qwpipe_format_version"
KIND_KEY = "qwpipe_kind"
METADATA = ("zarr.json", ".zgroup", ".zarray")


def is_store(at: Location) -> bool:
    return any((at / name).exists() for name in METADATA) if at.is_folder() else False


def is_our_store(at: Location) -> bool:
    """Whether qwpipe wrote this folder, and nothing else was put in it since."""
    try:
        root = json.loads((at / "zarr.json").read())
        members = {"zarr.json", *root["consolidated_metadata"]["metadata"]}
        return VERSION_KEY in root["attributes"] and all(n in members or n.startswith(".") for n in at.children())
    except (OSError, ValueError, KeyError, TypeError):
        return False


def read(at: Location, *, variable: str | None = None) -> xr.DataArray | xr.DataTree:
    """Open a Zarr array, a variable of a group, or a whole coefficient store."""
    if not is_store(at):
        raise QwpipeError(f"{at} is not a Zarr store, or an unfinished one: it has no zarr.json, .zgroup or .zarray")
    with _opening(at):
        root = zarr.open(_store(at), mode="r", use_consolidated=None if is_our_store(at) else False)
        if isinstance(root, zarr.Array):
            return _bare_array(at, root)
        version = root.attrs.get(VERSION_KEY, FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise QwpipeError(
                f"{at} has store format {version!r}, but this qwpipe reads format {FORMAT_VERSION}; upgrade qwpipe"
            )
        if root.attrs.get(KIND_KEY) == "coefficients" and variable is None:
            nodes = {"/": root} | dict(root.groups())
            return xr.DataTree.from_dict({path: _dataset(at, node) for path, node in nodes.items()})
        return _choose(at, root, variable)


def _choose(at: Location, root: zarr.Group, variable: str | None) -> xr.DataArray:
    arrays = {path: node for path, node in root.members(max_depth=None) if isinstance(node, zarr.Array)}
    if variable is None:
        nodes: list[Any] = [root, *arrays.values()]
        labels = {name for node in nodes for name in str(node.attrs.get("coordinates", "")).split()}
        found = [p for p, a in arrays.items() if a.ndim and a.basename not in {*labels, *(_dim_names(a) or ())}]
        if len(found) != 1:
            raise QwpipeError(
                f"{at} holds {len(found)} data arrays; name one with variable: {', '.join(sorted(found))}"
            )
        variable = found[0]
    variable = variable.strip("/")
    if variable not in arrays:
        raise QwpipeError(f"{at} has no array {variable!r}; {suggest(variable, sorted(arrays))}")
    array = arrays[variable]
    if _dim_names(array) is None:
        return _bare_array(at, array)
    folder = variable.rpartition("/")[0]
    group = root[folder] if folder else root
    assert isinstance(group, zarr.Group)
    dataset = _dataset(at, group)
    result = dataset[array.basename]
    result.attrs = {k: v for k, v in dataset.attrs.items() if k not in (VERSION_KEY, KIND_KEY)} | result.attrs
    return result


def _dataset(at: Location, group: zarr.Group) -> xr.Dataset:
    """The labelled arrays of a group, decoded by xarray, except that zeros are never taken for no-data."""
    arrays = {name: array for name, array in group.arrays() if _dim_names(array) is not None}
    variables, labels = {}, set(str(group.attrs.get("coordinates", "")).split())
    for name, array in arrays.items():
        labels |= set(str(array.attrs.get("coordinates", "")).split())
        variables[name] = _variable(at, array)
    attrs = {key: value for key, value in group.attrs.items() if key != "coordinates"}
    return xr.Dataset(variables, attrs=attrs).set_coords(labels & set(variables))


def _variable(at: Location, array: zarr.Array) -> xr.Variable:
    dims = _dim_names(array) or default_dims(array.ndim)
    attrs: dict[str, Any] = {k: v for k, v in array.attrs.items() if k not in ("coordinates", "_ARRAY_DIMENSIONS")}
    source: Source
    if chunk := shards.chunk_of(array.metadata):
        source = Shards(at / array.path, array.shape, array.dtype, array.shards or (), chunk)
        if attrs.pop(BYTES_KEY, False):
            source, dims = ByteShards(source), dims[:-1]
    else:
        decoded = _decode(array, dims, attrs)
        if decoded.dtype.kind not in "biufcS" or not array.ndim:
            return decoded.load()
        source, attrs = VariableSource(at / array.path, array.basename, decoded), decoded.attrs
    if len(dims) == 1 and (dims == (array.basename,) or source.nbytes <= shards.CHUNK_BYTES):
        return xr.Variable(dims, source.read(whole(source.shape)), attrs)
    return lazy_variable(dims, source, attrs)


def _decode(array: zarr.Array, dims: tuple[str, ...], attrs: dict[str, Any]) -> xr.Variable:
    fill = attrs.pop("_FillValue", None)
    if isinstance(fill, str) and array.dtype.kind == "f":
        fill = xr.backends.zarr.FillValueCoder.decode(fill, array.dtype)
    if "_ARRAY_DIMENSIONS" in array.attrs and array.fill_value:
        fill = array.fill_value  # where xarray keeps _FillValue in format 2; zero is just Zarr's default
    if fill is not None and array.dtype.kind in "iuf":
        attrs["_FillValue"] = fill
    lazy = xr.core.indexing.LazilyIndexedArray(xr.backends.zarr.ZarrArrayWrapper(array))
    variable = xr.Variable(dims, lazy, attrs, {"chunks": array.chunks})
    return xr.conventions.decode_cf_variable(array.basename, variable, decode_timedelta=False, stack_char_dim=False)


def _bare_array(at: Location, array: zarr.Array) -> xr.DataArray:
    return xr.DataArray(_variable(at, array), name=array.basename or None)


def _dim_names(array: zarr.Array) -> tuple[str, ...] | None:
    names: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return () if not array.ndim else tuple(names) if names and all(names) else None


def _store(at: Location, *, read_only: bool = True) -> Any:
    if at.is_local:
        return zarr.storage.LocalStore(at.url, read_only=read_only)
    options = {**at.options, "use_listings_cache": False}
    return zarr.storage.FsspecStore.from_url(at.url, storage_options=options, read_only=read_only)


@contextlib.contextmanager
def _opening(at: Location) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            yield
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise QwpipeError(f"cannot open the Zarr store {at}: {at.scrub(error)}; is its metadata damaged?") from None


class ByteShards(Bytes):
    stored: Shards

    def __init__(self, stored: Shards) -> None:
        super().__init__(stored)
        self.at = stored.at

    def write(self, index: tuple[int, ...], values: np.ndarray) -> Location:
        return self.stored.write((*index, 0), np.ascontiguousarray(values)[..., None].view(np.uint8))


Sink = Shards | ByteShards


def new_array(
    at: Location,
    shape: tuple[int, ...],
    dtype: np.dtype,
    block: tuple[int, ...],
    separate: tuple[int, ...] = (),
) -> Sink:
    """Where and how an array that is made in blocks of `block` will be stored. Touches nothing."""
    shard, chunk = shards.choose_chunks(shape, block, dtype.itemsize, separate)
    if dtype.kind != "S":
        return Shards(at, shape, dtype, shard, chunk)
    size = dtype.itemsize
    return ByteShards(Shards(at, (*shape, size), np.dtype(np.uint8), (*shard, size), (*chunk, size)))


def is_sharded(variable: xr.Variable) -> bool:
    """Whether `new_array` can hold it. Text, dates and scalars are small, and left to xarray."""
    return variable.dtype.kind in "biufcS" and variable.ndim > 0 and variable.size > 0


def write_metadata(at: Location, tree: xr.DataTree, arrays: Mapping[str, Sink]) -> None:
    """Make a store of shards that are all written. `arrays` has them by path, as in ``level_3/coefficients``."""
    store = _store(at, read_only=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part|Object at .* is not recognized")
        for node in tree.subtree:
            folder = node.path.strip("/")
            dataset = node.to_dataset(inherit=False).drop_encoding()
            sharded = [name for name, variable in dataset.variables.items() if is_sharded(variable)]
            small = {name: _plain(v) for name, v in dataset.variables.items() if name not in sharded}
            xr.Dataset(small).to_zarr(store, mode="a", group=folder or None, zarr_format=3, consolidated=False)
            group = zarr.open_group(store, path=folder, mode="r+", use_consolidated=False)
            labels = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
            group.attrs.update(plain_data(dataset.attrs) | ({"coordinates": labels} if labels else {}))
            for name in sharded:
                _describe(at / folder / str(name), dataset.variables[name], arrays[f"{folder}/{name}".lstrip("/")])
        zarr.consolidate_metadata(store)


def _describe(at: Location, variable: xr.Variable, array: Sink) -> None:
    dims = [str(dim) for dim in variable.dims]
    attrs = {k: v for k, v in variable.attrs.items() if k not in DECODED_KEYS}
    if isinstance(array, ByteShards):
        array, dims, attrs = (
            array.stored,
            [*dims, f"byte_of_{array.dtype.itemsize}"],
            attrs | {BYTES_KEY: True},
        )
    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=array.shape,
        dtype=array.dtype,
        chunks=array.shard,
        serializer=shards.codec(array.chunk),
        compressors=None,
        dimension_names=dims,
        attributes=plain_data(attrs),
    )
    (at / "zarr.json").write([files["zarr.json"].to_bytes()])


def _plain(variable: xr.Variable) -> xr.Variable:
    values = variable.values
    # Zarr 3 specifies strings of any length, not NumPy's fixed ones.
    return xr.Variable(
        variable.dims,
        values.astype(object) if values.dtype.kind in "UT" else values,
        plain_data(variable.attrs),
    )
