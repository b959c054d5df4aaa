"""What is known of a sensor, and the repair of one block of its data."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qwpipe import _buffers
from qwpipe._gaps import bridge, find_missing
from qwpipe.steps.denoise.kernels.sensor import detector, impulses, photons

_ROUNDS = 2
_FAINTEST = 2e-3  # the variance of stripes that are worth removing, beside unit noise


@dataclass(frozen=True, eq=False)
class Sensor:
    channels: np.ndarray
    """Those that have noise of their own."""
    mean: np.ndarray
    unit: np.ndarray
    """The noise's deviation at the mean."""
    basis: np.ndarray
    """(channel, component), orthonormal: enough of them to predict a sample from the rest of its spectrum."""
    law: photons.PhotonLaw
    impulse_rates: np.ndarray
    stuck_values: np.ndarray
    striped: tuple[int, ...] = ()
    """The axes along which the survey met stripes."""
    whitener: np.ndarray | None = None
    """Where channels share noise: spectra times this have none in common."""
    shared: float = 0.0
    """The usual correlation of neighbouring channels' noise."""
    interpolated: dict[int, dict[int, float]] = field(default_factory=dict)
    """The channels that were made from others, each with the weights of those."""

    @functools.cached_property
    def projector(self) -> np.ndarray:
        return self.basis @ self.basis.T

    @functools.cached_property
    def colourer(self) -> np.ndarray:
        assert self.whitener is not None
        return np.linalg.inv(self.whitener.astype(float)).astype(self.whitener.dtype)

    @property
    def freedom(self) -> np.ndarray:
        """The share of each channel's noise variance that the fit leaves."""
        return np.maximum(1 - np.diag(self.projector), 0.05)


@dataclass(frozen=True)
class Block:
    """Some channels of a (line, column, channel) cube. The gaps in its spectra are bridged from the pixels around."""

    values: np.ndarray
    live: np.ndarray
    """The pixels that have data."""
    missing: np.ndarray | None

    @classmethod
    def of(cls, cube: np.ndarray, channels: np.ndarray) -> "Block":
        values = cube if channels.size == cube.shape[-1] else np.take(cube, channels, axis=-1)
        missing = find_missing(values)
        if missing is None:
            return cls(values, np.asarray(values.any(axis=-1)), None)
        values = np.where(missing, 0, values)
        live = np.asarray(values.any(axis=-1))
        for channel in np.flatnonzero(missing[live].any(axis=0)):
            image = np.array(values[None, ..., channel], order="C")
            bridge(image, (missing[..., channel] | ~live)[None])
            values[..., channel] = image[0] * live
        return cls(values, live, missing)


class Repaired:
    """A (line, column, channel) block in the sensor's units, without stripes, dead elements and impulses."""

    def __init__(self, given: Block, sensor: Sensor, axes: Sequence[int] = (0, 1)) -> None:
        """`axes` are those along which stripes are sought."""
        block, live = given.values, given.live
        self.sensor, self.given, self.live, self.missing = sensor, block, live, given.missing
        self.cube = np.subtract(block, sensor.mean, out=_buffers.empty(block.shape, block.dtype))
        self.cube /= sensor.unit
        self.cube[~live] = 0
        self.fit, self.marks = _buffers.empty(block.shape, block.dtype), np.zeros(block.shape, np.uint8)
        self.elements = [detector.Elements(block.shape, axis) for axis in axes]
        impulses.mark_stuck_values(block, sensor.stuck_values, self.marks)
        detector.mark_dead(block, live, self.marks)
        if given.missing is not None:
            self.marks[given.missing] = impulses.MISSING
        self.marks[~live] = impulses.USUAL
        self._fit()
        suspects = self.elements
        for _ in range(_ROUNDS):
            suspects = [one for one in suspects if one.improve(self.cube, self.fit, self.marks, live, sensor.law)]
            if not suspects:
                break
            self._fit()
        for one in self.elements:
            one.give_up(self.marks)
        impulses.replace_lone(self.cube, self.fit, self.marks, impulses.supports_needed(sensor.impulse_rates))

    def _fit(self) -> None:
        sensor, spectra, fit = self.sensor, flat(self.cube), flat(self.fit)
        np.matmul(spectra @ sensor.basis, sensor.basis.T, out=fit)
        limits = (impulses.thresholds(sensor.impulse_rates) * np.sqrt(sensor.freedom)).astype(fit.dtype)
        impulses.peel(spectra, fit, flat(self.marks), sensor.projector, limits, sensor.law.slope, sensor.law.darkest)

    def convert(self, sensor: Sensor) -> None:
        """Change to the units of a better model of the same channels."""
        for values in (self.cube, self.fit):
            values += (self.sensor.mean - sensor.mean) / self.sensor.unit
            values *= self.sensor.unit / sensor.unit
        self.sensor = sensor

    def make_even(self) -> None:
        """Give `cube` noise of unit variance that no two channels share."""
        law = self.sensor.law
        if law.matters:
            photons.stabilise(flat(self.cube), flat(self.fit), law.slope, law.darkest)
        if self.sensor.whitener is not None:
            self.cube = (flat(self.cube) @ self.sensor.whitener).reshape(self.cube.shape)

    def remove_hidden_stripes(self, images: np.ndarray, channels: np.ndarray, weights: np.ndarray) -> None:
        """From the components that (channel, component) `weights` make of `cube`: the stripes that the fit took along."""
        if self.sensor.whitener is not None:
            channels, weights = np.arange(self.cube.shape[-1]), self.sensor.whitener[:, channels] @ weights
        for one in self.elements:
            for image, variance in zip(images, one.variance[channels] @ weights**2, strict=True):
                if variance > _FAINTEST:
                    detector.remove_stripes(image.swapaxes(0, one.axis), self.live.swapaxes(0, one.axis), variance)

    def write(self, data: np.ndarray, part: tuple[slice, ...]) -> None:
        """Undo `make_even` and the sensor's units for a `part` of the block, into the `data` that it came from."""
        sensor, spectra = self.sensor, flat(np.ascontiguousarray(self.cube[part]))
        if sensor.whitener is not None:
            spectra = spectra @ sensor.colourer
        if sensor.law.matters:
            photons.unstabilise(spectra, flat(np.ascontiguousarray(self.fit[part])), sensor.law.slope)
        spectra *= sensor.unit
        spectra += sensor.mean
        clean, known = spectra.reshape(*data.shape[:2], -1), self.live[part][..., None]
        if self.missing is not None:
            known = known & ~self.missing[part]
        known = np.broadcast_to(known, clean.shape)
        for channel, sources in sensor.interpolated.items():
            for source, weight in sources.items():
                at = np.searchsorted(sensor.channels, source)
                data[..., channel] -= weight * np.where(known[..., at], data[..., source] - clean[..., at], 0)
        for run in np.split(np.arange(sensor.channels.size), np.flatnonzero(np.diff(sensor.channels) > 1) + 1):
            own, first = slice(run[0], run[-1] + 1), sensor.channels[run[0]]
            np.copyto(data[..., first : first + run.size], clean[..., own], where=known[..., own])


def flat(cube: np.ndarray) -> np.ndarray:
    return cube.reshape(-1, cube.shape[-1])


def pixels(cube: np.ndarray, live: np.ndarray) -> np.ndarray:
    return flat(cube) if live.all() else cube[live]
