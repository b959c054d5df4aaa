"""Deconvolution of an array of any size."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.api.coefficients import Frame
from qwpipe.api.gaps import Gaps, find_gaps
from qwpipe.api.noise import NoiseField, noise_input
from qwpipe.api.restoring import choose_transform, streaming_bytes, transform_record
from qwpipe.api.samples import Dims, Samples, Sizes, describe_tiling, working_stack
from qwpipe.errors import QwpipeError, check_integer, check_number
from qwpipe.restoration.deblurring import Bregman, deblur_stack
from qwpipe.restoration.gaps import bridge, normalise
from qwpipe.tiling.arrays import Index
from qwpipe.tiling.grid import Tiling
from qwpipe.tiling.stages import Arrays, Stage
from qwpipe.transforms.base import Transform
from qwpipe.transforms.plan import Key

_LEVELS: dict[int, list[Key]] = {1: [3, 4, 5], 2: [3, 4, 5], 3: [3]}


def deblur(
    data: Any,
    kernel: Any,
    *,
    mask: Any = None,
    sigma: float | None = None,
    lam: float | None = None,
    mu: float | None = None,
    iterations: int | None = None,
    cg_iterations: int = 40,
    transform: Transform | str | None = None,
    dims: Dims = None,
    tile: Sizes = None,
    halo: Sizes = None,
    boundary: str = "symmetric",
) -> Any:
    """Undo a known blur, and fill what is missing, by split Bregman iterations with conjugate gradients.

    Parameters
    ----------
    data : DataArray or array_like
        The blurred samples; NaN marks missing ones.
    kernel : array_like
        The point-spread function, with one axis for each of `dims` and its centre at index ``size // 2``.
    mask : array_like, optional
        True where a sample is missing, as for `inpaint`.
    sigma : float, optional
        The deviation of the noise, from which the regularisation follows; by default it is estimated.
    lam, mu : float, optional
        In place of `sigma`, both together: minimise ½‖P(K u − f)‖² + λ‖Z(u)‖₁ with the fixed penalty μ, as
        Averbuch, Neittaanmäki and Zheludev do. Without them the shrinkage is that of `denoise`, at a level
        that falls towards the noise's.
    iterations, cg_iterations : int, optional
        The Bregman steps, by default from 30 for noisy data to 90 for exact data; and the most conjugate-gradient
        steps in each.
    transform, dims, tile, halo, boundary : optional
        As for `denoise`; a ``channel`` dimension is not among the default `dims`. Nothing is assumed about
        samples past the edges, unless `boundary` is ``"periodic"``.

    Examples
    --------
    >>> import numpy as np, scipy.ndimage, qwpipe
    >>> sharp = np.sin(0.9 * np.add.outer(np.arange(64), np.arange(64)))
    >>> blurred = scipy.ndimage.uniform_filter(sharp, 3)
    >>> bool((qwpipe.deblur(blurred, np.full((3, 3), 1 / 9)) - sharp).std() < 0.2 * (blurred - sharp).std())
    True
    """
    samples = Samples.of(data, "deblur", need_data=True)
    names = samples.array.dims
    if dims is None and isinstance(kernel, xr.DataArray) and set(kernel.dims) <= set(names):
        dims = kernel.dims
    elif dims is None and "channel" in names and 0 < np.ndim(kernel) < len(names):
        dims = [dim for dim in names if dim != "channel"][-3:]
    axes = samples.axes(dims)
    psf = _check_kernel(kernel, samples, axes)
    if (lam is None) != (mu is None) or (lam is not None and sigma is not None):
        raise QwpipeError("lam and mu go together, and in place of sigma; give both, or neither")
    fixed = None if lam is None else (check_number("lam", lam), check_number("mu", mu, 1e-30))
    scheme = Bregman(
        fixed,
        None if iterations is None else check_integer("iterations", iterations, 1, 10_000),
        check_integer("cg_iterations", cg_iterations, 1, 10_000),
    )
    chosen = choose_transform(transform, _LEVELS[len(axes)], samples, axes, dims)
    usual = max(32 if len(axes) < 3 else 16, 2 * max(psf.shape))
    tiling = samples.tiling(axes, chosen.period(len(axes)), tile, halo, boundary, dims, usual_halo=usual)
    gaps, inputs = find_gaps(samples, tiling, mask, outside=False)
    given, estimate = noise_input(
        samples, samples.temporal_last(dims), 0.0 if fixed else sigma, mask=inputs.get("mask")
    )
    job = _Job(chosen, gaps, samples.dtype, given, psf, scheme)
    frame = Frame(chosen, tiling, samples.dtype, ())
    work = streaming_bytes(chosen, tiling, samples.dtype) + frame.tile_bytes + 16 * frame.stack_bytes
    stage = Stage(
        "deblur",
        tiling.grid,
        partial(_deblur_tile, job),
        inputs | estimate,
        {"samples": tiling.cores(samples.dtype)},
        work,
        tiling,
    )
    settings = {"kernel_shape": psf.shape, "sigma": sigma, "lam": lam, "mu": mu, "iterations": iterations}
    settings |= {"cg_iterations": cg_iterations, "transform": transform_record(transform)}
    return samples.result(stage["samples"], "deblur", **settings, **describe_tiling(tiling, names))


def _check_kernel(kernel: Any, samples: Samples, axes: tuple[int, ...]) -> np.ndarray:
    try:
        psf = np.array(kernel, float)
    except (TypeError, ValueError):
        raise QwpipeError("the kernel is not a rectangular array of real numbers; give one") from None
    lengths = {samples.array.dims[axis]: samples.array.shape[axis] for axis in axes}
    if psf.ndim == len(axes) + 1 and psf.shape[-1] == 1:  # from an image file, with its one channel
        psf = psf[..., 0]
    if psf.ndim != len(axes) or any(not 0 < k <= n for k, n in zip(psf.shape, lengths.values(), strict=True)):
        raise QwpipeError(
            f"the kernel has shape {psf.shape}; give it one axis for each of {lengths}, none longer than the data's, or change dims"
        )
    if not np.isfinite(psf).all() or not psf.any():
        raise QwpipeError("the kernel is all zeros, or holds NaN or infinity; give a finite point-spread function")
    return psf


@dataclass(frozen=True)
class _Job:
    transform: Transform
    gaps: Gaps
    dtype: np.dtype
    noise: NoiseField | None
    kernel: np.ndarray
    scheme: Bregman


def _deblur_tile(job: _Job, index: Index, inputs: dict[str, Any]) -> Arrays:
    tiling, sigma = job.gaps.tiling, (job.noise or inputs["noise"]).noise.rms
    stack = working_stack(inputs.pop("samples"), tiling, job.dtype)
    core = tiling.from_stack(stack, index).copy()
    missing = job.gaps.missing(stack, index, inputs)
    changed = job.gaps.wanted(missing, index, inputs) | ~tiling.from_stack(missing, index)
    bridge(stack, missing)
    scale = normalise(stack)
    scheme = (
        replace(job.scheme, fixed=(job.scheme.fixed[0] / scale, job.scheme.fixed[1]))
        if job.scheme.fixed
        else job.scheme
    )
    result = deblur_stack(
        stack, ~missing & _observed(tiling, index, job.kernel.shape), job.kernel, job.transform, sigma / scale, scheme
    )
    np.multiply(tiling.from_stack(result, index), job.dtype.type(scale), out=core, where=changed)
    return {"samples": core}


def _observed(tiling: Tiling, index: Index, sizes: tuple[int, ...]) -> np.ndarray:
    """The samples of a block that are the blur of other samples of it: not mirrored ones, nor where the kernel wraps."""
    periodic = tiling.boundary == "periodic"
    observed = np.ones(tiling.extended, bool) if periodic else tiling.inside(index)
    for n, (axis, length, size) in enumerate(zip(tiling.axes, tiling.extended, sizes, strict=True)):
        if not periodic or length % tiling.shape[axis]:
            lines = np.moveaxis(observed, n, 0)
            lines[: size // 2] = lines[length - size // 2 :] = False
    return observed
