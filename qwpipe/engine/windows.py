"""The window of an array that each tile reads, and the block of one that it makes."""

from dataclasses import dataclass

import numpy as np

from qwpipe.engine.arrays import Index, Lazy, Region, block_region


@dataclass(frozen=True)
class Span:
    """Along one axis, tile i covers `size` samples from ``start + i * step``, where i is its index on `axis`.

    Past the array's ends it is extended by `boundary`, or cut short if there is none.
    """

    size: int
    axis: int | None = None
    step: int = 0
    start: int = 0
    boundary: str | None = None

    def pick(self, index: Index, length: int) -> slice | np.ndarray:
        first = self.start + (0 if self.axis is None else index[self.axis] * self.step)
        if self.boundary is None or 0 <= first <= length - self.size:
            return slice(first, min(first + self.size, length))
        at = np.arange(first, first + self.size)
        if self.boundary == "periodic":
            return at % length
        at %= 2 * length
        return np.minimum(at, 2 * length - 1 - at)


@dataclass(frozen=True)
class Input:
    """The window of an array that each tile reads."""

    array: Lazy
    spans: tuple[Span, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.size for span in self.spans)

    def picks(self, index: Index) -> list[slice | np.ndarray]:
        return [span.pick(index, length) for span, length in zip(self.spans, self.array.shape, strict=True)]


@dataclass(frozen=True)
class Layout:
    """An array cut into one block per tile. Its axis n follows axis ``axes[n]`` of the grid, or is whole."""

    shape: tuple[int, ...]
    dtype: np.dtype
    block: tuple[int, ...]
    axes: tuple[int | None, ...]

    def region(self, index: Index) -> Region:
        return block_region(self.block_index(index), self.shape, self.block)

    def block_index(self, index: Index) -> Index:
        return tuple(0 if axis is None else index[axis] for axis in self.axes)

    def of(self, array: Lazy) -> Input:
        """Each tile's own block of `array`."""
        return Input(array, tuple(Span(size, axis, size) for size, axis in zip(self.block, self.axes, strict=True)))
