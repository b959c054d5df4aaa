"""Lazy maps and reductions over a grid of tiles.

A `Stage` says which window of each input a tile needs, and which block of each output it makes. From that
alone follow the fusion of steps, the dask graph, the passes of a run and the memory of a task.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from qwpipe import _buffers
from qwpipe.tiling.arrays import (
    Index,
    Lazy,
    Region,
    Source,
    block_counts,
    block_region,
    extent,
    overlaps,
    take,
)
from qwpipe.tiling.identity import Node

if TYPE_CHECKING:
    from qwpipe.tiling.grid import Tiling

Arrays = dict[str, np.ndarray]
Kernel = Callable[[Index, dict[str, Any]], Arrays]
"""Takes a tile's index and its inputs, whose blocks it may change. A module-level function, or a partial of one."""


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


@dataclass(frozen=True, eq=False)
class Stage(Node):
    """A kernel mapped over the tiles of `grid`. `work` is the bytes that it allocates, outputs included."""

    label: str
    grid: tuple[int, ...]
    kernel: Kernel
    inputs: Mapping[str, "Input | Reduction"]
    outputs: Mapping[str, Layout] = field(default_factory=dict)
    work: int = 0
    tiling: "Tiling | None" = None
    """The tiles that the user chose or could choose, for plans and for advice."""
    unseen: str | None = None

    def definition(self) -> object:
        return self.label, self.grid, self.kernel, self.inputs, self.outputs

    def parents(self) -> Sequence[Node]:
        return [item.array if isinstance(item, Input) else item for item in self.inputs.values()]

    def __getitem__(self, name: str) -> "Output":
        return Output(self, name)

    def fuses(self, window: Input) -> bool:
        """Whether each tile's window lies in one tile of the stage before, which no other tile needs."""
        array = window.array
        return isinstance(array, Output) and all(
            span.axis is None or self.grid[span.axis] == 1
            if block >= length
            else span.step == block and span.start >= 0 and span.start + span.size <= block and not span.boundary
            for span, block, length in zip(window.spans, array.block, array.shape, strict=True)
        )

    def upstream(self, stored: Mapping[str, Source]) -> Iterator[tuple["Stage", "Input | Reduction"]]:
        """The inputs of this stage and of those fused into it, each with its stage; `stored` arrays end the walk."""
        seen, waiting = {self.token}, [self]
        while waiting:
            stage = waiting.pop()
            for item in stage.inputs.values():
                yield stage, item
                if isinstance(item, Input) and item.array.token not in stored and stage.fuses(item):
                    assert isinstance(item.array, Output)
                    if item.array.stage.token not in seen:
                        seen.add(item.array.stage.token)
                        waiting.append(item.array.stage)

    def memory(self, stored: Mapping[str, Source]) -> int:
        """Bytes that one task needs. Fused stages add up, because a thread keeps its buffers between tiles."""
        work, windows, reading = {self.token: self.work}, 0, 0
        for stage, item in self.upstream(stored):
            if isinstance(item, Reduction):
                continue
            array = stored.get(item.array.token, item.array)
            size = math.prod(item.shape) * array.dtype.itemsize
            extended = size * any(span.boundary for span in item.spans)
            if isinstance(array, Source):
                windows += size + extended
                reading = max(reading, array.overhead(item.shape))
            elif isinstance(array, Output) and stage.fuses(item):
                work[array.stage.token] = array.stage.work
                windows += extended
            else:
                pairs = zip(item.shape, array.block, array.shape, strict=True)
                held = math.prod(min(n, (-(-s // b) + 1) * b) if s != b else b for s, b, n in pairs)
                windows += size + extended + held * array.dtype.itemsize
        return sum(work.values()) + windows + reading


class Output(Lazy):
    """One array that a stage makes."""

    def __init__(self, stage: Stage, name: str) -> None:
        self.stage, self.name, self.label = stage, name, stage.label
        self.layout = stage.outputs[name]
        self.shape, self.dtype, self.block = self.layout.shape, self.layout.dtype, self.layout.block

    def definition(self) -> object:
        return self.stage, self.name

    def parents(self) -> Sequence[Node]:
        return [self.stage]

    def tile_of(self, block: Index) -> Index:
        index = [0] * len(self.stage.grid)
        for axis, i in zip(self.layout.axes, block, strict=True):
            if axis is not None:
                index[axis] = i
        return tuple(index)

    def locate(self, picks: Sequence[slice | np.ndarray]) -> tuple[Index, list[slice | np.ndarray]]:
        """The tile that holds a fused window, and the window within that tile's block."""
        block = [p.start // size if isinstance(p, slice) else 0 for p, size in zip(picks, self.block, strict=True)]
        inside = [
            slice(p.start - i * size, p.stop - i * size) if isinstance(p, slice) else p
            for p, i, size in zip(picks, block, self.block, strict=True)
        ]
        return self.tile_of(tuple(block)), inside


@dataclass(frozen=True, eq=False)
class Reduction(Node):
    """Small summaries of the tiles of a stage, merged one by one in a fixed order.

    `merge` adds a summary to the total, which it may change. `finish` turns the total into the value that
    later stages receive, and `describe` turns that into plain data to record with the output.
    """

    stage: Stage
    merge: Callable[[Arrays, Arrays], Arrays]
    finish: Callable[[Arrays], Any]
    describe: Callable[[Any], dict[str, Any]] | None = None
    sample: tuple[tuple[int, ...], ...] | None = None
    """The tile indices to visit along each axis, if not all."""

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.stage.label

    def definition(self) -> object:
        return self.stage, self.merge, self.finish, self.sample

    def parents(self) -> Sequence[Node]:
        return [self.stage]

    @functools.cached_property
    def tiles(self) -> "Tiles":
        return Tiles(self.sample or [range(count) for count in self.stage.grid])

    def fold(self, total: Arrays | None, *summaries: Arrays) -> Arrays:
        for summary in summaries:
            total = _copy(summary) if total is None else self.merge(total, summary)
        assert total is not None
        return total


class Tiles:
    """The product of some indices on each axis, in C order, without the memory of a list."""

    def __init__(self, axes: Sequence[Sequence[int]]) -> None:
        self.axes = axes

    def __len__(self) -> int:
        return math.prod(map(len, self.axes))

    def __getitem__(self, number: int) -> Index:
        index = []
        for axis in reversed(self.axes):
            number, at = divmod(number, len(axis))
            index.append(axis[at])
        return tuple(reversed(index))


@dataclass(frozen=True)
class Context:
    """What tasks are told: the values of finished reductions, and where finished outputs were stored."""

    known: Mapping[str, Any]
    stored: Mapping[str, Source]


def run_tile(stage: Stage, index: Index, context: Context, blocks: Mapping[Any, np.ndarray]) -> Arrays:
    """Compute one tile, and those fused into it. `blocks` holds the dask chunks that it needs, by key."""
    unclaimed: dict[tuple[str, Index], Arrays] = {}

    def run(stage: Stage, index: Index) -> Arrays:
        return stage.kernel(index, {name: fetch(stage, item, index) for name, item in stage.inputs.items()})

    def fetch(stage: Stage, item: Input | Reduction, index: Index) -> Any:
        if isinstance(item, Reduction):
            return context.known[item.token]
        array, picks = context.stored.get(item.array.token, item.array), item.picks(index)
        if isinstance(array, Source):
            return take(array.read, picks)
        if not (isinstance(array, Output) and stage.fuses(item)):
            return take(functools.partial(_assemble, array, blocks), picks)
        tile, inside = array.locate(picks)
        key = (array.stage.token, tile)
        if array.name not in unclaimed.get(key, ()):
            unclaimed[key] = run(array.stage, tile)
        return take(unclaimed[key].pop(array.name).__getitem__, inside)

    try:
        return run(stage, index)
    finally:
        unclaimed.clear()  # the closures form a cycle, which would hold the blocks until a collection


def add_summaries(total: Arrays, summary: Arrays) -> Arrays:
    return {name: total[name] + summary[name] for name in total}


def join_summaries(total: Arrays, summary: Arrays) -> Arrays:
    """For reductions over a bounded sample of tiles: concatenate along the first axis."""
    return {name: np.concatenate([total[name], summary[name]]) for name in total}


def copy_stage(arrays: Mapping[str, Lazy], block: tuple[int, ...]) -> Stage:
    """A stage whose outputs are `arrays`, all of one shape, in blocks of `block`."""
    layouts = {name: Layout(a.shape, a.dtype, block, tuple(range(len(block)))) for name, a in arrays.items()}
    inputs = {name: layouts[name].of(array) for name, array in arrays.items()}
    return Stage("copy", block_counts(next(iter(arrays.values())).shape, block), _pass_on, inputs, layouts)


def _pass_on(index: Index, inputs: dict[str, Any]) -> Arrays:
    return inputs


def _copy(summary: Arrays) -> Arrays:
    return {name: np.array(values) for name, values in summary.items()}


def _assemble(array: Lazy, blocks: Mapping[Any, np.ndarray], region: Region) -> np.ndarray:
    out = _buffers.empty(extent(region), array.dtype)
    for block, inside, place in overlaps(array.edges(), region):
        out[place] = np.asarray(blocks[array.token, *block])[inside]
    return out
