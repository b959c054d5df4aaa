"""Access to GDAL, for the raster formats."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from qwpipe.errors import QwpipeError, require
from qwpipe.io.places import IDENTITY, Place, Point

_CACHE_BYTES = 2**24
GDAL_BYTES = _CACHE_BYTES + 6 * 10**7  # what GDAL and PROJ add to a process


@contextlib.contextmanager
def dataset(path: str, mode: str = "r", **options: Any) -> Iterator[Any]:
    """An open GDAL dataset. Each read opens its own, as one cannot be shared between threads."""
    rasterio = require("rasterio", "raster")
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PNG_WHOLE_IMAGE_OPTIM="NO"):
            warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, mode, **options) as opened:
                yield opened
    except Exception as error:
        # GDAL's own errors have no public class.
        if not any(kind.__module__.partition(".")[0] == "rasterio" for kind in type(error).__mro__):
            raise
        remedy = "the file is damaged, truncated or of another format" if mode == "r" else "is the disk full?"
        raise QwpipeError(f"GDAL failed on {path}: {error.__cause__ or error}; {remedy}") from None


def georeference(opened: Any) -> Place:
    transform, (points, points_crs) = tuple(map(float, opened.transform.to_gdal())), opened.gcps
    place = Place(opened.crs.to_wkt() if opened.crs else None, None if transform == IDENTITY else transform)
    if points and not place.transform:
        place.crs = points_crs.to_wkt() if points_crs else place.crs
        place.points = [Point(p.row, p.col, p.x, p.y, p.z, p.id, p.info or "") for p in points]
    place.rpcs = opened.rpcs.to_dict() if opened.rpcs else None
    return place


def placement(place: Place) -> dict[str, Any]:
    """The arguments that put a new dataset on the map."""
    rasterio = require("rasterio", "raster")
    options: dict[str, Any] = {"crs": place.crs}
    if place.points and not place.on_map:
        point = require("rasterio.control", "raster").GroundControlPoint
        options = {"crs": place.crs or rasterio.CRS(), "gcps": [point(*p) for p in place.points]}
    elif place.transform:
        options["transform"] = rasterio.Affine.from_gdal(*place.transform)
    if place.rpcs:
        options["rpcs"] = require("rasterio.rpc", "raster").RPC(**place.rpcs)
    return options
