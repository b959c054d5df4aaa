"""Packed values: the CF attributes that say how stored numbers become physical ones, applied as xarray does."""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.engine.arrays import Region, Source
from qwpipe.engine.graph import to_dask
from qwpipe.errors import QwpipeError
from qwpipe.io.sources import DECODED_KEYS, lazy_of, lazy_variable

_MARKS = ("_FillValue", "missing_value")
_NEUTRAL = {"scale_factor": 1, "add_offset": 0}


@dataclass(frozen=True)
class Packing:
    attrs: dict[str, Any]
    dtype: np.dtype
    """Of the unpacked values."""

    @classmethod
    def of(cls, name: Hashable, attrs: Mapping[Any, Any], stored: np.dtype) -> "Packing | None":
        """None if `attrs` leave numbers of the type `stored` as they are."""
        given = {key: _checked(name, key, attrs[key]) for key in DECODED_KEYS if attrs.get(key) is not None}
        found = {key: value for key, value in given.items() if not _is_idle(key, value, stored)}
        if not found:
            return None
        if found.keys() & _NEUTRAL.keys():  # xarray chooses the precision from both
            found |= {key: given[key] for key in _NEUTRAL if key in given}
        try:
            return cls(found, _decode(np.zeros(1, stored), found).dtype.newbyteorder("="))
        except (ValueError, TypeError, OverflowError) as error:
            raise QwpipeError(f"cannot unpack {name} by {found}: {error}; mend or remove these attributes") from None

    def apply(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(_decode(values, self.attrs), self.dtype)


class Decoded(Source):
    """A source of packed values, unpacked as it is read."""

    def __init__(self, stored: Source, packing: Packing) -> None:
        self.stored, self.packing = stored, packing
        self.shape, self.dtype, self.block = stored.shape, packing.dtype, stored.block
        self.locations, self.stored_chunk = stored.locations, stored.stored_chunk

    def definition(self) -> object:
        return self.stored, self.packing

    def read(self, region: Region) -> np.ndarray:
        return self.packing.apply(self.stored.read(region))

    def overhead(self, shape: Sequence[int]) -> int:
        return self.stored.overhead(shape) + math.prod(shape) * (self.stored.dtype.itemsize + 2 * self.dtype.itemsize)


def without_packing(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if key not in DECODED_KEYS}


def is_packed(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "biufc" and any(key in variable.attrs for key in DECODED_KEYS)


def unpack_array(array: xr.DataArray) -> xr.DataArray:
    """`array` with the packing attributes of its samples and coordinates applied, lazily, and removed."""
    array = array.assign_coords(packed) if (packed := _unpacked(array.coords.variables)) else array
    if not is_packed(array.variable):
        return array
    result = xr.DataArray(_unpack(array.name or "the data", array.variable), array.coords)
    result.name = array.name
    return result


def unpack_dataset(dataset: xr.Dataset) -> xr.Dataset:
    packed = _unpacked(dataset.variables)
    coords = {name: packed.pop(name) for name in dataset.coords if name in packed}
    return dataset.assign_coords(coords).assign(packed) if coords or packed else dataset


def _unpacked(variables: Mapping[Any, xr.Variable]) -> dict[Hashable, xr.Variable]:
    return {name: _unpack(name, variable) for name, variable in variables.items() if is_packed(variable)}


def _unpack(name: Hashable, variable: xr.Variable) -> xr.Variable:
    packing, attrs = Packing.of(name, variable.attrs, variable.dtype), without_packing(variable.attrs)
    if packing is None:
        plain = variable.copy(deep=False)
        plain.attrs = attrs
        return plain
    if (variable.ndim < 2 and variable.chunks is None) or not variable.size:
        return xr.Variable(variable.dims, packing.apply(variable.values), attrs)
    if isinstance(stored := lazy_of(variable), Source):
        return lazy_variable(variable.dims, Decoded(stored, packing), attrs)
    meta = np.zeros((0,) * variable.ndim, packing.dtype)
    return xr.Variable(variable.dims, to_dask(stored).map_blocks(packing.apply, meta=meta), attrs)


def _checked(name: Hashable, key: str, value: Any) -> Any:
    if key == "_Unsigned":
        return str(value).lower()
    try:
        numbers = np.asarray(float(value) if isinstance(value, str) else value)
    except ValueError:
        numbers = np.asarray(None)
    usable = numbers.dtype.kind in "biufc" and (numbers.size == 1 or key == "missing_value")
    if not usable or (key in _NEUTRAL and not np.isfinite(numbers).all()):
        raise QwpipeError(f"the attribute {key} of {name} is {value!r}; make it one number, or remove it")
    return numbers.flat[0] if numbers.size == 1 else numbers.ravel()


def _is_idle(key: str, value: Any, stored: np.dtype) -> bool:
    if key == "_Unsigned":
        return (stored.kind, value) not in (("i", "true"), ("u", "false"))
    return bool(value == _NEUTRAL[key] if key in _NEUTRAL else np.isnan(value).all())


def _decode(values: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    if values.dtype.kind == "c":  # of which xarray would scale, and keep, only the real part
        marks = [np.ravel(attrs[key]).astype(values.dtype) for key in _MARKS if key in attrs]
        known = np.where(np.isin(values, np.concatenate([[], *marks])), np.nan, values)
        return (known * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)).astype(values.dtype)
    flat = values.astype(np.uint8 if values.dtype == bool else values.dtype.newbyteorder("="), copy=False).ravel()
    if flat.dtype.kind == "f":  # JSON widens a float32 mark, which then equals no sample
        with np.errstate(over="ignore"):
            attrs = {**attrs, **{key: np.asarray(attrs[key], flat.dtype)[()] for key in _MARKS if key in attrs}}
    warnings.filterwarnings("ignore", "variable 'packed' has multiple fill values")
    dataset = xr.Dataset({"packed": ("sample", flat, dict(attrs))})
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)["packed"].values.reshape(values.shape)
