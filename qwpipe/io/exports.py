"""What a writer of a single-file format provides."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.engine.arrays import Index, Region, Source, block_counts, block_region
from qwpipe.engine.grid import Tiles
from qwpipe.engine.locations import Location
from qwpipe.engine.passes import Blocks, Outcome, Pass
from qwpipe.io.sources import file_runs

EXPORT_BYTES = 2**25
"""The size of the pieces in which an array is exported."""


class Export(ABC):
    """Writes one array to local files, piece by piece, inside a private folder.

    The constructor checks the array and the options before any work is done, so it reads no samples.
    Indexing `array` reads just that part. The pieces are written in order, each perhaps by another process,
    and a resumed run may write one again; so no open file is kept between them.
    """

    count: int = 1
    """The number of pieces."""
    memory: int = 3 * EXPORT_BYTES
    """The bytes that writing one piece needs."""

    def __init__(self, array: xr.DataArray, name: str) -> None:
        self.array, self.name = array, name

    @property
    def files(self) -> list[str]:
        """The names of the files written, in the order in which they appear: the one to open comes last."""
        return [self.name]

    @property
    def nbytes(self) -> int:
        return self.array.nbytes

    @abstractmethod
    def write(self, folder: str, piece: int) -> None:
        """Write a piece. Piece 0 creates the files."""


class Pieces:
    """Boxes of about `EXPORT_BYTES` that cover an array, are long along the axes in `fastest`, and cut few chunks."""

    def __init__(self, array: xr.DataArray, fastest: Sequence[int], whole_axes: Sequence[int] = ()) -> None:
        chunk = array.encoding.get("chunks") or [1] * array.ndim
        block = [min(size, length) for size, length in zip(chunk, array.shape, strict=True)]
        room = EXPORT_BYTES // max(array.dtype.itemsize, 4)
        for axis in whole_axes:
            block[axis] = array.shape[axis]
        # Chunks that are too large are cut, along the slowest axis first.
        for axis in reversed([axis for axis in fastest if axis not in {a % array.ndim for a in whole_axes}]):
            block[axis] = max(1, min(block[axis], 2 * room * block[axis] // math.prod(block)))
        for axis in fastest:
            block[axis] = min(array.shape[axis], block[axis] * max(1, room // math.prod(block)))
        self.shape, self.block = array.shape, tuple(block)
        self.counts = block_counts(self.shape, self.block)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Region]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, piece: int) -> Region:
        return block_region(tuple(map(int, np.unravel_index(piece, self.counts))), self.shape, self.block)


def write_raw(path: str, offset: int, shape: Sequence[int], region: Region, values: np.ndarray) -> None:
    """Put `values` in their `region` of a C-ordered array that starts `offset` bytes into an existing file."""
    with open(path, "r+b") as file:
        for start, _, place, _ in file_runs(shape, region, values.itemsize):
            file.seek(offset + start * values.itemsize)
            file.write(np.ascontiguousarray(values[place]).data)


def holds_exactly(values: np.ndarray, limits: tuple[int, int], slack: float = 0.0) -> bool:
    """Whether an integer type of these limits can hold `values`, to within `slack`. NaN it cannot."""
    if not values.size:
        return True
    low, high = values.min().item(), values.max().item()
    return bool(
        limits[0] - slack <= low
        and high <= limits[1] + slack
        and (values.dtype.kind != "f" or np.abs(values - np.rint(values)).max() <= slack)
    )


class ExportPass(Pass):
    in_order = True

    def __init__(self, export: Export, folder: Location, sources: list[Source], target: str) -> None:
        self.export, self.folder, self._sources = export, folder, sources
        self.title, self.name = f"export > {target}", "export"
        self.tiles, self.nbytes = Tiles([range(export.count)]), export.nbytes
        self.memory = export.memory + max((source.overhead(source.block) for source in sources), default=0)

    def sources(self) -> list[Source]:
        return self._sources

    def run(self, index: Index, known: Mapping[str, Any], blocks: Blocks) -> Outcome:
        os.makedirs(self.folder.url, exist_ok=True)
        self.export.write(self.folder.url, index[0])
        files = (self.folder / name for name in self.folder.children())
        return Outcome(unflushed=(*(file.url for file in files), self.folder.url))
