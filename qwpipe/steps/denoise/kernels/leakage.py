"""Whether what a denoising removed is signal, as it is where statics, gains or aliasing make signal incoherent.

Noise knows nothing of the signal. So it does not swell and fade with it, and the next trace holds no echo of it.
Arrays are (trace, time).
"""

import numpy as np

from qwpipe._jit import inlined, kernel

_CELL, _GROUP = 16, 15  # samples; and traces that share an envelope
_PAIRS, _LAGS = 12, 16  # the fewest pairs of traces that are compared; and the largest shift between two, in samples
_FAR = 64  # samples: at shifts this large, a correlation is chance
# The limits of each test: for plain noise, and for erratic noise, whose bursts may span traces and meet events.
_SWELL, _BURST_SWELL = 1.17, 1.33
_ECHO, _BURST_ECHO = 1.72, 2.0
_CLEAR_SWELL = 2.0
_RINGING = np.float32(2)  # a part with more than this many times the input's energy is an artefact
_FEWEST_TRACES, _SHORTEST_TRACE = 6, 96
_TINY = np.float32(1e-30)


def is_judged(shape: tuple[int, ...]) -> bool:
    """Whether a block of this shape is a section or a gather, and large enough to tell."""
    return len(shape) == 2 and shape[0] >= _FEWEST_TRACES and shape[1] >= _SHORTEST_TRACE


def leaks(given: np.ndarray, tamed: np.ndarray | None, result: np.ndarray, empty: np.ndarray | None) -> bool:
    """Whether signal was removed. `tamed` is `given` without its erratic noise, or None if it showed none."""
    given, result, gaps = _plain(given), _plain(result), _gaps(empty)
    if tamed is None:
        return _swell(given, result, gaps) > _SWELL or _echo(given, result, gaps) > _ECHO
    tamed = _plain(tamed)
    return (
        all(_swell(before, result, gaps) > _BURST_SWELL for before in (tamed, given))
        or _echo(tamed, result, gaps) > _ECHO
        or any(_echo(given, after, gaps) > _BURST_ECHO for after in (result, tamed))
    )


def swells(given: np.ndarray, result: np.ndarray, empty: np.ndarray | None) -> bool:
    """Whether what was removed clearly rises and falls with the result, in any group of traces."""
    whole, steady = _swelling(_plain(given), _plain(result), _gaps(empty))
    return bool((whole > _CLEAR_SWELL * steady).any())


def echoes(given: np.ndarray, result: np.ndarray, empty: np.ndarray | None) -> bool:
    """Whether what was removed from a trace is found in the next one, a little earlier or later."""
    return _echo(_plain(given), _plain(result), _gaps(empty)) > _ECHO


def _plain(traces: np.ndarray) -> np.ndarray:
    """One layout and type, so that the kernels vectorise and are compiled once."""
    return np.ascontiguousarray(traces, np.float32)


def _gaps(empty: np.ndarray | None) -> np.ndarray:
    return np.zeros((0, 0), bool) if empty is None else np.ascontiguousarray(empty)


@inlined
def _over_monotone(energy: np.ndarray, out: np.ndarray) -> None:
    """The ratio of `energy` to the higher of its lowest value before and its lowest value after."""
    least = np.inf
    for k in range(energy.size):
        out[k] = least = min(least, energy[k])
    least = np.inf
    for k in range(energy.size - 1, -1, -1):
        least = min(least, energy[k])
        out[k] = energy[k] / max(least, out[k])


@kernel
def _energies(given: np.ndarray, result: np.ndarray, out: np.ndarray) -> None:
    """Of one trace's removed and kept part, over each cell and the two after it."""
    for k in range(out.shape[1]):
        before, after = given[k * _CELL : (k + 1) * _CELL], result[k * _CELL : (k + 1) * _CELL]
        removed = kept = whole = _TINY
        for n in range(_CELL):
            removed += (before[n] - after[n]) ** 2
            kept += after[n] ** 2
            whole += before[n] ** 2
        # A first break rings into the quiet before it, in both parts.
        out[0, k], out[1, k] = min(removed, _RINGING * whole), min(kept, _RINGING * whole)
    for part in range(2):
        for k in range(out.shape[1] - 2):
            out[part, k] += out[part, k + 1] + out[part, k + 2]


@kernel
def _envelopes(given: np.ndarray, result: np.ndarray, empty: np.ndarray, rows: range) -> np.ndarray:
    """Over (removed and kept, cell): the geometric mean of some traces' energies, in the cells where most are live."""
    cells = given.shape[1] // _CELL
    energy, logs, count = np.empty((2, cells), np.float32), np.zeros((2, cells - 2)), np.zeros(cells - 2)
    for row in rows:
        _energies(given[row], result[row], energy)
        for k in range(count.size):
            if not (empty.size and (empty[row, k * _CELL] or empty[row, (k + 3) * _CELL - 1])):
                logs[0, k] += np.log(energy[0, k])
                logs[1, k] += np.log(energy[1, k])
                count[k] += 1
    known = count > 0.7 * count.max()
    return np.exp(logs[:, known] / count[known])


def _swell(given: np.ndarray, result: np.ndarray, empty: np.ndarray) -> float:
    whole, steady = _swelling(given, result, empty).sum(axis=1)
    return whole / (steady + _TINY)


@kernel
def _swelling(given: np.ndarray, result: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """For each group of traces: the removed energy, and that without the swells which it shares with the result."""
    groups = max(1, len(given) // _GROUP)
    sums = np.empty((2, groups))
    for group in range(groups):
        rows = range(group * len(given) // groups, (group + 1) * len(given) // groups)
        usual = _envelopes(given, result, empty, rows)
        rise = np.empty(usual.shape)
        for part in range(2):
            _over_monotone(usual[part], rise[part])
        sums[0, group], sums[1, group] = usual[0].sum(), (usual[0] / np.minimum(rise[0], rise[1])).sum()
    return sums


@kernel
def _correlate(removed: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0
    for n in range(removed.size):
        value, shifted = removed[n], other[n : n + out.size]
        for lag in range(out.size):
            out[lag] += value * shifted[lag]


@kernel
def _echo(given: np.ndarray, result: np.ndarray, empty: np.ndarray) -> float:
    """The best correlation of what was removed with the next trace at small shifts, over that at large ones."""
    length, count = given.shape[1], min(max(_PAIRS, len(given) // 8), len(given) - 1)
    removed, other = np.empty(length, np.float32), np.zeros(length + 2 * _FAR, np.float32)
    sums, best, chance = np.empty(2 * _LAGS, np.float32), 0.0, 0.0
    for pair in range(count):
        row = (2 * pair + 1) * (len(given) - 1) // (2 * count)
        own = theirs = _TINY
        for n in range(length):
            removed[n] = 0 if empty.size and empty[row, n] else given[row, n] - result[row, n]
            other[_FAR + n] = 0 if empty.size and empty[row + 1, n] else given[row + 1, n]
            own, theirs = own + removed[n] ** 2, theirs + other[_FAR + n] ** 2
        norm = np.sqrt(own) * np.sqrt(theirs)
        _correlate(removed, other[_FAR - _LAGS :], sums)
        best += np.abs(sums).max() / norm
        _correlate(removed, other, sums)
        chance += np.abs(sums).max() / norm
    return float(best / (chance + _TINY))
