"""Lazy, seeded stacks of any size with known truth.

Every sample is a function of the seed and of its own indices, so no chunking or selection changes it, and
the same recipe without noise and dead traces is the truth.
"""

import functools
import json
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from qwpipe import _buffers
from qwpipe._jit import inlined, kernel
from qwpipe.engine.arrays import Region, Source, extent, fit_block
from qwpipe.errors import QwpipeError, check_integer, check_number
from qwpipe.io.sources import lazy_variable

RECIPE_KEY = "qwpipe_synthetic"
_FINE = 8  # table entries for each time sample
_PERIOD = 2**13  # samples after which the reflectors repeat
_TAPS = 65
_FAULT_SPACING, _REGION_SIZE = 90.0, 40.0


@dataclass(frozen=True)
class Seismic:
    """Folded and dipping reflectors, cut by faults, under a Ricker wavelet. The signal's RMS is about 1."""

    kind: Literal["seismic"] = "seismic"
    shape: tuple[int, ...] = (96, 128, 256)
    """(inline, crossline, time), or (trace, time)."""
    seed: int = 0
    noise: float = 0.5
    """The noise's standard deviation."""
    noise_band: tuple[float, float] | None = None
    """The noise's lowest and highest frequency in Hz; white if absent."""
    dead: float = 0.0
    """The fraction of traces that are NaN."""
    frequency: float = 30.0
    """The wavelet's peak, in Hz."""
    interval: float = 4.0
    """Milliseconds between samples."""
    faults: bool = True

    def __post_init__(self) -> None:
        _check(self, (2, 3))
        nyquist = 500 / check_number("interval", self.interval, 1e-6)
        check_number("frequency", self.frequency, nyquist / 200, nyquist / 2)
        check_number("dead", self.dead, 0, 1)
        if self.noise_band and not 0 < self.noise_band[0] < self.noise_band[1] < nyquist:
            raise QwpipeError(
                f"noise_band is {list(self.noise_band)}; give a low and a high frequency between 0 and {nyquist:g} Hz"
            )

    def truth(self) -> "Seismic":
        return replace(self, noise=0.0, dead=0.0)

    def build(self) -> xr.DataArray:
        dims = ("inline", "crossline", "time") if len(self.shape) == 3 else ("trace", "time")
        coords: dict[str, Any] = {dim: np.arange(1, n + 1) for dim, n in zip(dims[:-1], self.shape, strict=False)}
        coords["time"] = ("time", np.arange(self.shape[-1]) * self.interval, {"units": "ms"})
        return xr.DataArray(lazy_variable(dims, _Reflectors(self)), coords, name="amplitude", attrs=_attrs(self))


@dataclass(frozen=True)
class Hyperspectral:
    """Smooth spectra, mixed over textured regions. Reflectances lie between 0 and 1."""

    kind: Literal["hyperspectral"] = "hyperspectral"
    shape: tuple[int, ...] = (192, 192, 120)
    """(y, x, channel)."""
    seed: int = 0
    noise: float = 0.05
    """The typical standard deviation; each channel has between half and twice this."""
    materials: int = 6

    def __post_init__(self) -> None:
        _check(self, (3,))
        check_integer("materials", self.materials, 1, 64)

    def truth(self) -> "Hyperspectral":
        return replace(self, noise=0.0)

    def build(self) -> xr.DataArray:
        coords = {"wavelength": ("channel", np.linspace(400, 2500, self.shape[-1]), {"units": "nm"})}
        data = lazy_variable(("y", "x", "channel"), _Scene(self))
        return xr.DataArray(data, coords, name="reflectance", attrs=_attrs(self))


Recipe = Seismic | Hyperspectral


def recipe_of(attrs: dict[Any, Any]) -> Recipe | None:
    """The recipe that a stack, or what it was made from, came from."""
    if RECIPE_KEY not in attrs:
        return None
    fields: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in json.loads(attrs[RECIPE_KEY]).items()
    }
    return (Seismic if fields["kind"] == "seismic" else Hyperspectral)(**fields)


def _attrs(recipe: Recipe) -> dict[str, str]:
    return {RECIPE_KEY: json.dumps(asdict(recipe))}


def _check(recipe: Recipe, ranks: tuple[int, ...]) -> None:
    if len(recipe.shape) not in ranks:
        raise QwpipeError(
            f"shape is {list(recipe.shape)}; a {recipe.kind} stack has {' or '.join(map(str, ranks))} lengths"
        )
    for length in recipe.shape:
        check_integer("a length in shape", length, 1, 10**7)
    check_integer("seed", recipe.seed, 0, 2**62)
    check_number("noise", recipe.noise)


class _Synthetic(Source):
    label = "synthetic"

    def __init__(self, recipe: Any) -> None:
        self.recipe, self.shape, self.dtype = recipe, tuple(recipe.shape), np.dtype(np.float32)
        self.block = fit_block(self.shape, 4)

    def definition(self) -> object:
        return self.recipe

    def read(self, region: Region) -> np.ndarray:
        box = (slice(0, 1),) * (3 - len(region)) + region
        out = _buffers.empty(extent(box), np.float32)
        self._fill(out, box[0].start, box[1].start, box[2].start)
        return out.reshape(extent(region))

    @abstractmethod
    def _fill(self, out: np.ndarray, i: int, j: int, k: int) -> None: ...

    def overhead(self, shape: Sequence[int]) -> int:
        return 2**21


class _Reflectors(_Synthetic):
    def _fill(self, out: np.ndarray, i: int, j: int, k: int) -> None:
        recipe = self.recipe
        trace, folds, taps = _geology(recipe)
        _reflectors(out, i, j, k, recipe.seed, trace, folds, recipe.faults, taps, recipe.dead)


class _Scene(_Synthetic):
    def _fill(self, out: np.ndarray, i: int, j: int, k: int) -> None:
        spectra, sigma, textures = _materials(self.recipe)
        _scene(out, i, j, k, self.recipe.seed, spectra, sigma, textures)


@functools.lru_cache(maxsize=4)
def _geology(recipe: Seismic) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One finely sampled trace, the folds that bend it, and the filter that colours and scales the noise."""
    size, seed = _PERIOD * _FINE, recipe.seed
    spikes = np.where(_draw(seed, 1, size) < 1 / (7 * _FINE), np.tan(2.6 * (_draw(seed, 2, size) - 0.5)), 0)
    ratio = (np.fft.rfftfreq(size, recipe.interval / 1000 / _FINE) / recipe.frequency) ** 2
    trace = np.fft.irfft(np.fft.rfft(spikes) * ratio * np.exp(-np.minimum(ratio, 100)))
    wavelength = np.array([420.0, 230, 130, 70]) * (0.8 + 0.4 * _draw(seed, 3, 4))
    angle = np.pi / 2 + 2.4 * (_draw(seed, 4, 4) - 0.5)
    waves = 2 * np.pi / wavelength
    folds = np.stack([waves * np.cos(angle), waves * np.sin(angle), 6.3 * _draw(seed, 5, 4), 0.2 / waves], axis=1)
    taps = np.ones(1)
    if recipe.noise_band:
        import scipy.signal  # which takes half a second

        taps = scipy.signal.firwin(_TAPS, recipe.noise_band, pass_zero=False, fs=1000 / recipe.interval)
    return trace / trace.std(), folds, taps * recipe.noise / np.linalg.norm(taps)


@functools.lru_cache(maxsize=4)
def _materials(recipe: Hyperspectral) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, seed, at = recipe.materials, recipe.seed, np.linspace(0, 1, recipe.shape[-1])
    centre, width, height = (_draw(seed, stream, count * 7).reshape(count, 7, 1) for stream in (1, 2, 3))
    bumps = (3 * (height - 0.5) * np.exp(-(((at - centre) / (0.03 + 0.2 * width)) ** 2))).sum(axis=1)
    sigma = recipe.noise * 2 ** (0.7 * np.cos(9 * at + 6 * _draw(seed, 4, 1)) + 0.6 * (_draw(seed, 5, at.size) - 0.5))
    angle, waves = np.pi * _draw(seed, 6, count), 2 * np.pi / (5 + 12 * _draw(seed, 7, count))
    return (
        1 / (1 + np.exp(0.5 - bumps)),
        sigma,
        np.stack([waves * np.cos(angle), waves * np.sin(angle)], axis=1),
    )


@inlined
def _mix(state: Any, value: int) -> Any:
    """SplitMix64's finaliser: a random 64-bit number for each state and value."""
    z = np.uint64(state) + np.uint64(0x9E3779B97F4A7C15) * np.uint64(value + 1)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _uniform(state: Any, value: int) -> float:
    return np.float64(_mix(state, value) >> np.uint64(11)) * 2.0**-53


@kernel
def _draw(seed: int, stream: int, count: int) -> np.ndarray:
    """Uniform numbers that, unlike NumPy's, no later release can change."""
    return np.array([_uniform(_mix(_mix(seed, 0), stream), n) for n in range(count)])


@inlined
def _normals(state: Any, first: int, out: np.ndarray) -> None:
    """Samples `first` onwards of an endless white Gaussian sequence, by Marsaglia's polar method."""
    for pair in range(first // 2, (first + out.size + 1) // 2):
        bits, u, v, radius = _mix(state, pair), 0.0, 0.0, 2.0
        while not 0 < radius < 1:
            u, v = (
                np.int32(bits >> np.uint64(32)) * 2.0**-31,
                np.int32(bits & np.uint64(0xFFFFFFFF)) * 2.0**-31,
            )
            radius, bits = u * u + v * v, _mix(bits, 0)
        scale = np.sqrt(-2 * np.log(radius) / radius)
        at = 2 * pair - first
        if at >= 0:
            out[at] = u * scale
        if at + 1 < out.size:
            out[at + 1] = v * scale


@kernel
def _reflectors(
    out: np.ndarray,
    i0: int,
    j0: int,
    k0: int,
    seed: int,
    trace: np.ndarray,
    folds: np.ndarray,
    faults: bool,
    taps: np.ndarray,
    dead: float,
) -> None:
    white = np.zeros(out.shape[2] + taps.size - 1)
    for i in range(i0, i0 + out.shape[0]):
        for j in range(j0, j0 + out.shape[1]):
            line, state = out[i - i0, j - j0], _mix(_mix(_mix(seed, 1), i), j)
            if _uniform(_mix(state, -2), 0) < dead:
                line[:] = np.nan
                continue
            near, far = 0.0, 0.0
            for n in range(folds.shape[0]):
                phase = folds[n, 0] * i + folds[n, 1] * j + folds[n, 2]
                near, far = near + folds[n, 3] * np.sin(phase), far + folds[n, 3] * np.cos(1.3 * phase)
            if taps.any():
                _normals(state, k0, white)
            for k in range(k0, k0 + line.size):
                # The structure changes with depth, from one fold pattern to the other and back.
                blend = abs(k % 1024 / 512 - 1)
                time = k + blend * near + (1 - blend) * far + 0.05 * i + 0.12 * j
                if faults:
                    time += 14 * _uniform(_mix(seed, 2), int((j + 0.35 * i + 0.25 * k) / _FAULT_SPACING))
                place = (time + _PERIOD) * _FINE
                low = int(place)
                a, b = trace[low & (trace.size - 1)], trace[(low + 1) & (trace.size - 1)]
                value = a + (b - a) * (place - low)
                for n in range(taps.size):
                    value += taps[n] * white[k - k0 + n]
                line[k - k0] = value


@kernel
def _scene(
    out: np.ndarray,
    i0: int,
    j0: int,
    k0: int,
    seed: int,
    spectra: np.ndarray,
    sigma: np.ndarray,
    textures: np.ndarray,
) -> None:
    white, count = np.zeros(out.shape[2]), spectra.shape[0]
    for i in range(i0, i0 + out.shape[0]):
        for j in range(j0, j0 + out.shape[1]):
            # A pixel belongs to the nearest of the points that are scattered one to a grid cell.
            y, x, nearest, region = i / _REGION_SIZE + 1, j / _REGION_SIZE + 1, np.inf, _mix(seed, 0)
            for row in range(int(y) - 1, int(y) + 2):
                for column in range(int(x) - 1, int(x) + 2):
                    cell = _mix(_mix(_mix(seed, 3), row), column)
                    distance = (row + _uniform(cell, 0) - y) ** 2 + (column + _uniform(cell, 1) - x) ** 2
                    if distance < nearest:
                        nearest, region = distance, cell
            a, b = int(_uniform(region, 2) * count), int(_uniform(region, 3) * count)
            share = 0.7 + 0.25 * np.sin(textures[b, 0] * i + textures[b, 1] * j)
            light = 0.9 + 0.1 * np.sin(i / 23 + j / 37)
            _normals(_mix(_mix(_mix(seed, 1), i), j), k0, white)
            for k in range(k0, k0 + out.shape[2]):
                signal = light * (share * spectra[a, k] + (1 - share) * spectra[b, k])
                out[i - i0, j - j0, k - k0] = signal + sigma[k] * white[k - k0]
