"""The noise floor of one stack, by temporal band and place.

Noise that is incoherent from trace to trace fills all wavenumbers, and signal few. So the mean of log |Z|² over
the quiet ones among the high wavenumbers measures the noise. The floor starts from the spectrum of the whole array,
and departs from it, from coarse scales to fine, only where the departure is significant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from qwpipe.noise import estimation
from qwpipe.noise.model import LocalNoise, Noise, along
from qwpipe.transforms.qwp import QWP

_CELL_TRACES = {1: 16, 2: 8}  # along each lateral axis, by the number of them
_LOG_VARIANCE = math.pi**2 / 6  # of the logarithm of an exponential variable
_REDUNDANCY = 1.4  # for each axis: how many coefficients are worth one independent value
_SIGNIFICANT = 3.5  # standard errors
_SLIGHT = 0.035  # a smaller departure of the logarithm is not worth following
_AGREE = 3.0  # standard errors within which a wavenumber band counts as quiet
_LEAKAGE = 0.004  # this share of the local energy may be signal, even in the quiet wavenumbers
_LEAST = 1e-7  # deviation, against a peak of 1
_BRIDGED_POWER = 2.2  # bridged traces are smooth, so the high wavenumbers fall as about this power of the known share
_EDGE = 0.5
_CONE, _CM = 9, 1.0
_FAINT = (0.003, 0.02)
_TRANSIENT, _PEAK, _POOLED = 9, 0.7, 2.0


@dataclass(frozen=True)
class _Cells:
    """Sums over small cells, (batch, ..., cell...)."""

    logs: np.ndarray
    """Of log(|Z|² / noise's mean), over (batch, wavenumber band, temporal band, cell...)."""
    energy: np.ndarray
    """Of the mean of |Z|² over all wavenumbers, as a variance, over (batch, temporal band, cell...)."""
    count: np.ndarray
    """Of the coefficients' weights, over (batch, 1, cell...)."""
    centres: tuple[np.ndarray, ...]


def local_floor(stack: np.ndarray, real: Sequence[slice], empty: np.ndarray | None, overall: Noise) -> Noise:
    """`real` is the part of each block that is no extension; `empty` marks bridged samples. The peak is near 1."""
    lengths = {axis: part.stop - part.start for axis, part in enumerate(real[:-1])}
    lateral = estimation.lateral_axes(lengths)
    if not lateral or len(overall.sigma) < 2:
        return overall
    cells = _measure(stack, real, empty, lateral, len(overall.sigma))
    sigma = np.maximum(overall.sigma, _LEAST)
    usual = np.expand_dims(sigma**2, (0, *range(2, stack.ndim + 1))).astype(np.float32)
    logs, weight = _quiet_mean(cells, _REDUNDANCY ** (len(lateral) + 1))
    energy = _local_mean(cells.energy, cells.count)
    found = logs - np.log(usual)
    around = _local_mean(found * weight, weight)
    around = np.where(_smoothed(weight, [1] * (found.ndim - 2)) > 0, around, np.inf)
    coherent = np.log(np.maximum(energy / usual - 2 * np.exp(around), 1))
    cone = np.minimum(_peaks(around, -2, _CONE), _peaks(coherent, -2, _CONE))
    found -= np.maximum(np.maximum(_peaks(around, -1, _TRANSIENT) - _PEAK, cone - _CM), 0)
    departure = _significant(found, weight)
    if not departure.any():
        return overall
    ratio = np.exp(departure)
    ratio = np.maximum(ratio - _LEAKAGE * energy / usual, np.minimum(ratio, 1))
    share = _local_mean((ratio * usual).sum(axis=1, keepdims=True), np.ones_like(cells.count)) / (
        energy.sum(axis=1, keepdims=True) + _LEAST**2
    )
    audible = np.clip(np.log(share / _FAINT[0] + 1e-30) / math.log(_FAINT[1] / _FAINT[0]), 0, 1)
    ratio = np.where(ratio > 1, ratio**audible, ratio)
    return LocalNoise(tuple(sigma.tolist()), np.maximum(ratio, _LEAST**2 / usual), cells.centres)


def _measure(
    stack: np.ndarray, real: Sequence[slice], empty: np.ndarray | None, lateral: list[int], bands: int
) -> _Cells:
    ndim, thin = stack.ndim - 1, [axis for axis in range(stack.ndim - 2) if axis not in lateral]
    used = [*lateral, ndim - 1]
    strides = [bands if axis == ndim - 1 else 4 if axis in lateral else 1 for axis in range(ndim)]
    # A thin axis is a batch axis to the transform, and needs no extension.
    box = (slice(None), *(real[axis] if axis in thin else slice(None) for axis in range(ndim)))
    inside = [slice(0, real[a].stop - real[a].start) if a in thin else real[a] for a in range(ndim)]
    stack, empty = _padded(stack[box], strides), None if empty is None else _padded(empty[box], strides)
    weight, known = _weights(stack.shape, inside, empty, strides)
    moved = np.moveaxis(stack, [axis + 1 for axis in thin], range(1, len(thin) + 1))
    plan = QWP([tuple(strides[a].bit_length() - 1 for a in used)], order=8).plan(moved.shape[-len(used) :], stack.dtype)
    pools = [
        _pooling(n // s, s, part, axis, lateral, ndim)
        for axis, (n, s, part) in enumerate(zip(stack.shape[1:], strides, inside, strict=True))
    ]

    def pooled(values: np.ndarray) -> np.ndarray:
        for axis, (matrix, _) in enumerate(pools, values.ndim - ndim):
            values = along(values, matrix, axis)
        return values

    def arranged(values: np.ndarray) -> np.ndarray:
        """(batch and thin, wavenumber band, temporal band, position...) with the thin axes among the positions."""
        values = values.reshape(*moved.shape[: len(thin) + 1], *values.shape[1:])
        return np.moveaxis(values, range(1, len(thin) + 1), [axis + 3 for axis in thin])

    logs, energy = [], 0
    for part in plan.split(np.ascontiguousarray(moved).reshape(-1, *plan.shape)):
        squares = (np.square(part.values.real) + np.square(part.values.imag)).astype(np.float32, copy=False)
        shape = (len(squares), -1, *squares.shape[len(used) :])
        upper = squares[(slice(None), *(slice(2, None) for _ in lateral))].reshape(shape)
        logs.append(pooled(arranged(np.log(upper + np.float32(_LEAST**4))) * weight[:, None, None]))
        energy = energy + squares.reshape(shape).mean(axis=1, keepdims=True)
    count, gain = pooled(weight)[:, None], 2.0 ** len(used)
    offset = (np.euler_gamma - math.log(gain)) * count - _BRIDGED_POWER * pooled(np.log(known) * weight)[:, None]
    energy = pooled(arranged(energy)[:, 0] * weight[:, None]) / (gain * len(logs))
    centres = tuple(places + (real[a].start if a in thin else 0) for a, (_, places) in enumerate(pools))
    return _Cells(np.concatenate(logs, axis=1) + offset[:, None], energy, count, centres)


def _padded(stack: np.ndarray, strides: Sequence[int]) -> np.ndarray:
    pads = [(0, 0), *((0, -n % stride) for n, stride in zip(stack.shape[1:], strides, strict=True))]
    return np.pad(stack, pads, "symmetric") if np.any(pads) else stack


def _weights(
    shape: tuple[int, ...], inside: Sequence[slice], empty: np.ndarray | None, strides: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Over (batch, position...): whether a coefficient counts, and the share of known samples around it."""
    weight = np.ones(shape[0], np.float32)
    for length, part, stride in zip(shape[1:], inside, strides, strict=True):
        # Beside a mirror, coefficients are nearly real; beside the block's end, they see its other end.
        centre, margin = (
            (np.arange(length // stride) - 0.5) * stride,
            (_EDGE * stride if stride > 4 else stride) if stride > 1 else -1,
        )
        weight = weight[..., None] * ((centre >= part.start + margin) & (centre <= part.stop - margin))
    if empty is None:
        return weight, np.ones_like(weight)
    dead = empty.all(axis=-1, keepdims=True)
    known, whole = (_share_around(np.broadcast_to(~gaps, shape), strides) for gaps in (dead, empty & ~dead))
    return weight * (known > 0.4) * (whole > 0.9) * known**2, np.maximum(known * whole, 0.4)


def _share_around(mask: np.ndarray, strides: Sequence[int]) -> np.ndarray:
    cells = np.roll(estimation.cell_means(mask, tuple(strides)), [s > 1 for s in strides], range(1, mask.ndim))
    return scipy.ndimage.uniform_filter(cells.astype(np.float32), (1, *(3 if s > 1 else 1 for s in strides)))


def _pooling(
    positions: int, stride: int, inside: slice, axis: int, lateral: list[int], ndim: int
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that sums positions into cells, and the cells' centres."""
    centre = (np.arange(positions) - 0.5 * (stride > 1)) * stride
    used = np.flatnonzero((centre >= inside.start) & (centre < inside.stop))
    size = 1 if axis == ndim - 1 else max(1, _CELL_TRACES[len(lateral)] // stride // (1 if axis in lateral else 4))
    groups = np.array_split(used if used.size else np.arange(1), max(1, used.size // size))
    matrix = np.zeros((len(groups), positions))
    for row, group in enumerate(groups):
        matrix[row, group] = 1
    return matrix, np.array([centre[group].mean() for group in groups])


def _smoothed(values: np.ndarray, widths: Sequence[float]) -> np.ndarray:
    """Sums under a window of peak 1 along the last axes. A width of infinity sums the whole axis."""
    for axis, width in enumerate(widths, values.ndim - len(widths)):
        if width == math.inf:
            values = values.sum(axis=axis, keepdims=True)
        elif width:
            places = np.arange(values.shape[axis])
            values = along(values, np.maximum(1 - np.abs(places - places[:, None]) / (width + 1), 0), axis)
    return values


def _local_mean(sums: np.ndarray, count: np.ndarray) -> np.ndarray:
    widths = [1] * (count.ndim - 2)
    return _smoothed(sums, widths) / (_smoothed(count, widths) + 1e-9)


def _quiet_mean(cells: _Cells, redundancy: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the wavenumber bands that agree with the lowest, and how many independent values it rests on."""
    widths = [2] * (cells.count.ndim - 2)
    count = _smoothed(cells.count, widths)[:, None] + 1e-9
    around = _smoothed(cells.logs, widths) / count
    quiet = around <= around.min(axis=1, keepdims=True) + _AGREE * np.sqrt(2 * _LOG_VARIANCE * redundancy / count)
    values = cells.count * quiet.sum(axis=1, dtype=np.float32)
    return (cells.logs * quiet).sum(axis=1) / (values + 1e-9), values / redundancy


def _peaks(values: np.ndarray, axis: int, width: int) -> np.ndarray:
    """How far `values` rise above what lasts for `width` cells along an axis. Infinity marks cells without data."""
    width = min(width, values.shape[axis] // 2) | 1
    lines = np.moveaxis(values, axis, -1)
    pads = [(0, 0)] * (lines.ndim - 1)
    padded = np.pad(lines, [*pads, (0 if axis == -1 else width - 1, width - 1)], "edge")
    lowest = sliding_window_view(padded, width, -1).min(axis=-1)
    lowest = np.pad(lowest, [*pads, (width - 1 if axis == -1 else 0, 0)], constant_values=-np.inf)
    lasting = sliding_window_view(lowest, width, -1).max(axis=-1)
    return np.moveaxis(np.subtract(lines, lasting, out=np.zeros_like(lines), where=np.isfinite(lines)), -1, axis)


def _significant(found: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The part of `found`, over (batch, temporal band, cell...), that chance does not explain."""
    lateral, whole = found.ndim - 3, math.inf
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
        count = _smoothed(weight, widths) + 1e-9
        mean = _smoothed((found - total) * weight, widths) / count
        tapered = sum(0 < width < whole for width in widths)
        excess = mean**2 / (_LOG_VARIANCE * 0.75**tapered / count + _SLIGHT**2)
        pooled = excess.mean(axis=tuple(range(2, found.ndim)), keepdims=True) if widths[1] == whole else 0
        evidence = np.maximum(np.maximum(excess / _SIGNIFICANT**2, pooled / _POOLED**2), 1)
        total += mean * (1 - (1 / evidence) ** 2)
    return total
