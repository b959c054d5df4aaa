"""Denoising under noise that is uneven in every way: tame what is erratic, measure the floor, and shrink.

Where that removes signal, because it is incoherent from trace to trace, the block is denoised again with more care.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qwpipe._gaps import bridge
from qwpipe.noise.denoiser import shrink_stack
from qwpipe.noise.model import Noise
from qwpipe.steps.denoise.kernels import guards, leakage, quiet
from qwpipe.steps.denoise.kernels.balance import trend
from qwpipe.steps.denoise.kernels.erratic import Tamer
from qwpipe.steps.denoise.kernels.floor import local_floor
from qwpipe.steps.denoise.kernels.neighbours import Neighbours
from qwpipe.steps.denoise.kernels.screen import looks_even
from qwpipe.transforms.base import Transform

_FEWEST_TRACES, _SHORTEST_TRACE = 8, 32
_WORTH_A_ROUND = 0.01  # the distrust from which a denoised estimate is a better infill than the first prediction
_INFILL_NOISE = 0.6  # what fills distrusted cells brings noise along that the high wavenumbers do not show
_MUCH_OF_REMOVED, _MUCH_OF_ALL = 0.15, 1e-4  # shares of energy: protection that spares less is not worth a word


@dataclass(frozen=True)
class Automatic:
    """`quick` makes the estimates of up to `rounds` rounds of taming, and `denoiser` the result."""

    denoiser: Callable[[np.ndarray, Noise], np.ndarray]
    quick: Transform
    rounds: int
    strength: float

    def __call__(
        self, stack: np.ndarray, real: Sequence[slice], empty: np.ndarray | None, overall: Noise, typical: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The result, the stack without its erratic noise, and for each block whether incoherent signal was protected.

        `real` is the part of each block that is no mirror image, and `empty` marks bridged samples. `overall` is the noise
        of the whole array, and `typical` its RMS in most places.
        """
        gain = trend(stack, real)
        balanced = stack if gain is None else stack / gain
        if gain is not None and typical:  # the noise was measured where the array is typical, and this may be weaker
            level = float(np.median(np.sqrt(np.square(balanced[:, *real]).mean(axis=-1))))
            overall = overall.scaled(min(level / typical, 1))
        levels = np.broadcast_to(np.float32(typical) if gain is None else typical / gain, stack.shape)
        tamed, distrust = self._tame(balanced, real, empty, overall, levels)
        floor = _floor(tamed, real, empty, overall, distrust)
        result = self._denoise(tamed, floor)
        protected = np.zeros(len(stack), bool)
        for item in range(len(stack) if leakage.is_judged(stack[0][*real].shape) else 0):
            own: Any = (item, *real)
            one = slice(item, item + 1)
            gaps, gains = (None if part is None else part[one] for part in (empty, gain))
            calm = None if tamed is balanced else tamed[one]
            if _leaks(balanced[one], calm, result[one], real, gaps, gains):
                careful, kept = self._hold_back(balanced[one], tamed[one], real, gaps, gains)
                protected[item] = _spared_much(balanced[own], result[own], careful[0][*real])
                result[one] = careful
                if calm is not None:
                    calm[:] = kept
        if gain is not None:
            result, tamed = result * gain, tamed * gain
        box = (slice(None), *real[:-1])
        given, made = np.ascontiguousarray(stack[box]), np.ascontiguousarray(result[box])
        guards.spare_first_breaks(given, made, None if empty is None else np.ascontiguousarray(empty[box]))
        guards.add_no_energy(given, made)
        result[box] = made
        return result, tamed, protected

    def _denoise(self, stack: np.ndarray, floor: Noise) -> np.ndarray:
        return self.denoiser(stack, floor.scaled(self.strength)) if floor.rms * self.strength else stack.copy()

    def _hold_back(
        self,
        block: np.ndarray,
        tamed: np.ndarray,
        real: Sequence[slice],
        empty: np.ndarray | None,
        gain: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Denoise one block again, taking for noise only loud bursts and what its quiet parts show."""
        tamed = block + quiet.loudness(block[0], tamed[0]) * (tamed - block)
        floor = quiet.quiet_floor(tamed, real, empty, gain)
        result = self._denoise(tamed, floor)
        own: Any = (0, *real)
        if leakage.echoes(tamed[own], result[own], None if empty is None else empty[own]):
            result = self._denoise(tamed, quiet.whitened(floor))
        return result, tamed

    def _tame(
        self, stack: np.ndarray, real: Sequence[slice], empty: np.ndarray | None, overall: Noise, typical: np.ndarray
    ) -> tuple[np.ndarray, float]:
        box = (slice(None), *real[:-1])
        traces = stack[box]
        if traces[0, ..., 0].size < _FEWEST_TRACES or real[-1].stop - real[-1].start < _SHORTEST_TRACE:
            return stack, 0.0
        live = np.ones(traces.shape[:-1], bool) if empty is None else ~np.asarray(empty[box].all(axis=-1))
        near = Neighbours.of(live)
        if looks_even(np.ascontiguousarray(stack[:, *real], np.float32).reshape(live.size, -1), near):
            return stack, 0.0
        pads = [
            (0, 0),
            *((part.start, n - part.stop) for part, n in zip(real[:-1], stack.shape[1:], strict=False)),
            (0, 0),
        ]

        def extended(tamed: np.ndarray) -> np.ndarray:
            block = np.pad(tamed, pads, "symmetric")
            if empty is not None:  # again, since a wild trace may have been bridged into its dead neighbour
                bridge(block, empty)
            return block

        tamer = Tamer(np.ascontiguousarray(traces), near, real[-1], typical[box])
        tamed = extended(tamer.first())
        for _ in range(self.rounds if tamer.distrust > _WORTH_A_ROUND else 0):
            floor = _floor(tamed, real, empty, overall, tamer.distrust)
            tamed = extended(tamer.again(shrink_stack(tamed, self.quick, floor)[box]))
        if self.strength < 1:
            tamed = stack + stack.dtype.type(self.strength) * (tamed - stack)
        return tamed, tamer.distrust


def _floor(
    stack: np.ndarray, real: Sequence[slice], empty: np.ndarray | None, overall: Noise, distrust: float
) -> Noise:
    return local_floor(stack, real, empty, overall).scaled(1 + _INFILL_NOISE * distrust)


def _leaks(
    block: np.ndarray,
    tamed: np.ndarray | None,
    result: np.ndarray,
    real: Sequence[slice],
    empty: np.ndarray | None,
    gain: np.ndarray | None,
) -> bool:
    own: Any = (0, *real)
    gaps = None if empty is None else empty[own]
    if leakage.leaks(block[own], None if tamed is None else tamed[own], result[own], gaps):
        return True
    # Dividing a raw gather's decay out may have hidden its swell.
    calm = block if tamed is None else tamed
    return gain is not None and leakage.swells((calm * gain)[own], (result * gain)[own], gaps)


def _spared_much(given: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    energy, before, after = (np.square(part).sum(dtype=float) for part in (given, given - first, given - second))
    return bool(before - after > max(_MUCH_OF_REMOVED * before, _MUCH_OF_ALL * energy))
