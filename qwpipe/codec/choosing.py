"""The encoder's choices for a block: each axis's windows, the components of a spectrum, and the step."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qwpipe import _blas, _buffers
from qwpipe._jit import kernel
from qwpipe.codec import entropy
from qwpipe.codec.coefficients import LONGEST_SPECTRUM, VECTOR_BITS, Axis, Quantised, Vectors

_USUAL_WINDOW, _WINDOWS = 32, (1, 8, 16, 32, 64)
_SPATIAL_WINDOW = 16
_ROUNDING = 0.38  # below a half: a coefficient that barely reaches the next step is not worth its bits
_TRIED = 2**16  # coefficients, on which windows and steps are compared
_LONGER = 0.004  # the share that a window twice as long must save: its coefficients say less of their neighbours
_FAINTEST = 0.03  # a component's energy, over that of a step


@dataclass(frozen=True, eq=False)
class Analysis:
    axes: tuple[Axis, ...]
    coefficients: np.ndarray
    lost: float
    """The energy outside the components that are kept."""

    @classmethod
    def of(cls, block: np.ndarray, error: float, spectral: int | None) -> "Analysis":
        """Of a block whose peak is near 1, which is changed, for a mean square `error`."""
        axes, lost = [_windowed(n, _USUAL_WINDOW if spectral is None else _SPATIAL_WINDOW) for n in block.shape], 0.0
        if spectral is not None and 2 < block.shape[spectral] <= min(LONGEST_SPECTRUM, block.size**0.5 / 2):
            axes[spectral], block, lost = _decorrelated(block, spectral, error)
        free = [n for n, axis in enumerate(axes) if axis.length > 1 and not axis.vectors]
        for n in free:
            block = axes[n].basis.analyze(block, n)
        step = _step_for(_some(block), _left(error * math.prod(a.length for a in axes), lost) / block.size)
        for n in free:
            if (best := _best_windows(block, n, axes[n], step)).windows != axes[n].windows:
                block, axes[n] = best.basis.analyze(axes[n].basis.synthesize(block, n), n), best
        return cls(tuple(axes), block, lost)

    def step_for(self, energy: float) -> float:
        """The step at which the error has about this `energy` in all."""
        energy = _left(energy, self.lost)
        step = _step_for(_some(self.coefficients), energy / self.coefficients.size)
        for _ in range(3):
            made = _error(self.coefficients.reshape(-1), self.coefficients.dtype.type(step))[0]
            if not made or abs(made / energy - 1) < 0.001:
                break
            step *= float(np.clip(energy / made, 0.5, 2)) ** 0.62
        return step

    def quantised(self, step: float, exponent: int) -> Quantised | None:
        """None if the step is too fine."""
        flat = self.coefficients.reshape(-1)
        if not max(flat.max(), -flat.min()) < step * (entropy.LARGEST - 2):
            return None
        values = _buffers.empty(self.coefficients.shape, np.int32)
        _quantise(flat, flat.dtype.type(step), values.reshape(-1))
        lean = int(np.clip(round(256 * _error(_some(flat), flat.dtype.type(step))[1]), 0, 128))
        windows = values.reshape([n for axis in self.axes for n in (axis.windows, axis.bands)])
        used = (windows != 0).any(axis=(0, 2)).any(axis=2)
        bands = [1 + int(np.flatnonzero(used.any(axis=tuple({0, 1, 2} - {n}))).max(initial=0)) for n in range(3)]
        axes = tuple(replace(axis, bands=count) for axis, count in zip(self.axes, bands, strict=True))
        kept = np.ascontiguousarray(windows[:, : bands[0], :, : bands[1], :, : bands[2]])
        return Quantised(
            axes, kept.reshape([a.windows * a.bands for a in axes]), step, exponent, lean, flat.itemsize > 4
        )


def _left(energy: float, lost: float) -> float:
    return max(energy - lost, 0.05 * energy)


def _windowed(length: int, size: int) -> Axis:
    windows = max(1, round(length / size))
    return Axis(length, windows, -(-length // windows))


def _some(coefficients: np.ndarray) -> np.ndarray:
    flat = coefficients.reshape(-1)
    return flat if flat.size <= _TRIED else flat[np.arange(_TRIED) * 2_654_435_761 % flat.size]


def _best_windows(block: np.ndarray, n: int, usual: Axis, step: float) -> Axis:
    """By the sum of log(1 + size / step) over some lines, whose other axes are transformed."""
    lines = block.reshape(int(np.prod(block.shape[:n])), block.shape[n], -1)
    count = len(lines) * lines.shape[2]
    outer, inner = np.divmod(
        np.arange(min(count, max(64, _TRIED // usual.length))) * 2_654_435_761 % count, lines.shape[2]
    )
    samples = usual.basis.synthesize(np.ascontiguousarray(lines[outer, :, inner].T), 0)

    def cost(axis: Axis) -> float:
        sizes = np.square(axis.basis.analyze(samples.copy(), 0) * samples.dtype.type(2 / step))
        return float(np.log1p(sizes).sum(dtype=float)) * (1 + _LONGER * np.log2(axis.bands))

    return min({axis.windows: axis for axis in (_windowed(usual.length, size) for size in _WINDOWS)}.values(), key=cost)


def _decorrelated(block: np.ndarray, n: int, error: float) -> tuple[Axis, np.ndarray, float]:
    """The axis of principal components, the block in them, and the energy that they leave."""
    moved = np.moveaxis(block, n, -1)
    spectra = moved.reshape(-1, block.shape[n])
    with _blas.one_thread():
        precise = spectra.astype(float) if error < 1e-6 else spectra
        energies, vectors = np.linalg.eigh((precise.T @ precise).astype(float) / len(spectra))
        energies, vectors = energies[::-1].clip(0), vectors[:, ::-1].T
        level = _water_level(energies, error)
        count = max(1, np.count_nonzero(energies > _FAINTEST * 12 * level))
        # A component is worth as many bits as make its rounding cost what a coefficient's does.
        bits = np.rint(np.log2(1 + energies[:count] * len(spectra) / (12 * level)) / 2).clip(1, VECTOR_BITS)
        stored = Vectors(np.rint(vectors[:count] * 2 ** bits[:, None]).astype(np.int16), bits.astype(int))
        rows = stored.numbers / 2 ** bits[:, None]
        made = precise @ np.linalg.pinv(rows).astype(precise.dtype)
        left = precise - made @ rows.astype(precise.dtype)
    made = np.moveaxis(made.reshape(*moved.shape[:-1], count), -1, n)
    return (
        Axis(block.shape[n], 1, int(count), stored),
        np.ascontiguousarray(made, block.dtype),
        float(np.square(left).sum(dtype=float)),
    )


def _water_level(energies: np.ndarray, error: float) -> float:
    """The error in each component that is coded, where the weaker ones are lost whole."""
    rising = energies[::-1]
    levels = (error * len(rising) - np.append(0, np.cumsum(rising)[:-1])) / np.arange(len(rising), 0, -1)
    return float(max(levels.max(), 1e-300))


def _step_for(coefficients: np.ndarray, error: float) -> float:
    low, high = np.log(max(error, 1e-60)) / 2 + np.array([0.5, 8])
    for _ in range(9):
        middle = (low + high) / 2
        fits = _error(coefficients, coefficients.dtype.type(np.exp(middle)))[0] < error * coefficients.size
        low, high = (middle, high) if fits else (low, middle)
    return float(np.exp((low + high) / 2))


@kernel
def _error(coefficients: np.ndarray, step: float) -> tuple[float, float]:
    """The energy of the error, with the best lean of the values ±1; and that lean, in steps."""
    energy, ones, short = 0.0, 0.0, 0.0
    sums, inverse, rounding = np.zeros((3, 256), coefficients.dtype), np.float32(1) / step, np.float32(_ROUNDING)
    for start in range(0, coefficients.size, 256):
        piece = coefficients[start : start + 256]
        for n in range(piece.size):
            size = abs(piece[n]) * inverse
            value = np.floor(size + rounding)
            sums[0, n] += (value - size) * (value - size)
            sums[1, n] += np.float32(value == 1)
            sums[2, n] += (value - size) * np.float32(value == 1)
    energy, ones, short = sums[0].astype(np.float64).sum(), sums[1].sum(), sums[2].sum()
    lean = max(short / max(ones, 1), 0)
    return (energy - ones * lean * lean) * step * step, lean


@kernel
def _quantise(coefficients: np.ndarray, step: float, out: np.ndarray) -> None:
    inverse, rounding = np.float32(1) / step, np.float32(_ROUNDING)
    for n in range(coefficients.size):
        size = coefficients[n] * inverse
        out[n] = np.int32(size + rounding if size > 0 else size - rounding)
