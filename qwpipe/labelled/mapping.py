"""A function of the user's own, on each tile."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.api.coefficients import Coefficients, Frame
from qwpipe.api.samples import Dims, Samples, Sizes, describe_tiling, working_stack
from qwpipe.api.user_code import fingerprint
from qwpipe.errors import QwpipeError
from qwpipe.tiling.arrays import Index
from qwpipe.tiling.grid import Tiling
from qwpipe.tiling.stages import Arrays, Stage

_COPIES = 4


def map_tiles(
    data: Any,
    function: Callable[..., Any],
    *,
    dims: Dims = None,
    tile: Sizes = None,
    halo: Sizes = None,
    boundary: str = "symmetric",
) -> Any:
    """Apply your own function to each tile of samples or of coefficients, lazily, as the built-in steps do.

    Parameters
    ----------
    data : DataArray, array_like or DataTree
    function : callable
        For samples, ``function(block)`` gets a tile over `dims`, with its halo. For coefficients,
        ``function(values, level)`` gets a tile's (branch, band..., position...) of one level. It returns an
        array of the same shape, and may change its argument. It runs on several threads, and the memory plan
        allows it four times its argument.
    dims, tile, halo, boundary : optional
        For samples, as for `forward`.

    Examples
    --------
    >>> import numpy as np, qwpipe
    >>> qwpipe.map_tiles(np.arange(5.0), lambda block: np.roll(block, 1), tile=2, halo=1)
    array([0., 0., 1., 2., 3.])
    """
    if not callable(function):
        raise QwpipeError(f"map_tiles takes a function, not {function!r}")
    user = _User(function, fingerprint(function))
    name = getattr(getattr(function, "func", function), "__name__", "function")
    unseen = None if isinstance(function, np.ufunc) else f"any file or other outside state that your code {name} reads"
    if isinstance(data, xr.DataTree):
        given = Coefficients.of(data, "map_tiles")
        frame = given.frame
        stage = given.stage(
            "map_tiles",
            partial(_map_coefficients, user, frame),
            given.inputs(),
            frame.layouts,
            _COPIES * frame.tile_bytes // frame.tiling.batch,
        )
        return given.replaced(replace(stage, unseen=unseen), "map_tiles", function=name)
    samples = Samples.of(data, "map_tiles")
    axes = samples.axes(dims)
    tiling = samples.tiling(axes, [1] * len(axes), tile, halo, boundary, dims)
    kernel, work = partial(_map_samples, user, tiling, samples.dtype), _COPIES * tiling.samples * samples.dtype.itemsize
    stage = Stage(
        "map_tiles",
        tiling.grid,
        kernel,
        {"samples": tiling.haloed(samples.lazy)},
        {"samples": tiling.cores(samples.dtype)},
        work,
        tiling,
        unseen,
    )
    return samples.result(stage["samples"], "map_tiles", function=name, **describe_tiling(tiling, samples.array.dims))


@dataclass(frozen=True)
class _User:
    function: Callable[..., Any]
    mark: str

    def apply(self, values: np.ndarray, *arguments: Any) -> None:
        result = self.function(values, *arguments)
        if np.shape(result) != values.shape:
            raise QwpipeError(
                f"the function of map_tiles returned shape {np.shape(result)}; it must return the {values.shape} that it got"
            )
        values[...] = result


def _map_samples(user: _User, tiling: Tiling, dtype: np.dtype, index: Index, inputs: dict[str, Any]) -> Arrays:
    stack = working_stack(inputs.pop("samples"), tiling, dtype)
    for block in stack:
        user.apply(block)
    return {"samples": tiling.from_stack(stack, index)}


def _map_coefficients(user: _User, frame: Frame, index: Index, inputs: dict[str, Any]) -> Arrays:
    levels = frame.unpack(inputs)
    for key, stack in levels.items():
        for values in stack:
            user.apply(values, key)
    return frame.pack(levels, index)
