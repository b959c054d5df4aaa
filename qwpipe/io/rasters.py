"""What the raster formats share: no-data and scale, the labels of channels, and the place on the map.

A raster is (y, x, channel). It is unpacked when it is read, and packed in the same way when it is written.
Georeferencing follows rioxarray: a scalar coordinate ``spatial_ref`` holds ``crs_wkt`` and ``GeoTransform``.
"""

import json
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.engine.arrays import Region, Source
from qwpipe.errors import QwpipeError
from qwpipe.io.exports import Export, Pieces, holds_exactly
from qwpipe.io.sources import lazy_variable

DIMS = ("y", "x", "channel")
PACKING_KEY, SCALE, OFFSET = "raster_packing", "packing_scale", "packing_offset"
CHANNEL_NUMBERS = ("wavelength", "fwhm", "bbl")
Affine = tuple[float, ...]
"""In GDAL's order: x0, dx/dcolumn, dx/drow, y0, dy/dcolumn, dy/drow."""
IDENTITY: Affine = (0.0, 1.0, 0.0, 0.0, 0.0, 1.0)


@dataclass
class Labels:
    """All that a raster file says beside its samples."""

    nodata: float | None = None
    scale: np.ndarray | None = None
    offset: np.ndarray | None = None
    channels: dict[str, np.ndarray] = field(default_factory=dict)
    """Any of wavelength, fwhm, bbl and channel_name."""
    wavelength_units: str | None = None
    crs: str | None = None
    transform: Affine | None = None
    attrs: dict[str, Any] = field(default_factory=dict)


class Unpacked(Source):
    """Stored numbers as physical ones: scaled along the last axis, with NaN for no-data."""

    def __init__(self, stored: Source, labels: Labels) -> None:
        self.stored, self.nodata, self.scale, self.offset = stored, labels.nodata, labels.scale, labels.offset
        self.shape, self.dtype, self.block = stored.shape, np.result_type(stored.dtype, np.float32), stored.block
        self.locations, self.stored_chunk = stored.locations, stored.stored_chunk

    def definition(self) -> object:
        return self.stored, self.nodata, self.scale, self.offset

    def read(self, region: Region) -> np.ndarray:
        raw = self.stored.read(region)
        with np.errstate(over="ignore"):
            empty = (
                None
                if self.nodata is None
                else raw == (raw.dtype.type(self.nodata) if raw.dtype.kind == "f" else self.nodata)
            )
        values = raw.astype(self.dtype, copy=False)
        if empty is not None:
            values[empty] = np.nan
        if self.scale is not None:
            values *= self.scale[region[-1]]
        if self.offset is not None:
            values += self.offset[region[-1]]
        return values

    def overhead(self, shape: Sequence[int]) -> int:
        return self.stored.overhead(shape) + int(np.prod(shape)) * (self.stored.dtype.itemsize + 1)


def label_raster(stored: Source, labels: Labels, dims: Sequence[str] = DIMS) -> xr.DataArray:
    for name, neutral in (("scale", 1), ("offset", 0)):
        values = getattr(labels, name)
        if values is not None and (not np.isfinite(values).all() or (name == "scale" and not values.all())):
            raise QwpipeError(f"{stored.locations[0]} has a {name} that is zero or not finite; mend its header")
        setattr(labels, name, None if values is None or (values == neutral).all() else values)
    coords: dict[str, Any] = {}
    if "channel" in dims:
        units = {"units": labels.wavelength_units} if labels.wavelength_units else {}
        coords = {
            name: ("channel", values, units if name in ("wavelength", "fwhm") else {})
            for name, values in labels.channels.items()
        }
        coords |= {
            name: ("channel", v) for name, v in ((SCALE, labels.scale), (OFFSET, labels.offset)) if v is not None
        }
    attrs = labels.attrs | {PACKING_KEY: json.dumps({"dtype": stored.dtype.name, "nodata": labels.nodata})}
    if labels.transform or labels.crs:
        transform = labels.transform or IDENTITY
        reference = {"crs_wkt": labels.crs, "spatial_ref": labels.crs} if labels.crs else {}
        coords["spatial_ref"] = ((), 0, reference | {"GeoTransform": " ".join(map(repr, transform))})
        attrs["grid_mapping"] = "spatial_ref"
        for dim, (start, step) in _axes(transform).items():
            coords[dim] = start + step * (np.arange(stored.shape[dims.index(dim)]) + 0.5)
    packed = labels.nodata is not None or labels.scale is not None or labels.offset is not None
    return xr.DataArray(lazy_variable(dims, Unpacked(stored, labels) if packed else stored), coords, attrs=attrs)


def declared_packing(array: xr.DataArray) -> dict[str, str]:
    """The attribute by which an export keeps the type and the no-data value of an array that only marks gaps."""
    fill = array.attrs.get("_FillValue", array.attrs.get("missing_value"))
    scaled = np.any(array.attrs.get("scale_factor", 1) != 1) or np.any(array.attrs.get("add_offset", 0) != 0)
    if not isinstance(fill, numbers.Real) or scaled or "_Unsigned" in array.attrs or array.dtype.kind not in "iuf":
        return {}
    if array.dtype.kind != "f" and not holds_exactly(
        np.array(float(fill)), (np.iinfo(array.dtype).min, np.iinfo(array.dtype).max)
    ):
        return {}
    return {PACKING_KEY: json.dumps({"dtype": array.dtype.name, "nodata": float(fill)})}


def _axes(transform: Affine) -> dict[str, tuple[float, float]]:
    """The origin and step of the x and y coordinates: on the map, or in pixels if the grid is rotated."""
    x0, dx, skew_x, y0, skew_y, dy = transform
    return {"x": (0, 1), "y": (0, 1)} if skew_x or skew_y else {"x": (x0, dx), "y": (y0, dy)}


class RasterExport(Export):
    """Sees the array as (y, x, channel), with `labels` as the input had them and as far as they still hold."""

    def __init__(self, array: xr.DataArray, name: str, fastest: Sequence[int]) -> None:
        if array.dtype.kind == "c" or array.dtype.itemsize > 8 or array.ndim not in (2, 3):
            raise QwpipeError(
                f"{name} takes a real image with channels or without, not {array.dtype} in {dict(array.sizes)}; write to .zarr"
            )
        chunks = dict(zip(array.dims, array.encoding.get("chunks") or [1] * array.ndim, strict=True))
        channel = [dim for dim in array.dims if dim in ("channel", "band", "wavelength")][:1] if array.ndim == 3 else []
        plane = ["y", "x"] if {"y", "x"} <= set(array.dims) else []
        super().__init__(array.transpose(*plane, ..., *channel), name)
        self.array.encoding["chunks"] = [chunks[dim] for dim in self.array.dims]
        self.shape = (*self.array.shape, 1)[:3]
        self.pieces = Pieces(self.array, [axis for axis in fastest if axis < array.ndim])
        self.memory = 5 * int(np.prod(self.pieces.block)) * max(array.dtype.itemsize, 4)
        try:
            self._read_labels()
            self.on_map = False
            self.moved = self._georeference()
        except (ValueError, TypeError, AttributeError) as error:
            raise QwpipeError(
                f"{name} cannot be labelled from the data's grid mapping, channel coordinates or {PACKING_KEY}: "
                f"{error}; mend or drop them, or write to .zarr"
            ) from None

    def _read_labels(self) -> None:
        array = self.array
        packing = json.loads(array.attrs.get(PACKING_KEY, "{}"))
        self.stored_dtype = np.dtype(packing.get("dtype", np.uint8 if array.dtype == bool else array.dtype))
        self.labels = Labels(packing.get("nodata"), self._per_channel(SCALE), self._per_channel(OFFSET))
        found = {name: self._per_channel(name) for name in (*CHANNEL_NUMBERS, "channel_name")}
        self.labels.channels = {name: values for name, values in found.items() if values is not None}
        self.labels.wavelength_units = array["wavelength"].attrs.get("units") if "wavelength" in array.coords else None
        for name in self.labels.channels.keys() & CHANNEL_NUMBERS:
            self.labels.channels[name] = self.labels.channels[name].astype(float)

    def _per_channel(self, name: str) -> np.ndarray | None:
        coord = self.array.coords.get(name)
        return np.atleast_1d(coord.values) if coord is not None and coord.dims == self.array.dims[2:] else None

    def _georeference(self) -> bool:
        """Set the CRS and the transform, and tell whether a selection has moved the grid."""
        mapping = self.array.coords.get(self.array.attrs.get("grid_mapping", "spatial_ref"))
        reference: Mapping[Any, Any] = {} if mapping is None else mapping.attrs
        if not reference:
            return False
        old = tuple(map(float, reference["GeoTransform"].split())) if "GeoTransform" in reference else IDENTITY
        self.on_map, moves = old != IDENTITY, []
        for dim, (start, step) in zip(self.array.dims[1::-1], _axes(old).values(), strict=True):
            centres = (self.array[dim].values - start) / step if dim in self.array.coords else np.array([0.5])
            stride = (centres[-1] - centres[0]) / (centres.size - 1) if centres.size > 1 else 1.0
            if not np.allclose(np.diff(centres), stride, rtol=1e-3):
                raise QwpipeError(f"{self.name} needs evenly spaced {dim} coordinates; resample, or write to .zarr")
            moves.append((centres[0] - stride / 2, stride))
        (column, across), (row, down) = moves
        moved = not np.allclose(moves, [[0, 1], [0, 1]], rtol=0, atol=1e-5)
        new = [v for x0, a, b in (old[:3], old[3:]) for v in (x0 + a * column + b * row, a * across, b * down)]
        self.labels.crs = reference.get("crs_wkt") or reference.get("spatial_ref")
        self.labels.transform = tuple(map(float, new)) if moved else old
        return moved

    def region(self, piece: int) -> Region:
        return (*self.pieces[piece], slice(0, 1))[:3]

    def packed(self, piece: int) -> np.ndarray:
        """A piece in the stored units, with the no-data value for NaN, but not yet rounded."""
        region, labels = self.region(piece), self.labels
        values = np.atleast_3d(self.array.variable[self.pieces[piece]].values)
        if labels.offset is not None:
            values = values - labels.offset[region[2]].astype(np.result_type(values.dtype, np.float32))
        if labels.scale is not None:
            values = values / labels.scale[region[2]].astype(np.result_type(values.dtype, np.float32))
        if labels.nodata is not None and values.dtype.kind == "f":
            with np.errstate(over="ignore"):
                values = np.where(np.isnan(values), values.dtype.type(labels.nodata), values)
        return values

    def choose_dtype(self) -> np.dtype:
        """The input's type, unless it is an integer that cannot hold these samples: nothing is rounded or clipped."""
        stored, own = self.stored_dtype, self.array.dtype
        if stored.kind in "iu":
            limits, slack = np.iinfo(stored), 0.05 * (self.labels.scale is not None or self.labels.offset is not None)
            pieces = map(self.packed, range(len(self.pieces)))
            if (own == stored and not slack) or all(holds_exactly(v, (limits.min, limits.max), slack) for v in pieces):
                return stored
        return np.result_type(own, np.float32)

    def stored_values(self, piece: int, dtype: np.dtype) -> np.ndarray:
        values = self.packed(piece)
        return (np.rint(values) if dtype.kind in "iu" and values.dtype.kind == "f" else values).astype(
            dtype, copy=False
        )

    @property
    def nbytes(self) -> int:
        return self.array.size * max(self.array.dtype.itemsize, self.stored_dtype.itemsize)
