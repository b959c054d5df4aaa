"""Finds the passes that bring some lazy arrays to storage, in an order that works."""

import math
from collections.abc import Callable, Iterable, Mapping

from qwpipe.engine.arrays import BLOCK_BYTES, Lazy, Sink, Source, fit_block
from qwpipe.engine.graph import Foreign
from qwpipe.engine.identity import digest
from qwpipe.engine.passes import Pass, ReducePass, WritePass
from qwpipe.engine.stages import Output, Reduction, Stage, copy_stage
from qwpipe.engine.windows import Input

Place = Callable[[str, Lazy, tuple[int, ...]], Sink]
"""Given an array's name, the array and the blocks that it comes in, says where to store it."""

_MAX_REREADS = 6
"""A source whose chunks the tiles would decode more often than this is first copied to smaller chunks."""


class Schedule:
    """Remembers what earlier passes leave behind, so that nothing is computed twice."""

    def __init__(self) -> None:
        self.stored: dict[str, Source] = {}
        self._reduced: set[str] = set()

    def store(self, arrays: Mapping[str, Lazy], place: Place, target: str, scratch: Place) -> list[Pass]:
        """Passes that write `arrays`, after the reductions and the intermediate copies that they need."""
        passes: list[Pass] = []
        for stage, names in self._stages(arrays):
            passes += self._prepare(stage, scratch)
            sinks = {name: (out, place(name, arrays[name], stage.outputs[out].block)) for name, out in names.items()}
            passes.append(WritePass(stage, self.stored, list(sinks.values()), target))
            self.stored |= {arrays[name].token: sink for name, (_, sink) in sinks.items() if sink.is_exact}
        return passes

    def spill(self, arrays: Iterable[Lazy], scratch: Place) -> list[Pass]:
        """Passes that keep `arrays` in the scratch folder until the run ends."""
        named = {digest(array): array for array in arrays if array.token not in self.stored}
        return self.store(named, scratch, "scratch", scratch)

    def _stages(self, arrays: Mapping[str, Lazy]) -> list[tuple[Stage, dict[str, str]]]:
        """One stage for the outputs of each computation, and one for the copies of each shape."""
        stages: dict[str, tuple[Stage, dict[str, str]]] = {}
        copies: dict[tuple[int, ...], dict[str, Lazy]] = {}
        for name, given in arrays.items():
            array = self.stored.get(given.token, given)
            if isinstance(array, Output):
                stages.setdefault(array.stage.token, (array.stage, {}))[1][name] = array.name
            else:
                copies.setdefault(array.shape, {})[name] = given
        for group in copies.values():
            widest = max(group.values(), key=lambda array: array.dtype.itemsize)
            stage = copy_stage(group, _copy_block(self.stored.get(widest.token, widest)))
            stages[stage.token] = (stage, {name: name for name in group})
        return list(stages.values())

    def _prepare(self, stage: Stage, scratch: Place) -> list[Pass]:
        passes: list[Pass] = []
        for owner, item in list(stage.upstream(self.stored)):
            if isinstance(item, Reduction):
                passes += self._reduce(item, scratch)
            elif item.array.token in self.stored:
                continue
            elif isinstance(item.array, Foreign):
                for node in item.array.parents():
                    passes += self._reduce(node, scratch) if isinstance(node, Reduction) else []
            elif isinstance(item.array, Output) and not owner.fuses(item):
                passes += self.spill([item.array], scratch)
            elif (rereads := _rereads(owner, item)) > _MAX_REREADS:
                assert isinstance(item.array, Source)
                passes += self.spill([item.array], scratch)
                passes[-1].note = (
                    f"the input's chunks of {item.array.stored_chunk} would be decoded {rereads:.0f} times over, so it is "
                    "first copied to chunks that suit the tiles; qwpipe convert does that once and for all"
                )
        return passes

    def _reduce(self, reduction: Reduction, scratch: Place) -> list[Pass]:
        if reduction.token in self._reduced:
            return []
        self._reduced.add(reduction.token)
        return [*self._prepare(reduction.stage, scratch), ReducePass(reduction, self.stored)]


def _copy_block(array: Lazy) -> tuple[int, ...]:
    if not isinstance(array, Foreign):
        return array.block
    size = math.prod(array.block) * array.dtype.itemsize
    # A huge dask chunk is computed once and cut up by the tasks that depend on it.
    return fit_block(array.shape, array.dtype.itemsize, array.block if size <= 32 * BLOCK_BYTES else None)


def _rereads(stage: Stage, window: Input) -> float:
    """How often, on average, the tiles decode each sample of a source that others chunked."""
    array = window.array
    if not isinstance(array, Source) or isinstance(array, Sink) or not array.stored_chunk or stage.label == "copy":
        return 1
    factor = 1.0
    for span, chunk in zip(window.spans, array.stored_chunk, strict=True):
        tiles = 1 if span.axis is None else stage.grid[span.axis]
        aligned = span.start == 0 and span.step % chunk == 0
        factor *= min(tiles, (span.size + (0 if aligned else chunk)) / span.size)
    return factor
