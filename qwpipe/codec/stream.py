"""The fields of a chunk's bytes. Reading trusts none of them."""

import struct
import zlib

import numpy as np
from numpy.typing import DTypeLike


class DamagedChunk(ValueError):
    """Bytes that no encoder wrote for a chunk of this shape and type."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise DamagedChunk(fault)


def number(value: int) -> bytes:
    """Seven bits in each byte, the lowest first; the top bit says that more follow."""
    value, out = int(value), bytearray()
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    return bytes([*out, value])


def numbers(*values: int) -> bytes:
    return b"".join(map(number, values))


def real(value: float) -> bytes:
    return struct.pack("<d", value)


def blob(data: bytes) -> bytes:
    return number(len(data)) + data


def planes(values: np.ndarray) -> bytes:
    """An array's lowest bytes, then its next, and so on, deflated."""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    split = little.reshape(-1).view(np.uint8).reshape(-1, values.dtype.itemsize).T
    return blob(zlib.compress(split.tobytes(), 6 if values.nbytes < 2**22 else 2, -15))


def unsigned(values: np.ndarray) -> np.ndarray:
    """0, −1, 1, −2, … as 0, 1, 2, 3, …"""
    return ((values << 1) ^ (values >> (8 * values.itemsize - 1))).view(f"u{values.itemsize}")


def signed(values: np.ndarray) -> np.ndarray:
    kind = f"i{values.itemsize}"
    return (values >> 1).view(kind) ^ -(values & 1).view(kind)


class Reader:
    def __init__(self, data: bytes | memoryview) -> None:
        self._data, self._at = memoryview(data), 0

    @property
    def is_done(self) -> bool:
        return self._at == len(self._data)

    def take(self, count: int) -> memoryview:
        require(count <= len(self._data) - self._at, "it ends early")
        self._at += count
        return self._data[self._at - count : self._at]

    def number(self, most: int, least: int = 0) -> int:
        value = 0
        for shift in range(0, 63, 7):
            (byte,) = self.take(1)
            value |= (byte & 127) << shift
            if byte < 128:
                break
        require(byte < 128 and least <= value <= most, f"it holds {value} where {least} to {most} can be")
        return value

    def real(self, least: float = 0.0) -> float:
        (value,) = struct.unpack("<d", self.take(8))
        require(np.isfinite(value) and value >= least, f"it holds {value} for a size")
        return float(value)

    def blob(self) -> memoryview:
        return self.take(self.number(len(self._data)))

    def planes(self, count: int, dtype: DTypeLike) -> np.ndarray:
        dtype, inflater = np.dtype(dtype), zlib.decompressobj(-15)
        try:
            data = inflater.decompress(self.blob(), count * dtype.itemsize + 1)
        except zlib.error as error:
            raise DamagedChunk(f"a part of it does not inflate ({error})") from None
        whole = inflater.eof and not inflater.unused_data and len(data) == count * dtype.itemsize
        require(whole, "a part of it has the wrong length")
        joined = np.frombuffer(data, np.uint8).reshape(dtype.itemsize, count).T.copy()
        return joined.view(dtype.newbyteorder("<"))[:, 0].astype(dtype, copy=False)
