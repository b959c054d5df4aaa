"""Noise that neighbouring channels share, and channels that were interpolated from their neighbours.

Regression on the other channels explains such noise away. So the covariance of the steps between pixels, which holds
all of the noise and little of the scene, is split into a few components and an autoregression along the spectrum.
"""

import numpy as np
import scipy.linalg
import scipy.ndimage

_ORDER, _ROUNDS = 6, 4
_FLOOR = 0.01  # white noise that is assumed beside the shared, which bounds the whitening
_WORTHWHILE = 0.08  # the share of a channel's noise variance that its neighbours must explain
_SUSPECT = 0.13  # correlation
_NEXT_TO_NONE = 0.05


def find_interpolated(covariance: np.ndarray) -> dict[int, dict[int, float]]:
    """The channels that lie on a line between two others, each with their weights."""
    inner = np.arange(1, len(covariance) - 1)
    if not inner.size:
        return {}
    weights, left = _regress(covariance, inner, np.column_stack([inner - 1, inner + 1]))
    left = np.r_[np.inf, np.maximum(left, 1e-12 * np.diag(covariance)[inner]), np.inf]
    between = np.r_[False, (weights > 0.05).all(axis=1) & (np.abs(weights.sum(axis=1) - 1) < 0.01), False]
    around = scipy.ndimage.percentile_filter(left[1:-1], 80, 41)
    runs = scipy.ndimage.label(between & np.r_[False, left[1:-1] < _NEXT_TO_NONE * around, False])[0]
    found: dict[int, dict[int, float]] = {}
    for (run,) in scipy.ndimage.find_objects(runs):
        ends, members = [run.start - 1, run.stop], np.r_[run]
        if left[run].max() < _NEXT_TO_NONE * left[ends].min() < np.inf:
            shares = _regress(covariance, members, np.tile(ends, (len(members), 1)))[0]
            found |= {
                int(c): dict(zip(ends, own.tolist(), strict=True)) for c, own in zip(members, shares, strict=True)
            }
    return found


def find_whitener(steps: np.ndarray, count: int, projector: np.ndarray) -> tuple[np.ndarray | None, float]:
    """From the covariance of `count` steps: the matrix that whitens the noise, if it needs one, and its correlation.

    Only channels are whitened that still go with their neighbours beside the fit that `projector` makes.
    """
    width, rest = len(steps), np.eye(len(steps)) - projector
    excess = np.r_[0, np.abs(_neighbour_correlation(rest @ steps @ rest) - _neighbour_correlation(rest))]
    suspect = (excess > 3 * _SUSPECT) | (scipy.ndimage.median_filter(excess, 9) > _SUSPECT)
    if not suspect.any():
        return None, 0.0
    suspect = scipy.ndimage.binary_dilation(suspect, iterations=_ORDER)
    edge, most = 1.15 * (1 + np.sqrt(2 * width / count)) ** 2, max(1, width // 6)
    whitener, shares = _autoregression(noise := steps, suspect)
    for _ in range(_ROUNDS):
        if not shares:
            return None, 0.0
        values, vectors = scipy.linalg.eigh(whitener.T @ steps @ whitener, subset_by_value=(edge, np.inf))
        scene = scipy.linalg.solve_triangular(whitener.T, vectors[:, -most:], lower=True)
        noise = steps - scene * (values[-most:] - 1) @ scene.T
        whitener, shares = _autoregression(noise, suspect)
    correlation = _neighbour_correlation(noise)[np.diag(whitener, 1) != 0]
    return (whitener, float(np.median(correlation))) if shares else (None, 0.0)


def _neighbour_correlation(covariance: np.ndarray) -> np.ndarray:
    deviation = np.sqrt(np.maximum(np.diag(covariance), 1e-12))
    return np.diag(covariance, 1) / (deviation[1:] * deviation[:-1])


def _autoregression(noise: np.ndarray, suspect: np.ndarray) -> tuple[np.ndarray, bool]:
    """The upper triangle that turns each channel into what those before it do not explain; and whether they explain any."""
    width, variance = len(noise), np.diag(noise) * (1 + _FLOOR)
    padded = scipy.linalg.block_diag(np.eye(_ORDER), noise + _FLOOR * np.diag(np.diag(noise)))
    channels = _ORDER + np.arange(width)
    before = channels[:, None] - np.arange(1, _ORDER + 1)
    weights, left = _regress(padded, channels, before)
    explained = 1 - left / variance
    matters = suspect & ((explained > 3 * _WORTHWHILE) | (scipy.ndimage.median_filter(explained, 9) > _WORTHWHILE))
    matters[0] = False
    whitener = np.eye(len(padded))
    whitener[before, channels[:, None]] = -weights * matters[:, None]
    return whitener[_ORDER:, _ORDER:] / np.sqrt(np.where(matters, left, variance)), bool(matters.any())


def _regress(covariance: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of each target's row of sources, and the variance that they leave."""
    among, cross = covariance[sources[:, :, None], sources[:, None]], covariance[targets[:, None], sources]
    among = among * (1 + 1e-13 * np.eye(sources.shape[1]))
    weights = np.linalg.solve(among, cross[..., None])[..., 0]
    return weights, covariance[targets, targets] - (weights * cross).sum(axis=1)
