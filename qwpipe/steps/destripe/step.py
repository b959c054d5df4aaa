"""The public function, and its choice of axes."""

import logging
from collections.abc import Hashable, Sequence
from typing import Annotated, Any, Unpack

from annotated_types import Interval

from qwpipe.declaration import Default, step
from qwpipe.errors import QwpipeError
from qwpipe.io.roles import VERTICAL
from qwpipe.labelled.gathers import by_gather
from qwpipe.labelled.options import Dims, TilingOptions
from qwpipe.labelled.samples import Samples
from qwpipe.steps.destripe.stages import Direction, destripe_stage

log = logging.getLogger("qwpipe")
_SHORTEST = 4
_HALO = 16  # serves only to recognise a mute that ends just inside a tile


class StripeOptions(TilingOptions, total=False):
    return_removed: Annotated[bool, Default(False), "Return the pair (result, data − result)."]


@step
@by_gather(offsets=False)
def destripe(
    data: Any,
    *,
    along: Dims = None,
    strength: Annotated[float, Interval(ge=0, le=10)] = 1.0,
    **options: Unpack[StripeOptions],
) -> Any:
    """Remove acquisition footprint from a cube, or common mode from a DAS or GPR section.

    Over three `dims`, data = gain · signal + pattern, where gain and pattern are rough across the stripes and smooth
    along them. Over two, data = signal + gain(trace) · waveform(time), with a gain that varies slowly. NaN, mutes
    and dead traces come back as they were.

    Parameters
    ----------
    data
    along
        The dimension, or dimensions, along which the stripes run. Default: both lateral ones of a cube, and the
        traces or channels of a section.
    strength
        Multiplies the share of each component that is taken for stripes, up to all of it. 0 removes nothing.

    Examples
    --------
    $ qwpipe destripe survey.sgy clean.sgy --along crossline --removed footprint.sgy

    >>> import numpy as np, qwpipe
    >>> trace, time = np.indices((128, 256))
    >>> dipping, common = np.sin(0.8 * (time - trace)), np.random.default_rng(0).normal(size=256)
    >>> bool((qwpipe.destripe(dipping + common, along=0) - dipping).std() < 0.1)
    True
    """
    samples = Samples.of(data, "destripe")
    names, shape = samples.array.dims, samples.array.shape
    axes, running = _choose_axes(samples, along, options["dims"])
    directions = [Direction.of(shape, axes, axis) for axis in running]
    sizes = {direction.along: direction.size for direction in directions}
    tiling = samples.tiling(axes, [sizes.get(axis, 1) for axis in axes], options, usual_halo=_HALO)
    chosen = [str(names[axis]) for axis in running]
    if along is None:
        kind = "footprint" if len(axes) == 3 else "common mode"
        log.info("destripe: removing %s along %s; set along to choose otherwise", kind, " and ".join(chosen))
    return samples.result(destripe_stage(samples, tiling, directions, strength), along=chosen)


def _choose_axes(samples: Samples, along: Dims, dims: Dims) -> tuple[list[int], list[int]]:
    """The axes to work over, with time last, and those along which the stripes run."""
    names, axes = samples.array.dims, sorted(samples.axes(dims))
    listed = [names[axis] for axis in axes]
    if len(axes) < 2:
        raise QwpipeError(f"destripe needs a section or a cube, but works over {listed}; give two or three dims")
    asked = [] if along is None else _named_axes(samples, along, axes)
    rest = [axis for axis in axes if axis not in asked]
    if not rest or (len(axes) == 3 and any(names[axis] in VERTICAL for axis in asked)):
        raise QwpipeError(f"along is {along!r}, but stripes run sideways, not down the traces; leave out the time axis")
    # In DAS a channel is a place, so an axis named for time goes before it.
    time = max(rest, key=lambda axis: (names[axis] in VERTICAL, axis == samples.temporal, axis))
    lateral = [axis for axis in axes if axis != time]
    return [*lateral, time], _long_enough(samples, asked or lateral, every=bool(asked))


def _named_axes(samples: Samples, along: Sequence[Hashable] | str | int, axes: Sequence[int]) -> list[int]:
    names = samples.array.dims
    asked = [samples.axis(dim) for dim in (along if isinstance(along, list | tuple) else [along])]
    if not asked or len(set(asked)) < len(asked) or not set(asked) <= set(axes):
        raise QwpipeError(
            f"along is {along!r}; name one or two different dimensions of {[names[a] for a in axes]}, or change dims"
        )
    return sorted(asked)


def _long_enough(samples: Samples, axes: list[int], every: bool) -> list[int]:
    short = [axis for axis in axes if samples.array.shape[axis] < _SHORTEST]
    if short and (every or short == axes):
        raise QwpipeError(
            f"{samples.array.dims[short[0]]} has {samples.array.shape[short[0]]} samples, too few to tell stripes "
            f"along it from signal; choose a dimension of at least {_SHORTEST} with along"
        )
    return [axis for axis in axes if axis not in short]
