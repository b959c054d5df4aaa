"""Separable wavelet packets in one to three dimensions: one `AxisBank` per axis, level and sign."""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.fft

from qwpipe import _buffers
from qwpipe.errors import QwpipeError, check_integer
from qwpipe.transforms.axis import AxisBank, Network
from qwpipe.transforms.base import MAX_AXES, Transform
from qwpipe.transforms.plan import Key, Level, Part, Plan, fold_spectrum

MAX_LEVEL = 12


@dataclass(frozen=True)
class PacketTransform(Transform):
    """A full tree of two-channel banks along each axis. Each level alone represents the block."""

    levels: Any = 3

    signs: ClassVar[str] = "+-"
    """The waveforms of one axis: a complex pair, or ``"+"`` alone for real ones."""
    one_sided: ClassVar[bool] = False
    """Whether the ``+`` waveforms have no negative frequencies, so that half of the spectrum serves."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", _check_levels(self.levels))

    @property
    def is_real(self) -> bool:
        """Whether only the real parts of the coefficients are kept."""
        return len(self.signs) == 1

    @abstractmethod
    def network(self, length: int, level: int, sign: str) -> Network:
        """The butterflies that take a spectrum of `length` bins to the band spectra of `level`."""

    def level_keys(self) -> tuple[Key, ...]:
        return self.levels

    def strides(self, key: Key, ndim: int) -> tuple[int, ...]:
        if isinstance(key, tuple) and len(key) != ndim:
            raise QwpipeError(f"level {key} is for {len(key)} axes, but {ndim} are transformed; give one per axis")
        return tuple(2**level for level in (key if isinstance(key, tuple) else (key,) * ndim))

    def restricted(self, keys: Sequence[Key]) -> "PacketTransform":
        return replace(self, levels=list(keys))

    def at_depths(self, depths: Sequence[Key]) -> Transform:
        return self.restricted(depths)

    def transposed(self, order: Sequence[int]) -> Transform:
        return self.restricted([tuple(key[a] for a in order) if isinstance(key, tuple) else key for key in self.levels])

    def frames(self) -> list[Transform]:
        return [self.restricted([key]) for key in self.levels]

    def _plan(self, shape: tuple[int, ...], dtype: np.dtype) -> Plan:
        return PacketPlan(self, shape, dtype)


class PacketPlan(Plan):
    """One FFT of the block serves all levels and branches.

    The axes are then taken from last to first, so branches that agree on the later axes share that work,
    and the largest step, along the first axis, finds its lines side by side in memory.
    """

    def __init__(self, transform: PacketTransform, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, dtype
        ndim = len(shape)
        self._complex = np.result_type(dtype, np.complex64)
        self._one_sided = transform.one_sided
        self.independent_branches = transform.one_sided
        self._real, self._paired = transform.is_real, len(transform.signs) == 2
        self._bins = (shape[0] // 2 + 1 if self._one_sided else shape[0], *shape[1:])
        self._signs = ["+"] + [transform.signs] * (ndim - 1)
        # The FFT halves its last axis, and the waveforms are one-sided along the first.
        self._axes = (*range(2, ndim + 1), 1)
        branches = list(itertools.product(*self._signs))
        self.gain = len(transform.levels) * (2.0 ** (2 * ndim - 1 - self._real) if self._paired else 1.0)
        self.levels, self.order = {}, []
        self.power = functools.cache(self.power)  # type: ignore[method-assign]
        self._banks: dict[tuple[Key, int, str], AxisBank] = {}
        for key in transform.levels:
            strides = transform.strides(key, ndim)
            self.levels[key] = Level(
                branches=tuple("".join(signs[1:] * self._paired) or "+" for signs in branches),
                bands=strides,
                positions=tuple(n // stride for n, stride in zip(shape, strides, strict=True)),
                strides=strides,
                dtype=dtype if self._real else self._complex,
                frequency=_centres(branches, strides),
                two_sided=not self._paired,
            )
            self.order += [(key, branches.index(s[::-1])) for s in itertools.product(*self._signs[::-1])]
            for axis, (length, stride) in enumerate(zip(shape, strides, strict=True)):
                for sign in self._signs[axis]:
                    depth = stride.bit_length() - 1
                    network = transform.network(length, depth, sign)
                    self._banks[key, axis, sign] = AxisBank(network, depth, self._complex, self._scale(axis, stride))

    def _scale(self, axis: int, stride: int) -> tuple[float, float]:
        """The factors of analysis and synthesis: the FFTs are unnormalised, and one axis divides by the gain."""
        analysis = stride / self.shape[axis]
        return analysis, stride / (self.gain if axis == 0 else 1)

    def split(self, stack: np.ndarray, out: Mapping[Key, np.ndarray] | None = None) -> Iterator[Part]:
        fft = scipy.fft.rfftn if self._one_sided else scipy.fft.fftn
        spectrum = np.ascontiguousarray(fft(stack, axes=self._axes))
        for key, level in self.levels.items():
            branches = (branch for other, branch in self.order if other == key)
            for source in self._descend(key, len(self.shape) - 1, spectrum):
                branch = next(branches)
                before, after = self._views(level, 0, len(stack))
                values = (
                    _buffers.empty((len(stack), *level.shape[1:]), level.dtype) if out is None else out[key][branch]
                )
                target = _buffers.empty(after, self._complex) if self._real else values.reshape(after)
                self._banks[key, 0, "+"].analyze(source.reshape(before), target)
                if self._real:
                    values[...] = target.real.reshape(values.shape)
                del source, target  # so that their buffers serve the next part
                yield Part(key, branch, values)
                del values

    def _descend(self, key: Key, axis: int, source: np.ndarray) -> Iterator[np.ndarray]:
        """For each branch, `source` transformed along `axis` and those before it, except the first."""
        if axis == 0:
            yield source
            return
        before, after = self._views(self.levels[key], axis, -1)
        source = source.reshape(before)
        target = _buffers.empty((len(source), *after[1:]), self._complex)
        for sign in self._signs[axis]:
            self._banks[key, axis, sign].analyze(source, target)
            yield from self._descend(key, axis - 1, target)

    def merge(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        stream = iter(parts)
        spectrum = None
        for key in self.levels:
            spectrum = self._ascend(key, len(self.shape) - 1, stream, spectrum)
        assert spectrum is not None
        spectrum = spectrum.reshape(-1, *self._bins)
        if not self._one_sided:
            return np.ascontiguousarray(scipy.fft.ifftn(spectrum, axes=self._axes, overwrite_x=True).real)
        # The real FFT counts every bin twice but the first and the last.
        spectrum[:, 1:-1] *= 0.5
        if len(self.shape) > 1:
            spectrum = scipy.fft.ifftn(spectrum, axes=self._axes[:-1], overwrite_x=True)
        return scipy.fft.irfft(spectrum, self.shape[0], axis=1)

    def _ascend(self, key: Key, axis: int, stream: Iterator[np.ndarray], total: np.ndarray | None) -> np.ndarray:
        """Add the adjoints along `axis` of all its signs to `total`."""
        for sign in self._signs[axis]:
            source = self._ascend(key, axis - 1, stream, None) if axis else next(stream)
            source = np.require(source, self._complex, ["C", "W"])
            before, after = self._views(self.levels[key], axis, -1)
            source = source.reshape(after)
            if total is None:
                total = _buffers.zeros((len(source), *before[1:]), self._complex)
            self._banks[key, axis, sign].add_adjoint(source, total.reshape(before))
            del source
        assert total is not None
        return total

    def _views(self, level: Level, axis: int, batch: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes that `AxisBank` sees on either side of `axis`. A `batch` of -1 is left to reshape."""
        outer = batch * math.prod(self._bins[:axis]) if batch >= 0 else -1
        bands, positions = math.prod(level.bands[axis + 1 :]), math.prod(level.positions[axis + 1 :])
        return (
            (outer, self._bins[axis], bands, positions),
            (outer, level.bands[axis], bands, level.positions[axis], positions),
        )

    def power(self, key: Key, axis: int) -> np.ndarray:
        ndim = len(self.shape)
        energy = fold_spectrum(np.abs(self._spectra(key, axis)) ** 2)
        energy = np.expand_dims(energy, tuple(other for other in range(ndim) if other != axis))
        if not (self._paired and self._real):
            return energy * (2**ndim if self._paired else 1)
        # |Re Ψ|² is the mean of |Ψ|² and Re Ψ², and the last does not vanish in the edge bands.
        spectra = [self._spectra(key, other) for other in range(ndim)]
        squares = [(s * np.roll(s[:, ::-1], 1, axis=1)).sum(axis=1) for s in spectra]
        products = [
            functools.reduce(
                np.multiply.outer, [q if sign == "+" else q.conj() for q, sign in zip(squares, signs, strict=True)]
            )
            for signs in itertools.product(*self._signs)
        ]
        return energy * 2 ** (ndim - 1) * np.maximum(1 + np.real(products), 0)[..., None]

    def _spectra(self, key: Key, axis: int) -> np.ndarray:
        """(band, bin): the ``+`` waveforms of one axis, at unit energy."""
        bank = self._banks[key, axis, "+"]
        unit = np.zeros((bank.bands, bank.bands, 1, bank.positions, 1), self._complex)
        unit[np.arange(bank.bands), np.arange(bank.bands), 0, 0, 0] = 1
        spectra = np.zeros((bank.bands, self.shape[axis], 1, 1), self._complex)
        bank.add_adjoint(unit, spectra)
        flat = spectra[..., 0, 0].astype(complex)
        return flat / np.linalg.norm(flat, axis=1, keepdims=True)

    def workspace(self) -> int:
        spectra = len(self.shape) * math.prod(self._bins)
        return (spectra + (math.prod(self.shape) if self._real else 0)) * self._complex.itemsize


def _centres(branches: list[tuple[str, ...]], bands: tuple[int, ...]) -> np.ndarray:
    grid = np.stack(np.meshgrid(*((np.arange(n) + 0.5) / (2 * n) for n in bands), indexing="ij"), axis=-1)
    return np.stack([grid * [1 if sign == "+" else -1 for sign in signs] for signs in branches])


def _check_levels(levels: Any) -> tuple[Key, ...]:
    def check(level: Any) -> Key:
        if not isinstance(level, list | tuple | np.ndarray):
            return check_integer("a level", level, 1, MAX_LEVEL)
        if not 1 <= len(level) <= MAX_AXES:
            raise QwpipeError(f"level {level!r} should have one entry for each of 1 to {MAX_AXES} axes")
        return tuple(check_integer("a level", entry, 1, MAX_LEVEL) for entry in level)

    keys = tuple(map(check, levels if isinstance(levels, list | tuple | range | np.ndarray) else [levels]))
    if not keys or len(set(keys)) < len(keys):
        raise QwpipeError(f"levels is {levels!r}; name each level once, as in [3, 4], or per axis, as in [[4, 4, 2]]")
    return keys
