"""How close a result is to a known truth."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from qwpipe.io.sources import lazy_of
from qwpipe.tiling.arrays import Source, fit_block
from qwpipe.tiling.grid import Tiling
from qwpipe.tiling.stages import Tiles

_BLOCKS, _BLOCK_BYTES = 16, 2**20


def snr(truth: np.ndarray, estimate: np.ndarray) -> float:
    """The signal-to-noise ratio in dB. NaN in the estimate counts as zero."""
    error = float(np.square(np.nan_to_num(estimate) - truth, dtype=float).sum())
    signal = float(np.square(truth, dtype=float).sum())
    return math.inf if not error else 10 * math.log10(signal / error) if signal else -math.inf


def sampled_snr(truth: xr.DataArray, estimates: Sequence[xr.DataArray]) -> list[float]:
    """`snr` of sources over a spread of blocks, which is all of a small array, so that it is quick at any size."""
    tiling = Tiling(truth.shape, (), fit_block(truth.shape, 4, limit=_BLOCK_BYTES), (0,) * truth.ndim, ())
    tiles = Tiles(tiling.lattice(_BLOCKS))

    def sample(array: xr.DataArray) -> np.ndarray:
        source = lazy_of(array.variable)
        assert isinstance(source, Source)
        return np.concatenate([source.read(tiling.region(tiles[n])).ravel() for n in range(len(tiles))])

    reference = sample(truth)
    return [snr(reference, sample(estimate)) for estimate in estimates]
