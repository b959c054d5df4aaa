"""The passes of subspace denoising: the covariance over all tiles, and then the tiles themselves."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qwpipe._gaps import bridge, find_missing, normalise
from qwpipe.engine.arrays import Index, block_counts, fit_block
from qwpipe.engine.grid import Tiling
from qwpipe.engine.stages import Arrays, Reduction, Stage
from qwpipe.engine.windows import Layout
from qwpipe.errors import QwpipeError
from qwpipe.labelled.options import RestoringOptions
from qwpipe.labelled.restoring import choose_transform, denoiser_bytes
from qwpipe.labelled.samples import Samples
from qwpipe.noise.denoiser import Denoiser
from qwpipe.noise.model import Noise
from qwpipe.steps.denoise.kernels import subspace
from qwpipe.transforms.plan import Key

LONG_SPECTRUM = 16
_SECOND: dict[int, list[Key]] = {1: [1, 2, 3], 2: [1, 2, (1, 3), (3, 1)]}
_BATCH_SAMPLES = 2**17  # of the components that are denoised together
_TILE_SAMPLES = 2**23  # of a default tile's core, over all channels


@dataclass(frozen=True)
class Job:
    denoiser: Denoiser
    tiling: Tiling
    channel: int
    dtype: np.dtype
    strength: float

    def cube(self, block: np.ndarray) -> np.ndarray:
        """A tile's window as (pixels..., channel). Its other axes have length one."""
        moved = block.transpose(
            *(a for a in self.tiling.batch_axes if a != self.channel), *self.tiling.axes, self.channel
        )
        return np.array(moved, self.dtype, order="C").reshape(moved.shape[-len(self.tiling.axes) - 1 :])

    def clean(self, images: np.ndarray) -> None:
        """Denoise a stack of components with unit noise, in place."""
        for start in range(0, len(images), batch := max(1, _BATCH_SAMPLES // images[0].size)):
            chosen = images[start : start + batch]
            scale = normalise(chosen)
            chosen[...] = self.denoiser(chosen, Noise((self.strength / scale,))) * scale


@dataclass(frozen=True)
class Plan:
    job: Job
    work: int
    """The bytes that denoising one tile allocates."""


def plan_subspace(samples: Samples, strength: float, best: bool, options: RestoringOptions) -> Plan:
    shape, channel = samples.array.shape, samples.temporal
    width, dims = shape[channel], options["dims"]
    axes = tuple(axis for axis in (range(len(shape)) if dims is None else samples.axes(dims)) if axis != channel)[-2:]
    if not axes or width < 2:
        raise QwpipeError(
            f"the subspace method needs pixels with spectra, but the data has shape {shape}; use method: directional"
        )
    first = choose_transform(samples, axes, [2, 3, 4] if best else [3], options)
    denoiser = Denoiser(first, choose_transform(samples, axes, _SECOND[len(axes)], options) if best else None)
    longest = max(64, round((_TILE_SAMPLES / width) ** (1 / len(axes))))
    plane = samples.tiling(axes, denoiser.period(len(axes)), options, longest=longest, usual_halo=16)
    plane = replace(plane, core=tuple(n if axis in axes else 1 for axis, n in enumerate(plane.core)))
    tiling = replace(plane, core=(*plane.core[:channel], width, *plane.core[channel + 1 :]))
    job = Job(denoiser, tiling, channel, samples.dtype, strength)
    batch = replace(
        plane,
        core=(
            *plane.core[:channel],
            max(1, min(width, _BATCH_SAMPLES // plane.samples)),
            *plane.core[channel + 1 :],
        ),
    )
    work = 2 * tiling.samples * samples.dtype.itemsize + denoiser_bytes(denoiser, batch, samples.dtype)
    return Plan(job, work)


def subspace_stage(samples: Samples, plan: Plan, sigma: float | None, rank: int | None) -> Stage:
    job, tiling = plan.job, plan.job.tiling
    inputs: dict[str, Any] = {"samples": tiling.haloed(samples.lazy)}
    if job.strength:
        inputs["model"] = _covariance(samples, sigma, rank)
    return Stage(
        "denoise",
        tiling.grid,
        partial(denoise_tile, job),
        inputs,
        {"samples": tiling.cores(samples.dtype)},
        plan.work,
        tiling,
    )


def _covariance(samples: Samples, sigma: float | None, rank: int | None) -> Reduction:
    shape, channel = samples.array.shape, samples.temporal
    width = shape[channel]
    block = fit_block(shape, 1, [width if axis == channel else 1 for axis in range(len(shape))], _TILE_SAMPLES // 2)
    window = Layout(shape, samples.lazy.dtype, block, tuple(range(len(shape)))).of(samples.lazy)
    work = math.prod(block) * (samples.dtype.itemsize + 3) + subspace.moments_bytes(width)
    stage = Stage(
        "covariance",
        block_counts(shape, block),
        partial(moments_tile, channel, samples.dtype),
        {"samples": window},
        {},
        work,
    )
    finish = partial(subspace.find_subspace, sigma, rank, bad_channels(samples))
    return Reduction(stage, subspace.merge_moments, finish, partial(describe, width))


def bad_channels(samples: Samples) -> tuple[int, ...]:
    """Those that have 0 in the bad-band list."""
    listed = samples.array.coords.get("bbl")
    if listed is None or listed.dims != (samples.array.dims[samples.temporal],):
        return ()
    return tuple(np.flatnonzero(listed.values == 0).tolist())


def moments_tile(channel: int, dtype: np.dtype, index: Index, inputs: dict[str, Any]) -> Arrays:
    cube = np.moveaxis(inputs["samples"], channel, -1)
    spectra = np.ascontiguousarray(cube, dtype).reshape(-1, cube.shape[-1])
    find_missing(spectra)  # refuses infinity
    return subspace.moments(spectra)


def describe(width: int, model: subspace.Subspace) -> dict[str, Any]:
    sigma = np.zeros(width)
    sigma[model.channels] = model.sigma
    passed = np.setdiff1d(np.arange(width), model.channels)
    return {
        "quantity": "noise",
        "sigma": np.sqrt(np.mean(sigma**2)),
        "sigma_by_channel": sigma,
        "rank": model.basis.shape[1],
        "passed_channels": passed,
    }


def denoise_tile(job: Job, index: Index, inputs: dict[str, Any]) -> Arrays:
    tiling, cube = job.tiling, job.cube(inputs.pop("samples"))
    stack = np.moveaxis(cube, -1, 0)
    model = inputs.get("model")
    if model is None or not model.channels.size:
        return {"samples": tiling.from_stack(stack, index)}
    missing = find_missing(cube)
    blank: Any = ~(cube.any(axis=-1) if missing is None else ((cube != 0) & ~missing).any(axis=-1))
    if missing is not None or blank.any():
        for channel, mean in zip(model.channels, model.mean, strict=True):
            gaps = blank if missing is None else blank | missing[..., channel]
            if gaps.any():
                image = np.array(stack[channel : channel + 1], order="C") - job.dtype.type(mean)
                bridge(image, gaps[None])
                stack[channel][gaps] = image[0][gaps] + mean

    subspace.denoise_spectra(cube, model, job.strength, job.clean)
    cube[blank] = 0
    if missing is not None:
        cube[missing] = np.nan
    return {"samples": tiling.from_stack(stack, index)}
