"""A gain that takes a steep trend out of a stack's amplitudes.

A block is one period to the transform, and some waveforms have long tails. So errors that are slight at its strong
end would drown its weak end.
"""

from collections.abc import Sequence

import numpy as np

_PARTS, _LAG = 16, 3  # an axis is cut into parts, and the trend is the median slope between those this far apart
_HARMLESS, _STEEP = 1.5, 2.5  # rises of the amplitude's logarithm over a block: left alone, and taken out in full
_MOST = 12.0


def trend(stack: np.ndarray, real: Sequence[slice]) -> np.ndarray | None:
    """What to divide the stack by: an exponential along each axis of each block. None if no trend is steep."""
    squares, logs = np.square(stack[:, *real]), np.zeros((1,) * stack.ndim, stack.dtype)
    for axis, part in enumerate(real, 1):
        length, others = part.stop - part.start, tuple(a for a in range(1, stack.ndim) if a != axis)
        if length < 2 * _PARTS:
            continue
        rise = _rise(squares.sum(axis=others))
        if rise.any():
            places = np.pad(np.linspace(-0.5, 0.5, length), (part.start, stack.shape[axis] - part.stop), "symmetric")
            logs = logs + np.expand_dims(rise[:, None] * places, others).astype(stack.dtype)
    return np.exp(logs) if logs.size > 1 else None


def _rise(energy: np.ndarray) -> np.ndarray:
    """From each block's energy along one axis. Neither a step, such as a first break, nor a peak is a trend."""
    edges = np.arange(_PARTS + 1) * energy.shape[1] // _PARTS
    logs = 0.5 * np.log(np.add.reduceat(energy, edges[:-1], axis=1) / np.diff(edges) + 1e-30)
    low, middle, high = np.quantile(logs[:, _LAG:] - logs[:, :-_LAG], (0.25, 0.5, 0.75), axis=1)
    rise = np.where(low * high > 0, middle * _PARTS / _LAG, 0)
    return rise.clip(-_MOST, _MOST) * np.clip((np.abs(rise) - _HARMLESS) / (_STEEP - _HARMLESS), 0, 1)
