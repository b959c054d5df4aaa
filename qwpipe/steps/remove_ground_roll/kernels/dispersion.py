"""A first estimate of the strongest mode's wavenumber at each frequency."""

import itertools

import numpy as np
from scipy.ndimage import gaussian_filter1d

from qwpipe.steps.remove_ground_roll.kernels.cells import patches
from qwpipe.steps.remove_ground_roll.kernels.side import Side

_SLOWEST = 8  # times the slowness of the fastest ground roll
_BINS = 48
_RUN = 0.4  # seconds of travel over which traces are summed: enough to part two modes, too few for detours to add up
# Phase velocity falls with frequency from one level to another: the ratio of the two, and how abruptly.
_FALLS = [(1.0, 2), *itertools.product((1.15, 1.3, 1.5, 1.75, 2.0, 2.4, 3.0), (2, 4))]
_KNEES = (0.5, 0.7, 1.0, 1.4, 2.0)  # where it falls, in units of the dominant frequency


def strongest_curve(spectra: np.ndarray, frequencies: np.ndarray, side: Side) -> np.ndarray:
    """The smooth dispersion curve along which short runs of traces hold the most energy.

    A whole curve is scored at once, so it is followed through the frequencies at which it is aliased.
    """
    step = max(1, len(frequencies) // _BINS)
    chosen = frequencies[step // 2 :: step]
    slowness = np.geomspace(0.9, _SLOWEST, 160) / side.velocity
    image = _image(spectra[:, step // 2 :: step], chosen, slowness, side)
    dominant = np.average(chosen, weights=image.max(axis=1) ** 2 + 1e-30)
    shapes = [(ratio, power, knee * dominant) for (ratio, power), knee in itertools.product(_FALLS, _KNEES)]
    falls = np.array([_fall(chosen, *shape) for shape in shapes])
    shifts = np.rint(np.log(falls) / np.log(slowness[1] / slowness[0])).astype(int)
    places = np.arange(len(slowness))[:, None] - shifts[:, None]
    scores = np.where(places >= 0, image[np.arange(len(chosen)), places.clip(0)], 0).sum(axis=-1)
    shape, slowest = np.unravel_index(np.argmax(scores), scores.shape)
    return frequencies * slowness[slowest] / _fall(frequencies, *shapes[shape])


def _fall(frequencies: np.ndarray, ratio: float, power: float, knee: float) -> np.ndarray:
    return 1 + (ratio - 1) / (1 + (frequencies / knee) ** power)


def _image(spectra: np.ndarray, frequencies: np.ndarray, slowness: np.ndarray, side: Side) -> np.ndarray:
    """Power over (frequency, slowness), with a peak of 1."""
    wavenumbers, offsets = np.outer(frequencies, slowness), side.offsets
    size = int(np.clip(_RUN * side.velocity / side.spacing, 12, 64))
    aperture = max(np.ptp(offsets[part]) for part, _ in patches(len(offsets), size))
    grid = np.linspace(0, wavenumbers.max(), int(np.clip(6 * aperture * wavenumbers.max(), 64, 2048)))
    power = np.zeros((len(frequencies), len(grid)))
    for part, _ in patches(len(offsets), size):
        power += abs(spectra[part].T @ turns(np.outer(offsets[part], grid))) ** 2
    image = np.array([np.interp(k, grid, row) for k, row in zip(wavenumbers, power, strict=True)])
    return gaussian_filter1d(image, 0.7, axis=1) / (image.max() + 1e-30)


def turns(cycles: np.ndarray) -> np.ndarray:
    """exp(2πi · cycles), in single precision, which is several times quicker."""
    angle, result = (2 * np.pi * cycles).astype(np.float32), np.empty(cycles.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result
