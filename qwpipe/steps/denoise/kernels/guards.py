"""Limits on what denoising may change, from the envelope of each trace."""

import numpy as np

from qwpipe._jit import inlined, kernel
from qwpipe.steps.denoise.kernels.prediction import box

_CELL = 8  # samples
_ONSET = np.float32(100)  # the rise in energy that marks a first break
_HEADROOM = np.float32(4)  # by how much the noise after it may exceed the energy before it
_SPARED = 20  # for this many cells
_LASTS, _STAYS = 24, np.float32(8)  # unlike a burst, a trace stays this much louder for this many cells
_GAIN = np.float32(2)  # in energy: the most that chance explains, where noise happened to cancel the signal
_DRIFT_GAIN = np.float32(4)
_TINY = np.float32(1e-30)


def spare_first_breaks(before: np.ndarray, after: np.ndarray, empty: np.ndarray | None) -> None:
    """The quiet before a first break shows the noise, so no more than that is removed for some time after it."""
    rows = before.reshape(-1, before.shape[-1])
    _spare(rows, after.reshape(rows.shape), np.zeros((0, 0), bool) if empty is None else empty.reshape(rows.shape))


def add_no_energy(before: np.ndarray, after: np.ndarray) -> None:
    """Take `after` back towards `before` wherever it has clearly more energy, over all frequencies or in a drift."""
    before, after = before.reshape(-1, before.shape[-1]), after.reshape(-1, before.shape[-1])
    _add_none(before, after)
    _add_no_drift(before, after)


@inlined
def _envelope(trace: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """The mean square over each cell and the two beside it."""
    for k in range(cells.size):
        total = np.float32(0)
        for value in trace[k * _CELL : (k + 1) * _CELL]:
            total += np.float32(value * value)
        cells[k] = total
    for k in range(cells.size):
        out[k] = cells[max(k - 1, 0)] + cells[k] + cells[min(k + 1, cells.size - 1)]


@inlined
def _at_sample(cells: np.ndarray, sample: int) -> float:
    place = max((sample + 0.5) / _CELL - 0.5, 0.0)
    k = min(int(place), cells.size - 1)
    return cells[k] + (place - k) * (cells[min(k + 1, cells.size - 1)] - cells[k])


@inlined
def _blend(before: np.ndarray, after: np.ndarray, share: np.ndarray) -> None:
    """Keep just a `share` of the change, which is given by cell."""
    if share.min() >= 1:
        return
    for n in range(before.size):
        kept = _at_sample(share, n)
        after[n] = before[n] + kept * (after[n] - before[n])


@kernel
def _spare(before: np.ndarray, after: np.ndarray, empty: np.ndarray) -> None:
    cells, energy, removed, bound = np.empty((4, -(-before.shape[1] // _CELL)), np.float32)
    for row in range(len(before)):
        _envelope(before[row], cells, energy)
        bound[:] = np.inf
        for k in range(energy.size - _LASTS // 3):
            quiet = max(energy[k], energy[max(k - 2, 0)])
            if energy[k + 4] > _ONSET * quiet and not (empty.size and empty[row, k * _CELL]):
                for later in range(
                    min(_SPARED, energy.size - k) if energy[k + 4 : k + _LASTS].min() > _STAYS * quiet else 0
                ):
                    # What is allowed grows from the level before the break to the trace's own.
                    grown = max(2 * later / _SPARED - 1, 0) ** 4 * energy[k + later]
                    bound[k + later] = min(bound[k + later], _HEADROOM * quiet + grown)
        if bound.min() < np.inf:
            _envelope(before[row] - after[row], cells, removed)
            for k in range(bound.size):
                bound[k] = min(np.sqrt(bound[k] / (removed[k] + _TINY)), 1)
            _blend(before[row], after[row], bound)


@kernel
def _add_none(before: np.ndarray, after: np.ndarray) -> None:
    cells, given, made, share = np.empty((4, -(-before.shape[1] // _CELL)), np.float32)
    for row in range(len(before)):
        _envelope(before[row], cells, given)
        _envelope(after[row], cells, made)
        for k in range(share.size):
            share[k] = 1 if made[k] <= _GAIN * given[k] else (_GAIN * given[k] / made[k]) ** 0.75
        _blend(before[row], after[row], share)


@kernel
def _slow_part(trace: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    """The means of the cells, smoothed twice over five of them."""
    for k in range(out.size):
        out[k] = trace[k * _CELL : (k + 1) * _CELL].sum() / _CELL
    box(out, 2, 1, scratch)
    box(scratch, 2, 1, out)


@kernel
def _add_no_drift(before: np.ndarray, after: np.ndarray) -> None:
    """The lowest band's waveforms have long tails, which carry errors from strong events to weak ones."""
    scratch, given, made, allowed, found = np.empty((5, -(-before.shape[1] // _CELL)), np.float32)
    for row in range(len(before)):
        _slow_part(before[row], scratch, given)
        _slow_part(after[row], scratch, made)
        box(given * given, 6, 1, allowed)
        box(made * made, 6, 1, found)
        for k in range(made.size):
            scratch[k] = max(1 - np.sqrt(_DRIFT_GAIN * allowed[k] / (found[k] + _TINY)), 0) * (made[k] - given[k])
        if scratch.any():
            for n in range(before.shape[1]):
                after[row, n] -= _at_sample(scratch, n)
