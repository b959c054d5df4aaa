"""Learning a sensor's noise from a few patches of its data.

The fit that shows the faults is itself bent by them, so the two are improved in turns.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from qwpipe import _buffers
from qwpipe._blas import one_thread
from qwpipe.steps.denoise.kernels import subspace
from qwpipe.steps.denoise.kernels.sensor import impulses, photons, sharing
from qwpipe.steps.denoise.kernels.sensor.repair import Block, Repaired, Sensor, flat, pixels

_TURNS = 3
_MOST_COMPONENTS = 32
_PIXELS_PER_CHANNEL, _LEAST_CHANNELS = 4, 8
_FAINT = 2e-3  # the energy of stripes that leave the covariance as it is
_BARS = 5  # means with so much more variance than the rest may hold what no other pixel shows
_STRONG = 30  # in energy: stripes have no component that stands out so
_NO_NOISE = 1e-5  # of the data's deviation
_SETTLED = 0.08  # the most that a turn changes the noise of nearly all channels, for it to be the last


def survey(bad: Sequence[int], patches: np.ndarray) -> Sensor | None:
    """From (patch, line, column, channel), with NaN where there is no data. None if it has too little data or noise to tell."""
    spectra = flat(patches)
    total = subspace.moments(spectra[:: max(1, len(spectra) // max(2500, 8 * spectra.shape[1]) - 1) | 1])
    usable = subspace.usable_channels(total, bad)
    if usable.size < _LEAST_CHANNELS or total["count"] < 2 * usable.size:
        return None
    found = sharing.find_interpolated(total["scatter"][np.ix_(usable, usable)])
    channels = np.delete(usable, list(found))
    blocks = [Block.of(patch, channels) for patch in patches]
    if sum(block.live.sum() for block in blocks) < _PIXELS_PER_CHANNEL * channels.size:
        return None
    with one_thread():
        sensor = _first_guess(blocks, channels, total)
        if np.median(sensor.unit / np.sqrt(np.diag(total["scatter"])[channels] / total["count"])) < _NO_NOISE:
            return None
        sensor = _learn(blocks, sensor)
    named = {int(usable[c]): {int(usable[k]): w for k, w in ends.items()} for c, ends in found.items()}
    return replace(sensor, interpolated=named)


def _first_guess(blocks: list[Block], channels: np.ndarray, total: dict[str, np.ndarray]) -> Sensor:
    """Takes all faults for noise."""
    dtype, width = blocks[0].values.dtype, channels.size
    mean = total["mean"][channels].astype(dtype)
    spread = np.sqrt(np.diag(total["scatter"])[channels] / total["count"]).astype(dtype)
    covariance, count = 1e-12 * np.eye(width), sum(block.live.sum() for block in blocks)
    for block in blocks:
        rows = _centred((block.values - mean) / spread, block.live).astype(float)
        covariance += rows.T @ rows / count
    noise = np.sqrt(_unexplained(covariance))
    unit, basis = (noise * spread).astype(dtype), _basis(covariance / np.outer(noise, noise)).astype(dtype)
    even, no_values = photons.PhotonLaw.even(mean), np.full((2, width), np.nan, dtype)
    return Sensor(channels, mean, unit, basis, even, np.full(width, 1e-4), no_values)


def _learn(blocks: list[Block], sensor: Sensor) -> Sensor:
    for _ in range(_TURNS):
        repaired = [Repaired(block, sensor) for block in blocks]
        before, sensor = sensor, _improved(sensor, repaired)
        steady = np.quantile(np.abs(np.log(sensor.unit / before.unit)), 0.97) < _SETTLED
        if steady and sensor.law.matters == before.law.matters and sensor.impulse_rates.max() < 1e-3:
            break
    for block in repaired:
        block.convert(sensor)
        block.make_even()
    return _with_shared_noise(sensor, repaired)


def _improved(sensor: Sensor, repaired: list[Repaired]) -> Sensor:
    spectra, fit, marks = (_joined(repaired, name) for name in ("cube", "fit", "marks"))
    many = np.count_nonzero(marks) > impulses.FEW
    stuck = impulses.find_stuck_values(_joined(repaired, "given"), marks) if many else sensor.stuck_values
    middle = spectra.mean(axis=0)
    spectra -= middle
    fit -= fit.mean(axis=0)
    variance, slope, darkest = photons.fit_law(spectra, fit, marks)
    noise, dtype = np.sqrt(variance / sensor.freedom), spectra.dtype
    scatter = sum(subspace.scatter(_centred(block.cube, block.live)) for block in repaired)
    covariance = scatter / len(spectra) / np.outer(noise, noise) + 1e-6 * np.eye(len(noise))
    # Faults that are still there add to single channels, and would earn those a component of their own.
    covariance -= np.diag(np.maximum(_unexplained(covariance) - 1, 0))
    return replace(
        sensor,
        mean=sensor.mean + middle * sensor.unit,
        unit=(sensor.unit * noise).astype(dtype),
        basis=_basis(covariance).astype(dtype),
        law=photons.PhotonLaw((slope / variance * noise).astype(dtype), (darkest / noise).astype(dtype)),
        impulse_rates=np.bincount(np.flatnonzero(marks == impulses.ODD) % len(noise), minlength=len(noise))
        / len(marks),
        stuck_values=stuck,
        striped=tuple(
            axis for axis in (0, 1) if any(block.elements[axis].energy.mean() > _FAINT for block in repaired)
        ),
    )


def _joined(repaired: list[Repaired], name: str) -> np.ndarray:
    parts = [pixels(getattr(block, name), block.live) for block in repaired]
    return np.concatenate(parts, out=_buffers.empty((sum(map(len, parts)), parts[0].shape[1]), parts[0].dtype))


def _with_shared_noise(sensor: Sensor, repaired: list[Repaired]) -> Sensor:
    width = sensor.channels.size
    scatter, count = np.zeros((width, width)), 0
    for block in repaired:
        live = block.live[1:, 1:] & block.live[1:, :-1] & block.live[:-1, 1:] & block.live[:-1, :-1]
        steps = pixels(np.diff(np.diff(block.cube, axis=0), axis=1), live)
        scatter, count = scatter + subspace.scatter(steps) / 4, count + len(steps)
    if count < _PIXELS_PER_CHANNEL * width:
        return sensor
    whitener, shared = sharing.find_whitener(scatter / count + 1e-6 * np.eye(width), count, sensor.projector)
    return sensor if whitener is None else replace(sensor, whitener=whitener.astype(sensor.mean.dtype), shared=shared)


def _centred(block: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Its live spectra, without the stripes in the means of columns and lines: one that became a component would stay one."""
    centred = block.copy()
    for axis in (0, 1) if live.any() else ():
        centred[~live] = 0
        counts = np.maximum(live.sum(axis, keepdims=True), 1).astype(block.dtype)
        means = centred.sum(axis, keepdims=True) / counts[..., None]
        centred -= means
        if means.var(axis=1 - axis).sum() > _BARS * pixels(centred, live)[::7].var(axis=0).sum():
            centred += _scene_of(means.reshape(-1, block.shape[2])).reshape(means.shape)
    return pixels(centred, live)


def _scene_of(means: np.ndarray) -> np.ndarray:
    """The few components of (element, channel) that stand far above the rest, where neighbouring elements agree."""
    padded = (
        np.pad(means, ((1, 1), (0, 0)), "reflect") if len(means) > 1 else np.zeros((3, means.shape[1]), means.dtype)
    )
    before, after = padded[:-2], padded[2:]
    agreed = np.clip(means, np.minimum(before, after), np.maximum(before, after))
    values, vectors = np.linalg.eigh(agreed @ agreed.T)
    strong = vectors[:, values > _STRONG * np.quantile(values, 0.7)]
    return strong @ (strong.T @ means)


def _unexplained(covariance: np.ndarray) -> np.ndarray:
    """The variance that regression on the other channels leaves."""
    return 1 / np.abs(np.diag(np.linalg.inv(covariance * (1 + 1e-12 * np.eye(len(covariance))))))


def _basis(covariance: np.ndarray) -> np.ndarray:
    """The components that stand well above the later ones."""
    width = len(covariance)
    most = min(_MOST_COMPONENTS, width // 4)
    values, vectors = scipy.linalg.eigh(covariance, subset_by_index=(width - most - 1, width - 1))
    return np.ascontiguousarray(vectors[:, values >= min(1.5 * values[0], values[-1])])
