"""A chunk to bytes within a bound, and back. The encoder checks the bound on what the decoder will return."""

import math
from dataclasses import dataclass

import numpy as np

from qwpipe import _buffers
from qwpipe._gaps import bridge
from qwpipe._jit import exact_kernel
from qwpipe.codec import lossless, stream
from qwpipe.codec.choosing import Analysis
from qwpipe.codec.coefficients import Quantised
from qwpipe.codec.fixed import Fixed
from qwpipe.codec.stream import DamagedChunk, Reader, require

VERSION = 1
_LOSSLESS, _LOSSY = 0, 1
_FEWEST = 256  # samples; fewer are not worth the tables
_PEAK = 3.0  # the tolerance over the error's deviation, at which the samples beyond it cost least to mend
_MARGIN, _SLACK = 0.998, 0.985  # of the allowed energy: what is aimed at, and what is worth another try
_ATTEMPTS = 5
_SINGLE = 1e-10  # the least mean square error, at a peak of 1, that float32 serves


@dataclass(frozen=True)
class Bound:
    snr: float | None = None
    """In dB: the energy of the coded samples over that of their error."""
    tolerance: float | None = None
    """The largest error of a sample."""


@dataclass(frozen=True)
class Error:
    """What a chunk's error came to."""

    signal: float = 0.0
    energy: float = 0.0
    """Both as roots, which do not overflow."""
    largest: float = 0.0


@dataclass(frozen=True, eq=False)
class _Mends:
    """Whole numbers of a `unit` that are added at some flat `places`."""

    unit: float
    places: np.ndarray
    counts: np.ndarray

    def encode(self) -> bytes:
        if not self.places.size:
            return stream.number(0)
        gaps, counts = np.diff(self.places, prepend=0).astype(np.uint32), stream.unsigned(self.counts.astype(np.int32))
        return stream.number(self.places.size) + stream.real(self.unit) + stream.planes(gaps) + stream.planes(counts)

    @classmethod
    def decode(cls, reader: Reader, size: int) -> "_Mends":
        if not (count := reader.number(size)):
            return _NO_MENDS
        unit, places = reader.real(), np.cumsum(reader.planes(count, "u4"), dtype=np.int64)
        require(places[-1] < size, "it mends samples that it does not have")
        return cls(unit, places, stream.signed(reader.planes(count, "u4")))


_NO_MENDS = _Mends(0.0, np.zeros(0, np.int64), np.zeros(0, np.int32))


def block_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Three axes: those of length 1 are dropped, and any before the last two are joined."""
    long = [1, 1, 1, *(length for length in shape if length != 1)]
    return math.prod(long[:-2]), *long[-2:]


def encode(chunk: np.ndarray, bound: Bound, spectral: int | None = None) -> tuple[bytes, Error]:
    """`spectral` is the axis whose principal components are worth finding."""
    block = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("=")).reshape(block_shape(chunk.shape))
    later = None if spectral is None or chunk.shape[spectral] == 1 else sum(n != 1 for n in chunk.shape[spectral + 1 :])
    is_lossy = (
        bound.tolerance != 0 and block.size >= _FEWEST and block.dtype.kind in "iuf" and block.dtype != np.float16
    )
    made = _lossy(block, bound, None if later is None or later > 2 else 2 - later) if is_lossy else None
    if made is None or len(made[0]) > block.nbytes // 3:
        exact = stream.numbers(VERSION, _LOSSLESS) + lossless.encode(block)
        if made is None or len(exact) <= len(made[0]):
            return exact, Error(made[1].signal if made else _root_energy(block) if is_lossy else 0.0)
    return made


def decode(data: bytes | memoryview, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Raises `DamagedChunk`. It needs no more memory than some copies of the chunk, whatever the bytes say."""
    reader, sizes, dtype = Reader(data), block_shape(shape), np.dtype(dtype).newbyteorder("=")
    if (version := reader.number(2**32)) != VERSION:
        raise DamagedChunk(f"it has version {version} of the codec, and this qwpipe reads {VERSION}")
    with np.errstate(all="ignore"):
        is_lossy = reader.number(_LOSSY if dtype.kind in "iuf" and dtype != np.float16 else _LOSSLESS)
        block = _decode_lossy(reader, sizes, dtype) if is_lossy else lossless.decode(reader, sizes, dtype)
    require(reader.is_done, "bytes follow its end")
    return block.reshape(shape)


def _decode_lossy(reader: Reader, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    fixed, starts = Fixed.decode(reader, shape, dtype), [reader.number(length) for length in shape]
    sizes = tuple(reader.number(length - start) for length, start in zip(shape, starts, strict=True))
    block = None if sizes == shape else np.zeros(shape, dtype)
    if all(sizes):
        quantised = Quantised.decode(reader, sizes)
        part = _as_data(quantised.samples(), quantised.unit, _Mends.decode(reader, math.prod(sizes)), dtype)
        if block is None:
            block = part
        else:
            block[tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))] = part
    assert block is not None
    fixed.restore(block)
    return block


def _as_data(samples: np.ndarray, unit: float, mends: _Mends, dtype: np.dtype) -> np.ndarray:
    out, flat = _buffers.empty(samples.shape, dtype), samples.reshape(-1)
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    low, high = float(limits.min), float(limits.max)
    high = high if dtype.itemsize < 8 or dtype.kind == "f" else math.nextafter(high, 0)
    _convert(flat, unit, low, high, dtype.kind != "f", out.reshape(-1))
    mended = np.empty(mends.places.size, dtype)
    _convert(
        flat[mends.places].astype(float) * unit + mends.counts * mends.unit, 1.0, low, high, dtype.kind != "f", mended
    )
    out.reshape(-1)[mends.places] = mended
    return out


@exact_kernel
def _convert(samples: np.ndarray, unit: float, low: float, high: float, whole: bool, out: np.ndarray) -> None:
    for n in range(samples.size):
        value = np.float64(samples[n]) * unit
        value = np.rint(value) if whole else value
        value = value if value > low else low
        out[n] = value if value < high else high


def _lossy(block: np.ndarray, bound: Bound, spectral: int | None) -> tuple[bytes, Error] | None:
    """None if no step keeps the bound."""
    fixed = Fixed.find(block)
    box = fixed.box(block.shape)
    head = stream.numbers(VERSION, _LOSSY) + fixed.encode()
    head += stream.numbers(*(part.start for part in box), *(part.stop - part.start for part in box))
    given = np.ascontiguousarray(block[box])
    if not given.size:
        return head, Error()
    skipped = None if fixed.marks is None or not fixed.marks[box].any() else fixed.marks[box] != 0
    if skipped is not None:
        given = np.where(skipped, 0, given)
    exponent = math.frexp(max(float(given.max()), -float(given.min())))[1]
    if abs(exponent) > 1000 or (given.dtype.kind != "f" and exponent > 52):
        return None
    found = _Search(given, skipped, exponent, bound).run(spectral)
    return found and (head + found[0], found[1])


@dataclass(frozen=True, eq=False)
class _Search:
    """For the coarsest step that keeps the bound. Energies are in units in which the peak is near 1."""

    given: np.ndarray
    skipped: np.ndarray | None
    exponent: int
    bound: Bound

    def run(self, spectral: int | None) -> tuple[bytes, Error] | None:
        scale, size = 2.0**-self.exponent, self.given.size
        coded = size if self.skipped is None else size - np.count_nonzero(self.skipped)
        signal = self._compared(np.zeros_like(self.given))[0]
        allowed = math.inf if self.bound.snr is None else signal * 10 ** (-self.bound.snr / 10) * (1 - 1e-6)
        wanted = min(allowed, coded * (min((self.bound.tolerance or math.inf) * scale, 4) / _PEAK) ** 2) * _MARGIN
        if not wanted > 1e-22 * size:
            return None
        analysis = Analysis.of(self._filled(wanted / coded > _SINGLE), wanted / coded, spectral)
        aim, best = wanted * size / coded, None
        for attempt in range(_ATTEMPTS):
            if (quantised := analysis.quantised(analysis.step_for(aim), self.exponent)) is None:
                break
            mends, energy, largest = self._checked(quantised)
            if energy <= allowed and largest <= (self.bound.tolerance or math.inf):
                best = quantised, mends, Error(math.sqrt(signal) / scale, math.sqrt(energy) / scale, largest)
                if energy > _SLACK * wanted or attempt or mends.places.size or not energy:
                    break
            elif best:
                break
            aim *= min(wanted / (energy or wanted), 4 if best else 1) * (1 - 0.003 * 5**attempt)
        return best and (best[0].encode() + best[1].encode(), best[2])

    def _filled(self, single: bool) -> np.ndarray:
        """The samples near 1, with no false edge at those that are skipped. A mute's zeros are none."""
        block = _buffers.empty(self.given.shape, np.float32 if single else np.float64)
        np.multiply(self.given, 2.0**-self.exponent, out=block, dtype=float, casting="unsafe")
        if self.skipped is not None:
            whole = [self.skipped.all(axis=axis, keepdims=True) for axis in range(3) if block.shape[axis] > 1]
            gaps = np.broadcast_to(sum(whole, np.zeros((1, 1, 1), bool)), block.shape)
            if gaps.any():
                bridge(block[None], gaps[None])
        return block

    def _checked(self, quantised: Quantised) -> tuple[_Mends, float, float]:
        """What brings every sample within the tolerance; and then the error's energy and its largest size."""
        samples, mends, tolerance = quantised.samples(), _NO_MENDS, self.bound.tolerance
        made = _as_data(samples, quantised.unit, mends, self.given.dtype)
        energy, largest = self._compared(made)
        if tolerance is None or largest <= tolerance:
            return mends, energy, largest
        beyond = np.abs(np.subtract(self.given, made, dtype=float)) > tolerance
        places = np.flatnonzero(beyond if self.skipped is None else beyond & ~self.skipped)
        unit = 1.5 * tolerance if self.given.dtype.kind == "f" else 1.5 * math.floor(tolerance) + 0.9
        counts = np.rint(
            (self.given.reshape(-1)[places] - samples.reshape(-1)[places].astype(float) * quantised.unit) / unit
        )
        mends = _Mends(unit, places, counts.clip(-(2**30), 2**30).astype(np.int32))
        return mends, *self._compared(_as_data(samples, quantised.unit, mends, self.given.dtype))

    def _compared(self, made: np.ndarray) -> tuple[float, float]:
        if self.skipped is not None:
            made[self.skipped] = 0
        return _difference(self.given.reshape(-1), made.reshape(-1), 2.0**-self.exponent)


@exact_kernel
def _difference(given: np.ndarray, made: np.ndarray, scale: float) -> tuple[float, float]:
    """The energy of the difference times `scale`, and its largest size."""
    energies, sizes = np.zeros(64), np.zeros(64)
    for start in range(0, given.size, 64):
        first, second = given[start : start + 64], made[start : start + 64]
        for n in range(first.size):
            size = abs(np.float64(first[n]) - np.float64(second[n]))
            energies[n] += (size * scale) * (size * scale)
            sizes[n] = size if size > sizes[n] else sizes[n]
    return energies.sum(), sizes.max()


def _root_energy(block: np.ndarray) -> float:
    values = block[np.isfinite(block)].astype(float)
    peak = float(np.abs(values).max(initial=0))
    return peak * math.sqrt(np.square(values / (peak or 1)).sum())
