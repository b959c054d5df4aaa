"""Signal in the removed part, found as its local correlation with the output."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

_CELL, _WINDOW = 64, 3  # samples in a cell; cells along each side of a window
_FEWEST = 48  # samples: in fewer, chance makes a large correlation
_NOTABLE = 0.2
_LEAST_LOSS = 0.02  # of the output's amplitude: a faint copy of a first break correlates well, but is no loss


@dataclass(frozen=True)
class Leakage:
    """Of one slice, in a window around each of its cells. Noise alone has a correlation near 0, and lost signal near 1."""

    cell: tuple[int, int]
    correlation: np.ndarray
    """NaN where there is too little data, or next to nothing was removed."""
    removed_rms: np.ndarray
    matters: np.ndarray
    """Where a loss would count: away from quiet parts, and from slivers at the edges."""

    @classmethod
    def of(cls, output: np.ndarray, removed: np.ndarray) -> "Leakage":
        cell, live = cell_of(output.shape), ~np.isnan(output + removed) & ((output != 0) | (removed != 0))

        def total(values: np.ndarray) -> np.ndarray:
            for axis, size in enumerate(cell):
                values = np.add.reduceat(values, np.arange(0, values.shape[axis], size), axis)
            return scipy.ndimage.correlate(values, np.ones((_WINDOW, _WINDOW)), mode="constant")

        count = total(live.astype(float))
        a, b = np.where(live, output, 0), np.where(live, removed, 0)
        scale = max(np.abs(a).max(), np.abs(b).max()) or 1.0
        a, b = a / scale, b / scale
        mean_a, mean_b, square_a, square_b, product = (
            total(x) / np.maximum(count, 1) for x in (a, b, a * a, b * b, a * b)
        )
        kept, taken = square_a - mean_a**2, square_b - mean_b**2
        usable = (count >= _FEWEST) & (kept > 1e-12 * square_a) & (taken > 1e-6 * kept + 1e-12 * square_b)
        norm = np.sqrt(np.where(usable & (kept * taken > 0), kept * taken, np.nan))
        rms = np.where(count > 0, np.sqrt(square_b) * scale, np.nan)
        cross = product - mean_a * mean_b
        matters = usable & (count > 0.5 * count.max()) & (cross > _LEAST_LOSS * kept)
        for energy in (taken, kept + taken + 2 * cross) if usable.any() else ():
            matters &= energy >= 0.25 * np.median(energy[usable])
        return cls(cell, (cross / norm).clip(-1, 1), rms, matters)

    def worst(self, count: int = 4) -> list[tuple[float, int, int]]:
        """Peaks that lie apart, as the correlation and its place in samples."""
        left = np.nan_to_num(self.correlation) * self.matters
        places: list[tuple[float, int, int]] = []
        reach = 2 * _WINDOW
        while len(places) < count and left.max() > _NOTABLE:
            i, j = map(int, np.unravel_index(left.argmax(), left.shape))
            places.append((float(left[i, j]), int((i + 0.5) * self.cell[0]), int((j + 0.5) * self.cell[1])))
            left[max(i - reach, 0) : i + reach + 1, max(j - reach, 0) : j + reach + 1] = 0
        return places


def cell_of(shape: tuple[int, ...]) -> tuple[int, int]:
    """Square, unless the slice is thinner than that."""
    down = min(shape[1], _CELL // min(shape[0], 8))
    return min(shape[0], _CELL // down), down
