"""A part of a source, by coordinate values, that tiles still read straight from the file."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.engine.arrays import Selection, Source
from qwpipe.errors import QwpipeError, check_integer, suggest
from qwpipe.io.sources import lazy_of, lazy_variable
from qwpipe.labelled.history import with_step


def select_part(array: xr.DataArray, select: Mapping[str, Any]) -> xr.DataArray:
    if not isinstance(select, Mapping):
        raise QwpipeError(f"select is {select!r}; give a range for each dimension, as in {{'inline': [100, 200]}}")
    picks = {dim: pick(array, dim, wanted) for dim, wanted in select.items()}
    if sum(isinstance(part, int) for part in picks.values()) == array.ndim:
        raise QwpipeError("select leaves a single sample; give a range for at least one dimension")
    part = take_part(array, picks)
    part.attrs = with_step(array.attrs, "select", **{"select": dict(select)})
    return part


def take_part(array: xr.DataArray, picks: Mapping[Any, range | int]) -> xr.DataArray:
    """`isel`, without a dask graph between the tiles and the source."""

    def cut(variable: xr.Variable) -> xr.Variable:
        mine = {dim: picks.get(dim, range(length)) for dim, length in variable.sizes.items()}
        dims = [dim for dim, part in mine.items() if isinstance(part, range)]
        if dims and variable.chunks and isinstance(source := lazy_of(variable), Source):
            return lazy_variable(dims, Selection(source, list(mine.values())), variable.attrs)
        return variable.isel(
            {d: slice(p.start, p.stop, p.step) if isinstance(p, range) else p for d, p in mine.items()}
        )

    coords = {name: cut(coord.variable) for name, coord in array.coords.items()}
    result = xr.DataArray(cut(array.variable), coords, attrs=array.attrs)
    result.name = array.name
    return result


def pick(array: xr.DataArray, dim: Hashable, wanted: Any) -> range | int:
    if dim not in array.dims:
        raise QwpipeError(f"select names {dim!r}, which is no dimension of the data; {suggest(dim, array.dims)}")
    labels = array[dim].values
    labels = labels if labels.dtype.kind in "iuf" else np.arange(labels.size)
    span = f"{dim} runs from {labels[0]:g} to {labels[-1]:g}"
    slack = 1e-6 * np.abs(np.diff(labels.astype(float))).min() if labels.size > 1 else 0
    if isinstance(wanted, slice):
        wanted = [wanted.start, wanted.stop, wanted.step or 1]
    if isinstance(wanted, numbers.Real):
        found = np.flatnonzero(np.abs(labels - float(wanted)) <= slack)
        if not found.size:
            raise QwpipeError(f"select asks for {dim} {wanted}, which the data does not have; {span}")
        return int(found[0])
    if (
        not isinstance(wanted, list | tuple)
        or len(wanted) not in (2, 3)
        or not all(v is None or isinstance(v, numbers.Real) for v in wanted)
    ):
        raise QwpipeError(f"select gives {wanted!r} for {dim}; give [first, last], [first, last, every], or one value")
    ends = [-np.inf if wanted[0] is None else wanted[0], np.inf if wanted[1] is None else wanted[1]]
    found = np.flatnonzero((labels >= min(ends) - slack) & (labels <= max(ends) + slack))
    if not found.size or found[-1] - found[0] >= found.size:
        raise QwpipeError(f"select asks for {dim} {list(wanted[:2])}, which is no stretch of the data; {span}")
    return range(
        found[0],
        found[-1] + 1,
        check_integer("the step of a selection", wanted[2], 1) if len(wanted) == 3 else 1,
    )
