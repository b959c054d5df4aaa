"""The passes that estimate noise, from samples or from coefficients."""

from functools import partial
from typing import Any

import numpy as np

from qwpipe.api.coefficients import MISSING, Coefficients, Frame
from qwpipe.api.samples import temporal_axis
from qwpipe.api.transforming import synthesize_tile
from qwpipe.restoration import noise
from qwpipe.restoration.gaps import either, find_mutes
from qwpipe.restoration.noise import Noise
from qwpipe.tiling.arrays import Index, extent
from qwpipe.tiling.grid import Tiling
from qwpipe.tiling.stages import Arrays, Reduction, join_summaries

_SAMPLED_TILES = 24
_ROUNDING = 8  # units in the last place of a tile's peak: a mute comes back from coefficients as no more


def coefficient_noise(given: Coefficients) -> Reduction:
    """The noise in the samples that a spread of the tiles stand for."""
    frame = given.frame
    work = 2 * frame.transform_bytes + 8 * frame.stack_bytes
    stage = given.stage("noise", partial(_summarise_coefficients, frame), given.inputs(missing=True), {}, work)
    return Reduction(stage, join_summaries, _overall, describe_noise, frame.tiling.lattice(_SAMPLED_TILES))


def noise_axis(frame: Frame) -> int:
    """Which of the transformed axes is the temporal one, or stands in for it."""
    axes, temporal = frame.tiling.axes, temporal_axis(frame.dims)
    return axes.index(temporal if temporal in axes else max(axes))


def describe_noise(found: Noise) -> dict[str, Any]:
    return {"quantity": "noise", "sigma": found.rms, "sigma_by_band": found.sigma}


def summarise_tile(
    tiling: Tiling, index: Index, stack: np.ndarray, missing: np.ndarray | None, temporal: int = -1
) -> Arrays:
    """A tile's part of the estimate. `temporal` is among the tiled axes."""
    temporal %= len(tiling.axes)
    lengths = [tiling.shape[axis] for axis in tiling.axes]
    lateral = [n for n, length in enumerate(lengths) if n != temporal and length >= noise.SHORTEST_AXIS]
    used = [*lateral, temporal]
    # The halo of a thin axis mostly mirrors its own samples.
    thin = (slice(None), *(slice(None) if n in used else part for n, part in enumerate(tiling.inner(index))))

    def arranged(array: np.ndarray) -> np.ndarray:
        moved = np.moveaxis(array[thin], [n + 1 for n in used], range(-len(used), 0))
        return moved.reshape(-1, *moved.shape[-len(used) :])

    own = tiling.pad_core(np.ones(extent(tiling.region(index)), bool), index)
    strides = noise.estimator_strides(tuple(lengths[n] for n in used))
    return noise.summarise(arranged(stack), None if missing is None else arranged(missing), arranged(own), strides)


def _summarise_coefficients(frame: Frame, index: Index, inputs: dict[str, Any]) -> Arrays:
    stack = synthesize_tile(frame, inputs)
    muted = find_mutes(stack, _ROUNDING * float(np.finfo(stack.dtype).eps) * float(np.abs(stack).max()))
    missing = frame.tiling.pad_core(inputs[MISSING] != 0, index) if MISSING in inputs else None
    return summarise_tile(frame.tiling, index, stack, either(missing, muted), noise_axis(frame))


def _overall(cells: Arrays) -> Noise:
    return noise.combine(cells)[0]
