"""A quick look for erratic noise, which spares even noise the search for it."""

import numpy as np

from qwpipe._jit import kernel
from qwpipe.steps.denoise.kernels.neighbours import Neighbours

_CELL = 32  # samples
# How far chance takes the energy above its neighbours' median: in one cell, in one whole trace, and in 1 trace of 20.
_IN_CELL, _IN_TRACE, _IN_MANY = 7.0, 2.2, 1.5


def looks_even(traces: np.ndarray, near: Neighbours) -> bool:
    """Whether no trace differs from its next neighbours much more than those around it do. `traces` are 2D."""
    energy = np.zeros((len(traces), max(1, traces.shape[1] // _CELL)), np.float32)
    _differences(traces, near.sides, energy)
    usual = near.median(energy) + np.float32(1e-30)
    usual = np.maximum(usual, (np.roll(usual, 1, axis=1) + usual + np.roll(usual, -1, axis=1)) / 3)
    ratio = (energy / usual)[near.live]
    levels = ratio.mean(axis=1, dtype=float)
    return not ratio.size or bool(
        ratio.max() < _IN_CELL and levels.max() < _IN_TRACE and np.quantile(levels, 0.95) < _IN_MANY
    )


@kernel
def _differences(traces: np.ndarray, sides: np.ndarray, out: np.ndarray) -> None:
    """The energy, by cell, of each trace less the mean of its next neighbours, as that of one trace's white noise."""
    total = np.empty(traces.shape[1], np.float32)
    for trace in range(len(traces)):
        total[:] = 0
        own, count = traces[trace], 0
        for axis in range(sides.shape[1]):
            for way in range(2):
                if sides[trace, axis, way, 0] >= 0:
                    other, count = traces[sides[trace, axis, way, 0]], count + 1
                    for n in range(total.size):
                        total[n] += own[n] - other[n]
        for n in range(total.size):
            total[n] *= total[n]
        for cell in range(out.shape[1]):
            part = total[cell * total.size // out.shape[1] : (cell + 1) * total.size // out.shape[1]]
            out[trace, cell] = part.sum() / max(count * (count + 1), 1)
