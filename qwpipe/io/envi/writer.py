"""Export to ENVI: the data file first, and the header, which makes it a raster, last."""

import json
import os
import tempfile
import textwrap
import urllib.parse

import numpy as np
import xarray as xr

from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError, check_choice
from qwpipe.io import gdal
from qwpipe.io.envi.header import DATA_SUFFIXES, DTYPES, INTERLEAVES, Header, listed, plain
from qwpipe.io.envi.reader import HEADER_KEY
from qwpipe.io.exports import write_raw
from qwpipe.io.raster_export import RasterExport
from qwpipe.io.rasters import CHANNEL_NUMBERS
from qwpipe.io.records import own_records

_MAP_KEYS = ("map info", "projection info", "coordinate system string")


class EnviExport(RasterExport):
    def __init__(self, array: xr.DataArray, name: str, *, interleave: str | None = None) -> None:
        past = json.loads(array.attrs.get(HEADER_KEY, "{}"))
        self.fields: dict[str, str] = past.get("fields", {})
        stem, suffix = os.path.splitext(name)
        self.header, self.data = name, stem if os.path.splitext(stem)[1].lower() in DATA_SUFFIXES[1:] else stem + ".img"
        if suffix.lower() != ".hdr":
            self.header, self.data = stem + ".hdr", name
        named = os.path.splitext(self.data)[1][1:].lower()
        usual = named if named in INTERLEAVES else self.fields.get("interleave", "bsq").strip("{} ")
        self.interleave = check_choice("interleave", interleave or usual, INTERLEAVES)
        super().__init__(array, name, fastest=INTERLEAVES[self.interleave][::-1])
        self.count = 1 + len(self.pieces)
        if past.get("bands") != self.shape[2]:  # lists by band, and band numbers, would be wrong
            self.fields = {
                k: v
                for k, v in self.fields.items()
                if k in _MAP_KEYS or not (k == "default bands" or v.count(",") + 1 == past["bands"] > 1)
            }
        if self.labels.place.transform and (self.moved or "map info" not in self.fields):
            self._place()

    @property
    def files(self) -> list[str]:
        return [self.data, self.header]

    def _place(self) -> None:
        """GDAL knows how ENVI spells projections, so it writes the map keys, for a file of one pixel."""
        if "map info" in self.fields and not self.on_map:
            raise QwpipeError(
                f"a part of a georeferenced scene needs GDAL to be placed in {self.name}: pip install 'qwpipe[raster]'"
            )
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, "pixel.img")
            with gdal.dataset(
                path, "w", driver="ENVI", height=1, width=1, count=1, dtype="uint8", **gdal.placement(self.labels.place)
            ):
                pass
            written = Header(Location(os.path.join(folder, "pixel.hdr"))).fields
        self.fields = {k: v for k, v in self.fields.items() if k not in _MAP_KEYS} | {
            k: written[k] for k in _MAP_KEYS if k in written
        }

    def write(self, folder: str, piece: int) -> None:
        data, header = os.path.join(folder, self.data), Location(os.path.join(folder, self.header))
        if piece == 0:
            dtype = self.choose_dtype()
            dtype = np.result_type(dtype, np.uint8) if dtype.str[1:] not in DTYPES.values() else dtype
            header.write([self._text(dtype).encode()])
            with open(data, "wb") as file:
                file.truncate(max(self.array.size * dtype.itemsize, 2))  # GDAL opens no shorter file
            return
        order, dtype = INTERLEAVES[self.interleave], np.dtype("<" + DTYPES[Header(header).integer("data type", 1)])
        region = self.region(piece - 1)
        values = self.stored_values(piece - 1, dtype).transpose(order)
        write_raw(data, 0, [self.shape[axis] for axis in order], tuple(region[axis] for axis in order), values)

    def _text(self, dtype: np.dtype) -> str:
        labels, code = self.labels, next(code for code, kind in DTYPES.items() if kind == dtype.str[1:])
        fields: dict[str, object] = dict(zip(("lines", "samples", "bands"), self.shape, strict=True))
        fields |= {"header offset": 0, "file type": "ENVI Standard", "data type": code, "byte order": 0}
        fields |= self.fields | {"interleave": self.interleave}
        if labels.nodata is not None:
            fields["data ignore value"] = f"{labels.nodata:.17g}"
        numbers = {name: labels.channels.get(name) for name in CHANNEL_NUMBERS}
        factor = float(self.fields.get("reflectance scale factor", "0").strip("{} \n") or 0)
        if labels.offset is not None or (labels.scale is not None and not np.allclose(labels.scale * factor, 1)):
            numbers |= {"data gain values": labels.scale, "data offset values": labels.offset}
        fields |= {
            key: listed(f"{float(v):.15g}" for v in values) for key, values in numbers.items() if values is not None
        }
        if labels.wavelength_units:
            fields["wavelength units"] = plain(labels.wavelength_units)
        if "channel_name" in labels.channels:
            fields["band names"] = listed(labels.channels["channel_name"])
        for key, record in own_records(self.array.attrs).items():
            quoted = textwrap.wrap(urllib.parse.quote(record, safe=':",[]/'), 100, break_on_hyphens=False)
            fields[plain(key).replace("_", " ").replace("=", " ")] = "{\n " + "\n ".join(quoted) + "}"
        return "ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items())
