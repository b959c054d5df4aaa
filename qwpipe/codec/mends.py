"""From a synthesis to the data's type, with the few samples mended that miss the tolerance."""

import math
from dataclasses import dataclass

import numpy as np

from qwpipe import _buffers
from qwpipe._jit import exact_kernel
from qwpipe.codec import stream
from qwpipe.codec.stream import Reader, require


@dataclass(frozen=True, eq=False)
class Mends:
    """Whole numbers of a `unit` that are added at some flat `places`."""

    unit: float
    places: np.ndarray
    counts: np.ndarray

    def encode(self) -> bytes:
        if not self.places.size:
            return stream.number(0)
        gaps, counts = np.diff(self.places, prepend=0).astype(np.uint32), stream.unsigned(self.counts.astype(np.int32))
        return stream.number(self.places.size) + stream.real(self.unit) + stream.planes(gaps) + stream.planes(counts)

    @classmethod
    def decode(cls, reader: Reader, size: int) -> "Mends":
        if not (count := reader.number(size)):
            return NO_MENDS
        unit, places = reader.real(), np.cumsum(reader.planes(count, "u4"), dtype=np.int64)
        require(places[-1] < size, "it mends samples that it does not have")
        return cls(unit, places, stream.signed(reader.planes(count, "u4")))


NO_MENDS = Mends(0.0, np.zeros(0, np.int64), np.zeros(0, np.int32))


def as_data(samples: np.ndarray, step: float, offset: float, mends: Mends, dtype: np.dtype) -> np.ndarray:
    out, flat = _buffers.empty(samples.shape, dtype), samples.reshape(-1)
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    low, high, whole = float(limits.min), float(limits.max), dtype.kind != "f"
    high = math.nextafter(high, 0) if whole and dtype.itemsize == 8 else high
    _convert(flat, step, offset, low, high, whole, out.reshape(-1))
    mended, exact = np.empty(mends.places.size, dtype), flat[mends.places].astype(float) * step + offset
    _convert(exact + mends.counts * mends.unit, 1.0, 0.0, low, high, whole, mended)
    out.reshape(-1)[mends.places] = mended
    return out


@exact_kernel
def _convert(
    samples: np.ndarray, step: float, offset: float, low: float, high: float, whole: bool, out: np.ndarray
) -> None:
    for n in range(samples.size):
        exact = np.float64(samples[n]) * step + offset
        rounded = np.rint(exact) if whole else exact
        value = rounded if rounded > low else low
        out[n] = value if value < high else high
