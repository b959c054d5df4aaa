"""The fast algorithms of the filter banks with prescribed directions: a few taps on each polyphase component."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from qwpipe.transforms.factors import minimum_phase
from qwpipe.transforms.plan import Key, Level, Part, Plan, fold_spectrum

Vector = tuple[int, ...]
Taps = list[tuple[Vector, float]]
"""A filter on the coarse grid, as its offsets and weights."""


@dataclass(frozen=True)
class Bank:
    directions: tuple[Vector, ...]
    moments: tuple[int, ...]
    dilation: int
    cosets: tuple[Vector, ...]

    def filters(self) -> tuple[list[Taps], list[Taps]]:
        """λ^(−n/2) p for each coset, and the difference filter of each direction."""
        ndim = len(self.cosets[0])
        scale = self.dilation ** (-ndim / 2)

        def along(direction: Vector, weights: Iterable[float]) -> Taps:
            return [(tuple(k * v for v in direction), scale * float(weight)) for k, weight in enumerate(weights)]

        pairs = list(zip(self.directions, self.moments, strict=True))
        smooth = [along(direction, minimum_phase(np.exp(2j * np.pi * np.arange(m) / m))) for direction, m in pairs]
        smooth += [along((0,) * ndim, [1])] * (len(self.cosets) - len(pairs))
        return smooth, [
            along(direction, ((-1) ** k * math.comb(m, k) / 2**m for k in range(m + 1))) for direction, m in pairs
        ]


class PyramidPlan(Plan):
    gain = 1.0

    def __init__(self, bank: Bank, depth: int, standard: bool, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype, self._bank, self._standard = shape, dtype, bank, standard
        self._smooth, self._differences = bank.filters()
        self._axes = tuple(range(1, len(shape) + 1))
        self.power = functools.cache(self.power)  # type: ignore[method-assign]
        self.levels = {j: self._level(j, j == depth) for j in range(1, depth + 1)}
        self.order = [(key, 0) for key in self.levels]

    def _level(self, j: int, last: bool) -> Level:
        bank, ndim = self._bank, len(self.shape)
        stride, vectors = bank.dilation**j, np.array(bank.directions)
        # A difference along ξ answers most to the wave with ξ·f = 1/2 on the level's own grid.
        centres = [
            vectors / (2 * stride * (vectors**2).sum(axis=1, keepdims=True)),
            np.full((len(bank.cosets), ndim), np.nan),
        ]
        frequency = np.concatenate(centres + [np.zeros((1, ndim))] * last)
        kinds = ["directional"] * len(vectors) + ["complementary"] * len(bank.cosets) + ["low-pass"] * last
        names = [",".join(map(str, v)) for v in bank.directions] + [""] * (len(kinds) - len(vectors))
        labels = {"kind": np.array(kinds, object), "vector": np.array(names, object)}
        return Level(
            ("+",),
            (len(kinds),),
            tuple(n // stride for n in self.shape),
            (stride,) * ndim,
            self.dtype,
            frequency[None],
            labels=labels,
        )

    def _apply(self, taps: Taps, values: np.ndarray, way: int) -> np.ndarray:
        """Convolve (`way` 1) or correlate (-1), periodically."""
        terms = (weight * np.roll(values, [way * n for n in offset], self._axes) for offset, weight in taps)
        return functools.reduce(np.ndarray.__iadd__, terms)

    def _phase(self, coset: Vector) -> tuple[tuple[slice, ...], list[int]]:
        """Where the samples x[λk − ν] are: the slices of their coset, and the roll that puts k = 0 first."""
        step = self._bank.dilation
        return (slice(None), *(slice(-v % step, None, step) for v in coset)), [-(-v // step) for v in coset]

    def split(self, stack: np.ndarray, out: Mapping[Key, np.ndarray] | None = None) -> Iterator[Part]:
        count = len(self._differences)
        for key, level in self.levels.items():
            values = np.empty((len(stack), *level.shape[1:]), self.dtype) if out is None else out[key][0]
            phases = [np.roll(stack[where], shift, self._axes) for where, shift in map(self._phase, self._bank.cosets)]
            stack = functools.reduce(
                np.add, (self._apply(taps, phase, -1) for taps, phase in zip(self._smooth, phases, strict=True))
            )
            for n, taps in enumerate(self._differences):
                values[:, n] = self._apply(taps, stack, -1)
            for n, (taps, phase) in enumerate(zip(self._smooth, phases, strict=True)):
                values[:, count + n] = phase - self._apply(taps, stack, 1)
            values[:, count + len(phases) :] = stack[:, None]
            yield Part(key, 0, values)

    def merge(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        stream, count = iter(parts), len(self._differences)
        levels = [np.asarray(next(stream)).real.astype(self.dtype, copy=False) for _ in self.order]
        coarse = np.array(levels[-1][:, -1])
        for values in reversed(levels):
            if self._standard:
                for n, taps in enumerate(self._differences):
                    coarse += self._apply(taps, values[:, n], 1)
                for n, taps in enumerate(self._smooth):
                    coarse -= self._apply(taps, values[:, count + n], -1)
            fine = np.empty((len(coarse), *(n * self._bank.dilation for n in coarse.shape[1:])), self.dtype)
            for n, (taps, (where, shift)) in enumerate(
                zip(self._smooth, map(self._phase, self._bank.cosets), strict=True)
            ):
                fine[where] = np.roll(
                    values[:, count + n] + self._apply(taps, coarse, 1), [-s for s in shift], self._axes
                )
            coarse = fine
        return coarse

    def power(self, key: Key, axis: int) -> np.ndarray:
        """From the waveforms, on a block just wide enough to hold them."""
        assert isinstance(key, int)
        reach = (
            4 * max(m * max(map(abs, v)) for v, m in zip(self._bank.directions, self._bank.moments, strict=True)) + 6
        )
        shape = tuple(min(n, reach * self._bank.dilation**key) for n in self.shape)
        small = PyramidPlan(self._bank, key, True, shape, np.dtype(float))
        rows = []
        for band in range(self.levels[key].bands[0]):
            unit = {j: np.zeros((1, *level.shape)) for j, level in small.levels.items()}
            unit[key][(0, 0, band, *(0 for _ in shape))] = 1
            energy = np.abs(np.fft.fft(np.moveaxis(small.synthesize(unit)[0], axis, -1))) ** 2 / shape[axis]
            rows.append(fold_spectrum(energy.reshape(-1, shape[axis]).sum(axis=0)))
        return np.array(rows)

    def workspace(self) -> int:
        return sum(level.nbytes for level in self.levels.values()) + 2 * math.prod(self.shape) * self.dtype.itemsize
