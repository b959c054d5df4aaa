"""The noise that the quietest times and places of a block show, for signal that fills all wavenumbers."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from qwpipe.noise.model import LocalNoise, Noise
from qwpipe.steps.denoise.kernels.cells import LEAST, measure
from qwpipe.steps.denoise.kernels.floor import quiet_mean, smoothed

_BANDS = 16
_REDUNDANCY = 2.0  # how many coefficients are worth one independent value
_AGREE = 4.0  # in 1 / √count: how far chance takes a mean logarithm above the lowest
_LOUD = (10.0, 20.0)  # times the energy of the traces around: from the first a burst is believed, from the second fully
_FAINT = 1e-3  # a belief below this parts two bursts
_ALIKE = 0.7  # a correlation
_CELL, _AROUND = 16, 9  # samples and traces


def quiet_floor(stack: np.ndarray, real: Sequence[slice], empty: np.ndarray | None, gain: np.ndarray | None) -> Noise:
    """For one block of (trace, time) that was divided by `gain`. The noise is taken as even, before that or after."""
    cells = measure(stack, real, empty, [0], _BANDS)
    logs, weight = quiet_mean(cells, _REDUNDANCY)
    if not weight.any():
        return Noise((0.0,))
    level = _lowest(logs, weight)
    sigma = tuple(np.maximum(np.exp(level / 2), LEAST).ravel().tolist())
    if gain is None:
        return Noise(sigma)
    places = np.ix_(*(centres.astype(int).clip(0) for centres in cells.centres))
    lift = 2 * np.log(np.broadcast_to(gain, stack.shape)[0][places])
    ratio = np.exp(np.maximum(_lowest(logs + lift, weight) - lift - level, 0))
    return LocalNoise(sigma, ratio.astype(np.float32), cells.centres)


def whitened(floor: Noise) -> Noise:
    """White noise at the level of the bands that hold least, for a block that has no quiet time."""
    return Noise((float(np.quantile(floor.sigma, 0.25)),))


def _lowest(logs: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each band, the mean over the cells that agree with the lowest."""
    count = smoothed(weight, (1, 2)) + 1e-9
    around, error = smoothed(logs * weight, (1, 2)) / count, _AGREE / np.sqrt(count)
    top = (around + error / 2).min(axis=(2, 3), keepdims=True)
    quiet = weight * (around - error / 2 <= top)
    return (around * quiet).sum(axis=(2, 3), keepdims=True) / (quiet.sum(axis=(2, 3), keepdims=True) + 1e-9)


def loudness(traces: np.ndarray, tamed: np.ndarray) -> np.ndarray:
    """From 0 to 1 for each sample of (trace, time): whether it lies in a burst that no static or gain explains."""
    starts = np.arange(0, traces.shape[1], _CELL)
    energy = scipy.ndimage.uniform_filter1d(np.add.reduceat(np.square(traces), starts, axis=1), 3)
    usual = scipy.ndimage.median_filter(scipy.ndimage.maximum_filter1d(energy, 5), (_AROUND, 1), mode="mirror")
    belief = np.clip((energy / (usual + LEAST**2) - _LOUD[0]) / (_LOUD[1] - _LOUD[0]), 0, 1)
    belief = scipy.ndimage.maximum_filter1d(belief, 3)
    belief = scipy.ndimage.uniform_filter1d(belief.repeat(_CELL, axis=1), _CELL)[:, : traces.shape[1]]
    bursts, _ = scipy.ndimage.label(belief > _FAINT, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    for rows, times in scipy.ndimage.find_objects(bursts):
        beside = (tamed[row, times] for row in (rows.start - 1, rows.stop) if 0 <= row < len(tamed))
        if any(_alike(traces[rows.start, times], other) for other in beside):
            belief[rows, times] = 0
    return belief


def _alike(trace: np.ndarray, other: np.ndarray) -> bool:
    """Whether one is mostly the other, shifted and scaled."""
    best = np.abs(np.correlate(np.pad(trace, _CELL), other)).max()
    return bool(best > _ALIKE * np.linalg.norm(trace) * np.linalg.norm(other))
