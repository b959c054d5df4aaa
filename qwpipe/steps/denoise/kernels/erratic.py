"""Noise that a trace has and its neighbours lack: wild and uneven traces, swell, hum and spikes.

Each trace is cut into cells of frequency and time. Where a cell's unexplained energy stands far above the median of
the neighbouring traces, the cell gets a small weight, and its value comes from the neighbours instead. Some share of
the signal's energy is always allowed for, since no prediction of a fault, a crossing or a steep event is exact.
"""

import numpy as np
import scipy.ndimage

from qwpipe import _buffers
from qwpipe._jit import inlined, kernel
from qwpipe.steps.denoise.kernels import prediction
from qwpipe.steps.denoise.kernels.neighbours import Neighbours
from qwpipe.steps.denoise.kernels.prediction import smooth
from qwpipe.transforms.qwp import QWP

_BANDS = 16
_TINY = np.float32(1e-18)
_OTHER_BANDS = np.float32(0.1)  # of the mean over all bands: an excess below this share does not matter
_SPLATTER = np.float32(0.3)  # of the same mean of the signal: an event that ends or crosses another reaches all bands
_MEDIAN_TO_MEAN = np.float32(1.1)
_TRUSTED = 0.8  # a trace whose weights are all above this is left as it is
_MOST_WEIGHT = 2.0  # of a quiet trace
# The shares of the signal's energy that are allowed for: in a trace's level, in a lasting burst, and in a brief one.
_IN_LEVEL, _IN_LASTING, _IN_BRIEF = np.float32(0.04), np.float32(0.06), np.float32(0.3)
# Windows as (± times, ± bands, limit). The first two look for lasting bursts, and the others for brief ones.
_WINDOWS = np.array([(6, 0, 2.6), (3, 1, 2.4), (1, 0, 7), (0, 7, 4), (1, 1, 4)], np.float32)
_LASTING = 2
_LASTING_CAP, _LEVEL_CAP = np.float32(9), np.float32(30)  # so that one cell cannot fill a window, or set a level
_ADDED = 2  # noise adds energy: no more is taken for it than this many times what a trace has above its neighbours
_TOO_LOUD, _LOUD_SHARE = 8, 0.3  # this share of what exceeds so many times the neighbours' energy counts as unexplained
_LOUD_CELLS = 7
# The source's zone has this many times the energy of traces further off, and of the typical one; and the allowance there.
_OVER_FAR, _OVER_TYPICAL, _SOURCE = 2, 8, 600


class Tamer:
    """For the traces of one stack, (batch, lateral axes..., time), of which `times` are no extension.

    `typical` has their shape: the RMS that the whole array has in most places, under the same gain as they.
    """

    def __init__(self, traces: np.ndarray, near: Neighbours, times: slice, typical: np.ndarray) -> None:
        self._typical = 2 * np.square(typical[..., ::_BANDS], dtype=np.float32).reshape(near.live.size, -1)
        self.traces, self._near = traces, near
        self._positions = -(-traces.shape[-1] // _BANDS)
        self._plan = QWP(_BANDS.bit_length() - 1).plan([self._positions * _BANDS], np.float32)
        self._times = slice(times.start // _BANDS, times.stop // _BANDS + 1)
        self.distrust = 0.0
        """The mean of what the last weights lacked to 1."""

    def first(self) -> np.ndarray:
        """The traces, with what stands out replaced by a prediction from their neighbours."""
        z = self._analyze(self.traces)
        energy = self._energy(z)
        loud = self._survey(energy)
        turn = prediction.turns(z, energy, self._near)
        unexplained = prediction.unpredicted(z, turn, self._near, self._positions)
        weight = self._weights(np.maximum(unexplained, loud, out=unexplained), energy, 1.0)
        changed, tamed = np.flatnonzero(weight.min(axis=1) < _TRUSTED), self.traces.copy()
        if changed.size:
            change = prediction.infill(z, weight, turn, self._near, changed)
            tamed.reshape(len(z), -1)[changed] += self._synthesize(change)
        return tamed

    def again(self, estimate: np.ndarray) -> np.ndarray:
        """An `estimate` of the signal, plus the weighted residual of the traces."""
        signal = self._energy(self._analyze(estimate))
        z = self._analyze(self.traces - estimate)
        z *= self._weights(_squared(z), signal, _MOST_WEIGHT)[:, None]
        return estimate + self._synthesize(z).reshape(estimate.shape)

    def _survey(self, energy: np.ndarray) -> np.ndarray:
        """Note where the traces' own energy rules erratic noise out. Returns what is too loud, however coherent."""
        own = prediction.smoothed(energy, 3, 1, self._positions)
        usual = self._near.median(own)
        self._source = _near_source(self._by_band(usual).mean(axis=1), self._near.far, self._typical)
        own -= usual
        usual *= -_TOO_LOUD
        usual += own
        self._added = np.multiply(own.clip(0, out=own), _ADDED, out=own)
        for rows in np.array_split(np.flatnonzero(usual.max(axis=1) > 0), 8):  # a steep event is loud for a moment only
            usual[rows] = scipy.ndimage.minimum_filter1d(usual[rows], _LOUD_CELLS)
        return np.multiply(usual, _LOUD_SHARE, out=usual)

    def _by_band(self, cells: np.ndarray) -> np.ndarray:
        return cells.reshape(len(cells), _BANDS, self._positions)

    def _weights(self, unexplained: np.ndarray, signal: np.ndarray, most: float) -> np.ndarray:
        near, positions = self._near, self._positions
        usual = near.median(prediction.smoothed(unexplained, 3, 3, positions))
        self._by_band(usual)[...] += _OTHER_BANDS * self._by_band(usual).mean(axis=1, keepdims=True) + _TINY
        usual *= _MEDIAN_TO_MEAN
        self._by_band(signal)[...] += (self._source + _SPLATTER * self._by_band(signal).mean(axis=1))[:, None]
        halves = np.empty((len(usual), 2), np.float32)
        _levels(
            unexplained,
            usual,
            signal,
            near.sides,
            positions,
            self._times.start,
            min(self._times.stop, positions),
            halves,
        )
        levels = np.maximum(_significant_levels(halves, near), 1 / most).astype(np.float32)
        weight = _buffers.empty(usual.shape, np.float32)
        _weigh(unexplained, usual, signal, self._added, levels, near.sides, positions, _WINDOWS, weight)
        weight[~near.live] = 1
        self.distrust = float(1 - np.minimum(weight, 1).mean())
        return weight

    def _energy(self, z: np.ndarray) -> np.ndarray:
        return prediction.smoothed(_squared(z), 3, 1, self._positions)

    def _analyze(self, traces: np.ndarray) -> np.ndarray:
        rows = np.asarray(traces, np.float32).reshape(-1, traces.shape[-1])
        if extra := self._plan.shape[0] - rows.shape[1]:
            rows = np.pad(rows, [(0, 0), (0, extra)], "symmetric")
        values = next(self._plan.split(rows)).values.reshape(len(rows), -1)
        z = _buffers.empty((len(rows), 2, values.shape[1]), np.float32)
        _apart(values, z)
        return z

    def _synthesize(self, z: np.ndarray) -> np.ndarray:
        values = _buffers.empty((len(z), z.shape[2]), np.complex64)
        values.real, values.imag = z[:, 0], z[:, 1]
        rows = self._plan.merge([values.reshape(len(z), _BANDS, -1)])
        return rows[:, : self.traces.shape[-1]]


@kernel
def _apart(values: np.ndarray, z: np.ndarray) -> None:
    for trace in range(len(z)):
        line, real, imag = values[trace], z[trace, 0], z[trace, 1]
        for n in range(line.size):
            real[n], imag[n] = line[n].real, line[n].imag


def _squared(z: np.ndarray) -> np.ndarray:
    return np.einsum("tpc,tpc->tc", z, z, out=_buffers.empty(z[:, 0].shape, np.float32))


def _significant_levels(halves: np.ndarray, near: Neighbours) -> np.ndarray:
    """Each trace's noise over that of its neighbours; 1 unless the early and the late half of the traces agree."""
    logs = np.log(np.column_stack([halves, halves.mean(axis=1)]) + _TINY)
    usual = near.median(logs)[:, 2]
    early, late = ((half - near.mean(half.clip(usual - 1, usual + 1))).clip(-0.7, 0.7) for half in logs.T[:2])
    shared, chance = near.mean(early * late), near.mean((early - late) ** 2) / 4 + 0.01
    excess = logs[:, 2] - usual
    # A level that the next traces share, such as one that grows with the offset, is the floor's to follow.
    size = (1, 5) if len(near.shape) == 2 else (1, 3, 3)
    shared_level = scipy.ndimage.median_filter(excess.reshape(near.shape), size, mode="mirror").ravel()
    excess -= shared_level.clip(0, excess.clip(0))
    alone = (excess > np.maximum(0.6, 4 * np.sqrt(chance))) & (logs.min(axis=1) - usual > 0.5 * excess)
    belief = np.where(alone, 1, np.clip(shared / chance - 1, 0, 1))
    return np.exp(excess * belief)


def _near_source(usual: np.ndarray, far: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """More energy to allow for, over (trace, time), where many traces together are far louder than the rest."""
    usual = scipy.ndimage.maximum_filter1d(usual, 5)
    padded = np.concatenate([usual, np.zeros_like(usual[:1])])  # for the trace −1
    beyond = np.maximum(padded[far[:, 0]], padded[far[:, 1]])
    height = usual / (np.maximum(_OVER_FAR * beyond, _OVER_TYPICAL * typical) + _TINY)
    return usual * (np.clip(height - 1, 0, 1e3) * _SOURCE)


@kernel
def _beside(signal: np.ndarray, sides: np.ndarray, trace: int, least: np.ndarray, most: np.ndarray) -> None:
    """The least and the most energy among a trace's next neighbours."""
    least[:], most[:] = 1e18, 0
    for axis in range(sides.shape[1]):
        for way in range(2):
            other = sides[trace, axis, way, 0]
            if other >= 0:
                line = signal[other]
                for n in range(line.size):
                    value, low, high = line[n], least[n], most[n]
                    least[n], most[n] = (value if value < low else low), (value if value > high else high)


@kernel
def _levels(
    unexplained: np.ndarray,
    usual: np.ndarray,
    signal: np.ndarray,
    sides: np.ndarray,
    positions: int,
    first: int,
    last: int,
    out: np.ndarray,
) -> None:
    """The mean of the unexplained energy over the usual one, in the early and in the late half of each trace."""
    least, most, ratio = np.empty((3, usual.shape[1]), np.float32)
    middle, cap = (first + last) // 2, _LEVEL_CAP
    for trace in range(len(usual)):
        _beside(signal, sides, trace, least, most)
        own, others = unexplained[trace], usual[trace]
        for n in range(ratio.size):
            value = (own[n] + _IN_LEVEL * most[n] + _TINY) / (others[n] + _IN_LEVEL * most[n])
            ratio[n] = value if value < cap else cap
        for start in range(positions, ratio.size, positions):
            band = ratio[start : start + positions]
            for n in range(positions):
                ratio[n] += band[n]
        out[trace, 0] = ratio[first:middle].sum() / (_BANDS * max(middle - first, 1))
        out[trace, 1] = ratio[middle:last].sum() / (_BANDS * (last - middle))


@kernel
def _weigh(
    unexplained: np.ndarray,
    usual: np.ndarray,
    signal: np.ndarray,
    added: np.ndarray,
    levels: np.ndarray,
    sides: np.ndarray,
    positions: int,
    windows: np.ndarray,
    out: np.ndarray,
) -> None:
    least, most, lasting, brief, plain, belief, mean, scratch = np.empty((8, usual.shape[1]), np.float32)
    one, cap = np.float32(1), _LASTING_CAP
    for trace in range(len(usual)):
        _beside(signal, sides, trace, least, most)
        own, others, weight, level = unexplained[trace], usual[trace], out[trace], levels[trace]
        raised, extra = max(level, one), added[trace]
        for n in range(own.size):
            weight[n] = (others[n] + _IN_LEVEL * least[n]) / (level * others[n] + _IN_LEVEL * least[n])
        # Swell covers several traces, so the neighbour with the least energy shows the signal. A cap asks it to last.
        for n in range(own.size):
            value = min(own[n], extra[n] + others[n]) / (raised * others[n] + _IN_LASTING * least[n])
            lasting[n] = value if value < cap else cap
        for n in range(own.size):
            brief[n] = min(own[n], np.float32(3) * extra[n] + others[n]) / (raised * others[n] + _IN_BRIEF * most[n])
        belief[:] = 0
        for k in range(len(windows)):
            smooth(lasting if k < _LASTING else brief, int(windows[k, 0]), int(windows[k, 1]), positions, scratch, mean)
            _raise_belief(mean, windows[k, 2], belief)
        if not _any(belief):
            continue
        for n in range(own.size):
            plain[n] = own[n] / (raised * others[n] + _IN_LEVEL * least[n])
        smooth(plain, 1, 0, positions, scratch, mean)
        smooth(mean, 0, 1, positions, scratch, plain)
        for n in range(own.size):
            excess = (mean[n] if mean[n] > plain[n] else plain[n]) - one
            weight[n] /= one + belief[n] * belief[n] * (excess if excess > 0 else np.float32(0))


@inlined
def _any(values: np.ndarray) -> bool:
    count = 0
    for n in range(values.size):
        count += values[n] > 0
    return count > 0


@inlined
def _raise_belief(ratio: np.ndarray, limit: np.float32, belief: np.ndarray) -> None:
    """From 0 at three quarters of the limit to 1 at five quarters."""
    slope, one = np.float32(2) / limit, np.float32(1)
    for n in range(belief.size):
        value, held = slope * ratio[n] - np.float32(1.5), belief[n]
        value = value if value < one else one
        belief[n] = value if value > held else held
