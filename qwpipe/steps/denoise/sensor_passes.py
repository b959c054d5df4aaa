"""The passes of subspace denoising that finds the sensor's noise: a survey of a few patches, the covariance of all
repaired tiles, and then the tiles themselves."""

import math
import zlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qwpipe._blas import one_thread
from qwpipe._gaps import bridge
from qwpipe.engine.arrays import Index
from qwpipe.engine.grid import Tiling
from qwpipe.engine.stages import NOTES, Arrays, Notes, Reduction, Stage, join_summaries
from qwpipe.labelled.samples import Samples
from qwpipe.steps.denoise import spectral
from qwpipe.steps.denoise.kernels import subspace
from qwpipe.steps.denoise.kernels.sensor import components, impulses, survey
from qwpipe.steps.denoise.kernels.sensor.repair import Block, Repaired, Sensor, pixels

_PATCH, _CANDIDATES, _PATCHES = 56, 48, 8
_SURVEY_SAMPLES = 2**22
_GENTLE = 0.96  # of the noise edge and the noise level: the joint filter does best on a pilot that keeps a little more
_NOTES = 5
_COPIES = 5  # of a block, that its repair holds


def is_image(tiling: Tiling) -> bool:
    """Whether its pixels have neighbours enough to tell a sensor's faults from the scene."""
    return len(tiling.axes) == 2 and min(tiling.shape[axis] for axis in tiling.axes) >= 4


def sensor_stage(samples: Samples, plain: spectral.Plan, rank: int | None) -> Stage:
    job, size = plain.job, samples.dtype.itemsize
    tiling, bad = job.tiling, spectral.bad_channels(samples)
    width, sensor = tiling.shape[job.channel], _survey(samples, job, bad)
    moments = Stage(
        "covariance",
        tiling.grid,
        partial(_moments_tile, job),
        {"samples": tiling.cores(samples.lazy.dtype).of(samples.lazy), "sensor": sensor},
        work=_COPIES * math.prod(tiling.core) * size + subspace.moments_bytes(width),
    )
    model = Reduction(moments, _merge_moments, partial(_find_subspace, rank, bad), partial(_describe_model, width))
    inputs: dict[str, Any] = {"samples": tiling.haloed(samples.lazy), "model": model, "sensor": sensor}
    real = width * math.prod(min(n, tiling.shape[axis]) for axis, n in zip(tiling.axes, tiling.extended, strict=True))
    outputs, work = {"samples": tiling.cores(samples.dtype)}, plain.work + (_COPIES - 2) * real * size
    names = tuple(str(samples.array.dims[axis]) for axis in tiling.axes)
    stage = Stage("denoise", tiling.grid, partial(_denoise_tile, job), inputs, outputs, work, tiling)
    return stage.with_notes(Notes(_NOTES, partial(_describe_faults, names)))


def _survey(samples: Samples, job: spectral.Job, bad: tuple[int, ...]) -> Reduction:
    tiling = job.tiling
    even = [
        -(-n // -(-n // _PATCH)) if axis in tiling.axes else tiling.core[axis] for axis, n in enumerate(tiling.shape)
    ]
    patches = replace(tiling, core=tuple(even), halo=(0,) * len(even))
    kept = min(_PATCHES, max(2, _SURVEY_SAMPLES // math.prod(even)))
    window = patches.cores(samples.lazy.dtype).of(samples.lazy)
    work = (_COPIES + 3) * kept * math.prod(even) * samples.dtype.itemsize
    stage = Stage("sensor", patches.grid, partial(_patch, replace(job, tiling=patches)), {"samples": window}, work=work)
    finish = partial(_learn, bad)
    return Reduction(stage, partial(_keep_fullest, kept), finish, _describe_sensor, patches.lattice(_CANDIDATES))


def _patch(job: spectral.Job, index: Index, inputs: dict[str, Any]) -> Arrays:
    cube = job.cube(inputs["samples"])
    patch = np.full((1, *job.tiling.extended, cube.shape[-1]), np.nan, job.dtype)
    patch[0, : cube.shape[0], : cube.shape[1]] = cube
    fullness = math.ceil(8 * (np.abs(patch) > 0).any(axis=-1).mean())
    return {"patches": patch, "merit": np.array([fullness + zlib.crc32(str(index).encode()) / 2**32])}


def _keep_fullest(count: int, total: Arrays, summary: Arrays) -> Arrays:
    """The patches with most data; among equals, a scattered choice."""
    if len(total["merit"]) < count:
        return join_summaries(total, summary)
    if summary["merit"][0] > total["merit"][worst := total["merit"].argmin()]:
        total["patches"][worst], total["merit"][worst] = summary["patches"][0], summary["merit"][0]
    return total


def _learn(bad: tuple[int, ...], total: Arrays) -> Sensor | None:
    return survey.survey(bad, total["patches"])


def _describe_sensor(sensor: Sensor | None) -> dict[str, Any]:
    if sensor is None:
        return {"quantity": "sensor", "surveyed": False}
    return {
        "quantity": "sensor",
        "photon_noise": sensor.law.matters,
        "correlated_channels": 0 if sensor.whitener is None else np.count_nonzero(np.diag(sensor.whitener, 1)),
        "channel_correlation": sensor.shared,
        "interpolated_channels": sorted(sensor.interpolated),
    }


def _moments_tile(job: spectral.Job, index: Index, inputs: dict[str, Any]) -> Arrays:
    sensor = inputs["sensor"]
    if sensor is None:
        return spectral.moments_tile(job.channel, job.dtype, index, inputs)
    with one_thread():
        block = Repaired(Block.of(job.cube(inputs.pop("samples")), sensor.channels), sensor, sensor.striped)
        block.make_even()
        moments = subspace.plain_moments(pixels(block.cube, block.live))
    units = {"channels": sensor.channels, "unit": sensor.unit, "whitened": np.array(sensor.whitener is not None)}
    return moments | units | {"rebuilt": np.array(list(sensor.interpolated), int)}


def _merge_moments(total: Arrays, summary: Arrays) -> Arrays:
    return total | subspace.merge_moments(total, summary)


def _find_subspace(rank: int | None, bad: tuple[int, ...], total: Arrays) -> tuple[subspace.Subspace, Arrays]:
    if "unit" not in total:
        return subspace.find_subspace(None, rank, bad, total), {}
    model = subspace.find_subspace(_whitened_noise(total) if total["whitened"] else None, rank, (), total, _GENTLE)
    return model, {name: total[name] for name in ("channels", "unit", "rebuilt")}


def _whitened_noise(total: Arrays) -> float:
    """It is 1 in the steps between pixels, and more in the pixels themselves where neighbours share it."""
    with one_thread():
        return math.sqrt(max(1.0, np.median(np.linalg.eigvalsh(total["scatter"] / max(total["count"], 1)))))


def _describe_model(width: int, found: tuple[subspace.Subspace, Arrays]) -> dict[str, Any]:
    model, units = found
    if not units:
        return spectral.describe(width, model)
    channels, sigma = units["channels"][model.channels], model.sigma * units["unit"][model.channels]
    record = spectral.describe(width, replace(model, channels=channels, sigma=sigma))
    return record | {"passed_channels": np.setdiff1d(record["passed_channels"], units["rebuilt"])}


def _denoise_tile(job: spectral.Job, index: Index, inputs: dict[str, Any]) -> Arrays:
    sensor, model, tiling = inputs["sensor"], inputs["model"][0], job.tiling
    if sensor is None:
        return spectral.denoise_tile(job, index, inputs | {"model": model}) | {NOTES: np.zeros(_NOTES)}
    # Mirror images would pass for neighbours that agree, so the block is repaired without them.
    real, cube = tiling.real(index), job.cube(inputs.pop("samples"))
    core = tuple(slice(c.start - r.start, c.stop - r.start) for c, r in zip(tiling.inner(index), real, strict=True))
    with one_thread():
        block = Repaired(Block.of(cube[real], sensor.channels), sensor)
        block.make_even()
        clean = partial(_clean, job, block, model, real)
        narrow = partial(components.narrow_features, strength=job.strength)
        subspace.denoise_spectra(block.cube, model, job.strength, clean, narrow)
        block.write(cube[real][core], core)
    return {"samples": tiling.from_stack(np.moveaxis(cube, -1, 0), index), NOTES: _note(block, core)}


def _clean(
    job: spectral.Job, block: Repaired, model: subspace.Subspace, real: tuple[slice, ...], images: np.ndarray
) -> None:
    weights = model.basis / model.sigma[:, None] / model.excess
    block.remove_hidden_stripes(images, model.channels, weights)
    if not block.live.all():
        bridge(images, np.broadcast_to(~block.live, images.shape))
    margins = [(part.start, length - part.stop) for part, length in zip(real, job.tiling.extended, strict=True)]
    extended = np.pad(images, [(0, 0), *margins], "symmetric")
    replace(job, strength=_GENTLE * job.strength).clean(extended)
    pilot = np.ascontiguousarray(extended[:, real[0], real[1]])
    components.refine_jointly(images, pilot, job.strength)
    images[...] = pilot


def _note(block: Repaired, core: tuple[slice, ...]) -> np.ndarray:
    live, unit = block.live[core], block.sensor.unit.astype(float)
    marks = block.marks[core]
    counts = np.bincount(marks[marks != impulses.USUAL], minlength=impulses.KINDS)
    stripes = [one.energy[core[1 - one.axis]] @ unit**2 @ live.sum(axis=one.axis) for one in block.elements]
    lone = counts[impulses.ODD] + counts[impulses.STUCK]
    return np.array([live.sum() * len(unit), lone, counts[impulses.DEAD], *stripes], float)


def _describe_faults(dims: tuple[str, ...], total: np.ndarray) -> dict[str, Any]:
    lone, dead, *stripes = total[1:] / max(total[0], 1)
    rms = {dim: math.sqrt(energy) for dim, energy in zip(dims, stripes, strict=True)}
    return {"impulse_share": lone, "dead_share": dead, "stripes_along": rms}
