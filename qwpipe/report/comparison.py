"""The sample of the data that a report is made from, and the numbers taken from it."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import xarray as xr

from qwpipe.errors import QwpipeError
from qwpipe.io.roles import BANDS_KEY, NO_BANDS, spectral_axis, spectral_dim, temporal_axis
from qwpipe.labelled.nodata import fill_of
from qwpipe.labelled.scoring import snr
from qwpipe.labelled.selecting import take_part

_SAMPLES = 6 * 10**6
_LONGEST = {1: 4000, 2: 1500, 3: 400}


def central_box(array: xr.DataArray) -> dict[Hashable, range | int]:
    """At most three dimensions and a few million samples from the middle, with whole spectra."""
    along = array.dims[temporal_axis(array)]
    others = [dim for dim, size in array.sizes.items() if dim != along and size > 1][-2:]
    kept = [*others, along] if array.sizes[along] > 1 or not others else others
    whole = spectral_dim(array)
    sizes = {dim: array.sizes[dim] if dim == whole else min(array.sizes[dim], _LONGEST[len(kept)]) for dim in kept}
    while math.prod(sizes.values()) > _SAMPLES and max(sizes[dim] for dim in others) > 1:
        longest = max(others, key=sizes.__getitem__)
        sizes[longest] = sizes[longest] * 9 // 10
    return {
        dim: range(n // 2 - sizes[dim] // 2, n // 2 - sizes[dim] // 2 + sizes[dim]) if dim in sizes else n // 2
        for dim, n in array.sizes.items()
    }


def load_box(array: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """The central box of `like`, from an array of the same shape, with the temporal dimension last."""
    array = array.transpose(*like.dims) if set(array.dims) == set(like.dims) and array.dims != like.dims else array
    bands, place = spectral_axis(array), spectral_axis(like)
    if bands is not None and place is not None and array.ndim == like.ndim and bands != place:
        order = [dim for dim in array.dims if dim != array.dims[bands]]  # a raster file has its bands last
        array = array.transpose(*order[:place], array.dims[bands], *order[place:])
    if array.shape != like.shape or array.dtype.kind not in "biuf":
        raise QwpipeError(
            f"a report compares real arrays of one shape, not {dict(like.sizes)} with {array.dtype} in {dict(array.sizes)}"
        )
    picks = central_box(like)
    bare = take_part(xr.DataArray(array.variable), dict(zip(array.dims, picks.values(), strict=True)))
    kept = [dim for dim, pick in picks.items() if isinstance(pick, range)]
    coords, spectral, along = {}, spectral_dim(like), like.dims[temporal_axis(like)]
    for dim, pick in picks.items():
        source = like["wavelength"] if dim == spectral and "wavelength" in like.coords else like[dim]
        usable = source.dims == (dim,) and source.dtype.kind in "iuf"
        coords[dim] = (
            (dim,) if dim in kept else (),
            (source.values if usable else np.arange(like.sizes[dim]))[pick],
            source.attrs if usable else {},
        )
    bare = bare.compute()
    values = np.asarray(bare, float)
    if (fill := fill_of(array)) is not None:
        values = np.where(bare.values == fill, np.nan, values)
    roles = {BANDS_KEY: str(spectral) if spectral in kept else NO_BANDS}
    box = xr.DataArray(np.where(np.isfinite(values), values, np.nan), coords, kept, attrs=roles)
    return box.transpose(..., along) if along in kept else box


@dataclass(frozen=True)
class Comparison:
    before: xr.DataArray
    after: xr.DataArray
    truth: xr.DataArray | None

    @property
    def removed(self) -> xr.DataArray:
        return self.before.copy(data=self.before.values - self.after.values)

    @property
    def is_spectral(self) -> bool:
        return self.before.ndim == 3 and spectral_axis(self.before) == 2

    def leakage(self) -> xr.DataArray:
        """The local correlation of the output with the removed part: near 0 where only noise was removed."""
        a, b = (np.nan_to_num(x.values) for x in (self.after, self.removed))
        size = {1: 129, 2: 21, 3: 9}[a.ndim]
        a, b = (
            ((x - scipy.ndimage.uniform_filter(x, size)) / (np.abs(x).max() or 1)).astype(np.float32) for x in (a, b)
        )
        cross, first, second = (scipy.ndimage.uniform_filter(x, size) for x in (a * b, a * a, b * b))
        norm = np.sqrt(np.maximum(first * second, 0))
        return self.before.copy(
            data=np.clip(np.divide(cross, norm, out=np.zeros_like(cross), where=norm > 1e-9), -1, 1)
        )

    def scores(self) -> dict[str, str]:
        before, removed = (np.nan_to_num(x.values) for x in (self.before, self.removed))
        found = {"Removed, of the input's RMS": f"{np.linalg.norm(removed) / (np.linalg.norm(before) or 1):.1%}"}
        if self.truth is not None:
            truth = np.nan_to_num(self.truth.values)
            for name, measure, unit in (("SNR", snr, " dB"), ("PSNR", psnr, " dB"), ("SSIM", ssim, "")):
                first, second = (measure(truth, np.nan_to_num(x.values)) for x in (self.before, self.after))
                found[f"{name}, before → after"] = f"{first:.2f}{unit} → {second:.2f}{unit}"
        return found


def psnr(truth: np.ndarray, estimate: np.ndarray) -> float:
    """With the truth's range as the peak."""
    error = float(np.mean((truth - estimate) ** 2))
    return 10 * math.log10((float(np.ptp(truth)) or 1) ** 2 / error) if error else math.inf


def ssim(truth: np.ndarray, estimate: np.ndarray) -> float:
    """Wang's structural similarity, over windows of 7 samples each way."""
    a, b = (((x - truth.mean()) / (np.ptp(truth) or 1)).astype(np.float32) for x in (truth, estimate))
    shift = float(truth.mean() / (np.ptp(truth) or 1))
    mean_a, mean_b, square, product = (scipy.ndimage.uniform_filter(x, 7) for x in (a, b, a * a + b * b, a * b))
    contrast = (2 * (product - mean_a * mean_b) + 0.03**2) / (square - mean_a**2 - mean_b**2 + 0.03**2)
    mean_a, mean_b = mean_a + shift, mean_b + shift
    return float(np.mean(contrast * (2 * mean_a * mean_b + 0.01**2) / (mean_a**2 + mean_b**2 + 0.01**2)))
