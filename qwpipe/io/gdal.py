"""Access to GDAL, for the raster formats."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from qwpipe.errors import QwpipeError, require
from qwpipe.io.rasters import IDENTITY, Labels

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


def georeference(opened: Any) -> tuple[str | None, tuple[float, ...] | None]:
    transform = tuple(map(float, opened.transform.to_gdal()))
    return opened.crs.to_wkt() if opened.crs else None, None if transform == IDENTITY else transform


def placement(labels: Labels) -> dict[str, Any]:
    """The arguments that put a new dataset on the map."""
    transform = labels.transform and require("rasterio", "raster").Affine.from_gdal(*labels.transform)
    return {"crs": labels.crs, "transform": transform}
