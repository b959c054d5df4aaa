"""The passes of subspace denoising: the covariance over all tiles, and then the tiles themselves."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qwpipe.engine.arrays import Index, block_counts, fit_block
from qwpipe.engine.grid import Tiling
from qwpipe.engine.stages import Arrays, Reduction, Stage
from qwpipe.engine.windows import Layout
from qwpipe.errors import QwpipeError, check_integer
from qwpipe.labelled.options import RestoringOptions
from qwpipe.labelled.restoring import choose_transform, denoiser_bytes
from qwpipe.labelled.samples import Samples
from qwpipe.noise.denoiser import Denoiser
from qwpipe.noise.gaps import bridge, find_missing, normalise
from qwpipe.noise.model import Noise
from qwpipe.steps.denoise.kernels import subspace
from qwpipe.transforms.plan import Key

LONG_SPECTRUM = 16
_SECOND: dict[int, list[Key]] = {1: [1, 2, 3], 2: [1, 2, (1, 3), (3, 1)]}
_TILE_SAMPLES = 2**23  # of a default tile's core, over all channels


def subspace_stage(
    samples: Samples,
    sigma: float | None,
    strength: float,
    rank: int | None,
    best: bool,
    options: RestoringOptions,
) -> Stage:
    shape, channel = samples.array.shape, samples.temporal
    width, dims = shape[channel], options["dims"]
    axes = tuple(axis for axis in (range(len(shape)) if dims is None else samples.axes(dims)) if axis != channel)[-2:]
    if not axes or width < 2:
        raise QwpipeError(
            f"the subspace method needs pixels with spectra, but the data has shape {shape}; use method: directional"
        )
    rank = None if rank is None else check_integer("rank", rank, 1, width)
    first = choose_transform(samples, axes, [2, 3, 4] if best else [3], options)
    denoiser = Denoiser(first, choose_transform(samples, axes, _SECOND[len(axes)], options) if best else None)
    longest = max(64, round((_TILE_SAMPLES / width) ** (1 / len(axes))))
    plane = samples.tiling(axes, denoiser.period(len(axes)), options, longest=longest, usual_halo=16)
    plane = replace(plane, core=tuple(n if axis in axes else 1 for axis, n in enumerate(plane.core)))
    tiling = replace(plane, core=(*plane.core[:channel], width, *plane.core[channel + 1 :]))
    job = _Spectral(denoiser, tiling, channel, samples.dtype, strength if sigma != 0 else 0)
    batch = replace(
        plane,
        core=(
            *plane.core[:channel],
            max(1, min(width, subspace.BATCH_SAMPLES // plane.samples)),
            *plane.core[channel + 1 :],
        ),
    )
    work = 2 * tiling.samples * samples.dtype.itemsize + denoiser_bytes(denoiser, batch, samples.dtype)
    inputs: dict[str, Any] = {"samples": tiling.haloed(samples.lazy)}
    if job.strength:
        inputs["model"] = _covariance(samples, sigma, rank)
    return Stage(
        "denoise",
        tiling.grid,
        partial(_denoise_tile, job),
        inputs,
        {"samples": tiling.cores(samples.dtype)},
        work,
        tiling,
    )


def _covariance(samples: Samples, sigma: float | None, rank: int | None) -> Reduction:
    shape, channel = samples.array.shape, samples.temporal
    width = shape[channel]
    block = fit_block(shape, 1, [width if axis == channel else 1 for axis in range(len(shape))], _TILE_SAMPLES // 2)
    window = Layout(shape, samples.lazy.dtype, block, tuple(range(len(shape)))).of(samples.lazy)
    work = math.prod(block) * (samples.dtype.itemsize + 3) + 8 * width * (5 * width + 2 * subspace.ROWS)
    stage = Stage(
        "covariance",
        block_counts(shape, block),
        partial(_moments_tile, channel, samples.dtype),
        {"samples": window},
        {},
        work,
    )
    # ENVI's bad-band list has 0 for a bad one.
    listed = samples.array.coords.get("bbl")
    bad = tuple(np.flatnonzero(listed.values == 0).tolist()) if listed is not None and listed.shape == (width,) else ()
    return Reduction(
        stage, subspace.merge_moments, partial(subspace.find_subspace, sigma, rank, bad), partial(_describe, width)
    )


def _moments_tile(channel: int, dtype: np.dtype, index: Index, inputs: dict[str, Any]) -> Arrays:
    cube = np.moveaxis(inputs["samples"], channel, -1)
    spectra = np.ascontiguousarray(cube, dtype).reshape(-1, cube.shape[-1])
    find_missing(spectra)  # refuses infinity
    return subspace.moments(spectra)


def _describe(width: int, model: subspace.Subspace) -> dict[str, Any]:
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


@dataclass(frozen=True)
class _Spectral:
    denoiser: Denoiser
    tiling: Tiling
    channel: int
    dtype: np.dtype
    strength: float


def _denoise_tile(job: _Spectral, index: Index, inputs: dict[str, Any]) -> Arrays:
    tiling, block = job.tiling, inputs.pop("samples")
    # The other batch axes have length one in a tile, so its stack has one block for each channel.
    cube = np.ascontiguousarray(np.moveaxis(tiling.to_stack(block), 0, -1), job.dtype)
    del block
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

    def clean(components: np.ndarray) -> np.ndarray:
        scale = normalise(components)
        return job.denoiser(components, Noise((job.strength / scale,))) * scale

    subspace.denoise_spectra(cube, model, job.strength, clean)
    cube[blank] = 0
    if missing is not None:
        cube[missing] = np.nan
    return {"samples": tiling.from_stack(stack, index)}
