"""The samples of an array in one of our Zarr stores: one shard for each tile, in checked chunks.

This is Zarr 3's ``sharding_indexed`` codec, with the index first, and chunks that are compressed by Blosc
and end in a CRC-32C; any Zarr 3 library reads it. We read and write the shards ourselves because zarr-python
returns fill values for a lost chunk, reads a torn shard before replacing it, and spends longer on each chunk
than a halo read can afford.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, ShardingCodec

from qwpipe import _buffers
from qwpipe.errors import QwpipeError
from qwpipe.io.locations import Location
from qwpipe.io.sources import READ_BYTES, FileSource
from qwpipe.tiling.arrays import (
    Index,
    Region,
    block_counts,
    block_edges,
    block_region,
    extent,
    overlaps,
    whole,
)

CHUNK_BYTES = 2**18
_ABSENT = 2**64 - 1
# LZ4 passes over noisy floats at the speed of a copy, and packs zeros 200-fold. Shuffling would scatter
# each surviving coefficient of a thresholded band over eight runs.
_BLOSC = numcodecs.Blosc("lz4", 5, numcodecs.Blosc.NOSHUFFLE)


def choose_chunks(
    shape: Sequence[int], block: Sequence[int], itemsize: int, separate: Sequence[int] = ()
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shard that holds one `block`, and the chunks inside it.

    Chunks are one element thick along the first two of the `separate` axes, and along the others while they
    are too large. Otherwise they are near cubes, so that a halo reads little that it does not need.
    """
    chunk = list(block)
    for n, axis in enumerate(separate):
        if n < 2 or math.prod(chunk) * itemsize > CHUNK_BYTES:
            chunk[axis] = 1
    while math.prod(chunk) * itemsize > CHUNK_BYTES:
        # A block that spans its whole axis may overhang it; others must be cut evenly.
        cuts = {
            axis: -(-size // 2) if block[axis] >= shape[axis] else size // _least_factor(size)
            for axis, size in enumerate(chunk)
            if size > 1
        }
        axis = max(cuts, key=lambda axis: math.sqrt(chunk[axis] * cuts[axis]))
        chunk[axis] = cuts[axis]
    return tuple(-(-b // c) * c for b, c in zip(block, chunk, strict=True)), tuple(chunk)


def codec(chunk: Sequence[int]) -> ShardingCodec:
    """The description of these shards in an array's metadata."""
    inner: list[Any] = [
        BytesCodec(endian="little"),
        BloscCodec(cname="lz4", clevel=5, shuffle="noshuffle"),
        Crc32cCodec(),
    ]
    return ShardingCodec(chunk_shape=tuple(chunk), codecs=inner, index_location="start")


def chunk_of(metadata: Any) -> tuple[int, ...] | None:
    """The chunk shape of a Zarr array that has exactly this layout.

    zarr-python puts the index last, so a copy made through xarray, which may omit chunks, is told apart.
    """
    first = getattr(metadata, "codecs", [None])[0]
    if not isinstance(first, ShardingCodec) or first.index_location.value != "start":
        return None
    ours = [type(step) for step in first.codecs] == [BytesCodec, BloscCodec, Crc32cCodec]
    return first.chunk_shape if ours and len(metadata.codecs) == 1 else None


class Shards(FileSource):
    """An array in this layout, which need not be written yet."""

    def __init__(
        self, at: Location, shape: Sequence[int], dtype: np.dtype, shard: Sequence[int], chunk: Sequence[int]
    ) -> None:
        super().__init__(at, shape, dtype, shard, chunk)
        self.shard, self.chunk = tuple(shard), tuple(chunk)
        self.block = tuple(max(1, min(pair)) for pair in zip(self.shard, self.shape, strict=True))
        self.stored_chunk = self.chunk
        self._counts = block_counts(self.shard, self.chunk)
        self._index_bytes = 16 * math.prod(self._counts) + 4
        self._stored = self.dtype.newbyteorder("<")

    def write(self, index: Index, values: np.ndarray) -> Location:
        """Write the whole shard `index`, without reading what was there."""
        table = np.full((*self._counts, 2), _ABSENT, "<u8")
        pieces, offset = [], self._index_bytes
        buffer = np.zeros(self.chunk, self._stored)
        for at in np.ndindex(*block_counts(values.shape, self.chunk)):
            part = values[block_region(at, values.shape, self.chunk)]
            if part.shape != self.chunk:
                buffer.view(np.uint8).fill(0)
            buffer[whole(part.shape)] = part
            packed = _BLOSC.encode(buffer.reshape(-1).view(np.uint8))
            pieces += [packed, _checksum(packed)]
            table[at] = offset, len(packed) + 4
            offset += len(packed) + 4
        file = self._file(index)
        file.write([table.tobytes(), _checksum(table.tobytes()), *pieces])
        return file

    def read(self, region: Region) -> np.ndarray:
        out = _buffers.empty(extent(region), self.dtype)
        for index, inside, place in overlaps(block_edges(self.shape, self.shard), region):
            file = self._file(index)
            try:
                with file.reader() as read:
                    self._read_shard(file, read, inside, out[place])
            except FileNotFoundError:
                raise _damaged(file, "is missing") from None
        return out

    def overhead(self, shape: Sequence[int]) -> int:
        return 2 * READ_BYTES

    def _read_shard(self, file: Location, read: Callable[[int, int], bytes], region: Region, out: np.ndarray) -> None:
        head = read(0, self._index_bytes)
        if len(head) != self._index_bytes or _checksum(head[:-4]) != head[-4:]:
            raise _damaged(file, "has a corrupt index")
        table = np.frombuffer(head[:-4], "<u8").reshape(*self._counts, 2)
        wanted: list[Any] = [
            (*table[at].tolist(), inside, place)
            for at, inside, place in overlaps(block_edges(self.shard, self.chunk), region)
        ]
        buffer = np.empty(self.chunk, self._stored)
        start, held = 0, b""
        for n, (offset, size, inside, place) in enumerate(wanted):
            if offset == _ABSENT:
                raise _damaged(file, "lacks a chunk")
            if not start <= offset < offset + size <= start + len(held):
                # A request to an object store costs more than its bytes, so neighbours come along.
                start, stop = offset, offset + size
                for later, length, _, _ in () if file.is_local else wanted[n + 1 :]:
                    if not stop <= later <= start + READ_BYTES - length:
                        break
                    stop = later + length
                held = read(start, stop)
            packed = held[offset - start : offset - start + size]
            if len(packed) != size or google_crc32c.value(packed) != _CRC_RESIDUE:
                raise _damaged(file, "is corrupt")
            _BLOSC.decode(memoryview(packed)[:-4], out=buffer.reshape(-1).view(np.uint8))
            out[place] = buffer[inside]

    def _file(self, index: Index) -> Location:
        return self.at / "/".join(["c", *map(str, index)])


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")


_CRC_RESIDUE = google_crc32c.value(_checksum(b""))  # the CRC of any data followed by its own CRC


def _damaged(file: Location, fault: str) -> QwpipeError:
    return QwpipeError(f"chunk {file} {fault}; restore the store from a copy, or write it again")


def _least_factor(number: int) -> int:
    return next((k for k in range(2, math.isqrt(number) + 1) if number % k == 0), number)
