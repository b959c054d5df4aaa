"""Keeping or rejecting bands by direction and frequency."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qwpipe.api import units
from qwpipe.api.restoring import choose_transform, restore_gaps, streaming_bytes, transform_record
from qwpipe.api.samples import Dims, Samples, Sizes, describe_tiling, working_stack
from qwpipe.errors import QwpipeError, check_choice, check_number
from qwpipe.restoration.gaps import bridge, either, find_missing, find_mutes
from qwpipe.tiling.arrays import Index
from qwpipe.tiling.grid import Tiling
from qwpipe.tiling.stages import Arrays, Stage
from qwpipe.transforms.base import Transform
from qwpipe.transforms.plan import Key, azimuth_of, dip_of

Range = Sequence[float] | None
_LEVELS: dict[int, list[Key]] = {1: [6], 2: [6], 3: [4]}
_SHARP = {"transform": "qwp", "order": 8}


def fan_filter(
    data: Any,
    *,
    action: str = "reject",
    dip: Range = None,
    slope: Range = None,
    azimuth: Range = None,
    frequency: Range = None,
    taper: float = 0.2,
    window: Mapping[Any, Sequence[float]] | None = None,
    transform: Transform | str | None = None,
    dims: Dims = None,
    tile: Sizes = None,
    halo: Sizes = None,
    boundary: str = "symmetric",
) -> Any:
    """Reject, or keep, the bands that lie in all of the given ranges: for ground roll, linear noise and stripes.

    Parameters
    ----------
    data : DataArray or array_like
    action : {"reject", "keep"}
    dip : (low, high), optional
        In degrees from flat: true angles if all `dims` have one unit, and otherwise on the sample grid. In 2D
        it is positive where an event reaches later samples as the other index grows, and wraps at ±90, so
        ``(80, 100)`` is vertical stripes. In 3D it runs from 0 to 90.
    slope : (low, high), optional
        The same in the coordinates' units, as in ms per metre of offset, which is 1000 / velocity.
    azimuth : (low, high), optional
        In 3D, the down-dip direction in degrees, from the first dimension towards the second.
    frequency : (low, high), optional
        Along the time axis: in Hz if its unit is ms or s, and otherwise in cycles for each unit.
    taper : float
        The share of each range's width over which the filter fades out beyond it.
    window : dict, optional
        Filter only between ``(first, last)`` of these dimensions, in coordinate values, with the same taper.
    transform, dims, tile, halo, boundary : optional
        As for `denoise`. The default is qWP of order 8, at level 6 (in 3D, 4); deeper is sharper.

    Examples
    --------
    >>> import numpy as np, qwpipe
    >>> trace, time = np.indices((256, 256))
    >>> flat, steep = np.sin(0.8 * time), np.sin(0.8 * (time - trace))
    >>> bool((qwpipe.fan_filter(flat + steep, dip=(30, 60)) - flat)[64:-64, 64:-64].std() < 0.03)
    True
    """
    samples = Samples.of(data, "fan_filter")
    array, axes = samples.array, samples.temporal_last(dims)
    names = [array.dims[axis] for axis in axes]
    keep, taper = check_choice("action", action, ("reject", "keep")) == "keep", check_number("taper", taper, 0, 10)
    given = {"dip": dip, "slope": slope, "azimuth": azimuth, "frequency": frequency}
    ranges = {
        name: _check_range(name, ends, name in ("dip", "azimuth")) for name, ends in given.items() if ends is not None
    }
    if not ranges:
        raise QwpipeError("fan_filter needs a range of dip, slope, azimuth or frequency, as in dip: [20, 50]")
    for name in ranges:
        if len(axes) < (least := {"azimuth": 3, "frequency": 1}.get(name, 2)):
            raise QwpipeError(
                f"{name} needs {least} dimensions, but the filter runs over {names}; change dims, or remove it"
            )
    chosen = choose_transform(transform or _SHARP, _LEVELS[len(axes)], samples, axes, dims)
    tiling = samples.tiling(axes, chosen.period(len(axes)), tile, halo, boundary, dims)
    plan, weights = chosen.plan(tiling.extended, samples.dtype), {}
    for key, level in plan.levels.items():
        if level.two_sided or np.isnan(level.frequency).any():
            raise QwpipeError(f"the bands of transform {chosen.name} do not each have one direction; use qwp or dtcwpt")
        wave, inside = level.frequency, np.ones(level.frequency.shape[:-1])
        for name, ends in ranges.items():
            if name == "frequency":
                values, period = np.abs(wave[..., -1]) * units.frequency_unit(array, names[-1])[0], None
            elif name == "slope":
                values, period = np.tan(np.radians(dip_of(wave / [units.spacing(array, dim) for dim in names]))), None
            else:
                scaled = wave / units.angle_spacing(array, names)
                values, period = (dip_of(scaled), 180) if name == "dip" else (azimuth_of(scaled), 360)
            inside *= units.step_weights(values, ends, taper, period)
        if not inside.any():
            raise QwpipeError(
                f"no band of level {key} lies in the ranges {ranges}; check their units, widen them, or use a deeper level"
            )
        weights[key] = (inside if keep else 1 - inside).astype(samples.dtype)
    fades = {
        samples.axis(dim): units.step_weights(
            array[array.dims[samples.axis(dim)]].values, _check_range("window", ends, False), taper
        )
        for dim, ends in (window or {}).items()
    }
    job = _Fan(chosen, tiling, samples.dtype, weights, fades)
    work = streaming_bytes(chosen, tiling, samples.dtype) + 2 * tiling.samples * samples.dtype.itemsize
    stage = Stage(
        "fan_filter",
        tiling.grid,
        partial(_filter_tile, job),
        {"samples": tiling.haloed(samples.lazy)},
        {"samples": tiling.cores(samples.dtype)},
        work,
        tiling,
    )
    settings = {"action": action, **ranges, "taper": taper, "window": window, "transform": transform_record(transform)}
    return samples.result(stage["samples"], "fan_filter", **settings, **describe_tiling(tiling, array.dims))


def _check_range(name: str, ends: Any, wraps: bool) -> list[float]:
    checked = [check_number(name, end, -math.inf) for end in ends] if np.ndim(ends) == 1 else []
    if len(checked) != 2 or checked[0] == checked[1] or (checked[0] > checked[1] and not wraps):
        raise QwpipeError(f"{name} is {ends!r}; give a lower and a higher limit")
    return checked


@dataclass(frozen=True)
class _Fan:
    transform: Transform
    tiling: Tiling
    dtype: np.dtype
    weights: dict[Key, np.ndarray]
    """Over (branch, band...)."""
    fades: dict[int, np.ndarray]
    """The window along some axes of the array."""


def _filter_tile(job: _Fan, index: Index, inputs: dict[str, Any]) -> Arrays:
    tiling, spread = job.tiling, (..., *(None for _ in job.tiling.axes))
    stack = working_stack(inputs.pop("samples"), tiling, job.dtype)
    core, share = tiling.from_stack(stack, index).copy(), np.ones((), job.dtype)
    for axis, fade in job.fades.items():
        share = share * fade[tiling.region(index)[axis]].astype(job.dtype).reshape(-1, *(1,) * (core.ndim - axis - 1))
    if not share.any():
        return {"samples": core}
    missing, muted = find_missing(stack), find_mutes(stack)
    if (empty := either(missing, muted)) is not None:
        bridge(stack, empty)
    plan = job.transform.plan(tiling.extended, job.dtype)
    result = plan.merge(
        np.multiply(values, job.weights[key][branch][spread], out=values) for key, branch, values in plan.split(stack)
    )
    restore_gaps(result, missing, muted)
    return {"samples": core + share * (tiling.from_stack(result, index) - core)}
