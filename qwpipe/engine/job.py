"""A job writes some outputs: it checks everything first, runs the passes that are left, and publishes at the end."""

import contextlib
import logging
import os
import shutil
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from qwpipe.errors import QwpipeError
from qwpipe.execution.executors import Executor
from qwpipe.execution.passes import Pass, ReducePass, WritePass
from qwpipe.execution.progress import Progress
from qwpipe.execution.publishing import Publication, State
from qwpipe.execution.schedule import Schedule
from qwpipe.execution.sizes import format_size
from qwpipe.execution.targets import DataTarget, Save, Target, plan_target
from qwpipe.execution.workspace import Workspace
from qwpipe.io.locations import Location, flush, storage_errors
from qwpipe.io.sources import lazy_of
from qwpipe.tiling.graph import to_dask
from qwpipe.tiling.grid import choose_tiling

log = logging.getLogger("qwpipe")
_CHECKPOINT_SECONDS = 1.0
_SPARSEST = 100  # how many times smaller thresholded coefficients may be on disk


class Job:
    def __init__(self, executor: Executor, *, overwrite: bool = False) -> None:
        self.executor, self.overwrite = executor, overwrite
        self.targets: list[Target] = []
        self._schedule = Schedule()

    def add(self, save: Save) -> DataTarget:
        """Plan one more output, which may reuse what the earlier ones store. Nothing is written."""
        with _storage_errors([save.at]):
            target = plan_target(save, self._schedule)
        self.add_target(target)
        return target

    def add_target(self, target: Target) -> None:
        self.targets.append(target)
        with _storage_errors([target.at]):
            self._check_paths(target)
        self.executor.allow(max((step.memory for step in target.passes), default=0))

    def check_existing(self, target: Target) -> None:
        with _storage_errors([target.at]):
            Publication(self.targets, overwrite=self.overwrite).check(target)

    def concurrency(self, step: Pass) -> int:
        """How many tasks of a pass run at once within the memory limit."""
        executor = self.executor
        for count in range(1 if step.in_order else min(executor.workers, len(step.tiles)), 0, -1):
            if executor.peak(step.memory, count) <= executor.memory:
                return count
        raise QwpipeError(self._refusal(step))

    def peak(self) -> int:
        """The memory that the job is projected to need."""
        return max((self.executor.peak(p.memory, self.concurrency(p)) for p in self.passes), default=0)

    @property
    def passes(self) -> list[Pass]:
        return [step for target in self.targets for step in target.passes]

    def check_disk(self) -> None:
        """Refuse what might not fit. Sizes are taken before compression, which cannot be foreseen."""
        local = [target for target in self.targets if target.at.is_local]
        disks = {os.stat(folder).st_dev: folder for folder in (_nearest_folder(target.at) for target in local)}
        for disk, folder in disks.items():
            most = least = 0
            for target in (target for target in local if os.stat(_nearest_folder(target.at)).st_dev == disk):
                left = max(0, target.nbytes + scratch_bytes(target) - _used(target.workspace.folder))
                most, least = most + left, least + (left // _SPARSEST if target.sparse else left)
            free = shutil.disk_usage(folder).free
            facts = f"the outputs need up to {format_size(most)}, but the disk of {folder} has {format_size(free)} free"
            if least > free:
                raise QwpipeError(f"{facts}; make room, write to another disk, or process a part with select")
            if most > free:
                warnings.warn(f"{facts}; they fit only if the threshold leaves few coefficients", stacklevel=2)

    def stored(self, target: DataTarget, known: Mapping[str, Any]) -> xr.DataArray:
        """A finished array as it lies in the workspace, which lasts until the job publishes."""
        data = target.save.data
        assert isinstance(data, xr.DataArray)
        source = self._schedule.stored.get(lazy_of(data.variable).token)
        return (data if source is None else data.copy(data=to_dask(source))).assign_attrs(target.attributes(known))

    def run(self, progress: Progress, inspect: Callable[[Mapping[str, Any]], None] | None = None) -> None:
        """`inspect` gets the values of the reductions once all outputs are whole, and before they are published."""
        for target in self.targets:
            self.check_existing(target)
        self.peak()
        publication = Publication(self.targets, overwrite=self.overwrite)
        with _storage_errors([target.at for target in self.targets]):
            self._warn_of_unseen()
            if publication.state() is State.BUILDING:
                self.check_disk()
            publication.run(lambda: self._build(progress, inspect))

    def _build(self, progress: Progress, inspect: Callable[[Mapping[str, Any]], None] | None) -> None:
        known: dict[str, Any] = {}
        with self.executor.running():
            self.executor.check(self.passes, [target.workspace.root for target in self.targets if target.passes])
            for target in self.targets:
                for step in target.passes:
                    target.before(step, known)
                    self._run_pass(step, target.workspace, known, progress)
                target.finish(known)
        if inspect:
            inspect(known)
        try:
            for target in self.targets:
                target.inputs.check_unchanged()
        except QwpipeError:
            for target in self.targets:
                target.workspace.discard(target.workspace.key)
            raise

    def _warn_of_unseen(self) -> None:
        for target in self.targets:
            if target.inputs.unseen and target.workspace.folder.exists():
                warnings.warn(
                    f"resuming {target.at}, but qwpipe cannot fingerprint {'; nor '.join(target.inputs.unseen)}. "
                    f"If that changed since the unfinished run, delete {target.workspace.root} and run again",
                    stacklevel=4,
                )

    def _run_pass(self, step: Pass, workspace: Workspace, known: dict[str, Any], progress: Progress) -> None:
        """Outcomes arrive in order, so a count of tiles says all that was done."""
        done, total = workspace.load(step.name)
        saved, when = done, time.monotonic()
        unflushed: set[str] = set()

        def checkpoint() -> None:
            nonlocal saved, when
            flush(unflushed)
            unflushed.clear()
            workspace.save(step.name, done, total)
            saved, when = done, time.monotonic()

        outcomes = self.executor.map(step, known, done, self.concurrency(step))
        progress.start(step.title, done, len(step.tiles), step.nbytes)
        try:
            if done < len(step.tiles):
                for outcome in outcomes:
                    # Ctrl-C may land inside a merge, so a total is saved only here, between two.
                    if isinstance(step, ReducePass):
                        total = step.reduction.fold(total, outcome.summary or {})
                    unflushed.update(outcome.unflushed)
                    done += 1
                    progress.advance()
                    if done == len(step.tiles) or time.monotonic() - when >= _CHECKPOINT_SECONDS:
                        checkpoint()
        except BaseException:
            if done > saved and total is None:
                with contextlib.suppress(OSError):
                    checkpoint()
            raise
        finally:
            outcomes.close()  # waits for the tasks in flight, while the lock is still ours
            progress.stop()
        if isinstance(step, ReducePass):
            known[step.reduction.token] = step.reduction.finish(total or {})

    def _check_paths(self, target: Target) -> None:
        inputs = {at for other in self.targets for at in other.inputs.locations}
        places = [at for other in self.targets for at in (other.workspace.root, *(p.final for p in other.pieces))]
        for n, at in enumerate(places):
            if any(at.overlaps(place) for place in inputs):
                raise QwpipeError(f"the output {at} is the input, or a part of it; name another output")
            if any(at.overlaps(other) for other in places[:n]):
                raise QwpipeError(f"{target.at} would be written twice; give each output its own name")
        if target.at.is_local:
            folder = _nearest_folder(target.at)
            if not os.path.isdir(folder) or not os.access(folder, os.W_OK | os.X_OK):
                raise QwpipeError(f"cannot write {target.at}: {folder} is not a writable folder; name another output")

    def _refusal(self, step: Pass) -> str:
        executor = self.executor
        needed = executor.peak(step.memory, 1)
        message = (
            f"'{step.title}' needs {format_size(needed)} of memory even with one tile at a time, "
            f"but the limit is {format_size(executor.memory)}; raise memory"
        )
        for source in step.sources():
            if source.stored_chunk and source.overhead(source.block) > step.memory / 3 > 10**7:
                return (
                    f"{message}, or store the input in smaller chunks: each of {source.stored_chunk} is decoded whole"
                )
        if tiling := step.tiling:
            halo = [tiling.halo[axis] for axis in tiling.axes]
            tile = [tiling.core[axis] for axis in tiling.axes]
            while room := [n for n, size in enumerate(tile) if size >= 2 * tiling.period[n]]:
                n = max(room, key=tile.__getitem__)
                tile[n] = min(tile[n] - tiling.period[n], -(-tile[n] * 3 // (4 * tiling.period[n])) * tiling.period[n])
                smaller = choose_tiling(tiling.shape, tiling.axes, tiling.period, tile=tile, halo=halo)
                # Buffers for reading and writing do not shrink with the tile.
                task = step.memory * smaller.samples // tiling.samples + 2 * 10**7
                if executor.peak(task, 1) <= executor.memory:
                    return f"{message}, or use smaller tiles: tile: {tile} would fit"
        return f"{message}: no tile is small enough"


def scratch_bytes(target: Target) -> int:
    """The size of the intermediate arrays that are kept beside an output until the run ends."""
    sinks = (sink for step in target.passes if isinstance(step, WritePass) for _, sink in step.sinks)
    return sum(sink.nbytes for sink in sinks if sink.at.parent == target.workspace.scratch)


def _nearest_folder(at: Location) -> str:
    folder = at.followed().parent
    while not folder.exists():
        folder = folder.parent
    return folder.url


def _used(at: Location) -> int:
    return sum(at.files().values())


def _storage_errors(places: list[Location]) -> contextlib.AbstractContextManager[None]:
    return storage_errors(
        f"writing {', '.join(map(str, places))} failed", places, ", then repeat the command to resume"
    )
