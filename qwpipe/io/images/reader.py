"""A TIFF or PNG file as a labelled, lazy array."""

import contextlib
import json
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from qwpipe import _buffers
from qwpipe.engine.arrays import Region, extent
from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError
from qwpipe.io.gdal import GDAL_BYTES, dataset, georeference
from qwpipe.io.guards import Guard
from qwpipe.io.rasters import CHANNEL_NUMBERS, Labels, label_raster
from qwpipe.io.sources import FileSource

TAGS_KEY, COLOURS_KEY = "raster_tags", "raster_colours"
_MOST_PACKED = 10**5  # no codec packs better; only a sparse file could hold more


class _Image(FileSource):
    """(y, x, channel); or the pages of a TIFF, as (page, y, x) with channels if they have several."""

    def __init__(self, at: Location, opened: Any, pages: int) -> None:
        self._driver, self._pages, self._palette = opened.driver, pages, _palette(opened)
        self._guard = Guard(at)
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
        with self._guard.reading(), dataset(path, driver=self._driver) as opened:
            if self._palette is not None:
                return self._palette[opened.read(1, window=window)][..., region[2]]
            bands = list(range(region[2].start + 1, region[2].stop + 1))
            values = opened.read(bands, window=window, out_dtype=self.dtype)
            if self._masked:
                values[:, opened.read_masks(1, window=window) == 0] = np.nan
        return np.moveaxis(values, 0, -1)

    def overhead(self, shape: Sequence[int]) -> int:
        chunk = 0 if self._driver == "PNG" else math.prod(self.stored_chunk or ())
        return (math.prod(shape) + 2 * chunk) * self.dtype.itemsize + GDAL_BYTES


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
    labels.place = georeference(opened)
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
