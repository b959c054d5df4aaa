"""Volumes and features that describe the data's directions and frequencies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.api import units
from qwpipe.api.coefficients import Coefficients, Frame
from qwpipe.api.noise import NoiseField, noise_input
from qwpipe.api.restoring import choose_transform, streaming_bytes
from qwpipe.api.samples import Dims, Samples, Sizes, describe_tiling, with_step, working_stack
from qwpipe.errors import QwpipeError, check_choice, check_integer, check_number
from qwpipe.restoration.denoising import shrink_stack
from qwpipe.restoration.gaps import bridge, either, find_missing, find_mutes, normalise
from qwpipe.restoration.orientation import band_amplitudes, orientation
from qwpipe.tiling.arrays import Index
from qwpipe.tiling.graph import to_dask
from qwpipe.tiling.grid import Tiling
from qwpipe.tiling.stages import Arrays, Layout, Stage
from qwpipe.transforms.base import Transform
from qwpipe.transforms.plan import Key, azimuth_of, dip_of

_LEAST_AXES = {"dip": 2, "azimuth": 3, "anisotropy": 2, "amplitude": 1}


def attributes(
    data: Any,
    *,
    which: Sequence[str] | str | None = None,
    radius: float = 5.0,
    frequency_bands: int = 8,
    sigma: float | None = None,
    dims: Dims = None,
    tile: Sizes = None,
    halo: Sizes = None,
    boundary: str = "symmetric",
) -> Any:
    """Local dip, azimuth and anisotropy, and amplitude by frequency band, at every sample and lazily.

    Parameters
    ----------
    data : DataArray or array_like
    which : str or sequence of str, optional
        Some of ``dip``, ``azimuth``, ``anisotropy`` and ``amplitude``; by default all that `dims` allow. One
        name gives a DataArray, which any format can hold; otherwise the result is a Dataset.
    radius : float
        The deviation, in samples, of the Gaussian window over which the direction is taken.
    frequency_bands : int
        A power of two: the equal bands up to Nyquist, along the new dimension ``frequency`` of ``amplitude``.
    sigma, dims, tile, halo, boundary : optional
        As for `denoise`.

    Notes
    -----
    The bands that stand above the noise are kept, as in fast denoising, and the direction is the leading
    eigenvector of their structure tensor. Angles are as in `fan_filter`. The anisotropy runs from 0, for no
    direction, to 1, for a plane wave. The amplitude is the envelope of the data as it is.

    Examples
    --------
    >>> import numpy as np, qwpipe
    >>> trace, time = np.indices((64, 64))
    >>> round(float(qwpipe.attributes(np.sin(0.6 * (time - trace))).dip[32, 32]))
    45
    """
    samples = Samples.of(data, "attributes")
    array, axes = samples.array, samples.temporal_last(dims)
    names, possible = [array.dims[axis] for axis in axes], [name for name, n in _LEAST_AXES.items() if n <= len(axes)]
    listed = possible if which is None else [which] if isinstance(which, str) else which
    wanted = tuple(dict.fromkeys(check_choice(f"attribute in {len(axes)}D", name, possible) for name in listed))
    level = check_integer("frequency_bands", frequency_bands, 2, 128).bit_length() - 1
    if 2**level != frequency_bands or not wanted:
        raise QwpipeError(
            f"frequency_bands must be a power of two, and which must name something; got {frequency_bands} and {which!r}"
        )
    radius = check_number("radius", radius, 0.5, 100)
    transform = choose_transform(None, [4], samples, axes, dims)
    period = (*transform.period(len(axes))[:-1], math.lcm(transform.period(len(axes))[-1], frequency_bands))
    tiling = samples.tiling(
        axes, period, tile, halo, boundary, dims, usual_halo=max(16 if len(axes) == 3 else 32, math.ceil(3 * radius))
    )
    noise, inputs = noise_input(samples, axes, 0.0 if wanted == ("amplitude",) else sigma)
    core = tiling.cores(samples.dtype)
    spectral = Layout((frequency_bands, *core.shape), core.dtype, (frequency_bands, *core.block), (None, *core.axes))
    layouts = {name: spectral if name == "amplitude" else core for name in wanted}
    job = _Job(transform, tiling, samples.dtype, noise, wanted, units.angle_spacing(array, names), radius, level)
    work = streaming_bytes(transform, tiling, samples.dtype) + 14 * tiling.samples * samples.dtype.itemsize
    work += sum(math.prod(layout.block) * samples.dtype.itemsize for layout in layouts.values())
    stage = Stage(
        "attributes",
        tiling.grid,
        partial(_attributes_tile, job),
        inputs | {"samples": tiling.haloed(samples.lazy)},
        layouts,
        work,
        tiling,
    )

    attrs = with_step(
        array.attrs, "attributes", which=wanted, radius=radius, sigma=sigma, **describe_tiling(tiling, array.dims)
    )
    result = xr.Dataset(coords=array.coords, attrs=attrs)
    for name in wanted:
        over = ("frequency", *array.dims) if name == "amplitude" else array.dims
        result[name] = (over, to_dask(stage[name]), {"units": "degrees"} if name in ("dip", "azimuth") else {})
    if "amplitude" in wanted:
        factor, unit = units.frequency_unit(array, names[-1])
        result.coords["frequency"] = (
            "frequency",
            (np.arange(frequency_bands) + 0.5) / (2 * frequency_bands) * factor,
            {"units": unit},
        )
    return result[wanted[0]].assign_attrs(attrs | result[wanted[0]].attrs) if isinstance(which, str) else result


@dataclass(frozen=True)
class _Job:
    transform: Transform
    tiling: Tiling
    dtype: np.dtype
    noise: NoiseField | None
    wanted: tuple[str, ...]
    spacing: list[float]
    radius: float
    level: int


def _attributes_tile(job: _Job, index: Index, inputs: dict[str, Any]) -> Arrays:
    tiling, noise, found = job.tiling, (job.noise or inputs["noise"]).noise, {}
    stack = working_stack(inputs.pop("samples"), tiling, job.dtype)
    missing = find_missing(stack)
    if (empty := either(missing, find_mutes(stack))) is not None:
        bridge(stack, empty)
    scale = normalise(stack)
    if "amplitude" in job.wanted:
        found["amplitude"] = np.stack(
            [tiling.from_stack(band, index) * scale for band in band_amplitudes(stack, job.level)]
        )
    if set(job.wanted) - {"amplitude"}:
        clean = shrink_stack(stack, job.transform, noise.scaled(1 / scale)) if noise.rms else stack
        real = tiling.inside(index) if empty is None else tiling.inside(index) & ~empty
        vector, anisotropy = orientation(clean, real, job.spacing, job.radius)
        wave = np.stack([tiling.from_stack(component, index) for component in vector], axis=-1)
        found |= {"dip": dip_of(wave), "anisotropy": tiling.from_stack(anisotropy, index)}
        found |= {"azimuth": azimuth_of(wave)} if "azimuth" in job.wanted else {}
    found = {name: found[name].astype(job.dtype, copy=False) for name in job.wanted}
    if empty is not None:  # a mute has no amplitude, and no direction
        for name, values in found.items():
            values[..., tiling.from_stack(empty, index)] = 0 if name == "amplitude" else np.nan
            if missing is not None:
                values[..., tiling.from_stack(missing, index)] = np.nan
    return found


def band_energy(coefficients: xr.DataTree, *, level: Any = None) -> xr.DataArray:
    """The mean |Z|² of each band over each tile's core, lazily: texture features for machine learning.

    Parameters
    ----------
    coefficients : DataTree
        From `forward`, whose `tile` sets the size of the patches.
    level : int or tuple of int, optional
        May be left out where the tree has one level.

    Returns
    -------
    DataArray
        Over (batch dimensions..., ``tile_<dim>``..., ``branch``, ``band_<dim>``...). Each ``tile_<dim>`` has
        the source's coordinate at the tiles' centres.
    """
    given = Coefficients.of(coefficients, "band_energy")
    frame, key = given.frame, given.key(level)
    full, count = frame.layout(key), len(frame.tiling.axes)
    layout = Layout(full.shape[:-count], np.dtype(float), full.block[:-count], full.axes[:-count])
    stage = given.stage(
        "band_energy",
        partial(_energy_tile, frame, key),
        {"level": full.of(given.levels[key])},
        {"energy": layout},
        2 * frame.part_bytes,
    )
    dims, source = frame.level_dims(key)[:-count], xr.Dataset(coords=given.source_labels()[0])
    batch = {dim: source.variables[dim] for dim in dims if dim in source.xindexes}
    coords = batch | {
        name: v for name, v in given.level_labels(key).coords.variables.items() if set(v.dims) <= set(dims)
    }
    for axis, dim in zip(frame.tiling.axes, frame.transformed, strict=True):
        starts = np.arange(frame.tiling.grid[axis]) * frame.tiling.core[axis]
        centres = (starts + np.minimum(starts + frame.tiling.core[axis], frame.tiling.shape[axis])) // 2
        coords[f"tile_{dim}"] = xr.Variable(
            f"tile_{dim}", source[dim].values[centres] if dim in source.coords else centres
        )
    attrs = with_step(given.source_labels()[1], "band_energy", level=key)
    return xr.DataArray(xr.Variable(dims, to_dask(stage["energy"])), coords, name="energy", attrs=attrs)


def _energy_tile(frame: Frame, key: Key, index: Index, inputs: dict[str, Any]) -> Arrays:
    count = len(frame.tiling.axes)
    own = np.moveaxis(inputs["level"][frame.own(key, index)], len(frame.dims), 0)
    means = [np.square(np.abs(branch), dtype=float).mean(axis=tuple(range(-count, 0))) for branch in own]
    return {"energy": np.stack(means, axis=len(frame.dims))}
