"""An output of a job: a Zarr store, or a file that is exported from scratch arrays."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.errors import QwpipeError
from qwpipe.execution.passes import ExportPass, Pass
from qwpipe.execution.schedule import Schedule
from qwpipe.execution.workspace import Workspace
from qwpipe.io import records, zarr_store
from qwpipe.io.exports import Export
from qwpipe.io.formats import ZARR, Format
from qwpipe.io.locations import Location, flush
from qwpipe.io.shards import CHUNK_BYTES
from qwpipe.io.sources import direct_variable, lazy_of, plain_data
from qwpipe.io.zarr_store import Sink
from qwpipe.tiling.arrays import Lazy, Source
from qwpipe.tiling.graph import lineage
from qwpipe.tiling.identity import digest
from qwpipe.tiling.stages import Reduction

MEASURED_KEY = "qwpipe_measured"
PIPELINE_KEY = "qwpipe_pipeline"


@dataclass(frozen=True)
class Save:
    """What to write, where, and how."""

    data: xr.DataArray | xr.Dataset | xr.DataTree
    at: Location
    format: Format
    options: Mapping[str, Any] = field(default_factory=dict)
    separate: Collection[str] = ()
    """Dimensions along which parts will be read one at a time."""
    sparse: bool = False
    """Whether most values may be zero, so that the size on disk cannot be foreseen."""


class Target(ABC):
    passes: list[Pass]
    files: list[str]
    nbytes: int
    """The output's size before compression."""

    def __init__(self, save: Save, variables: Mapping[str, xr.Variable]) -> None:
        self.save, self.at = save, save.at
        self.arrays = {name: lazy_of(variable) for name, variable in variables.items() if _is_lazy(variable)}
        small = {name: _summary(variable) for name, variable in variables.items() if name not in self.arrays}
        attrs = {key: value for key, value in save.data.attrs.items() if key != PIPELINE_KEY}
        self.workspace = Workspace(save.at, digest((self.arrays, small, attrs, save.format, save.options), deep=True))
        self.nodes = lineage(self.arrays.values())

    def attributes(self, known: Mapping[str, Any]) -> dict[Any, Any]:
        """The data's attributes, with what the reductions behind it found."""
        attrs = dict(self.save.data.attrs)
        found = [n.describe(known[n.token]) for n in self.nodes if isinstance(n, Reduction) and n.describe]
        if found:
            attrs[MEASURED_KEY] = json.dumps(json.loads(attrs.get(MEASURED_KEY, "[]")) + plain_data(found))
        return attrs

    def publish(self) -> None:
        self.workspace.publish(self.files)

    def existing(self) -> list[Location]:
        return [at for name in self.files if (at := self.at.parent / name).exists()]

    @abstractmethod
    def check_replaceable(self, old: Location) -> None:
        """Refuse to delete what is not an earlier output."""

    @abstractmethod
    def before(self, step: Pass, known: Mapping[str, Any]) -> None:
        """Called when the passes before `step` are done."""

    @abstractmethod
    def finish(self, known: Mapping[str, Any]) -> None:
        """Complete the result, once all passes are done."""


class StoreTarget(Target):
    def __init__(self, save: Save, schedule: Schedule) -> None:
        ZARR.call(lambda: None, options=save.options)
        self.tree = save.data if isinstance(save.data, xr.DataTree) else _as_tree(save.data)
        self.variables = {
            f"{node.path}/{name}".strip("/"): variable
            for node in self.tree.subtree
            for name, variable in node.to_dataset(inherit=False).variables.items()
        }
        super().__init__(save, self.variables)
        self.files, self.nbytes = [save.at.name], sum(variable.nbytes for variable in self.variables.values())
        self.root = self.workspace.result / save.at.name
        self.sinks: dict[str, Sink] = {}
        self.passes = schedule.store(self.arrays, self._place, str(save.at), self.workspace.scratch)

    def _place(self, name: str, array: Lazy | np.ndarray, block: tuple[int, ...]) -> Sink:
        separate = tuple(n for n, dim in enumerate(self.variables[name].dims) if dim in self.save.separate)
        self.sinks[name] = zarr_store.new_array(self.root / name, array.shape, array.dtype, block, separate)
        return self.sinks[name]

    def check_replaceable(self, old: Location) -> None:
        if not zarr_store.is_our_store(old) and not (old.is_folder() and not old.children()):
            raise QwpipeError(
                f"{old} is not an output of qwpipe, or has other files in it, so it is never overwritten; "
                "move or delete it yourself, or name another output"
            )

    def before(self, step: Pass, known: Mapping[str, Any]) -> None:
        pass

    def finish(self, known: Mapping[str, Any]) -> None:
        for name, variable in self.variables.items():
            if name not in self.arrays and zarr_store.is_sharded(variable):
                self._place(name, variable.values, variable.shape).write((0,) * variable.ndim, variable.values)
        tree = self.tree.copy()
        attrs = self.attributes(known)
        if isinstance(self.save.data, xr.DataArray):
            tree[str(next(iter(tree.data_vars)))].attrs = attrs
            attrs = records.own_records(attrs)
        tree.attrs = {zarr_store.KIND_KEY: "samples"} | attrs | {zarr_store.VERSION_KEY: zarr_store.FORMAT_VERSION}
        zarr_store.write_metadata(self.root, tree, self.sinks)
        if self.root.is_local:
            flushed = {self.sinks[name].at.url for name in self.arrays}
            for folder, inner, names in os.walk(self.root.url):
                inner[:] = [] if folder in flushed else inner
                flush([*(os.path.join(folder, name) for name in names), folder])


class FileTarget(Target):
    def __init__(self, save: Save, schedule: Schedule) -> None:
        if not isinstance(save.data, xr.DataArray):
            raise QwpipeError(
                f"coefficients, and several arrays together, are stored in Zarr only; "
                f"end {save.at} in .zarr, or make one array first"
            )
        variables = {str(name): coord.variable for name, coord in save.data.coords.items()} | {"": save.data.variable}
        super().__init__(save, variables)
        computed = [array for array in self.arrays.values() if not isinstance(array, Source)]
        self.passes = schedule.spill(computed, self.workspace.scratch)
        sources: dict[str, Any] = {name: schedule.stored.get(a.token, a) for name, a in self.arrays.items()}
        for name, source in sources.items():
            variables[name] = direct_variable(variables[name].dims, source, variables[name].attrs)
        array = xr.DataArray(variables.pop(""), coords=variables, name=save.data.name)
        array.encoding["chunks"] = sources[""].stored_chunk if "" in sources else None
        assert save.format.export is not None
        self.export: Export = save.format.call(
            save.format.load(save.format.export), array, save.at.name, options=save.options
        )
        self.files, self.nbytes = self.export.files, self.export.nbytes
        self.passes.append(ExportPass(self.export, self.workspace.result, list(sources.values()), str(save.at)))

    def check_replaceable(self, old: Location) -> None:
        if old.is_folder():
            raise QwpipeError(f"{old} is a folder, so it is never overwritten by a file; name another output")

    def before(self, step: Pass, known: Mapping[str, Any]) -> None:
        if isinstance(step, ExportPass):
            self.export.array.attrs |= self.attributes(known)

    def finish(self, known: Mapping[str, Any]) -> None:
        if self.save.format.lacks_attributes and PIPELINE_KEY in self.save.data.attrs:
            records.write_record(self.workspace.result / self.at.name, self.attributes(known))

    def publish(self) -> None:
        super().publish()
        self.workspace.publish([self.at.name + records.SUFFIX])


def plan_target(save: Save, schedule: Schedule) -> Target:
    return (StoreTarget if save.format is ZARR else FileTarget)(save, schedule)


def _as_tree(data: xr.DataArray | xr.Dataset) -> xr.DataTree:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="data" if data.name is None or data.name in data.coords else str(data.name))
    for label in data.variables:
        if not isinstance(label, str) or not label.strip(".") or "/" in label or label == "zarr.json":
            raise QwpipeError(f"{label!r} cannot name an array in a Zarr store; rename it")
    return xr.DataTree(data)


def _is_lazy(variable: xr.Variable) -> bool:
    large = variable.nbytes > CHUNK_BYTES and not isinstance(variable, xr.IndexVariable)
    return zarr_store.is_sharded(variable) and (variable.chunks is not None or large)


def _summary(variable: xr.Variable) -> object:
    return variable.dims, variable.values if zarr_store.is_sharded(variable) else variable.values.tolist()
