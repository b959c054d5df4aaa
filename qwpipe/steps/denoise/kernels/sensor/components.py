"""What the images of the spectral components tell together, and what they leave of the scene."""

import numpy as np

from qwpipe._jit import inlined, kernel

_TRUST, _SHARE = 0.7, 0.55  # of the pilot's local covariance, and of the joint estimate in the result
_NARROW = 5.5  # deviations: about one false alarm in ten million samples


def refine_jointly(noisy: np.ndarray, pilot: np.ndarray, noise: float) -> None:
    """Improve the denoised (component, line, column) in place.

    Around a pixel few materials meet, so its components vary together. The 3×3 pixels of the pilot give that
    covariance to a Wiener filter.
    """
    _joint_wiener(noisy, np.pad(pilot, ((0, 0), (1, 1), (1, 1)), "edge"), 9 * noise**2 / _TRUST, pilot)


@kernel
def _joint_wiener(noisy: np.ndarray, padded: np.ndarray, ridge: float, out: np.ndarray) -> None:
    """Solves for the weights of the nine neighbours, whatever the number of components, a line at a time."""
    count, lines, columns = noisy.shape
    around, system, mean = np.empty((count, 10, columns)), np.empty((9, 10, columns)), np.empty((count, columns))
    factor = np.empty(columns)
    for i in range(lines):
        system[:], mean[:] = 0, 0
        for k in range(count):
            for a in range(9):
                shifted = padded[k, i + a // 3, a % 3 :]
                for j in range(columns):
                    around[k, a, j] = shifted[j]
                    mean[k, j] += shifted[j] * (1 / 9)
            around[k, 9] = noisy[k, i]
            for a in range(10):
                for j in range(columns):
                    around[k, a, j] -= mean[k, j]
            for a in range(9):
                for b in range(a, 10):
                    _add_product(system[a, b], around[k, a], around[k, b], 1.0)
        for a in range(9):
            for j in range(columns):
                system[a, a, j] += ridge + 1e-12 * system[a, a, j]
        for a in range(9):  # Gauss's elimination in the upper triangle; the last column is the right side
            for b in range(a + 1, 9):
                for j in range(columns):
                    factor[j] = system[a, b, j] / system[a, a, j]
                for c in range(b, 10):
                    _add_product(system[b, c], factor, system[a, c], -1.0)
        for a in range(8, -1, -1):
            for b in range(a + 1, 9):
                _add_product(system[a, 9], system[a, b], system[b, 9], -1.0)
            system[a, 9] /= system[a, a]
        for k in range(count):
            for a in range(9):
                _add_product(mean[k], around[k, a], system[a, 9], 1.0)
            for j in range(columns):
                out[k, i, j] += _SHARE * (mean[k, j] - out[k, i, j])


@inlined
def _add_product(total: np.ndarray, first: np.ndarray, second: np.ndarray, sign: float) -> None:
    for j in range(len(total)):
        total[j] += sign * first[j] * second[j]


def narrow_features(residual: np.ndarray, strength: float) -> np.ndarray:
    """The flat indices at which a (line, column, channel) residual of unit noise stands out, over 3×3 pixels or
    3 channels or both. A gas's absorption is too narrow to show in a pixel's whole residual."""
    step = max(3, len(residual) // 8)
    lines = np.sum([residual[start::step][: (len(residual) - 2) // step] for start in range(3)], axis=0)
    boxes = (lines[:, :-2] + lines[:, 1:-1] + lines[:, 2:]).reshape(-1, residual.shape[2])
    # Resampling to a map leaves noise that neighbouring pixels share.
    usual = np.maximum(1.25 * np.abs(boxes).sum(axis=0) / max(len(boxes), 1), 3)
    found = np.zeros(residual.shape, bool)
    _mark_narrow(residual, (1 / usual).astype(residual.dtype), _NARROW * max(strength, 1), found)
    return np.flatnonzero(found)


@kernel
def _mark_narrow(residual: np.ndarray, scale: np.ndarray, limit: float, found: np.ndarray) -> None:
    lines, columns, width = residual.shape
    strip, box = np.zeros((columns + 2, width), residual.dtype), np.zeros(width + 2, residual.dtype)
    own = np.zeros(width + 2, residual.dtype)
    alone, three = np.float32(limit), np.float32(limit * 3**0.5)
    for i in range(lines):
        strip[:] = 0
        for y in range(max(i - 1, 0), min(i + 2, lines)):
            for j in range(columns):
                for c in range(width):
                    strip[j + 1, c] += residual[y, j, c]
        for j in range(columns):
            for c in range(width):
                box[c + 1], own[c + 1] = (strip[j, c] + strip[j + 1, c] + strip[j + 2, c]) * scale[c], residual[i, j, c]
            for c in range(width):
                single = max(abs(box[c + 1]), abs(own[c + 1]))
                triple = max(abs(box[c] + box[c + 1] + box[c + 2]), abs(own[c] + own[c + 1] + own[c + 2]))
                found[i, j, c] = (single > alone) | (triple > three)
