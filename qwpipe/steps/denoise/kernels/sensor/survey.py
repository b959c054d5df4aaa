"""Learning a sensor's noise from a few patches of its data.

The fit that shows the faults is itself bent by them, so the two are improved in turns.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from qwpipe.steps.denoise.kernels import subspace
from qwpipe.steps.denoise.kernels.sensor import impulses, photons, sharing
from qwpipe.steps.denoise.kernels.sensor.repair import Block, Repaired, Sensor, flat

_TURNS = 3
_MOST_COMPONENTS = 32
_PIXELS_PER_CHANNEL, _LEAST_CHANNELS = 4, 8


def survey(bad: Sequence[int], patches: np.ndarray) -> Sensor | None:
    """From (patch, line, column, channel), with NaN where there is no data. None if that is too little to tell."""
    total = subspace.moments(flat(patches))
    channels = subspace.usable_channels(total, bad)
    if channels.size < _LEAST_CHANNELS:
        return None
    interpolated = sharing.find_interpolated(total["scatter"][np.ix_(channels, channels)])
    named = {int(channels[c]): {int(channels[k]): w for k, w in ends.items()} for c, ends in interpolated.items()}
    channels = np.delete(channels, list(interpolated))
    blocks = [Block.of(patch, channels) for patch in patches]
    given = np.concatenate([block.values[block.live] for block in blocks])
    if len(given) < _PIXELS_PER_CHANNEL * channels.size or channels.size < _LEAST_CHANNELS:
        return None
    with subspace.one_thread():
        sensor = _first_guess(blocks, channels, total)
        for turn in range(_TURNS):
            repaired = [Repaired(block, sensor) for block in blocks]
            marks = np.concatenate([block.marks[block.live] for block in repaired])
            sensor = replace(sensor, stuck_values=impulses.find_stuck_values(given, marks))
            sensor = _improved(sensor, repaired, last=turn == _TURNS - 1)
    return replace(sensor, interpolated=named)


def _first_guess(blocks: list[Block], channels: np.ndarray, total: dict[str, np.ndarray]) -> Sensor:
    """Takes all faults for noise, but for the stripes' offsets, which go with the means of columns and lines."""
    dtype = blocks[0].values.dtype
    mean, spread = total["mean"][channels], np.sqrt(np.diag(total["scatter"])[channels] / total["count"])
    covariance = _covariance([((b.values - mean.astype(dtype)) / spread.astype(dtype), b.live) for b in blocks])
    noise = np.sqrt(_unexplained(covariance))
    basis = _basis(covariance / np.outer(noise, noise))
    even = photons.PhotonLaw.even(np.zeros(channels.size, dtype))
    return Sensor(
        channels,
        *(a.astype(dtype) for a in (mean, noise * spread, basis)),
        even,
        np.full(channels.size, 1e-3),
        np.full((2, channels.size), np.nan, dtype),
    )


def _improved(sensor: Sensor, repaired: list[Repaired], last: bool) -> Sensor:
    dtype = sensor.mean.dtype
    spectra, fit, marks = (
        np.concatenate([getattr(r, name)[r.live] for r in repaired]) for name in ("cube", "fit", "marks")
    )
    rates = (marks == impulses.ODD).mean(axis=0)
    middle = spectra.mean(axis=0, dtype=float).astype(dtype)
    spectra -= middle
    fit -= fit.mean(axis=0, dtype=float).astype(dtype)
    variance, slope, darkest = photons.fit_law(spectra, fit, marks != impulses.USUAL)
    noise = np.sqrt(variance / sensor.freedom)
    law = photons.PhotonLaw((slope / variance * noise).astype(dtype), (darkest / noise).astype(dtype))
    covariance = _covariance([(block.cube, block.live) for block in repaired]) / np.outer(noise, noise)
    # Faults that are still there add to single channels, and would earn those a component of their own.
    basis = _basis(covariance - np.diag(np.maximum(_unexplained(covariance) - 1, 0)))
    better = replace(
        sensor,
        mean=sensor.mean + middle * sensor.unit,
        unit=(sensor.unit * noise).astype(dtype),
        basis=basis.astype(dtype),
        law=law,
        impulse_rates=rates,
    )
    if not last:
        return better
    for block in repaired:
        block.cube -= middle
        block.fit -= middle
        block.cube /= noise.astype(dtype)
        block.fit /= noise.astype(dtype)
        block.sensor = better
        block.make_even()
    return _with_shared_noise(better, repaired)


def _with_shared_noise(sensor: Sensor, repaired: list[Repaired]) -> Sensor:
    width = sensor.channels.size
    steps, count = np.zeros((width, width)), 0
    for block in repaired:
        live = block.live[1:, 1:] & block.live[1:, :-1] & block.live[:-1, 1:] & block.live[:-1, :-1]
        rows = np.diff(np.diff(block.cube, axis=0), axis=1)[live].astype(float)
        steps, count = steps + rows.T @ rows / 4, count + len(rows)
    if count < _PIXELS_PER_CHANNEL * width:
        return sensor
    whitener, shared = sharing.find_whitener(steps / count + 1e-9 * np.eye(width), count)
    if whitener is None:
        return sensor
    return replace(sensor, whitener=whitener.astype(sensor.mean.dtype), shared=shared)


def _covariance(blocks: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Of the channels, without the means of columns and lines: a stripe that became a component would stay one."""
    scatter, count = 0.0, 0
    for block, live in blocks:
        centred = np.where(live[..., None], block, 0)
        for axis in (0, 1):
            counts = np.maximum(live.sum(axis, keepdims=True), 1).astype(block.dtype)
            centred -= centred.sum(axis, keepdims=True) / counts[..., None]
            centred[~live] = 0
        rows = flat(centred).astype(float)
        scatter, count = scatter + rows.T @ rows, count + live.sum()
    return scatter / count + 1e-12 * np.eye(blocks[0][0].shape[-1])


def _unexplained(covariance: np.ndarray) -> np.ndarray:
    """The variance that regression on the other channels leaves."""
    return 1 / np.diag(np.linalg.inv(covariance * (1 + 1e-12 * np.eye(len(covariance)))))


def _basis(covariance: np.ndarray) -> np.ndarray:
    """The components that stand well above the later ones."""
    width = len(covariance)
    most = min(_MOST_COMPONENTS, width // 4)
    values, vectors = scipy.linalg.eigh(covariance, subset_by_index=(width - most - 1, width - 1))
    return np.ascontiguousarray(vectors[:, values >= min(1.5 * values[0], values[-1])])
