"""Denoising of an array of any size."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qwpipe.api.noise import NoiseField, noise_input
from qwpipe.api.restoring import choose_transform, denoiser_bytes, restore_gaps, transform_record
from qwpipe.api.samples import Dims, Samples, Sizes, describe_tiling, working_stack
from qwpipe.api.subspace import LONG_SPECTRUM, subspace_stage
from qwpipe.errors import QwpipeError, check_choice, check_number
from qwpipe.restoration.denoising import Denoiser
from qwpipe.restoration.gaps import bridge, either, find_missing, find_mutes, normalise
from qwpipe.tiling.arrays import Index, Lazy
from qwpipe.tiling.grid import Tiling
from qwpipe.tiling.stages import Arrays, Span, Stage
from qwpipe.transforms.base import Transform
from qwpipe.transforms.plan import Key

# By the number of axes. The second stage also looks through waveforms that are long one way and short the other.
_FAST: dict[int, list[Key]] = {1: [4], 2: [4], 3: [4]}
_FIRST: dict[int, list[Key]] = {1: [3, 4, 5], 2: [3, 4, 5], 3: [3, 4]}
_SECOND: dict[int, list[Key]] = {1: [2, 4, 6], 2: [(4, 2), (5, 3), (2, 4), (4, 3)], 3: [(4, 4, 2), (3, 3, 4)]}


def denoise(
    data: Any,
    *,
    sigma: float | None = None,
    strength: float = 1.0,
    quality: str = "best",
    method: str = "auto",
    noise: str = "global",
    rank: int | None = None,
    return_removed: bool = False,
    transform: Transform | str | None = None,
    dims: Dims = None,
    tile: Sizes = None,
    halo: Sizes = None,
    boundary: str = "symmetric",
) -> Any:
    """Remove random noise. No parameter is needed.

    NaN stays NaN and does not spread; runs of zeros, such as mutes and dead traces, stay zero.

    Parameters
    ----------
    data : DataArray or array_like
        An ndarray gives an ndarray; a DataArray gives a lazy DataArray with the same labels.
    sigma : float, optional
        The deviation of white noise, in the data's units. By default the noise is estimated, for each
        temporal band or each channel, and the estimate is recorded with what is written.
    strength : float
        Multiplies the noise level: above 1 removes more, and 0 nothing.
    quality : {"best", "fast"}
        ``"fast"`` makes one pass through one level.
    method : {"auto", "directional", "subspace"}
        ``"subspace"`` is for hyperspectral cubes, and is what ``"auto"`` picks for a ``channel`` dimension
        of 16 or more. The channels of an unlabelled array are its last axis.
    noise : {"global", "local"}
        ``"local"`` lets the estimate's strength vary smoothly over the data, as with depth. Directional only.
    rank : int, optional
        The number of spectral components to keep; by default those above the noise. Subspace only.
    return_removed : bool
        Return the pair (denoised, data − denoised).
    transform : Transform or str, optional
        A family's name, for levels that suit the data; or a transform, to be used as it is. Default: qWP.
    dims, tile, halo, boundary : optional
        As for `forward`.

    Notes
    -----
    docs/restoration.md gives the methods.

    Examples
    --------
    >>> import numpy as np, qwpipe
    >>> trace, time = np.indices((100, 200))
    >>> clean = np.sin(0.5 * time - 0.2 * trace)
    >>> noisy = clean + np.random.default_rng(0).normal(size=clean.shape)
    >>> bool((qwpipe.denoise(noisy) - clean).std() < 0.2)
    True
    """
    samples = Samples.of(data, "denoise", need_data=True)
    strength = check_number("strength", strength, 0, 1e3)
    sigma = None if sigma is None else check_number("sigma", sigma)
    best = check_choice("quality", quality, ("best", "fast")) == "best"
    local = check_choice("noise", noise, ("global", "local")) == "local"
    method = check_choice("method", method, ("auto", "directional", "subspace"))
    if method == "auto":
        channels = samples.array.sizes.get("channel", 0)
        spectral = channels >= LONG_SPECTRUM and samples.array.size >= 2 * channels**2 and not local
        spatial = dims is None or samples.temporal not in samples.axes(dims)
        method = "subspace" if rank is not None or (spectral and spatial) else "directional"
    if local and (sigma is not None or method == "subspace"):
        raise QwpipeError(
            "noise: local is a way to estimate for the directional method; remove it, or sigma and method"
        )
    if rank is not None and method != "subspace":
        raise QwpipeError("rank applies to the subspace method only; remove it, or use method: subspace")

    if method == "subspace":
        stage = subspace_stage(samples, sigma, strength, rank, best, transform, dims, tile, halo, boundary)
    else:
        axes = samples.temporal_last(dims)
        first = choose_transform(transform, (_FIRST if best else _FAST)[len(axes)], samples, axes, dims)
        denoiser = Denoiser(
            first, choose_transform(transform, _SECOND[len(axes)], samples, axes, dims) if best else None
        )
        tiling = samples.tiling(axes, denoiser.period(len(axes)), tile, halo, boundary, dims)
        given, inputs = noise_input(samples, axes, sigma, local=local)
        inputs["samples"] = window = tiling.haloed(samples.lazy)
        kernel = partial(_denoise_tile, _Directional(denoiser, tiling, window.spans, samples.dtype, given, strength))
        work = denoiser_bytes(denoiser, tiling, samples.dtype) + 2 * local * tiling.samples * 4
        stage = Stage("denoise", tiling.grid, kernel, inputs, {"samples": tiling.cores(samples.dtype)}, work, tiling)

    assert stage.tiling is not None
    settings = {"method": method, "quality": quality.lower(), "sigma": sigma, "strength": strength, "rank": rank}
    settings |= {"noise": "local" if local else None, "transform": transform_record(transform)}
    settings |= describe_tiling(stage.tiling, samples.array.dims)
    result = samples.result(stage["samples"], "denoise", **settings)
    if not return_removed:
        return result
    if isinstance(result, np.ndarray):
        return result, samples.array.values.astype(samples.dtype) - result
    return result, samples.result(_difference(samples.lazy, stage), "denoise", **settings, output="removed")


@dataclass(frozen=True)
class _Directional:
    denoiser: Denoiser
    tiling: Tiling
    spans: tuple[Span, ...]
    dtype: np.dtype
    noise: NoiseField | None
    strength: float


def _denoise_tile(job: _Directional, index: Index, inputs: dict[str, Any]) -> Arrays:
    tiling, field = job.tiling, job.noise or inputs["noise"]
    stack = working_stack(inputs.pop("samples"), tiling, job.dtype)
    missing, muted = find_missing(stack), find_mutes(stack)
    empty = either(missing, muted)
    if not field.noise.rms * job.strength or (empty is not None and empty.all()):
        return {"samples": tiling.from_stack(stack, index)}
    local = field.scale_at([span.pick(index, length) for span, length in zip(job.spans, tiling.shape, strict=True)])
    if local is not None:
        stack /= (local := tiling.to_stack(local))
    if empty is not None:
        bridge(stack, empty)
    scale = normalise(stack)
    result = job.denoiser(stack, field.noise.scaled(job.strength / scale))
    result *= scale if local is None else local * job.dtype.type(scale)
    restore_gaps(result, missing, muted)
    return {"samples": tiling.from_stack(result, index)}


def _difference(source: Lazy, stage: Stage) -> Lazy:
    layout = stage.outputs["samples"]
    inputs = {"before": layout.of(source), "after": layout.of(stage["samples"])}
    return Stage("removed", stage.grid, _subtract, inputs, {"samples": layout})["samples"]


def _subtract(index: Index, inputs: dict[str, Any]) -> Arrays:
    return {"samples": np.subtract(inputs["before"], inputs["after"], out=inputs["after"])}
