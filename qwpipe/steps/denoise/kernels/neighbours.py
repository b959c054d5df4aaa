"""Which traces of a stack lie beside which. Traces are numbered in C order over (batch, lateral axes)."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from qwpipe._jit import kernel
from qwpipe.noise.energy import copy_line

REACH, AROUND, _FAR, _SHORT = 4, 15, 20, 64  # traces
# In a cube, few of these share a line with the centre, since a whole line may be bad.
_KNIGHTS = [(i * a, j * b) for i, j in ((1, 1), (2, 1), (1, 2)) for a in (1, -1) for b in (1, -1)]
_OFFSETS = [(0, 0), (0, 2), (2, 0), *_KNIGHTS]


@dataclass(frozen=True)
class Neighbours:
    shape: tuple[int, ...]
    live: np.ndarray
    """Over traces."""
    sides: np.ndarray
    """Over (trace, lateral axis, before and after, distance − 1): a live trace, or −1."""
    around: np.ndarray
    """Over (trace, `AROUND`): live traces nearby, whose median is what is usual there."""
    far: np.ndarray
    """Over (trace, before and after): a live trace some way off along the last lateral axis, or −1."""

    @classmethod
    def of(cls, live: np.ndarray) -> "Neighbours":
        """`live` is over (batch, lateral axes...)."""
        numbers = np.arange(live.size, dtype=np.int32).reshape(live.shape)
        marked, lateral = np.where(live, numbers, -1), live.ndim - 1
        distances = range(1, REACH + 1)
        sides = [[[_shifted(marked, way * d, a + 1) for d in distances] for way in (-1, 1)] for a in range(lateral)]
        nearest = _nearest_live(numbers, live)
        far = [_shifted(nearest, way * min(_FAR, live.shape[-1] // 2), lateral) for way in (-1, 1)]
        around = _along_line(live) if lateral == 1 else _across_plane(nearest)
        tables = (np.ascontiguousarray(np.moveaxis(np.array(table), -1, 0)) for table in (sides, around, far))
        return cls(live.shape, live.ravel(), *tables)

    def median(self, values: np.ndarray) -> np.ndarray:
        """Of (trace, value), over the traces `around`."""
        out = np.empty_like(values)
        _median(values, self.around, out)
        return out

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of one value for each trace, over some dozens of live traces."""
        size = (1, 41) if len(self.shape) == 2 else (1, 7, 7)
        sums = (scipy.ndimage.uniform_filter((v * self.live).reshape(self.shape), size) for v in (values, 1.0))
        return (next(sums) / (next(sums) + 1e-6)).ravel()


def _shifted(numbers: np.ndarray, distance: int, axis: int) -> np.ndarray:
    places = np.arange(numbers.shape[axis]) + distance
    padded = np.concatenate([numbers, np.full_like(numbers.take([0], axis), -1)], axis)
    return padded.take(np.where((places >= 0) & (places < numbers.shape[axis]), places, -1), axis).ravel()


def _nearest_live(numbers: np.ndarray, live: np.ndarray) -> np.ndarray:
    nearest = numbers.copy()
    for item in np.flatnonzero([block.any() and not block.all() for block in live]):
        places = scipy.ndimage.distance_transform_edt(~live[item], return_distances=False, return_indices=True)
        nearest[item] = numbers[item][tuple(places)]
    return nearest


def _along_line(live: np.ndarray) -> np.ndarray:
    """Over (`AROUND`, trace): the nearest live traces of a line, each once.

    A section's window shifts inwards at the edges, so that a burst there does not count twice. A short gather's is
    mirrored, so that a level which rises steeply with the offset is usual at the last traces too.
    """
    lines, half = [], AROUND // 2
    for item, line in enumerate(live):
        used = np.flatnonzero(line if line.any() else ~line)
        ranks = np.searchsorted(used, np.arange(line.size)).clip(max=used.size - 1)
        ranks = ranks.clip(half, used.size - 1 - half) if used.size > _SHORT else ranks
        lines.append(item * line.size + np.pad(used, half, "reflect")[ranks + np.arange(AROUND)[:, None]])
    return np.concatenate(lines, axis=1).astype(np.int32)


def _across_plane(nearest: np.ndarray) -> np.ndarray:
    padded, (_, rows, columns) = np.pad(nearest, [(0, 0), (2, 2), (2, 2)], "reflect"), nearest.shape
    return np.array([padded[:, 2 + i :, 2 + j :][:, :rows, :columns].ravel() for i, j in _OFFSETS])


@kernel
def _median(values: np.ndarray, around: np.ndarray, out: np.ndarray) -> None:
    """Insertion into the lower half of a sorted list, for all values of a trace side by side."""
    lowest = np.empty((AROUND // 2 + 1, values.shape[1]), np.float32)
    carried = np.empty(values.shape[1], np.float32)
    for trace in range(len(values)):
        for count in range(AROUND):
            copy_line(values[around[trace, count]], carried)
            # The ranks below this start can no longer reach the middle.
            for rank in range(max(0, count - len(lowest)), min(count, len(lowest))):
                row = lowest[rank]
                for n in range(row.size):
                    a, b = row[n], carried[n]
                    row[n], carried[n] = (a if a < b else b), (b if a < b else a)
            if count < len(lowest):
                copy_line(carried, lowest[count])
        copy_line(lowest[-1], out[trace])
