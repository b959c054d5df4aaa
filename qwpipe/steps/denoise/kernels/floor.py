"""The noise floor of one stack, by temporal band and place.

Noise that is incoherent from trace to trace fills all wavenumbers, and signal few. So the mean of log |Z|² over
the quiet ones among the high wavenumbers measures the noise. The floor starts from the spectrum of the whole array,
and departs from it, from coarse scales to fine, only where the departure is significant.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from qwpipe.noise import estimation
from qwpipe.noise.model import LocalNoise, Noise, along
from qwpipe.steps.denoise.kernels.cells import LEAST, Cells, measure

_LOG_VARIANCE = math.pi**2 / 6  # of the logarithm of an exponential variable
_REDUNDANCY = 1.4  # for each axis: how many coefficients are worth one independent value
_SIGNIFICANT, _POOLED = 4.5, 2.0  # standard errors: of one departure, and of the RMS of a whole depth profile's
_SLIGHT = 0.045  # is added to each standard error, since a smaller departure is not worth following
_IMMATERIAL = 0.1  # of the noise's energy: if it nowhere changes by more, the noise is taken as even
_AGREE = 3.0  # standard errors within which a wavenumber band counts as quiet
_LEAKAGE = 0.004  # this share of the local energy may be signal, even in the quiet wavenumbers
_FAINT = (0.003, 0.02)  # of the local energy: below the first a rise is not followed, and above the second in full
_LASTING = 9  # cells: noise that rises for fewer, in time or under coherent energy, is a first break or the source's
_BRIEF_RISE, _NARROW_RISE = 0.7, 1.0  # how much of such a rise of the logarithm is still followed
_SUDDEN, _SUDDEN_RISE = 5, 3.0  # the same for a rise that the end of the trace cuts off


def local_floor(stack: np.ndarray, real: Sequence[slice], empty: np.ndarray | None, overall: Noise) -> Noise:
    """`real` is the part of each block that is no extension; `empty` marks bridged samples. The peak is near 1."""
    lengths = {axis: part.stop - part.start for axis, part in enumerate(real[:-1])}
    lateral = estimation.lateral_axes(lengths)
    if not lateral or len(overall.sigma) < 2:
        return overall
    cells = measure(stack, real, empty, lateral, len(overall.sigma))
    sigma = np.maximum(overall.sigma, LEAST)
    usual = np.expand_dims(sigma**2, (0, *range(2, stack.ndim + 1))).astype(np.float32)
    logs, weight = quiet_mean(cells, _REDUNDANCY ** (len(lateral) + 1))
    found, energy = logs - np.log(usual), _local_mean(cells.energy, cells.count) / usual
    departure = _significant(found - _passing_rises(found, weight, energy), weight)
    if (np.abs(np.expm1(departure)) * usual).sum(axis=1).max() < _IMMATERIAL * usual.sum():
        return overall
    ratio = _without_leakage(np.exp(departure), energy, usual)
    return LocalNoise(tuple(sigma.tolist()), np.maximum(ratio, LEAST**2 / usual), cells.centres)


def _passing_rises(found: np.ndarray, weight: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The part of `found` that is signal which fills all wavenumbers, as steep and aliased events do."""
    widths = [1] * (found.ndim - 2)
    count = smoothed(weight, widths)
    around = np.where(count > 0, smoothed(found * weight, widths) / (count + 1e-9), np.inf)
    coherent = np.log(np.maximum(energy - 2 * np.exp(around), 1))
    narrow = np.minimum(_peaks(around, -2), _peaks(coherent, -2))
    sudden = _peaks(around[..., ::-1], -1, _SUDDEN)[..., ::-1] - _SUDDEN_RISE
    return np.maximum.reduce([_peaks(around, -1) - _BRIEF_RISE, narrow - _NARROW_RISE, sudden]).clip(0)


def _without_leakage(ratio: np.ndarray, energy: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Take back a rise that is faint beside the signal: it may be the signal's own, and would matter to nobody."""
    ratio = np.maximum(ratio - _LEAKAGE * energy, np.minimum(ratio, 1))
    noise, total = ((part * usual).sum(axis=1, keepdims=True) for part in (ratio, energy))
    share = _local_mean(noise, np.ones_like(noise)) / (total + LEAST**2)
    followed = np.clip(np.log(share / _FAINT[0] + 1e-30) / math.log(_FAINT[1] / _FAINT[0]), 0, 1)
    return np.where(ratio > 1, ratio**followed, ratio)


def smoothed(values: np.ndarray, widths: Sequence[float]) -> np.ndarray:
    """Sums under a window of peak 1 along the last axes. A width of infinity sums the whole axis."""
    for axis, width in enumerate(widths, values.ndim - len(widths)):
        if width == math.inf:
            values = values.sum(axis=axis, keepdims=True)
        elif width:
            values = along(values, _window(values.shape[axis], width), axis)
    return values


@functools.lru_cache(maxsize=32)
def _window(length: int, width: float) -> np.ndarray:
    places = np.arange(length)
    return np.maximum(1 - np.abs(places - places[:, None]) / (width + 1), 0)


def _local_mean(sums: np.ndarray, count: np.ndarray) -> np.ndarray:
    widths = [1] * (count.ndim - 2)
    return smoothed(sums, widths) / (smoothed(count, widths) + 1e-9)


def quiet_mean(cells: Cells, redundancy: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the wavenumber bands that agree with the lowest, and how many independent values it rests on."""
    widths = [2] * (cells.count.ndim - 2)
    count = smoothed(cells.count, widths)[:, None] + 1e-9
    around = smoothed(cells.logs, widths) / count
    quiet = around <= around.min(axis=1, keepdims=True) + _AGREE * np.sqrt(2 * _LOG_VARIANCE * redundancy / count)
    values = cells.count * quiet.sum(axis=1, dtype=np.float32)
    return (cells.logs * quiet).sum(axis=1) / (values + 1e-9), values / redundancy


def _peaks(values: np.ndarray, axis: int, width: int = _LASTING) -> np.ndarray:
    """How far `values` rise above what lasts along an axis. Infinity marks cells without data.

    What lasts to the end of the axis is no peak; in time, what is there only at the start is one.
    """
    lines = np.moveaxis(values, axis, 0)
    width = min(width, len(lines) // 2) | 1
    starts = np.arange(0 if axis == -1 else 1 - width, len(lines))
    lowest = lines[(starts + np.arange(width)[:, None]).clip(0, len(lines) - 1)].min(axis=0)
    lasting = lowest[(np.arange(len(lines)) - np.arange(width)[:, None] - starts[0]).clip(0)].max(axis=0)
    return np.moveaxis(np.subtract(lines, lasting, out=np.zeros_like(lines), where=np.isfinite(lines)), 0, axis)


def _significant(found: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The part of `found`, over (batch, temporal band, cell...), that chance does not explain."""
    lateral, whole = found.ndim - 3, math.inf
    # The windows over (temporal band, lateral cells..., time): trends with depth first, then with place, then both.
    scales = [
        (0, *[whole] * lateral, whole),
        (0, *[whole] * lateral, 3),
        (whole, *[whole] * lateral, 0),
        (0, *[whole] * lateral, 1),
        (0, *[whole] * lateral, 0),
        (0, *[3] * lateral, whole),
        (whole, *[1] * lateral, 1),
        (1, *[2] * lateral, 2),
        (0, *[1] * lateral, 1),
    ]
    total = np.zeros(found.shape, np.float32)
    for widths in scales:
        count = smoothed(weight, widths) + 1e-9
        mean = smoothed((found - total) * weight, widths) / count
        tapered = sum(0 < width < whole for width in widths)
        excess = mean**2 / (_LOG_VARIANCE * 0.75**tapered / count + _SLIGHT**2)
        pooled = excess.mean(axis=tuple(range(2, found.ndim)), keepdims=True) if widths[1] == whole else 0
        evidence = np.maximum(np.maximum(excess / _SIGNIFICANT**2, pooled / _POOLED**2), 1)
        total += mean * (1 - (1 / evidence) ** 2)
    return total
