"""Every use of a name that xarray or dask keeps private. Each has a public fallback, for when the name is gone."""

import importlib
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray

from qwpipe.engine.arrays import Source
from qwpipe.engine.graph import to_dask

_IN_MEMORY = "_in_memory"
_INDEXING = "xarray.core.indexing"
_ORIGINAL = "original-"


def in_memory(variable: xr.Variable) -> bool:
    """Whether its values are loaded. The fallback is no: dask then reads them, which is slower."""
    return isinstance(variable, xr.IndexVariable) or bool(getattr(variable, _IN_MEMORY, False))


def opened_paths(array: Any) -> set[Any]:
    """The files and stores under a dask array that xarray or dask opened.

    The fallback is the ``source`` in a variable's encoding, which arithmetic drops.
    """
    layers = (layer for name, layer in array.dask.layers.items() if name.startswith(_ORIGINAL))
    return {_path_of(opened) for layer in layers for opened in layer.values()}


def _path_of(array: Any) -> Any:
    while (inner := getattr(array, "array", getattr(array, "_array", None))) is not None:
        array = inner
    zarr_root = getattr(getattr(array, "store", None), "root", None)
    netcdf_file = getattr(getattr(array, "datastore", None), "_filename", None)
    return zarr_root or netcdf_file or getattr(array, "filename", None)


def indexed_lazily(source: Source) -> Any:
    """Data for a variable that reads just what is indexed. The fallback is a dask array, which reads whole blocks."""
    try:
        return importlib.import_module(_INDEXING).LazilyIndexedArray(_Backend(source))
    except (ImportError, AttributeError):
        return to_dask(source)


class _Backend(BackendArray):
    def __init__(self, source: Source) -> None:
        self.source, self.shape, self.dtype = source, source.shape, source.dtype

    def __getitem__(self, key: Any) -> Any:
        indexing = importlib.import_module(_INDEXING)
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        picks = [range(length)[part] for part, length in zip(key, self.shape, strict=True)]
        spans = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        values = self.source.read(tuple(slice(s[0], s[-1] + 1) if s else slice(0, 0) for s in spans))
        return np.asarray(values[tuple(slice(None, None, p.step) if isinstance(p, range) else 0 for p in picks)])
