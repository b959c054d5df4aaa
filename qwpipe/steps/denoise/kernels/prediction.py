"""Predicting a trace's packets along time from those of its neighbours.

In one band and at one time, an event turns the phase by the same angle from each trace to the next, whatever its
dip, and even where it is aliased. Arrays are (trace, cell), with the cells of (band, time) flattened; complex ones
are (trace, real and imaginary part, cell), which vectorises.
"""

import numpy as np

from qwpipe import _buffers
from qwpipe._jit import kernel
from qwpipe.steps.denoise.kernels.neighbours import REACH, Neighbours

_TINY = np.float32(1e-30)
_ONE_SIDED = np.float32(0.75)  # half, for the neighbour's own noise, and then a preference for both sides
_LONELY = np.float32(0.03)  # a weight for zero, which wins where all neighbours are bad too


def smoothed(values: np.ndarray, times: int, bands: int, positions: int) -> np.ndarray:
    """The mean over `times` cells along time and `bands` along frequency; both are odd."""
    out, scratch = _buffers.empty(values.shape, np.float32), np.empty(values.shape[1], np.float32)
    _smooth_rows(values, times // 2, bands // 2, positions, scratch, out)
    return out


def turns(z: np.ndarray, energy: np.ndarray, near: Neighbours) -> np.ndarray:
    """Over (trace, lateral axis, part, cell): the turn of the phase to the next trace, of modulus 1."""
    out = _buffers.empty((len(z), near.sides.shape[1], *z.shape[1:]), np.float32)
    steps = _buffers.empty(z.shape, np.float32)
    for axis in range(out.shape[1]):
        _steps(z, energy, near.sides[:, axis, 1, 0], steps)
        _mean_turn(steps, near.sides, axis, out)
    return out


def unpredicted(z: np.ndarray, turn: np.ndarray, near: Neighbours, positions: int) -> np.ndarray:
    """The energy that neither all next neighbours predict, nor any one of them, as one does beside a fault."""
    out = _buffers.empty((len(z), z.shape[2]), np.float32)
    _unpredicted(z, turn, near.sides, positions, out)
    return out


def infill(z: np.ndarray, weight: np.ndarray, turn: np.ndarray, near: Neighbours, traces: np.ndarray) -> np.ndarray:
    """What takes these `traces` of `z` towards the mean of its trusted neighbours, where its `weight` is below 1."""
    out = _buffers.zeros((traces.size, *z.shape[1:]), np.float32)
    _infill(z, weight, turn, near.sides, traces, out)
    return out


@kernel
def box(line: np.ndarray, half: int, step: int, out: np.ndarray) -> None:
    """The mean over ±`half` steps. Past the ends, the value at the centre stands in."""
    scale = np.float32(1 / (2 * half + 1))
    for n in range(line.size):
        out[n] = line[n] * scale
    for k in range(1, half + 1):
        shift = min(k * step, line.size)
        rest = line.size - shift
        _add(line[shift:], scale, out[:rest])
        _add(line[rest:], scale, out[rest:])
        _add(line[:rest], scale, out[shift:])
        _add(line[:shift], scale, out[:shift])


@kernel
def _add(source: np.ndarray, factor: np.float32, target: np.ndarray) -> None:
    for n in range(target.size):
        target[n] += factor * source[n]


@kernel
def smooth(line: np.ndarray, times: int, bands: int, positions: int, scratch: np.ndarray, out: np.ndarray) -> None:
    """The mean over ±`times` and ±`bands` of one trace's cells."""
    box(line, times, 1, scratch if bands else out)
    if bands:
        box(scratch, bands, positions, out)


@kernel
def _smooth_rows(
    values: np.ndarray, times: int, bands: int, positions: int, scratch: np.ndarray, out: np.ndarray
) -> None:
    for trace in range(len(values)):
        smooth(values[trace], times, bands, positions, scratch, out[trace])


@kernel
def _steps(z: np.ndarray, energy: np.ndarray, after: np.ndarray, out: np.ndarray) -> None:
    """The next trace times the conjugate of each, with both at unit energy, so that a wild one counts like any."""
    for trace in range(len(z)):
        other = after[trace]
        if other < 0:
            out[trace] = 0
            continue
        a, b, c, d = z[other, 0], z[other, 1], z[trace, 0], z[trace, 1]
        own, theirs, real, imag = energy[trace], energy[other], out[trace, 0], out[trace, 1]
        for n in range(a.size):
            scale = np.float32(1) / (np.sqrt(own[n] * theirs[n]) + np.float32(1e-18))
            real[n], imag[n] = (a[n] * c[n] + b[n] * d[n]) * scale, (b[n] * c[n] - a[n] * d[n]) * scale


@kernel
def _mean_turn(steps: np.ndarray, sides: np.ndarray, axis: int, out: np.ndarray) -> None:
    total, one = np.empty(steps.shape[2], np.float32), np.float32(1)
    for trace in range(len(steps)):
        for part in range(2):
            for n in range(total.size):
                total[n] = steps[trace, part, n]
            for along in range(sides.shape[1]):
                for way in range(2):
                    for other in sides[trace, along, way, : (3 - way if along == axis else 1)]:
                        if other >= 0:
                            _add(steps[other, part], one, total)
            smooth(total, 1, 0, 1, total, out[trace, axis, part])
        real, imag = out[trace, axis, 0], out[trace, axis, 1]
        for n in range(real.size):
            scale = one / np.sqrt(real[n] * real[n] + imag[n] * imag[n] + _TINY)
            real[n], imag[n] = real[n] * scale, imag[n] * scale


@kernel
def _turned(z: np.ndarray, turn: np.ndarray, way: int, out: np.ndarray) -> None:
    """`z` as it would be one trace further on, if it lies before (`way` 0); or one trace back."""
    a, b, c, d, real, imag, sign = z[0], z[1], turn[0], turn[1], out[0], out[1], np.float32(1 - 2 * way)
    for n in range(a.size):
        real[n] = a[n] * c[n] - sign * b[n] * d[n]
    for n in range(a.size):
        imag[n] = b[n] * c[n] + sign * a[n] * d[n]


@kernel
def _keep_better(
    z: np.ndarray, guess: np.ndarray, factor: np.float32, positions: int, work: np.ndarray, out: np.ndarray
) -> None:
    """Take the error of `guess` where it is smaller around a cell than the best so far, which is ``work[0]``."""
    best, error, around = work[0], work[1], work[2]
    a, b, c, d = z[0], z[1], guess[0], guess[1]
    for n in range(out.size):
        error[n] = factor * ((a[n] - c[n]) ** 2 + (b[n] - d[n]) ** 2)
    smooth(error, 1, 1, positions, work[3], around)
    for n in range(out.size):
        new, old, value, kept = around[n], best[n], error[n], out[n]
        out[n], best[n] = (value if new < old else kept), (new if new < old else old)


@kernel
def _unpredicted(z: np.ndarray, turn: np.ndarray, sides: np.ndarray, positions: int, out: np.ndarray) -> None:
    guess, total, work = np.empty_like(z[0]), np.empty_like(z[0]), np.empty((4, z.shape[2]), np.float32)
    for trace in range(len(z)):
        work[0] = np.inf
        total[:] = 0
        out[trace] = 0
        count = 0
        for axis in range(sides.shape[1]):
            for way in range(2):
                other = sides[trace, axis, way, 0]
                if other >= 0:
                    count += 1
                    _turned(z[other], turn[trace, axis], way, guess)
                    _add(guess.ravel(), np.float32(1), total.ravel())
                    _keep_better(z[trace], guess, _ONE_SIDED, positions, work, out[trace])
        if count:
            total *= np.float32(1 / count)
            _keep_better(z[trace], total, np.float32(count / (count + 1)), positions, work, out[trace])


@kernel
def _infill(
    z: np.ndarray, weight: np.ndarray, turn: np.ndarray, sides: np.ndarray, traces: np.ndarray, out: np.ndarray
) -> None:
    held, moved, trust = np.empty_like(z[0]), np.empty_like(z[0]), np.empty(z.shape[2], np.float32)
    for row, trace in enumerate(traces):
        trust[:] = _LONELY
        for axis in range(sides.shape[1]):
            for way in range(2):
                held[:] = 0
                for distance in range(REACH, 0, -1):  # Horner's scheme: one turn for each step towards the trace
                    other = sides[trace, axis, way, distance - 1]
                    if other >= 0:
                        _gather(z[other], weight[other], np.float32(1 / distance**2), held, trust)
                    _turned(held, turn[trace, axis], way, moved)
                    held, moved = moved, held
                _add(held.ravel(), np.float32(1), out[row].ravel())
        for part in range(2):
            change, own, share = out[row, part], z[trace, part], weight[trace]
            for n in range(own.size):
                change[n] = (np.float32(1) - share[n]) * (change[n] / trust[n] - own[n])


@kernel
def _gather(z: np.ndarray, weight: np.ndarray, factor: np.float32, total: np.ndarray, trust: np.ndarray) -> None:
    for part in range(2):
        values, sums = z[part], total[part]
        for n in range(weight.size):
            sums[n] += factor * weight[n] * weight[n] * values[n]
    for n in range(weight.size):
        trust[n] += factor * weight[n] * weight[n]
