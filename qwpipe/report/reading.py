"""Reading small parts of an array of any size, and what that costs."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from qwpipe.engine.arrays import Source, take_rows
from qwpipe.errors import QwpipeError
from qwpipe.io.roles import spectral_axis, spectral_dim
from qwpipe.io.sources import lazy_of
from qwpipe.labelled import units
from qwpipe.labelled.nodata import fill_of
from qwpipe.report.packing import shortened

Pick = int | range | np.ndarray
Picks = Mapping[Hashable, Pick]
"""For each dimension, in the array's order: one index, which drops it, or several."""

_HELD_BYTES = 2**28
_PAGE = 1024  # samples: a file without chunks gives no fewer at a time


class Ruler(NamedTuple):
    """What an axis is labelled with."""

    name: str
    label: str
    values: np.ndarray
    unit: str | None

    def at(self, index: int) -> str:
        return f"{self.name} {self.values[index]:.8g}{f' {self.unit}' if self.unit else ''}"


def ruler(array: xr.DataArray, dim: Hashable, name: Hashable | None = None) -> Ruler:
    """The coordinate `name` along `dim`: by default its own, or the wavelengths. Without numbers there, the index."""
    if name is None:
        name = "wavelength" if dim == spectral_dim(array) and "wavelength" in array.coords else dim
    coord = array[name]
    if coord.dims != (dim,) or coord.dtype.kind not in "iuf" or not np.isfinite(coord.values).all():
        return (
            ruler(array, dim, dim)
            if name != dim
            else Ruler(shortened(dim), shortened(dim), np.arange(coord.size), None)
        )
    unit = shortened(coord.attrs.get("units", "")) or None
    return Ruler(shortened(name), shortened(units.label(array, name)), coord.values, unit)


def lined_up(array: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """`array` with its axes in the order of those of `like`."""
    array = array.transpose(*like.dims) if set(array.dims) == set(like.dims) and array.dims != like.dims else array
    bands, place = spectral_axis(array), spectral_axis(like)
    if bands is not None and place is not None and array.ndim == like.ndim and bands != place:
        order = [dim for dim in array.dims if dim != array.dims[bands]]  # a raster file has its bands last
        array = array.transpose(*order[:place], array.dims[bands], *order[place:])
    if array.shape != like.shape or array.dtype.kind not in "biuf":
        raise QwpipeError(
            f"a report compares real arrays of one shape, not {dict(like.sizes)} with {array.dtype} in {dict(array.sizes)}"
        )
    return array


def held(arrays: Sequence[xr.DataArray]) -> list[xr.DataArray]:
    """In memory if they are small, since slices in every direction would read each chunk many times."""
    if sum(array.nbytes for array in arrays) > _HELD_BYTES:
        return list(arrays)
    return [array.copy(deep=False, data=array.values) for array in arrays]


def read_parts(array: xr.DataArray, parts: Sequence[Picks]) -> list[np.ndarray]:
    """As floats, with NaN for all that is no data. Picks go by position, whatever the array calls its dimensions."""
    source, fill = _source(array), fill_of(array)
    if source is None:  # together, so that a lazy result estimates its noise once
        keys = (tuple(_as_slice(pick) if isinstance(pick, range) else pick for pick in part.values()) for part in parts)
        found = dask.compute(*(array.variable[key].data for key in keys))
    else:
        found = (_read(source, list(part.values())) for part in parts)
    return [_as_floats(np.asarray(values), fill) for values in found]


def read_cost(array: xr.DataArray, picks: Picks) -> int:
    """The samples that are decoded or computed for a part."""
    if array.chunks is None:
        return 0
    if (source := _source(array)) is None:
        chunk = [max(sizes) for sizes in array.chunks]
    else:
        chunk = list(source.stored_chunk or [1] * array.ndim)
        chunk[-1] = max(chunk[-1], _PAGE) if math.prod(chunk) == 1 else chunk[-1]
    met = (np.unique(np.asarray(pick) // size).size * size for pick, size in zip(picks.values(), chunk, strict=True))
    return math.prod(map(min, met, array.shape))


def _source(array: xr.DataArray) -> Source | None:
    found = lazy_of(array.variable) if array.chunks else None
    return found if isinstance(found, Source) else None


def _as_slice(pick: range) -> slice:
    return slice(pick.start, pick.stop, pick.step)


def _read(source: Source, picks: Sequence[Pick]) -> np.ndarray:
    if any(isinstance(pick, range) and pick.step > 1 for pick in picks):
        return _read_lattice(source, picks)
    rows: list[Any] = [
        slice(pick, pick + 1)
        if isinstance(pick, int)
        else _as_slice(pick)
        if isinstance(pick, range)
        else np.sort(pick)
        for pick in picks
    ]
    is_box = all(isinstance(row, slice) for row in rows)
    values = source.read(tuple(rows)) if is_box else take_rows(source.read, rows, source.stored_chunk)
    for axis, pick in enumerate(picks):
        if isinstance(pick, np.ndarray):
            values = values.take(np.argsort(np.argsort(pick)), axis)
    return values[tuple(0 if isinstance(pick, int) else slice(None) for pick in picks)]


def _read_lattice(source: Source, picks: Sequence[Pick]) -> np.ndarray:
    """The whole box, thinned: one read costs less than one for each point."""
    box = [range(pick.start, pick.stop) if isinstance(pick, range) else pick for pick in picks]
    return _read(source, box)[tuple(slice(None, None, pick.step) for pick in picks if isinstance(pick, range))]


def _as_floats(values: np.ndarray, fill: float | None) -> np.ndarray:
    floats = values.astype(float)
    floats[~np.isfinite(floats) if fill is None else ~np.isfinite(floats) | (values == fill)] = np.nan
    return floats
