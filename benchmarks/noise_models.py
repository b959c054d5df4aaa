"""Noise as field data has it, for benchmarks. Seeded; NumPy and SciPy only.

    noisy = SEISMIC[kind](clean, seed)    clean has unit variance, and time last (2D or 3D)
    noisy = COHERENT[kind](clean, seed)   the same; footprint needs a cube, and ground_roll one gather
    noisy = SPECTRAL[kind](clean, seed)   clean is (y, x, channel), scaled to a peak of 1

Real noise is never exactly one of these: a method must not depend on their constants.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import butter, sosfiltfilt


def _unit(noise):
    return noise / noise.std()


def _band(rng, shape, low=0.06, high=0.45):
    """Unit noise between two fractions of Nyquist, independent from trace to trace."""
    wide = rng.normal(size=(*shape[:-1], shape[-1] + 128))
    return _unit(sosfiltfilt(butter(4, (low, high), "band", output="sos"), wide, axis=-1)[..., 64:-64])


def white(rng, x):
    return rng.normal(size=x.shape)


def band_limited(rng, x):
    return _band(rng, x.shape)


def deepening(rng, x):
    """Grows tenfold down the trace, and moves to lower frequencies."""
    depth = np.linspace(0, 1, x.shape[-1])
    mixed = np.sqrt(1 - depth) * _band(rng, x.shape, 0.15, 0.6) + np.sqrt(depth) * _band(rng, x.shape, 0.04, 0.3)
    return _unit(mixed * 10**depth)


def uneven_traces(rng, x):
    """Each receiver has its own level, as on land and in DAS."""
    return _unit(_band(rng, x.shape) * np.exp(0.8 * rng.normal(size=(*x.shape[:-1], 1))))


def erratic(rng, x):
    """A weak background, with wild traces, swell bursts on a few neighbours, power-line hum and spikes."""
    traces, length = x.shape[:-1], x.shape[-1]

    def some(share):
        return rng.random((*traces, 1)) < share

    noise = 0.3 * _band(rng, x.shape) + some(0.04) * 5 * _band(rng, x.shape, 0.02, 0.8)
    noise += some(0.03) * 4 * np.sin(0.48 * np.pi * np.arange(length) + rng.uniform(0, 7, (*traces, 1)))
    bursts = gaussian_filter((rng.random(x.shape) < 1.5e-4).astype(float), (*[0] * (x.ndim - 2), 1, 25))
    noise += 6 * bursts * (2 * np.pi * 25) * _band(rng, x.shape, 0.02, 0.15)
    return noise + (rng.random(x.shape) < 5e-4) * 20 * rng.normal(size=x.shape)


def migrated(rng, x):
    """Smeared by migration: it holds every dip up to about a sample per trace, and nothing steeper."""
    frequency = np.fft.rfftfreq(x.shape[-1])
    across = np.sqrt(sum(k**2 for k in np.meshgrid(*map(np.fft.fftfreq, x.shape[:-1]), indexing="ij")))[..., None]
    cone = 1 / np.sqrt(1 + (across / (1.2 * frequency + 0.02)) ** 8)
    return _unit(np.fft.irfftn(np.fft.rfftn(_band(rng, x.shape)) * cone, x.shape, range(x.ndim)))


def common_mode(rng, x):
    """The same on every trace at one moment, but for a slowly varying gain, as in DAS and GPR; over a weak background."""
    drift = gaussian_filter(rng.normal(size=(*x.shape[:-1], 1)), 60)
    gain = 1 + 0.3 * _unit(drift - drift.mean())
    return gain * rng.normal(size=x.shape[-1]) + 0.2 * _band(rng, x.shape)


def footprint(rng, x):
    """A cube's stripes along its second axis: a gain and a pattern that repeat every few lines, and fade with depth."""
    period = rng.integers(3, 7)
    lines = np.arange(len(x)) % period
    gain = _unit(rng.normal(size=period))[lines] + 0.5 * rng.normal(size=len(x))
    pattern = _band(rng, (period, x.shape[-1]))[lines] + 0.5 * _band(rng, (len(x), x.shape[-1]))
    gain, pattern = gain - gain.mean(), pattern - pattern.mean(axis=0)
    return (0.2 * gain[:, None, None] * x + 0.3 * pattern[:, None]) * np.linspace(1.4, 0.4, x.shape[-1])


def ground_roll(rng, x, spacing=10.0, interval=0.004):
    """Two dispersive modes of 5 to 22 Hz at 250 to 750 m/s, partly aliased, on a gather whose first trace is at the source."""
    length = 8 * x.shape[-1]
    hertz, offset = np.fft.rfftfreq(length, interval), spacing * np.arange(1, len(x) + 1)[:, None]
    total = 0
    for peak, slow, fast, size in ((10, 250, 500, 1), (15, 450, 750, 0.5)):
        speed = slow + (fast - slow) / np.sqrt(1 + (hertz / peak) ** 4)
        path = offset + 6 * _unit(gaussian_filter1d(rng.normal(size=offset.shape), 4, axis=0))
        spectrum = size * (hertz / peak) ** 2 * np.exp(-((hertz / peak) ** 2)) / np.sqrt(offset + 100)
        total = total + np.fft.irfft(spectrum * np.exp(-2j * np.pi * hertz * (0.06 + path / speed)), length)
    return 3 * _unit(total[:, : x.shape[-1]] * np.exp(0.15 * rng.normal(size=offset.shape)))


def _added(make):
    return lambda x, seed=0: (x + make(np.random.default_rng(seed), x)).astype(np.float32)


def gaussian(rng, x):
    return 0.1 * rng.normal(size=x.shape)


def photon(rng, x):
    """Shot noise, which grows with the signal, over read noise that differs by channel."""
    return (
        rng.poisson(x.clip(0) * 60) / 60 - x.clip(0) + rng.uniform(0.005, 0.03, x.shape[-1]) * rng.normal(size=x.shape)
    )


def _floor(rng, x):
    return rng.uniform(0.01, 0.05, x.shape[-1]) * rng.normal(size=x.shape)


def stripes(rng, x, floor=_floor):
    """A push-broom detector: every column of every channel has its own gain and offset, and a few are far off."""
    columns = x.shape[1:]
    far = (rng.random(columns) < 0.1) * (rng.random(x.shape[-1]) < 0.3) * rng.uniform(-0.25, 0.25, columns)
    return floor(rng, x) + x * 0.03 * rng.normal(size=columns) + 0.015 * rng.normal(size=columns) + far


def mixed(rng, x):
    """Stripes, and dead columns and impulses that nothing flags."""
    noisy = x + stripes(rng, x)
    noisy[:, (rng.random(x.shape[1:]) < 0.05) & (rng.random(x.shape[-1]) < 0.2)] = 0
    return _with_impulses(rng, noisy) - x


def together(rng, x):
    """Photon noise, stripes and impulses."""
    return _with_impulses(rng, x + stripes(rng, x, photon)) - x


def _with_impulses(rng, x):
    hit = (rng.random(x.shape) < 0.05) & (rng.random(x.shape[-1]) < 0.3)
    return np.where(hit, rng.integers(0, 2, x.shape), x)


def resampled(rng, x):
    """Correlated between neighbouring channels, as after spectral resampling."""
    return 0.05 * _unit(gaussian_filter1d(rng.normal(size=x.shape), 1.0, axis=-1))


SEISMIC = {f.__name__: _added(f) for f in (white, band_limited, deepening, uneven_traces, erratic, migrated)}
COHERENT = {f.__name__: _added(f) for f in (common_mode, footprint, ground_roll)}
SPECTRAL = {f.__name__: _added(f) for f in (gaussian, photon, stripes, mixed, resampled, together)}
