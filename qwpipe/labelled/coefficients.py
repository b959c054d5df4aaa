"""The coefficient tree: its names, its layout in tiles, and the way from a DataTree back to both."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.api import ordering
from qwpipe.api.samples import check_records, describe_tiling, with_step
from qwpipe.errors import QwpipeError, suggest
from qwpipe.io.packing import unpack_dataset
from qwpipe.io.sources import lazy_of, plain_data
from qwpipe.io.zarr_store import FORMAT_VERSION, KIND_KEY, VERSION_KEY
from qwpipe.tiling.arrays import Index, Lazy
from qwpipe.tiling.graph import to_dask
from qwpipe.tiling.grid import Tiling
from qwpipe.tiling.stages import Input, Layout, Reduction, Span, Stage
from qwpipe.transforms import transform_from
from qwpipe.transforms.base import Transform, working_dtype
from qwpipe.transforms.plan import Key, Level, Plan

VARIABLE, MISSING, SELECTED = "coefficients", "missing", "selected"
TRANSFORM_KEY, TILING_KEY, SOURCE_KEY = "qwpipe_transform", "qwpipe_tiling", "qwpipe_source"
STORE_KEYS = (VERSION_KEY, KIND_KEY, TRANSFORM_KEY, TILING_KEY, SOURCE_KEY)


def node_name(key: Key) -> str:
    return "level_" + "_".join(map(str, key if isinstance(key, tuple) else [key]))


@dataclass(frozen=True)
class Frame:
    """How the tiles of one source map to coefficients. It holds no data, so kernels carry it."""

    transform: Transform
    tiling: Tiling
    dtype: np.dtype
    dims: tuple[Hashable, ...]
    """The source's dimensions."""

    @property
    def plan(self) -> Plan:
        return self.transform.plan(self.tiling.extended, self.dtype)

    @property
    def transformed(self) -> list[Hashable]:
        return [self.dims[axis] for axis in self.tiling.axes]

    @property
    def tile_bytes(self) -> int:
        """The size of one task's coefficients."""
        return self.tiling.batch * sum(level.nbytes for level in self.plan.levels.values())

    @property
    def stack_bytes(self) -> int:
        return self.tiling.samples * self.dtype.itemsize

    @property
    def part_bytes(self) -> int:
        """The size of one task's largest branch."""
        return self.tiling.batch * max(v.nbytes // len(v.branches) for v in self.plan.levels.values())

    @property
    def transform_bytes(self) -> int:
        """What a task's analysis or synthesis needs beside its coefficients."""
        return self.tiling.batch * self.plan.workspace() + self.stack_bytes

    def band_dims(self, level: Level) -> list[str]:
        """Packets have a band index for each axis; other transforms number their bands in one row."""
        return [f"band_{dim}" for dim in self.transformed] if len(level.bands) == len(self.transformed) else ["band"]

    def level_dims(self, key: Key) -> list[Hashable]:
        return [
            *(self.dims[axis] for axis in self.tiling.batch_axes),
            *(f"tile_{dim}" for dim in self.transformed),
            "branch",
            *self.band_dims(self.plan.levels[key]),
            *(f"position_{dim}" for dim in self.transformed),
        ]

    def layout(self, key: Key) -> Layout:
        tiling, level = self.tiling, self.plan.levels[key]
        return Layout(
            (
                *(tiling.shape[a] for a in tiling.batch_axes),
                *(tiling.grid[a] for a in tiling.axes),
                *level.shape,
            ),
            level.dtype,
            (*(tiling.core[a] for a in tiling.batch_axes), *(1 for _ in tiling.axes), *level.shape),
            (*tiling.batch_axes, *tiling.axes, *(None for _ in level.shape)),
        )

    @property
    def layouts(self) -> dict[str, Layout]:
        return {node_name(key): self.layout(key) for key in self.plan.levels}

    def unpack(self, blocks: Mapping[str, Any]) -> dict[Key, np.ndarray]:
        """A tile's stored blocks as (batch, branch, band..., position...) by level."""
        return {
            key: blocks[node_name(key)].astype(level.dtype, copy=False).reshape(-1, *level.shape)
            for key, level in self.plan.levels.items()
        }

    def pack(self, levels: Mapping[Key, np.ndarray], index: Index) -> dict[str, np.ndarray]:
        lead = (*self.tiling.batch_shape(index), *(1 for _ in self.tiling.axes))
        return {node_name(key): values.reshape(*lead, *values.shape[1:]) for key, values in levels.items()}

    def own(self, key: Key, index: Index) -> tuple[Any, ...]:
        """Indexes the positions that lie in a tile's core, so that each counts once over all tiles."""
        pairs = zip(self.tiling.inner(index), self.plan.levels[key].strides, strict=True)
        return (..., *(slice(part.start // stride, -(-part.stop // stride)) for part, stride in pairs))

    def order(self, key: Key) -> dict[Hashable, np.ndarray]:
        """The labels along each dimension of a level, other than the batch's."""
        sizes = list(zip(self.level_dims(key), self.layout(key).shape, strict=True))[len(self.tiling.batch_axes) :]
        return {dim: np.arange(size) for dim, size in sizes} | {
            "branch": np.array(self.plan.levels[key].branches, object)
        }

    def labels(self, key: Key) -> dict[str, Any]:
        level = self.plan.levels[key]
        bands = self.band_dims(level)
        over = ("branch", *bands)
        coords: dict[str, Any] = {"level": key if isinstance(key, int) else node_name(key).removeprefix("level_")}
        coords["branch"] = np.array(level.branches, object)
        coords |= {dim: np.arange(count) for dim, count in zip(bands, level.bands, strict=True)}
        for axis, dim in enumerate(self.transformed):
            coords[f"frequency_{dim}"] = (over, level.frequency[..., axis].copy(), {"units": "cycles/sample"})
        coords |= {name: (bands, values) for name, values in level.labels.items()}
        if len(self.transformed) > 1:
            coords["direction"] = (over, level.direction, {"units": "degrees"})
        if len(self.transformed) > 2:
            coords["azimuth"] = (over, level.azimuth, {"units": "degrees"})
        return coords


def build_tree(frame: Frame, source: xr.DataArray, stage: Stage) -> xr.DataTree:
    """The tree over the outputs of `forward`'s stage."""
    nodes = {
        node_name(key): xr.Dataset(
            {VARIABLE: (frame.level_dims(key), to_dask(stage[node_name(key)]))}, frame.labels(key)
        )
        for key in frame.plan.levels
    }
    batch = {frame.dims[axis] for axis in frame.tiling.batch_axes}
    ours = {MISSING, SELECTED, *nodes, *(name for node in nodes.values() for name in node.variables)}
    ours |= {dim for key in frame.plan.levels for dim in frame.level_dims(key)[len(batch) :]}
    # A coordinate that is not an index stays at the root, out of the levels' sight.
    if clash := ours & {*source.dims, *source.xindexes} | {MISSING, *nodes} & set(source.coords):
        raise QwpipeError(f"the coefficient tree needs the name {clash.pop()!r} for itself; rename it in the data")
    tiling = describe_tiling(frame.tiling, frame.dims)
    attrs = with_step(source.attrs, "forward", **frame.transform.settings(), **tiling) | {
        VERSION_KEY: FORMAT_VERSION,
        KIND_KEY: "coefficients",
        TRANSFORM_KEY: plain_data(frame.transform.settings()),
        TILING_KEY: tiling | {"batch": {str(frame.dims[a]): frame.tiling.core[a] for a in frame.tiling.batch_axes}},
        SOURCE_KEY: plain_data(
            {"name": source.name, "dims": source.dims, "shape": source.shape, "dtype": source.dtype}
        ),
    }
    root = xr.Dataset(coords=source.coords, attrs=attrs)
    if MISSING in stage.outputs:
        root.coords[MISSING] = (source.dims, to_dask(stage[MISSING]))
    return numbered(xr.DataTree.from_dict({"/": root, **nodes}), frame)


def numbered(tree: xr.DataTree, frame: Frame) -> xr.DataTree:
    """`tree` with labels along every dimension, so that a later change of order shows."""
    nodes, sizes = _datasets(tree), dict(zip(frame.dims, frame.tiling.shape, strict=True))
    # xarray itself keeps the levels in line with the root along a dimension that has an index.
    loose = [dim for dim in frame.dims if dim not in frame.transformed and dim not in tree.xindexes]
    nodes["/"] = nodes["/"].assign_coords(ordering.numbering([*frame.transformed, *loose], sizes, nodes["/"]))
    for key in frame.plan.levels:
        level = nodes[path := f"/{node_name(key)}"]
        labels = {dim: values for dim, values in frame.order(key).items() if dim not in level.variables}
        nodes[path] = level.assign_coords(labels | ordering.numbering(loose, sizes, level))
    return xr.DataTree.from_dict(nodes)


@dataclass(frozen=True)
class Coefficients:
    """A checked coefficient tree: unpacked, and in the order in which `forward` made it."""

    tree: xr.DataTree
    frame: Frame
    levels: dict[Key, Lazy]

    @classmethod
    def of(cls, tree: Any, step: str) -> "Coefficients":
        if not isinstance(tree, xr.DataTree):
            raise QwpipeError(f"{step} works on coefficients, but was given samples; put forward before it")
        if any(key not in tree.attrs for key in STORE_KEYS):
            raise QwpipeError(
                f"{step} needs the whole tree from forward or from a coefficient store, with the attributes of its root"
            )
        if tree.attrs[VERSION_KEY] != FORMAT_VERSION:
            raise QwpipeError(f"these coefficients have store format {tree.attrs[VERSION_KEY]!r}; upgrade qwpipe")
        transform = transform_from(tree.attrs[TRANSFORM_KEY])
        keys = [
            key
            for key in transform.level_keys()
            if node_name(key) in tree.children and VARIABLE in tree[node_name(key)]
        ]
        if not keys:
            raise QwpipeError(f"the tree has none of its levels, {[node_name(key) for key in transform.level_keys()]}")
        check_records(tree.attrs)
        try:
            frame = _frame(tree, transform, keys)
        except (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError):
            raise QwpipeError(
                f"the attributes {SOURCE_KEY} and {TILING_KEY} do not describe this tree; restore those that forward gave it"
            ) from None
        nodes = {path: unpack_dataset(dataset) for path, dataset in _datasets(tree).items()}
        nodes["/"] = _checked_root(nodes["/"], frame)
        for key in keys:
            nodes[f"/{node_name(key)}"] = _checked_level(nodes[f"/{node_name(key)}"], nodes["/"], frame, key)
        levels = {key: lazy_of(nodes[f"/{node_name(key)}"].variables[VARIABLE]) for key in keys}
        return cls(xr.DataTree.from_dict(nodes), frame, levels)

    def key(self, level: Any) -> Key:
        """The level that the user named; it may be left out where there is only one."""
        if level is None and len(self.levels) == 1:
            return next(iter(self.levels))
        key = tuple(level) if isinstance(level, list) else level
        if not isinstance(key, Hashable) or key not in self.levels:
            raise QwpipeError(f"the coefficients have no level {level!r}; {suggest(level, self.levels)}")
        return next(known for known in self.levels if known == key)

    def inputs(self, *, missing: bool = False) -> dict[str, Input | Reduction]:
        """Each tile's coefficients by node name; the chosen basis, if there is one; and the gaps, if asked for."""
        inputs: dict[str, Input | Reduction] = {}
        for key, array in self.levels.items():
            name = node_name(key)
            inputs[name] = self.frame.layout(key).of(array)
            if SELECTED in self.tree[name].coords:
                chosen = lazy_of(self.tree[name].coords[SELECTED].variable)
                inputs[f"{name}/{SELECTED}"] = Input(chosen, tuple(map(Span, chosen.shape)))
        if missing and MISSING in self.tree.coords:
            inputs[MISSING] = self.frame.tiling.cores(bool).of(lazy_of(self.tree.coords[MISSING].variable))
        return inputs

    def stage(
        self,
        label: str,
        kernel: Callable[..., Any],
        inputs: Mapping[str, Input | Reduction],
        outputs: Mapping[str, Layout],
        work: int,
    ) -> Stage:
        tiling = self.frame.tiling
        return Stage(label, tiling.grid, kernel, inputs, outputs, work, tiling)

    def replaced(self, stage: Stage, step: str, **settings: Any) -> xr.DataTree:
        """The same tree with the coefficients that `stage` makes."""
        tree = self.tree.copy()
        for key in self.levels:
            name = node_name(key)
            tree[name][VARIABLE] = xr.Variable(self.frame.level_dims(key), to_dask(stage[name]))
        tree.attrs = with_step(tree.attrs, step, **settings)
        return tree

    def level_labels(self, key: Key) -> xr.Dataset:
        """A level's own coordinates, less those that only show the order of its tiles and positions."""
        level = ordering.without_numbering(self.tree.children[node_name(key)].to_dataset(inherit=False))
        return level.drop_dims([f"{kind}_{dim}" for kind in ("tile", "position") for dim in self.frame.transformed])

    def source_labels(self) -> tuple[xr.Coordinates, dict[Any, Any]]:
        """The source's coordinates and attributes."""
        coords = ordering.without_numbering(self.tree.to_dataset()).drop_vars(MISSING, errors="ignore").coords
        return coords, {key: value for key, value in self.tree.attrs.items() if key not in STORE_KEYS}


def selection(inputs: Mapping[str, Any], key: Key) -> np.ndarray | None:
    """Which (branch, band...) of a level belong to the chosen basis, if one was chosen."""
    return inputs.get(f"{node_name(key)}/{SELECTED}")


def edit_branches(values: np.ndarray, edit: Callable[[int, np.ndarray], None]) -> None:
    """Let `edit` change each branch of (batch, branch, ...) in place, as a contiguous array."""
    for branch in range(values.shape[1]):
        part = values[:, branch]
        contiguous = np.ascontiguousarray(part)
        edit(branch, contiguous)
        if not part.flags.c_contiguous:
            part[...] = contiguous


def _datasets(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    return {
        "/" if node is tree else f"/{node.relative_to(tree)}": node.to_dataset(inherit=False) for node in tree.subtree
    }


def _checked_root(root: xr.Dataset, frame: Frame) -> xr.Dataset:
    ordering.check_unmoved(root, frame.transformed)
    root = root.set_coords(MISSING) if MISSING in root.data_vars else root
    spanned = {dim for coord in root.coords.values() for dim in coord.dims}
    dropped = [dim for dim in frame.dims if dim in root.coords and not root[dim].ndim]
    if dropped or spanned - set(frame.dims) or (MISSING in root and set(root[MISSING].dims) != set(frame.dims)):
        raise QwpipeError(
            f"the coordinates of the tree's root do not fit its levels, which are of {list(frame.dims)}; "
            "select on the whole tree, as in tree.isel(...), and rename or add dimensions after inverse"
        )
    return _transposed(root, MISSING, frame.dims)


def _checked_level(level: xr.Dataset, root: xr.Dataset, frame: Frame, key: Key) -> xr.Dataset:
    name, dims, order = node_name(key), frame.level_dims(key), frame.order(key)
    expected, sizes = dict(zip(dims, frame.layout(key).shape, strict=True)), dict(level.variables[VARIABLE].sizes)
    if sizes != expected:
        raise QwpipeError(
            f"{name} has sizes {sizes}, not {expected}; to leave coefficients out, set them to zero instead of selecting"
        )
    ordering.check_same_batch(name, level, root)
    level = ordering.restore_order(name, level, order)
    bands = ("branch", *frame.band_dims(frame.plan.levels[key]))
    if not all(dim in level.variables for dim in bands):
        _check_frequencies(level, frame, key)
    level = level.set_coords(SELECTED) if SELECTED in level.data_vars else level
    if SELECTED in level and set(level[SELECTED].dims) != set(bands):
        raise QwpipeError(f"{SELECTED} in {name} is over {level[SELECTED].dims}; give it the dimensions {bands}")
    return _transposed(_transposed(level, SELECTED, bands), VARIABLE, dims)


def _check_frequencies(level: xr.Dataset, frame: Frame, key: Key) -> None:
    """They show the order of bands that have lost their labels."""
    for name in level.variables.keys() & {f"frequency_{dim}" for dim in frame.transformed}:
        dims, values, _ = frame.labels(key)[str(name)]
        found = level.variables[name]
        if set(found.dims) == set(dims) and not np.allclose(found.transpose(*dims).values, values, equal_nan=True):
            raise QwpipeError(f"the bands of {node_name(key)} were reordered and lost their labels; keep {list(dims)}")


def _transposed(dataset: xr.Dataset, name: str, dims: Sequence[Hashable]) -> xr.Dataset:
    if name not in dataset.variables or dataset.variables[name].dims == tuple(dims):
        return dataset
    return dataset.assign({name: dataset.variables[name].transpose(*dims)})


def _frame(tree: xr.DataTree, transform: Transform, keys: Sequence[Key]) -> Frame:
    source, stored = tree.attrs[SOURCE_KEY], tree.attrs[TILING_KEY]
    node = tree[node_name(keys[0])]
    # Selecting along a batch dimension is harmless, so those are taken as they are now.
    sizes = {
        dim: length if dim in stored["dims"] else node.sizes[dim]
        for dim, length in zip(source["dims"], source["shape"], strict=True)
        if dim in stored["dims"] or dim in node[VARIABLE].dims
    }
    if any(
        tree.sizes.get(dim, sizes[dim]) != sizes[dim] or (dim not in tree.dims and dim in tree.coords)
        for dim in stored["dims"]
    ):
        raise QwpipeError(
            f"the tree was cut along a transformed dimension, {stored['dims']}; select after inverse instead"
        )
    dims = tuple(sizes)
    core = {dim: min(size, sizes.get(dim, 1)) for dim, size in stored["batch"].items()}
    core |= dict(zip(stored["dims"], stored["tile"], strict=True))
    halo = dict(zip(stored["dims"], stored["halo"], strict=True))
    axes = tuple(map(dims.index, stored["dims"]))
    tiling = Tiling(
        tuple(sizes.values()),
        axes,
        tuple(core[dim] for dim in dims),
        tuple(halo.get(dim, 0) for dim in dims),
        transform.period(len(axes)),
        stored["boundary"],
    )
    if not math.prod(tiling.shape):
        raise QwpipeError("the coefficients are empty; select at least one index of each dimension")
    return Frame(transform.restricted(keys), tiling, working_dtype(source["dtype"]), dims)
