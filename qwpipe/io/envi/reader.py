"""An ENVI file as a labelled, lazy array."""

import contextlib
import importlib.util
import json
import math
import os
import urllib.parse
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.engine.arrays import Region
from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError
from qwpipe.io import gdal
from qwpipe.io.envi.header import DTYPES, INTERLEAVES, Header, data_of, header_of
from qwpipe.io.guards import Guard
from qwpipe.io.gzipped import Gzipped
from qwpipe.io.places import IDENTITY
from qwpipe.io.rasters import CHANNEL_NUMBERS, Labels, label_raster
from qwpipe.io.sources import RawSource

HEADER_KEY = "envi_header"
# Export writes these afresh, from the array; all other keys are carried as they are.
REWRITTEN = {
    *("samples", "lines", "bands", "data type", "byte order", "header offset", "file type", "file compression"),
    *(
        *CHANNEL_NUMBERS,
        "band names",
        "wavelength units",
        "data ignore value",
        "data gain values",
        "data offset values",
    ),
}


class _Cube(RawSource):
    def __init__(
        self, at: Location, header: Header, shape: tuple[int, ...], dtype: np.dtype, order: tuple[int, ...], gzip: bool
    ) -> None:
        self._gzip = gzip
        super().__init__(at, shape, dtype, header.integer("header offset", 0, 0), order)
        self.locations, self._header_guard = (at, header.at), Guard(header.at)
        if gzip:
            self._guard = Guard(at)

    def read(self, region: Region) -> np.ndarray:
        with self._header_guard.reading():
            return super().read(region)

    def _size(self) -> int:
        size = os.path.getsize(self.at.url)
        if not self._gzip:
            return size
        # Deflate packs at most 1032-fold. The trailer has the length modulo 2³², of the last member only.
        stated = int.from_bytes(self.at.read(max(size - 4, 0)), "little")
        needed = self._offset + self.nbytes
        if stated == needed % 2**32 or needed > 1032 * size:
            return min(needed, 1032 * size)
        with self._open() as file:
            return int(file.seek(needed))

    def _open(self) -> Any:
        return Gzipped(self.at.url, os.stat(self.at.url).st_ctime_ns, self.nbytes) if self._gzip else super()._open()


def read(at: Location) -> xr.DataArray:
    named_by_header = at.suffix == ".hdr"
    found = at if named_by_header else header_of(at)
    if found is None:
        raise QwpipeError(
            f"{at} has no ENVI header, {os.path.splitext(at.name)[0]}.hdr, beside it; for raw binary give shape and dtype"
        )
    header = Header(found)
    shape = tuple(header.integer(key, 1) for key in ("lines", "samples", "bands"))
    code, order, interleave = (
        header.integer("data type", 1),
        header.integer("byte order", 0, 0),
        header.text("interleave", "bsq").lower(),
    )
    if code not in DTYPES or order > 1 or interleave not in INTERLEAVES:
        raise QwpipeError(
            f"{found} has data type {code}, byte order {order} and interleave {interleave[:20]!r}; "
            f"ENVI's are {', '.join(map(str, DTYPES))}; 0 or 1; and {', '.join(INTERLEAVES)}"
        )
    if any(item.strip("0") for key in ("major frame offsets", "minor frame offsets") for item in header.items(key)):
        raise QwpipeError(f"{found} has frame offsets, which qwpipe does not read; convert it with gdal_translate")
    dtype, gzip = np.dtype("<>"[order] + DTYPES[code]), header.integer("file compression", 0, 0) == 1
    size = header.integer("header offset", 0, 0) + math.prod(shape) * dtype.itemsize
    data = data_of(found, size) if named_by_header else at
    source = _Cube(data, header, shape, dtype, INTERLEAVES[interleave], gzip)
    # Writers pad a little; a surplus of a whole line means that the header is wrong.
    if not gzip and os.path.getsize(data.url) - size >= max(source.nbytes // shape[0], source.nbytes // 100, 4096):
        raise QwpipeError(
            f"{data} has {os.path.getsize(data.url):,} bytes, but {found} describes only {size:,}; "
            "check its samples, lines, bands, data type and header offset"
        )
    return label_raster(source, _labels(header, data, shape[2]))


def _labels(header: Header, data: Location, count: int) -> Labels:
    ignored, factor = header.numbers("data ignore value", 1), header.numbers("reflectance scale factor", 1)
    scale, offset = header.numbers("data gain values", count), header.numbers("data offset values", count)
    carried = {
        key: value for key, value in header.fields.items() if key not in REWRITTEN and not key.startswith("qwpipe ")
    }
    if (
        factor is not None
        and factor[0]
        and (scale is None or (scale == 1).all())
        and (offset is None or not offset.any())
    ):
        scale = np.full(count, 1 / float(factor[0]))
    labels = Labels(None if ignored is None else float(ignored[0]), scale, offset)
    labels.channels = {name: values for name in CHANNEL_NUMBERS if (values := header.numbers(name, count)) is not None}
    if len(names := header.items("band names")) == count:
        labels.channels["channel_name"] = np.array([" ".join(name.split()) for name in names], object)
    labels.wavelength_units = header.text("wavelength units", "") or None
    labels.attrs = {HEADER_KEY: json.dumps({"bands": count, "fields": carried})}
    for key in header.fields.keys() - carried.keys() - REWRITTEN:
        labels.attrs[key.replace(" ", "_")] = urllib.parse.unquote("".join(header.text(key).split()))
    if "map info" in header.fields:
        # Without GDAL's answer the map keys still travel as text, and pixel coordinates show whether they hold.
        labels.place.transform = IDENTITY
        if importlib.util.find_spec("rasterio"):
            with contextlib.suppress(QwpipeError), gdal.dataset(data.url, driver="ENVI") as opened:
                found = gdal.georeference(opened)
                labels.place.crs, labels.place.transform = found.crs, found.transform or IDENTITY
    return labels
