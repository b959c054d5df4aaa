"""The energy of a stack's high wavenumbers, summed over small cells of place and time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from qwpipe.noise import estimation
from qwpipe.noise.model import along
from qwpipe.transforms.qwp import QWP

LEAST = 1e-7
"""The least deviation that is told from zero, against a peak of 1."""
_LATERAL_STRIDE = 4
_POOLED = {1: 4, 2: 2}  # positions in a cell along each lateral axis, by the number of those
_THIN_POOLED = 4
_BRIDGED_POWER = 2.2  # bridged traces are smooth, so the high wavenumbers fall as about this power of the known share
_LEAST_KNOWN = 0.4


@dataclass(frozen=True)
class Cells:
    """Sums over small cells, (batch, ..., cell...)."""

    logs: np.ndarray
    """Of log(|Z|² / noise's mean), over (batch, wavenumber band, temporal band, cell...)."""
    energy: np.ndarray
    """Of the mean of |Z|² over all wavenumbers, as a variance, over (batch, temporal band, cell...)."""
    count: np.ndarray
    """Of the coefficients' weights, over (batch, 1, cell...)."""
    centres: tuple[np.ndarray, ...]


def measure(
    stack: np.ndarray, real: Sequence[slice], empty: np.ndarray | None, lateral: list[int], bands: int
) -> Cells:
    """The transform runs over the `lateral` axes and time; any other axis is too thin, and is a batch axis to it."""
    ndim = stack.ndim - 1
    strides = [_LATERAL_STRIDE if axis in lateral else 1 for axis in range(ndim - 1)] + [bands]
    stack, empty = _padded(stack, strides), None if empty is None else _padded(empty, strides)
    places = [(np.arange(n // s) - 0.5 * (s > 1)) * s for n, s in zip(stack.shape[1:], strides, strict=True)]
    # Beside a mirror, coefficients are nearly real; beside the block's end, they see its other end.
    margins = [_LATERAL_STRIDE * (axis in lateral) for axis in range(ndim - 1)] + [bands / 2]
    used = [
        _within(at, part.start + m, part.stop - max(m, 1)) for at, part, m in zip(places, real, margins, strict=True)
    ]
    logs, energy = _energies(stack, strides, used)
    weight, known = _weights(empty, strides, used, energy[:, 0].shape)
    sizes = [_POOLED[len(lateral)] if axis in lateral else _THIN_POOLED for axis in range(ndim - 1)] + [1]
    pools = [_pooling(part.stop - part.start, size) for part, size in zip(used, sizes, strict=True)]

    def pooled(values: np.ndarray) -> np.ndarray:
        for axis, matrix in enumerate(pools[:-1], values.ndim - ndim):
            values = along(values, matrix, axis)
        return values

    count, gain = pooled(weight)[:, None], 2.0 ** (len(lateral) + 1)
    offset = (np.euler_gamma - math.log(gain)) * count - _BRIDGED_POWER * pooled(np.log(known) * weight)[:, None]
    logs *= weight[:, None, None]
    centres = ((matrix * at[part]).sum(1) / matrix.sum(1) for matrix, at, part in zip(pools, places, used, strict=True))
    return Cells(pooled(logs) + offset[:, None], pooled(energy * weight[:, None]) / gain, count, tuple(centres))


def _energies(stack: np.ndarray, strides: Sequence[int], used: Sequence[slice]) -> tuple[np.ndarray, np.ndarray]:
    """At the `used` positions: log |Z|² in each of the high wavenumber bands, and the mean |Z|² over all of them."""
    thin = [axis for axis, stride in enumerate(strides) if stride == 1]
    others = [axis for axis in range(len(strides)) if axis not in thin]
    cropped = stack[(slice(None), *(used[axis] if axis in thin else slice(None) for axis in range(len(strides))))]
    moved = np.moveaxis(cropped, [axis + 1 for axis in thin], range(1, len(thin) + 1))
    key = tuple(strides[axis].bit_length() - 1 for axis in others)
    plan = QWP([key], order=8).plan(moved.shape[-len(others) :], stack.dtype)
    positions: Any = (..., *(used[axis] for axis in others))
    high = (slice(None), *(slice(_LATERAL_STRIDE // 2, None) for _ in others[:-1]))

    def arranged(values: np.ndarray) -> np.ndarray:
        """As (batch, wavenumber band, temporal band, position...), with the thin axes back among the positions."""
        values = values.reshape(*moved.shape[: len(thin) + 1], -1, *values.shape[len(others) :])
        return np.moveaxis(values, range(1, len(thin) + 1), [axis + 3 for axis in thin])

    logs, means = [], []
    for part in plan.split(np.ascontiguousarray(moved).reshape(-1, *plan.shape)):
        values = part.values[positions]
        squares = (np.square(values.real) + np.square(values.imag)).astype(np.float32, copy=False)
        logs.append(arranged(np.log(squares[high] + np.float32(LEAST**4))))
        means.append(arranged(squares).mean(axis=1))
    return np.concatenate(logs, axis=1), np.mean(means, axis=0)


def _padded(stack: np.ndarray, strides: Sequence[int]) -> np.ndarray:
    pads = [(0, 0), *((0, -n % stride) for n, stride in zip(stack.shape[1:], strides, strict=True))]
    return np.pad(stack, pads, "symmetric") if np.any(pads) else stack


def _within(places: np.ndarray, first: float, last: float) -> slice:
    """The positions from `first` to `last`, and at least one."""
    start = min(int(np.searchsorted(places, first)), places.size - 1)
    return slice(start, max(int(np.searchsorted(places, last, "right")), start + 1))


def _weights(
    empty: np.ndarray | None, strides: Sequence[int], used: Sequence[slice], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Over (batch, position...): how much a coefficient counts, and the share of known samples around it.

    Dead traces are allowed for. The edge of a mute is a step in the signal, so it is left out.
    """
    if empty is None:
        return np.ones(shape, np.float32), np.ones(shape, np.float32)

    def share_around(mask: np.ndarray) -> np.ndarray:
        cells = estimation.cell_means(np.broadcast_to(mask, empty.shape), tuple(strides)).astype(np.float32)
        cells = np.roll(cells, [stride > 1 for stride in strides], range(1, mask.ndim))
        return scipy.ndimage.uniform_filter(cells, (1, *(3 if s > 1 else 1 for s in strides)))[(slice(None), *used)]

    dead = np.asarray(empty.all(axis=-1, keepdims=True))
    live, unmuted = share_around(~dead), share_around(dead | ~empty)
    return (live > _LEAST_KNOWN) * (unmuted > 0.9) * live**2, np.maximum(live * unmuted, _LEAST_KNOWN)


def _pooling(positions: int, size: int) -> np.ndarray:
    """The matrix that sums positions into cells of about `size`."""
    count = max(1, positions // size)
    return (np.arange(positions) * count // positions == np.arange(count)[:, None]).astype(float)
