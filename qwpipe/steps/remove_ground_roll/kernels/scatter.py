"""Ground roll that follows no mode: what is locally slow, or far too strong at low frequencies."""

import numpy as np
from scipy.ndimage import gaussian_filter

from qwpipe.steps.remove_ground_roll.kernels.cells import Frames, patches, ramp
from qwpipe.steps.remove_ground_roll.kernels.side import Side
from qwpipe.steps.remove_ground_roll.kernels.waves import Waves

_PERIODS = 5  # in a window
_PRESENT, _FADED = 0.25, 0.05  # the share of slow waves at a frequency that shows ground roll, and its end
_FLOOR = 0.15  # of the fast waves' power, up to which a slow wave may be a reflection's roughness
_EXCESS = 4
_TINY = 1e-25


def slow_band(traces: np.ndarray, side: Side, highest: float) -> tuple[float, float] | None:
    """The dominant and the highest frequency at which slow waves rule the cone; None if they do at none."""
    frames, cone = Frames(side.times, 0.5, highest), side.cone()
    spectra, frequencies = frames.analyze(traces * cone), frames.frequencies
    roll, total = np.zeros((2, len(frequencies)))
    for part, _ in patches(len(side.offsets)):
        if not np.ptp(side.offsets[part]):
            continue
        waves = Waves(side.offsets[part])
        power = gaussian_filter(waves.periodogram(spectra[..., part]), (0.7, 0.7, 0)) + _TINY
        slow = _slow(waves, frequencies, side.velocity)
        roll += (power * slow * _above(power, 1.5 * _fast_level(power, slow))).sum(axis=0).mean(axis=-1)
        total += power.sum(axis=0).mean(axis=-1)
    share = roll / (total + 0.03 * total.max() + _TINY)
    if share.max() < _PRESENT:
        return None
    peak = np.argmax(roll * (share >= _PRESENT))
    end = peak + np.argmin(np.r_[share[peak:] > _FADED, False])
    return max(float(np.average(frequencies[:end], weights=roll[:end])), 3.0), float(end * frequencies[1])


def find_scatter(traces: np.ndarray, side: Side, dominant: float, top: float, slow: bool) -> np.ndarray:
    """Waves are judged by their speed only if `slow` ones were seen."""
    frames = Frames(side.times, _PERIODS / dominant, 3 * top)
    spectra = frames.analyze(traces)
    low = frames.frequencies < 1.25 * top
    noise = np.zeros_like(spectra)
    if slow:
        noise[:, low] = _slow_waves(spectra[:, low], frames, side)
    rest = spectra - noise
    noise += rest * _excess(rest, frames, side, top)
    return frames.synthesize(noise * ramp(frames.frequencies, 1.25 * top, top).astype(np.float32)[:, None])


def _slow_waves(spectra: np.ndarray, frames: Frames, side: Side) -> np.ndarray:
    noise, doubt = np.zeros_like(spectra), frames.share(~side.live)
    for part, blend in patches(len(side.offsets)):
        if not np.ptp(side.offsets[part]):
            continue
        waves = Waves(side.offsets[part])
        reached = frames.times + frames.duration / 2 > side.offsets[part][0] / side.velocity
        if not reached.any():
            break
        cells = spectra[reached, :, part]
        power, amplitudes = waves.fit(cells, doubt[reached, None, part])
        power = gaussian_filter(power, (0, 0.7, 1)) + _TINY
        slow = _slow(waves, frames.frequencies[: spectra.shape[1]], side.velocity)
        floor = _FLOOR * _fast_level(power, slow) * np.where(waves.wavenumbers > 0, 1, 2)
        noise[reached, :, part] += blend * ((amplitudes * slow * _above(power, floor)) @ waves.atoms)
    return noise


def _slow(waves: Waves, frequencies: np.ndarray, velocity: float) -> np.ndarray:
    """Over (frequency, wave): 1 for those that can be told from every reflection, and 0 for the others."""
    limit, size = np.maximum(frequencies, 0.5)[:, None] / velocity, abs(waves.wavenumbers)
    slow = ramp(size, 0.4 * limit, 0.8 * limit) * ramp(size * waves.aperture, 0.25, 0.6)
    aliased = waves.wavenumbers * waves.spacing > 0.5
    return np.where(aliased, slow * ramp(waves.likeness(1 - slow), 0.6, 0.2), slow) if aliased.any() else slow


def _fast_level(power: np.ndarray, slow: np.ndarray) -> np.ndarray:
    return np.sum(power * (1 - slow), axis=-1, keepdims=True) / np.sum(1 - slow, axis=-1, keepdims=True)


def _above(power: np.ndarray, floor: np.ndarray) -> np.ndarray:
    return np.clip(1 - floor / power, 0, 1)


def _excess(spectra: np.ndarray, frames: Frames, side: Side, top: float) -> np.ndarray:
    """The share of each value beyond what the gather's usual spectrum allows, given the power above `top`."""
    high = frames.frequencies > top
    if high.sum() < 2:
        return np.zeros(spectra.shape, np.float32)
    power = gaussian_filter(abs(spectra) ** 2, (0.5, 0.7, 1)) + _TINY
    level = power[:, high].mean(axis=1, keepdims=True)
    level = np.maximum(level, np.median(level, axis=2, keepdims=True))
    usual = np.median(power / level, axis=2, keepdims=True)
    usual = np.maximum(usual, np.median(usual, axis=0))
    return _above(power, _EXCESS * usual * level)
