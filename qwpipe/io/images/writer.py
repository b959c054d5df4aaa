"""Export to TIFF and PNG."""

import json
import math
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.errors import QwpipeError, check_number, require
from qwpipe.io.exports import Export
from qwpipe.io.gdal import GDAL_BYTES, dataset, placement
from qwpipe.io.images.reader import COLOURS_KEY, TAGS_KEY
from qwpipe.io.raster_export import RasterExport, raster_order
from qwpipe.io.rasters import Labels
from qwpipe.io.records import own_records

_TILE = 256


class _TiffPage(RasterExport):
    def __init__(self, array: xr.DataArray, name: str) -> None:
        require("rasterio", "raster")
        super().__init__(array, name, fastest=(2, 1, 0))
        if self.shape[2] >= 2**16:
            raise QwpipeError(f"{name} can hold 65,535 channels, not {self.shape[2]:,}; write to .zarr")
        self.memory += GDAL_BYTES

    def write(self, folder: str, piece: int, **options: Any) -> None:
        height, width, count = self.shape
        labels, dtype = self.labels, options.pop("dtype", None) or self.choose_dtype()
        options |= {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE} if min(height, width) > _TILE else {}
        rgb = count in (3, 4) and self.array.attrs.get(COLOURS_KEY, "").startswith("red green blue")
        options |= {
            "interleave": "band",
            "photometric": "rgb" if rgb else "minisblack",
            "nodata": labels.nodata,
        } | placement(self.place())
        shape = {"height": height, "width": width, "count": count, "dtype": dtype}
        with dataset(os.path.join(folder, self.name), "w", driver="GTiff", **shape, **options) as out:
            out.update_tags(**(json.loads(self.array.attrs.get(TAGS_KEY, "{}")) | own_records(self.array.attrs)))
            if labels.scale is not None:
                out.scales = labels.scale.tolist()
            if labels.offset is not None:
                out.offsets = labels.offset.tolist()
            for n in range(count):
                tags = {name: values[n] for name, values in labels.channels.items()}
                out.set_band_description(n + 1, str(tags.pop("channel_name", "")))
                units = {"wavelength_units": labels.wavelength_units} if labels.wavelength_units else {}
                out.update_tags(n + 1, **{name: f"{float(value):.15g}" for name, value in tags.items()}, **units)
            for n in range(len(self.pieces)):
                *plane, channels = self.region(n)
                values = np.moveaxis(self.stored_values(n, dtype), -1, 0)
                out.write(
                    values,
                    list(range(channels.start + 1, channels.stop + 1)),
                    window=tuple((p.start, p.stop) for p in plane),
                )


class TiffExport(Export):
    """One image with channels, or a page for each index of a ``page`` dimension. A TIFF cannot be resumed."""

    def __init__(self, array: xr.DataArray, name: str) -> None:
        super().__init__(array, name)
        self.along = raster_order(array)[0] if array.ndim == 4 else None
        if "page" in array.dims and array.ndim > 2 and not _has_wavelengths(array, "page"):
            self.along = "page"
        self.memory = self._page(0).memory

    def _page(self, number: int) -> _TiffPage:
        return _TiffPage(
            self.array.isel({self.along: number}, drop=True).drop_encoding() if self.along else self.array, self.name
        )

    def write(self, folder: str, piece: int) -> None:
        pages = range(self.array.sizes[self.along] if self.along else 1)
        dtype = np.result_type(*{self._page(n).choose_dtype() for n in pages})
        for n in pages:
            options = (
                {"append_subdataset": "YES"}
                if n
                else {"bigtiff": "YES" if self.array.size * dtype.itemsize > 3e9 else "NO"}
            )
            self._page(n).write(folder, 0, dtype=dtype, **options)


def _has_wavelengths(array: xr.DataArray, dim: str) -> bool:
    return "wavelength" in array.coords and array["wavelength"].dims == (dim,)


class PngExport(RasterExport):
    """8 or 16 bits, so processed samples are rounded; `value_range` maps others to 16 bits."""

    def __init__(self, array: xr.DataArray, name: str, *, value_range: Sequence[float] | None = None) -> None:
        require("rasterio", "raster")
        super().__init__(array, name, fastest=(2, 1, 0))
        if self.shape[2] > 4:
            raise QwpipeError(f"{name} can hold 4 channels, not {self.shape[2]}; write to .tif")
        if value_range is not None:
            ends = [check_number("value_range", end, -math.inf) for end in value_range]
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise QwpipeError(
                    f"value_range is {value_range!r}; give the values of black and of white, in that order"
                )
            step, self.stored_dtype = (ends[1] - ends[0]) / 65535, np.dtype(np.uint16)
            self.labels = Labels(None, np.full(self.shape[2], step), np.full(self.shape[2], ends[0]))
        elif self.stored_dtype not in (np.uint8, np.uint16):
            raise QwpipeError(
                f"{name} holds whole numbers of 8 or 16 bits, not {self.stored_dtype}; "
                "give value_range: [black, white], or write to .tif"
            )
        self.memory += GDAL_BYTES

    def write(self, folder: str, piece: int) -> None:
        """GDAL writes a PNG only as a copy, row by row, so the samples go through a plain TIFF."""
        path, top, clipped = os.path.join(folder, self.name), np.iinfo(self.stored_dtype).max, 0
        shape = dict(zip(("height", "width", "count"), self.shape, strict=True))
        with dataset(
            path + ".tif",
            "w",
            driver="GTiff",
            dtype=self.stored_dtype,
            nodata=self.labels.nodata,
            bigtiff="YES",
            **shape,
        ) as out:
            for n in range(len(self.pieces)):
                *plane, channels = self.region(n)
                values = np.rint(self.packed(n).astype(np.float32))
                clipped += int((~((values >= 0) & (values <= top))).sum())
                values = np.moveaxis(np.clip(np.nan_to_num(values), 0, top).astype(self.stored_dtype), -1, 0)
                out.write(
                    values,
                    list(range(channels.start + 1, channels.stop + 1)),
                    window=tuple((p.start, p.stop) for p in plane),
                )
        with dataset(path + ".tif") as plain:
            require("rasterio.shutil", "raster").copy(plain, path, driver="PNG")
        if clipped:
            warnings.warn(
                f"{self.name}: {clipped:,} samples were NaN or outside 0 to {top}, and were clipped; a .tif keeps them",
                stacklevel=1,
            )
