"""From samples to tiled coefficients and back."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.api.coefficients import MISSING, SOURCE_KEY, Coefficients, Frame, build_tree, selection
from qwpipe.api.samples import Dims, Samples, Sizes, with_step, working_stack
from qwpipe.errors import QwpipeError
from qwpipe.restoration.gaps import bridge, find_missing
from qwpipe.tiling.arrays import Index, extent
from qwpipe.tiling.graph import to_dask
from qwpipe.tiling.stages import Arrays, Stage
from qwpipe.transforms import transform_from
from qwpipe.transforms.base import Transform


def forward(
    data: Any,
    transform: Transform | str = "qwp",
    *,
    dims: Dims = None,
    tile: Sizes = None,
    halo: Sizes = None,
    boundary: str = "symmetric",
) -> xr.DataTree:
    """Transform an array of any size, tile by tile. Nothing is computed until the result is used.

    Parameters
    ----------
    data : DataArray or array_like
        Real samples. NaN marks missing ones: they are bridged for the transform, and `inverse` restores them.
    transform : Transform or str
        Such as ``QWP(levels=[3, 4])``; a family's name gives its defaults.
    dims : sequence of str, optional
        One to three dimensions to transform; by default the last three that are longer than one.
    tile, halo : int, sequence of int, or dict by dimension, optional
        A tile's core, and the neighbours added on each side, in samples. Both are rounded up to multiples of
        the coarsest stride. The defaults depend on the shape and the transform alone.
    boundary : {"symmetric", "periodic"}
        How tiles are extended past the ends of the array.

    Returns
    -------
    DataTree
        A node for each level, such as ``level_3``, whose variable ``coefficients`` is over (batch
        dimensions..., ``tile_<dim>``..., ``branch``, ``band_<dim>``..., ``position_<dim>``...). Tiles are
        kept whole, halos included, which makes `inverse` exact for any halo.

    Examples
    --------
    >>> import numpy as np, qwpipe
    >>> x = np.random.default_rng(0).normal(size=(100, 75))
    >>> coeffs = qwpipe.forward(x, qwpipe.QWP(levels=3), tile=48)
    >>> coeffs.qwp.sel(level=3, branch="+", band=(2, 5)).shape
    (13, 10)
    >>> np.allclose(qwpipe.inverse(coeffs), x)
    True
    """
    samples = Samples.of(data, "forward")
    transform = check_transform(transform)
    axes = samples.axes(dims)
    if not all(isinstance(dim, str) for dim in samples.array.dims):
        raise QwpipeError(f"the dimensions {samples.array.dims} must be named by text; rename them")
    tiling = samples.tiling(axes, transform.period(len(axes)), tile, halo, boundary, dims)
    frame = Frame(transform, tiling, samples.dtype, samples.array.dims)
    gaps = samples.array.dtype.kind == "f"
    stage = Stage(
        "forward",
        tiling.grid,
        partial(_forward_tile, frame, gaps),
        {"samples": tiling.haloed(samples.lazy)},
        frame.layouts | ({MISSING: tiling.cores(bool)} if gaps else {}),
        frame.tile_bytes + frame.transform_bytes,
        tiling,
    )
    return build_tree(frame, samples.array, stage)


def inverse(coefficients: xr.DataTree) -> xr.DataArray:
    """Rebuild the samples from a coefficient tree, lazily, with the source's coordinates and attributes.

    From several levels the result is their mean; after `best_basis`, the chosen bands alone are used.

    Parameters
    ----------
    coefficients : DataTree
        From `forward`, or from `read` of a coefficient store. Its values may have been changed by any
        xarray arithmetic, and whole levels may have been dropped.
    """
    given = Coefficients.of(coefficients, "inverse")
    frame = given.frame
    stage = given.stage(
        "inverse",
        partial(_inverse_tile, frame),
        given.inputs(missing=True),
        {"samples": frame.tiling.cores(frame.dtype)},
        frame.transform_bytes + frame.stack_bytes + frame.part_bytes * (frame.tiling.batch > 1),
    )
    coords, attrs = given.source_labels()
    result = xr.DataArray(xr.Variable(frame.dims, to_dask(stage["samples"])), coords, attrs=with_step(attrs, "inverse"))
    result.name = coefficients.attrs[SOURCE_KEY]["name"]
    return result


def check_transform(transform: Any) -> Transform:
    if isinstance(transform, str | Mapping):
        return transform_from({"transform": transform} if isinstance(transform, str) else transform)
    if not isinstance(transform, Transform):
        raise QwpipeError(f"transform is {transform!r}; give one such as qwpipe.QWP(levels=3), or a family's name")
    return transform


def synthesize_tile(frame: Frame, inputs: Mapping[str, Any]) -> np.ndarray:
    """The stack, halos included, that a tile's coefficients stand for."""
    levels = frame.unpack(inputs)
    for key, values in levels.items():
        if (chosen := selection(inputs, key)) is not None:
            # Synthesis takes the mean of the levels, and a basis is their sum.
            weight = (chosen != 0) * frame.dtype.type(len(levels))
            values *= weight.reshape(weight.shape + (1,) * len(frame.tiling.axes))
    return frame.plan.synthesize(levels)


def _forward_tile(frame: Frame, gaps: bool, index: Index, inputs: dict[str, Any]) -> Arrays:
    tiling = frame.tiling
    stack = working_stack(inputs.pop("samples"), tiling, frame.dtype)
    blocks = {MISSING: np.zeros(extent(tiling.region(index)), bool)} if gaps else {}
    if gaps and (missing := find_missing(stack)) is not None:
        bridge(stack, missing)
        blocks[MISSING] = tiling.from_stack(missing, index)
    return blocks | frame.pack(frame.plan.analyze(stack), index)


def _inverse_tile(frame: Frame, index: Index, inputs: dict[str, Any]) -> Arrays:
    core = frame.tiling.from_stack(synthesize_tile(frame, inputs), index)
    if MISSING in inputs and inputs[MISSING].any():
        core[inputs[MISSING] != 0] = np.nan
    return {"samples": core}
