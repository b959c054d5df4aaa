"""GeoTIFF, multi-page TIFF and PNG, through GDAL."""

import contextlib
import json
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from qwpipe import _buffers
from qwpipe.errors import QwpipeError, check_number, require
from qwpipe.io.exports import Export
from qwpipe.io.locations import Location
from qwpipe.io.rasters import CHANNEL_NUMBERS, IDENTITY, Labels, RasterExport, label_raster
from qwpipe.io.records import own_records
from qwpipe.io.sources import FileSource
from qwpipe.tiling.arrays import Region, extent

TAGS_KEY, COLOURS_KEY = "raster_tags", "raster_colours"
_CACHE_BYTES = 2**24
_LIBRARY_BYTES = 6 * 10**7  # what GDAL and PROJ add to a process
_TILE = 256
_MOST_PACKED = 10**5  # no codec packs better; only a sparse file could hold more


@contextlib.contextmanager
def dataset(path: str, mode: str = "r", **options: Any) -> Iterator[Any]:
    """An open GDAL dataset. Each read opens its own, as one cannot be shared between threads."""
    rasterio = require("rasterio", "raster")
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PNG_WHOLE_IMAGE_OPTIM="NO"):
            warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, mode, **options) as opened:
                yield opened
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError) as error:
        remedy = "the file is damaged, truncated or of another format" if mode == "r" else "is the disk full?"
        raise QwpipeError(f"GDAL failed on {path}: {error.__cause__ or error}; {remedy}") from None


def georeference(opened: Any) -> tuple[str | None, tuple[float, ...] | None]:
    transform = tuple(map(float, opened.transform.to_gdal()))
    return opened.crs.to_wkt() if opened.crs else None, None if transform == IDENTITY else transform


def placement(labels: Labels) -> dict[str, Any]:
    """The arguments that put a new dataset on the map."""
    transform = labels.transform and require("rasterio", "raster").Affine.from_gdal(*labels.transform)
    return {"crs": labels.crs, "transform": transform}


class _Image(FileSource):
    """(y, x, channel); or the pages of a TIFF, as (page, y, x) with channels if they have several."""

    def __init__(self, at: Location, opened: Any, pages: int) -> None:
        self._driver, self._pages, self._palette = opened.driver, pages, _palette(opened)
        self._masked = [flag.name for flag in opened.mask_flag_enums[0]] == ["per_dataset"]
        channels = opened.count if self._palette is None else self._palette.shape[1]
        together = (
            channels
            if self._palette is not None or opened.interleaving is None or opened.interleaving.name == "pixel"
            else 1
        )
        chunk = (*(opened.shape if opened.driver == "PNG" else opened.block_shapes[0]), together)
        shape, keep = (*opened.shape, channels), 2 if pages and channels == 1 else 3
        self.stored_chunk = (*[1] * bool(pages), *map(min, chunk[:keep], shape))
        dtype = np.dtype(opened.dtypes[0] if self._palette is None else np.uint8)
        super().__init__(
            at, (*[pages] * bool(pages), *shape[:keep]), np.result_type(dtype, np.float32) if self._masked else dtype
        )

    def read(self, region: Region) -> np.ndarray:
        out = _buffers.empty(extent(region), self.dtype)
        if not out.size:
            return out
        if not self._pages:
            out[...] = self._window(self.at.url, region)
        for n, page in enumerate(range(region[0].start, region[0].stop) if self._pages else ()):
            out[n] = self._window(f"GTIFF_DIR:{page + 1}:{self.at.url}", (*region[1:], slice(0, 1))[:3]).reshape(
                out.shape[1:]
            )
        return out

    def _window(self, path: str, region: Region) -> np.ndarray:
        window = tuple((part.start, part.stop) for part in region[:2])
        with dataset(path, driver=self._driver) as opened:
            if self._palette is not None:
                return self._palette[opened.read(1, window=window)][..., region[2]]
            bands = list(range(region[2].start + 1, region[2].stop + 1))
            values = opened.read(bands, window=window, out_dtype=self.dtype)
            if self._masked:
                values[:, opened.read_masks(1, window=window) == 0] = np.nan
        return np.moveaxis(values, 0, -1)

    def overhead(self, shape: Sequence[int]) -> int:
        chunk = 0 if self._driver == "PNG" else math.prod(self.stored_chunk or ())
        return (math.prod(shape) + 2 * chunk) * self.dtype.itemsize + _CACHE_BYTES + _LIBRARY_BYTES


def read_tiff(at: Location) -> xr.DataArray:
    return _read(at, "GTiff")


def read_png(at: Location) -> xr.DataArray:
    return _read(at, "PNG")


def _read(at: Location, driver: str) -> xr.DataArray:
    with dataset(at.url, driver=driver) as opened:
        if "complex" in opened.dtypes[0]:
            raise QwpipeError(f"{at} holds complex samples; give real ones")
        pages = len(opened.subdatasets)
        listed = opened.tags(ns="SUBDATASETS")
        if len({text.partition("(")[2] for key, text in listed.items() if key.endswith("DESC")}) > 1:
            raise QwpipeError(
                f"the pages of {at} differ in size, so they make no stack; save the ones that you want by themselves"
            )
        source, labels = _Image(at, opened, pages), _labels(opened)
        if source.nbytes > max(_MOST_PACKED * os.path.getsize(at.url), 2**30):
            raise QwpipeError(
                f"{at} claims {source.shape} samples in {os.path.getsize(at.url):,} bytes; it is truncated or damaged"
            )
    dims = ("page", "y", "x", "channel")[: len(source.shape)] if pages else ("y", "x", "channel")
    if "channel" not in dims or source.shape[-1] != len(labels.scale if labels.scale is not None else ()):
        labels.scale, labels.offset, labels.channels = None, None, {}
    return label_raster(source, labels, dims)


def _palette(opened: Any) -> np.ndarray | None:
    """The colours of an indexed image, whose indices are no intensities; one column if they are all grey."""
    if opened.colorinterp[0].name != "palette":
        return None
    colours = opened.colormap(1)
    table = np.array([colours.get(n, (0, 0, 0))[:3] for n in range(np.iinfo(opened.dtypes[0]).max + 1)], np.uint8)
    return table[:, :1] if (table == table[:, :1]).all() else table


def _labels(opened: Any) -> Labels:
    indexed = opened.colorinterp[0].name == "palette"
    labels = Labels(None if indexed else opened.nodata, np.array(opened.scales), np.array(opened.offsets))
    labels.crs, labels.transform = georeference(opened)
    bands = [{key.lower(): value for key, value in opened.tags(n).items()} for n in opened.indexes]
    shared = {key.lower(): value for key, value in (opened.tags(ns="ENVI") | opened.tags()).items()}
    imagery = [opened.tags(n, ns="IMAGERY") for n in opened.indexes]
    labels.wavelength_units = bands[0].get("wavelength_units") or shared.get("wavelength_units")
    for name, standard in zip(CHANNEL_NUMBERS, ("CENTRAL_WAVELENGTH_UM", "FWHM_UM", ""), strict=True):
        texts = [band.get(name) for band in bands] if name in bands[0] else shared.get(name, "").strip("{} ").split(",")
        if not texts[0] and standard in imagery[0] and labels.wavelength_units in (None, "Micrometers"):
            texts, labels.wavelength_units = [band.get(standard) for band in imagery], "Micrometers"
        with contextlib.suppress(ValueError, TypeError):
            labels.channels[name] = np.array([float(text) for text in texts]).reshape(opened.count)  # type: ignore[arg-type]
    if any(opened.descriptions):
        labels.channels["channel_name"] = np.array([text or "" for text in opened.descriptions], object)
    tags = opened.tags()
    labels.attrs = {key: value for key, value in tags.items() if key.startswith("qwpipe_")}
    others = {
        k: v
        for k, v in tags.items()
        if k not in labels.attrs and k.lower() not in (*CHANNEL_NUMBERS, "wavelength_units")
    }
    labels.attrs |= {TAGS_KEY: json.dumps(others)} if others else {}
    labels.attrs |= {} if indexed else {COLOURS_KEY: " ".join(kind.name for kind in opened.colorinterp[:4])}
    return labels


class _TiffPage(RasterExport):
    def __init__(self, array: xr.DataArray, name: str) -> None:
        require("rasterio", "raster")
        super().__init__(array, name, fastest=(2, 1, 0))
        if self.shape[2] >= 2**16:
            raise QwpipeError(f"{name} can hold 65,535 channels, not {self.shape[2]:,}; write to .zarr")
        self.memory += _CACHE_BYTES + _LIBRARY_BYTES

    def write(self, folder: str, piece: int, **options: Any) -> None:
        height, width, count = self.shape
        labels, dtype = self.labels, options.pop("dtype", None) or self.choose_dtype()
        options |= {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE} if min(height, width) > _TILE else {}
        rgb = count in (3, 4) and self.array.attrs.get(COLOURS_KEY, "").startswith("red green blue")
        options |= {
            "interleave": "band",
            "photometric": "rgb" if rgb else "minisblack",
            "nodata": labels.nodata,
        } | placement(labels)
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
        self.along = "page" if "page" in array.dims and array.ndim > 2 else array.dims[0] if array.ndim == 4 else None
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
        self.memory += _CACHE_BYTES + _LIBRARY_BYTES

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
