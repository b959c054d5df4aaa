"""What the automatic method removed: each tile's share of a coarse map, and the record that is made of their sum."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qwpipe.engine.stages import Notes
from qwpipe.labelled.tiles import Tile

log = logging.getLogger("qwpipe")
_DEPTH_CELLS, _LATERAL_CELLS, _LEAST_LENGTH = 16, 64, 8
_NEXT_TO_NOTHING = 0.1  # of the RMS, in most places


def _describe_protection(total: np.ndarray) -> dict[str, Any]:
    """From the number of samples, and of those in blocks whose signal was protected."""
    share = float(total[1] / (total[0] or 1))
    if share:
        log.warning(
            f"denoise held back on {100 * share:.3g}% of the samples, where the signal is incoherent from trace to trace, "
            "as with statics, uneven gains, irregular offsets or aliasing. There it removed only loud bursts and the "
            "noise that the quiet times show. To remove more, apply statics, trace balancing or NMO first, or give "
            "the noise level with --sigma (sigma=)."
        )
    return {"protected_share": share}


_PROTECTION = Notes(2, _describe_protection)


@dataclass(frozen=True)
class NoiseMap:
    dims: tuple[str, ...]
    edges: tuple[np.ndarray, ...]
    """Where the map's cells begin and end along each axis of the array."""

    @classmethod
    def of(cls, dims: tuple[Any, ...], shape: tuple[int, ...], temporal: int) -> "NoiseMap":
        across = min(_DEPTH_CELLS, int(_LATERAL_CELLS ** (1 / (len(shape) - 1)) + 1e-6))
        most = [_DEPTH_CELLS if axis == temporal else across for axis in range(len(shape))]
        counts = [max(1, min(cells, n // _LEAST_LENGTH)) for cells, n in zip(most, shape, strict=True)]
        edges = (np.arange(count + 1) * n // count for count, n in zip(counts, shape, strict=True))
        return cls(tuple(map(str, dims)), tuple(edges))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def notes(self) -> Notes:
        return Notes(4 * math.prod(self.shape) + _PROTECTION.size, self.describe, _PROTECTION)

    def note(self, tile: Tile, tamed: np.ndarray, result: np.ndarray, protected: np.ndarray) -> np.ndarray:
        """From stacks at the scale of the tile's prepared one; `protected` is over their blocks."""
        given = tile.core(tile.stack)
        known = np.ones(given.shape, bool) if tile.empty is None else ~tile.core(tile.empty)

        def energy(part: np.ndarray) -> np.ndarray:
            return self._sums(tile, part * part if tile.empty is None else part * part * known) * tile.scale**2

        erratic = np.zeros(self.shape) if tamed is tile.stack else energy(given - tile.core(tamed))
        maps = np.ravel([energy(given), erratic, energy(given - tile.core(result)), self._sums(tile, known)])
        return np.append(maps, [given.size, given.size * protected.mean()])

    def _sums(self, tile: Tile, core: np.ndarray) -> np.ndarray:
        cells: list[np.ndarray] = []
        for axis, part in reversed(list(enumerate(tile.tiling.region(tile.index)))):
            owners = np.searchsorted(self.edges[axis], np.r_[part], "right") - 1
            met, firsts = np.unique(owners, return_index=True)
            core = np.add.reduceat(core, firsts, axis, np.float32 if axis == core.ndim - 1 else float)
            cells.insert(0, met)
        sums = np.zeros(self.shape)
        sums[np.ix_(*cells)] = core
        return sums

    def describe(self, total: np.ndarray) -> dict[str, Any]:
        energy, erratic, removed, counts = total[: -_PROTECTION.size].reshape(4, *self.shape)
        protection = _PROTECTION.describe(total[-_PROTECTION.size :])
        share, erratic_share = (math.sqrt(part.sum() / (energy.sum() or 1.0)) for part in (removed, erratic))
        live = energy > 0
        removed_all_found = live.any() and not protection["protected_share"]
        if removed_all_found and max(share**2, np.median(removed[live] / energy[live])) < _NEXT_TO_NOTHING**2:
            log.warning(
                f"denoise found next to no noise, and removed {share:.1%} of the RMS. If the data still looks noisy, "
                'its noise has the dips of the signal, as after migration: try --noise migrated (noise="migrated").'
            )
        rms = np.vectorize(lambda value: float(f"{value:.3g}"))(np.sqrt(removed / np.maximum(counts, 1)))
        return {
            "removed_share": share,
            "erratic_share": erratic_share,
            **protection,
            "map": {"dims": self.dims, "edges": self.edges, "rms": rms},
        }
