"""Arrays of samples as the operations take and return them, and the options that they all share."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from qwpipe import _buffers
from qwpipe.errors import QwpipeError, check_choice, check_integer, suggest
from qwpipe.io.packing import unpack_array
from qwpipe.io.sources import default_dims, lazy_of, plain_data, temporal_axis
from qwpipe.tiling.arrays import ArraySource, Lazy
from qwpipe.tiling.graph import to_dask
from qwpipe.tiling.grid import BOUNDARIES, Tiling, choose_tiling
from qwpipe.transforms.base import MAX_AXES, working_dtype

Dims = Sequence[Hashable] | str | int | None
Sizes = int | Sequence[int] | Mapping[Any, int] | None

HISTORY_KEY = "qwpipe_history"
_RECORDS = {HISTORY_KEY: list, "qwpipe_measured": list} | dict.fromkeys(
    ("qwpipe_pipeline", "segy_file", "envi_header", "raster_packing", "raster_tags"), dict
)


@dataclass(frozen=True)
class Samples:
    """The argument of an operation: labelled, whatever it was, and with its samples as a lazy array."""

    array: xr.DataArray
    lazy: Lazy
    kind: type
    """What the user passed, and gets back."""

    @classmethod
    def of(cls, data: Any, step: str, *, need_data: bool = False) -> "Samples":
        if isinstance(data, xr.DataTree):
            raise QwpipeError(f"{step} works on samples, but was given coefficients; put inverse before it")
        if isinstance(data, xr.Dataset):
            raise QwpipeError(f"{step} works on one array, but was given a Dataset; pick one of {list(data.data_vars)}")
        kind = next((kind for kind in (xr.DataArray, da.Array) if isinstance(data, kind)), np.ndarray)
        if isinstance(data, xr.Variable):
            data = unpack_array(xr.DataArray(data)).data
        if isinstance(data, np.ma.MaskedArray):
            data = np.ma.filled(data.astype(working_dtype(data.dtype)), np.nan)
        if kind is not xr.DataArray:
            data = data if kind is da.Array else _as_numbers(data, step)
            data = xr.DataArray(xr.Variable(default_dims(data.ndim), data))
        if data.dtype.kind in "OSU":
            raise QwpipeError(f"{step} takes an array of numbers; to work on a file, open it with qwpipe.read")
        working_dtype(data.dtype)
        if data.ndim == 0 or data.size == 0:
            raise QwpipeError(f"{step} was given an array of shape {data.shape}, which has no samples to work on")
        check_records(data.attrs)
        data = unpack_array(data)
        lazy = lazy_of(data.variable)
        if (
            need_data
            and isinstance(lazy, ArraySource)
            and np.isnan(lazy.values.flat[0])
            and np.isnan(lazy.values).all()
        ):
            raise QwpipeError(f"{step} was given nothing but NaN; check the input")
        return cls(data, lazy, kind)

    @property
    def dtype(self) -> np.dtype:
        """The precision to compute in."""
        return working_dtype(self.array.dtype)

    @property
    def temporal(self) -> int:
        return temporal_axis(self.array.dims)

    def axes(self, dims: Dims) -> tuple[int, ...]:
        """The axes that `dims` names or numbers; by default the last three that are longer than one."""
        names = self.array.dims
        if dims is None:
            return tuple(axis for axis, n in enumerate(self.array.shape) if n > 1)[-MAX_AXES:] or (len(names) - 1,)
        axes = tuple(self.axis(dim) for dim in ([dims] if isinstance(dims, str | int) else dims))
        if len(set(axes)) < len(axes) or not 1 <= len(axes) <= MAX_AXES:
            raise QwpipeError(f"dims is {dims!r}; name one to {MAX_AXES} different dimensions of {list(names)}")
        return axes

    def axis(self, dim: Any) -> int:
        names = self.array.dims
        if dim in names:
            return names.index(dim)
        if isinstance(dim, int | np.integer) and -len(names) <= dim < len(names):
            return int(dim) % len(names)
        raise QwpipeError(f"the data has no dimension {dim!r}; {suggest(dim, names)}")

    def temporal_last(self, dims: Dims) -> tuple[int, ...]:
        """`axes`, with the temporal one at the end, where the restoration methods expect it."""
        return tuple(sorted(self.axes(dims), key=lambda axis: axis == self.temporal))

    def tiling(
        self,
        axes: Sequence[int],
        period: Sequence[int],
        tile: Sizes,
        halo: Sizes,
        boundary: str,
        dims: Dims = None,
        **defaults: int | None,
    ) -> Tiling:
        """Check the user's tiling options and complete them. Lists follow the order of `dims`."""
        listed = [axis for axis in self.axes(dims) if axis in axes] if dims is not None else sorted(axes)
        return choose_tiling(
            self.array.shape,
            axes,
            period,
            tile=self._sizes("tile", tile, listed, axes, 1),
            halo=self._sizes("halo", halo, listed, axes, 0),
            boundary=check_choice("boundary", boundary, BOUNDARIES),
            **defaults,
        )

    def _sizes(
        self, name: str, sizes: Sizes, listed: Sequence[int], axes: Sequence[int], least: int
    ) -> list[int | None]:
        tiled = [self.array.dims[axis] for axis in listed]
        given: dict[int, Any]
        if isinstance(sizes, Mapping):
            given = {self.axis(dim): size for dim, size in sizes.items()}
            if set(given) - set(axes):
                raise QwpipeError(f"{name} names {list(sizes)}, but only {tiled} are tiled; change dims or {name}")
        elif isinstance(sizes, list | tuple | np.ndarray):
            if len(sizes) != len(axes):
                raise QwpipeError(f"{name} is {list(sizes)}; give one number, or one for each of {tiled}")
            given = dict(zip(listed, sizes, strict=True))
        else:
            given = {} if sizes is None else dict.fromkeys(axes, sizes)
        return [check_integer(name, given[axis], least, 2**31) if axis in given else None for axis in axes]

    def result(self, values: Lazy, step: str, **settings: Any) -> Any:
        """`values` as what the user passed: a lazy DataArray with the same labels, a dask array, or an ndarray."""
        data = to_dask(values)
        if self.kind is not xr.DataArray:
            return data if self.kind is da.Array else data.compute()
        attrs = with_step(self.array.attrs, step, **settings)
        return xr.DataArray(xr.Variable(self.array.dims, data), self.array.coords, name=self.array.name, attrs=attrs)


def _as_numbers(data: Any, step: str) -> np.ndarray:
    try:
        return np.asarray(data)
    except (ValueError, TypeError) as error:
        raise QwpipeError(
            f"{step} cannot make an array of its input: {error}; give numbers in rows of one length"
        ) from None


def check_records(attrs: Mapping[Any, Any]) -> None:
    """Refuse attributes that bear the names of qwpipe's records, but are not the JSON text that it writes."""
    for key in _RECORDS.keys() & attrs.keys():
        try:
            record = json.loads(attrs[key])
        except (ValueError, TypeError):
            record = None
        steps = record if key == HISTORY_KEY and isinstance(record, list) else []
        if not isinstance(record, _RECORDS[key]) or not all(isinstance(s, dict) and "step" in s for s in steps):
            raise QwpipeError(f"the attribute {key} is not the record that qwpipe keeps under that name; remove it")


def working_stack(block: np.ndarray, tiling: Tiling, dtype: np.dtype) -> np.ndarray:
    """A tile's window as a contiguous (batch, *extended) stack in working precision, which may be changed."""
    stack = tiling.to_stack(block)
    if stack.dtype == dtype and stack.flags.c_contiguous and stack.flags.writeable:
        return stack
    converted = _buffers.empty(stack.shape, dtype)
    converted[...] = stack
    return converted


def describe_tiling(tiling: Tiling, names: Sequence[Hashable]) -> dict[str, Any]:
    return {
        "dims": [str(names[axis]) for axis in tiling.axes],
        "tile": [tiling.core[axis] for axis in tiling.axes],
        "halo": [tiling.halo[axis] for axis in tiling.axes],
        "boundary": tiling.boundary,
    }


def with_step(attrs: Mapping[Any, Any], step: str, **settings: Any) -> dict[Any, Any]:
    """`attrs` with one more step in their history. It is JSON text, which every format can hold."""
    given = {key: value for key, value in settings.items() if value is not None}
    history = [*json.loads(attrs.get(HISTORY_KEY, "[]")), plain_data({"step": step, **given})]
    return {**attrs, HISTORY_KEY: json.dumps(history)}
