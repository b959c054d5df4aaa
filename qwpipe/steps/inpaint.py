"""Filling the gaps of an array of any size."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qwpipe.api.gaps import Gaps, find_gaps
from qwpipe.api.noise import NoiseField, noise_input
from qwpipe.api.restoring import choose_transform, streaming_bytes, transform_record
from qwpipe.api.samples import Dims, Samples, Sizes, describe_tiling, working_stack
from qwpipe.errors import check_integer
from qwpipe.restoration.gaps import bridge, find_mutes, normalise
from qwpipe.restoration.inpainting import inpaint_stack
from qwpipe.tiling.arrays import Index
from qwpipe.tiling.stages import Arrays, Stage
from qwpipe.transforms.base import Transform
from qwpipe.transforms.plan import Key

_LEVELS: dict[int, list[Key]] = {1: [4, 5, 6], 2: [3, 4, 5], 3: [3, 4]}


def inpaint(
    data: Any,
    *,
    mask: Any = None,
    sigma: float | None = 0.0,
    outside: bool = False,
    iterations: int = 24,
    transform: Transform | str | None = None,
    dims: Dims = None,
    tile: Sizes = None,
    halo: Sizes = None,
    boundary: str = "symmetric",
) -> Any:
    """Fill dead traces, missing pixels, stripes and gaps.

    Parameters
    ----------
    data : DataArray or array_like
        NaN marks what is missing. Along a dimension named ``time`` or ``depth``, so does a trace of nothing
        but zeros, unless there is a `mask`.
    mask : array_like, optional
        True where a sample is missing. It has the data's shape, or one value for each trace or pixel.
    sigma : float or None
        The deviation of noise in the known samples; None estimates it. At 0 they come back untouched, and
        otherwise they are cleaned too.
    outside : bool
        Also fill the cells outside the outline of a survey or a scene, which otherwise stay as they are.
    iterations : int
        More help with wide gaps.
    transform, dims, tile, halo, boundary : optional
        As for `denoise`. A gap much wider than the halo is not filled well.

    Examples
    --------
    >>> import numpy as np, qwpipe
    >>> trace, time = np.indices((100, 200))
    >>> clean = np.sin(0.5 * time - 0.8 * trace)
    >>> filled = qwpipe.inpaint(np.where(trace % 7 == 3, np.nan, clean))
    >>> bool((filled - clean).std() < 0.02)
    True
    """
    samples = Samples.of(data, "inpaint", need_data=True)
    axes = samples.temporal_last(dims)
    chosen = choose_transform(transform, _LEVELS[len(axes)], samples, axes, dims)
    tiling = samples.tiling(axes, chosen.period(len(axes)), tile, halo, boundary, dims)
    gaps, inputs = find_gaps(samples, tiling, mask, outside)
    given, estimate = noise_input(samples, axes, sigma, mask=inputs.get("mask"))
    job = _Job(chosen, gaps, samples.dtype, given, check_integer("iterations", iterations, 1, 10_000))
    work = streaming_bytes(chosen, tiling, samples.dtype) + 6 * tiling.samples * samples.dtype.itemsize
    stage = Stage(
        "inpaint",
        tiling.grid,
        partial(_inpaint_tile, job),
        inputs | estimate,
        {"samples": tiling.cores(samples.dtype)},
        work,
        tiling,
    )
    settings = {"sigma": sigma, "outside": outside, "iterations": iterations, "transform": transform_record(transform)}
    return samples.result(stage["samples"], "inpaint", **settings, **describe_tiling(tiling, samples.array.dims))


@dataclass(frozen=True)
class _Job:
    transform: Transform
    gaps: Gaps
    dtype: np.dtype
    noise: NoiseField | None
    iterations: int


def _inpaint_tile(job: _Job, index: Index, inputs: dict[str, Any]) -> Arrays:
    tiling, noise = job.gaps.tiling, (job.noise or inputs["noise"]).noise
    stack = working_stack(inputs.pop("samples"), tiling, job.dtype)
    core = tiling.from_stack(stack, index).copy()
    missing = job.gaps.missing(stack, index, inputs)
    changed = job.gaps.wanted(missing, index, inputs)
    if noise.rms:
        muted = find_mutes(stack)
        changed = changed | tiling.from_stack(~(missing if muted is None else missing | muted), index)
    if changed.any():
        bridge(stack, missing)
        scale = normalise(stack)
        result = inpaint_stack(stack, missing, job.transform, noise.scaled(1 / scale), job.iterations)
        np.multiply(tiling.from_stack(result, index), job.dtype.type(scale), out=core, where=changed)
    return {"samples": core}
