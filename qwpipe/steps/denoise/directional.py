"""The passes of directional denoising."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qwpipe.engine.grid import choose_tiling
from qwpipe.engine.stages import Arrays, Reduction, Stage, join_summaries
from qwpipe.errors import QwpipeError
from qwpipe.labelled.noise import NoiseField, describe_noise, given_or_sampled
from qwpipe.labelled.options import RestoringOptions
from qwpipe.labelled.restoring import choose_transform, denoiser_bytes, streaming_bytes
from qwpipe.labelled.samples import Samples
from qwpipe.labelled.tiles import Tile, tile_stage
from qwpipe.noise.denoiser import Denoiser, suited_levels
from qwpipe.steps.denoise.kernels import migrated
from qwpipe.steps.denoise.kernels.automatic import Automatic
from qwpipe.transforms.plan import Key
from qwpipe.transforms.qwp import QWP

# By the number of axes. The second stage also looks through waveforms that are long one way and short the other.
_FAST: dict[int, list[Key]] = {1: [4], 2: [4], 3: [4]}
_FIRST: dict[int, list[Key]] = {1: [3, 4, 5], 2: [3, 4, 5], 3: [3, 4]}
_SECOND: dict[int, list[Key]] = {1: [2, 4, 6], 2: [(4, 2), (5, 3), (2, 4), (4, 3)], 3: [(4, 4, 2), (3, 3, 4)]}


_MIGRATED_TILES = 8
_ROUNDS = {True: 2, False: 1}  # by whether the quality is the best


def directional_stage(
    samples: Samples, sigma: float | None, strength: float, noise: str, best: bool, options: RestoringOptions
) -> Stage:
    axes = samples.temporal_last(options["dims"])
    quick = choose_transform(samples, axes, _FAST[len(axes)], options)
    denoiser = Denoiser(quick)
    if best:
        denoiser = Denoiser(
            *(choose_transform(samples, axes, levels[len(axes)], options) for levels in (_FIRST, _SECOND))
        )
    tiling = samples.tiling(axes, denoiser.period(len(axes)), options)
    work = denoiser_bytes(denoiser, tiling, samples.dtype)
    field = given_or_sampled(samples, axes, sigma, local=noise == "local")
    if noise == "migrated":
        field = _migrated_noise(samples, axes)
    if noise == "auto" and sigma is None and strength and len(axes) > 1:
        method = Automatic(denoiser, quick, _ROUNDS[best], strength)
        work += 12 * tiling.samples * 4
        return tile_stage("denoise", samples, tiling, _automatic_tile, work, method=method, field=field)
    work += 2 * (noise == "local") * tiling.samples * 4
    return tile_stage(
        "denoise", samples, tiling, _denoise_tile, work, denoiser=denoiser, field=field, strength=strength
    )


def _migrated_noise(samples: Samples, axes: Sequence[int]) -> Reduction:
    if len(axes) == 1:
        raise QwpipeError("noise: migrated is told by its dips, which need two dimensions; change dims, or remove it")
    (key,) = suited_levels([migrated.LEVELS[len(axes)]], [samples.array.shape[axis] for axis in axes])
    transform = QWP([key])
    tiling = choose_tiling(samples.array.shape, axes, transform.period(len(axes)))
    work = streaming_bytes(transform, tiling, samples.dtype)
    stage = tile_stage("noise", samples, tiling, _migrated_tile, work, {}, key=key)
    return Reduction(stage, join_summaries, _migrated_field, _describe_migrated, tiling.lattice(_MIGRATED_TILES))


def _migrated_tile(tile: Tile, key: tuple[int, ...]) -> Arrays:
    counted = np.broadcast_to(tile.tiling.inside(tile.index), tile.stack.shape)
    return migrated.summarise(tile.prepare(), counted if tile.empty is None else counted & ~tile.empty, key, tile.scale)


def _migrated_field(cells: Arrays) -> NoiseField:
    return NoiseField(migrated.combine(cells))


def _describe_migrated(field: NoiseField) -> dict[str, Any]:
    return describe_noise(field.noise)


def _automatic_tile(tile: Tile, method: Automatic, field: NoiseField) -> np.ndarray:
    if tile.empty is not None and tile.empty.all():
        return tile.core(tile.stack)
    stack = tile.prepare()
    result, tamed = method(
        stack, tile.tiling.real(tile.index), tile.empty, field.noise.scaled(1 / tile.scale), field.typical / tile.scale
    )
    return tile.finish(result)


def _denoise_tile(tile: Tile, denoiser: Denoiser, field: NoiseField, strength: float) -> np.ndarray:
    if (tile.empty is not None and tile.empty.all()) or not field.noise.rms * strength:
        return tile.core(tile.stack)
    local = field.scale_at(tile.tiling.picks(tile.index))
    if local is not None:
        tile.stack /= (local := tile.tiling.to_stack(local))
    result = denoiser(tile.prepare(), field.noise.scaled(strength / tile.scale))
    return tile.finish(result if local is None else result * local)
