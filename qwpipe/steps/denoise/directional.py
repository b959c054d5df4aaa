"""The passes of directional denoising."""

import numpy as np

from qwpipe.engine.stages import Stage
from qwpipe.labelled.noise import NoiseField, given_or_sampled
from qwpipe.labelled.options import RestoringOptions
from qwpipe.labelled.restoring import choose_transform, denoiser_bytes
from qwpipe.labelled.samples import Samples
from qwpipe.labelled.tiles import Tile, tile_stage
from qwpipe.noise.denoiser import Denoiser
from qwpipe.transforms.plan import Key

# By the number of axes. The second stage also looks through waveforms that are long one way and short the other.
_FAST: dict[int, list[Key]] = {1: [4], 2: [4], 3: [4]}
_FIRST: dict[int, list[Key]] = {1: [3, 4, 5], 2: [3, 4, 5], 3: [3, 4]}
_SECOND: dict[int, list[Key]] = {1: [2, 4, 6], 2: [(4, 2), (5, 3), (2, 4), (4, 3)], 3: [(4, 4, 2), (3, 3, 4)]}


def directional_stage(
    samples: Samples, sigma: float | None, strength: float, local: bool, best: bool, options: RestoringOptions
) -> Stage:
    axes = samples.temporal_last(options["dims"])
    first = choose_transform(samples, axes, (_FIRST if best else _FAST)[len(axes)], options)
    denoiser = Denoiser(first, choose_transform(samples, axes, _SECOND[len(axes)], options) if best else None)
    tiling = samples.tiling(axes, denoiser.period(len(axes)), options)
    work = denoiser_bytes(denoiser, tiling, samples.dtype) + 2 * local * tiling.samples * 4
    field = given_or_sampled(samples, axes, sigma, local=local)
    return tile_stage(
        "denoise", samples, tiling, _denoise_tile, work, denoiser=denoiser, field=field, strength=strength
    )


def _denoise_tile(tile: Tile, denoiser: Denoiser, field: NoiseField, strength: float) -> np.ndarray:
    if (tile.empty is not None and tile.empty.all()) or not field.noise.rms * strength:
        return tile.core(tile.stack)
    local = field.scale_at(tile.tiling.picks(tile.index))
    if local is not None:
        tile.stack /= (local := tile.tiling.to_stack(local))
    result = denoiser(tile.prepare(), field.noise.scaled(strength / tile.scale))
    return tile.finish(result if local is None else result * local)
