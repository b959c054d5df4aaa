"""Hyperspectral denoising in the few spectral components that stand above the noise.

Each channel's noise is what regression on the other channels cannot explain. After whitening by it, noise
alone has eigenvalues up to (1 + √(channels / pixels))², and the components above that edge are denoised as
images. A small target with a rare spectrum is not among them, so what the projection leaves is put back
wherever it is larger than noise can explain.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from qwpipe._blas import one_thread
from qwpipe._gaps import bridge
from qwpipe.errors import QwpipeError

ROWS = 4096  # pixels in one matrix product
_BAD_SHARE = 0.5  # a channel that lacks more of a tile's pixels than this takes no part there
_EDGE_MARGIN = 0.98  # regression overestimates the noise a little, and a component too many costs little
_SINGLE_ENERGY = 2e4  # of a spectrum
_RARE_SCORE = 5.0  # standard normal deviates: about one false alarm in three million pixels


@dataclass(frozen=True, eq=False)
class Subspace:
    channels: np.ndarray
    """The channels that are denoised. Constant, empty and repeated ones pass through."""
    mean: np.ndarray
    sigma: np.ndarray
    basis: np.ndarray
    """(channel, component), orthonormal, for whitened spectra."""
    excess: np.ndarray
    """The noise's deviation in each component. It is above 1, since the weak ones partly follow the noise."""


def moments(spectra: np.ndarray) -> dict[str, np.ndarray]:
    """The count, mean, scatter and range of (pixel, channel). No-data pixels and incomplete spectra are left out."""
    width = spectra.shape[1]
    gaps = np.isnan(spectra)
    live = ~(gaps | (spectra == 0)).all(axis=1)
    absent = gaps[live].sum(axis=0) > _BAD_SHARE * live.sum()
    complete = live & ~gaps[:, ~absent].any(axis=1)
    # Scattered gaps may touch every pixel; they are then filled from the channels beside them.
    chosen = np.flatnonzero(complete if complete.sum() * 4 >= live.sum() else live)
    total = {"count": np.zeros(()), "mean": np.zeros(width), "scatter": np.zeros((width, width))}
    total |= {"low": np.full(width, np.inf), "high": np.full(width, -np.inf), "absent": np.zeros(width)}
    total["absent"] += gaps.all() * 1e-9  # tells NaN from zeros where there is no data at all
    with one_thread():
        for start in range(0, chosen.size, ROWS):
            rows = spectra[chosen[start : start + ROWS]].astype(float)
            if np.isnan(rows).any():
                bridge(rows, np.isnan(rows))
            part = {"count": np.array(float(len(rows))), "mean": rows.mean(axis=0), "absent": absent * float(len(rows))}
            part |= {"low": rows.min(axis=0), "high": rows.max(axis=0)}
            rows -= part["mean"]
            total = merge_moments(total, part | {"scatter": rows.T @ rows})
    return total


def scatter(rows: np.ndarray) -> np.ndarray:
    """Of (pixel, channel) with noise near 1. Single precision is twice as quick, and is used where it shows that noise."""
    total = np.zeros((rows.shape[1], rows.shape[1]))
    for start in range(0, len(rows), ROWS):
        piece = rows[start : start + ROWS]
        if not np.vdot(piece, piece) < _SINGLE_ENERGY * len(piece):
            piece = piece.astype(float)
        total += piece.T @ piece
    return total


def plain_moments(spectra: np.ndarray) -> dict[str, np.ndarray]:
    """`moments`, for complete spectra whose noise is near 1 and whose mean is small."""
    count, width = spectra.shape
    mean = spectra.sum(axis=0, dtype=float) / max(count, 1)
    total = {"count": np.array(float(count)), "mean": mean, "scatter": scatter(spectra) - count * np.outer(mean, mean)}
    return total | {"low": np.zeros(width), "high": np.ones(width), "absent": np.zeros(width)}


def moments_bytes(width: int) -> int:
    return 8 * width * (5 * width + 2 * ROWS)


def merge_moments(a: dict[str, np.ndarray], b: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    count, shift = a["count"] + b["count"], b["mean"] - a["mean"]
    share = b["count"] / max(float(count), 1)
    return {
        "count": count,
        "mean": a["mean"] + share * shift,
        "scatter": a["scatter"] + b["scatter"] + np.outer(shift, shift) * (a["count"] * share),
        "low": np.minimum(a["low"], b["low"]),
        "high": np.maximum(a["high"], b["high"]),
        "absent": a["absent"] + b["absent"],
    }


def usable_channels(total: dict[str, np.ndarray], bad: Sequence[int], repeated: bool = False) -> np.ndarray:
    """Those that vary and are mostly there. One that repeats another has no noise of its own to find."""
    usable = (total["high"] > total["low"]) & (total["absent"] <= _BAD_SHARE * total["count"])
    usable[list(bad)] = False
    channels = np.flatnonzero(usable)
    if repeated:
        return channels
    spread = np.sqrt(np.diag(total["scatter"])[channels])
    correlation = total["scatter"][np.ix_(channels, channels)] / np.outer(spread, spread)
    return channels[~np.tril(np.abs(correlation) > 1 - 1e-13, -1).any(axis=1)]


def find_subspace(
    sigma: float | None,
    rank: int | None,
    bad: tuple[int, ...],
    total: dict[str, np.ndarray],
    margin: float = _EDGE_MARGIN,
) -> Subspace:
    """From the merged `moments`; `sigma` and `rank` are estimated where they are None."""
    count = float(total["count"])
    if not count and total["absent"].all():
        raise QwpipeError("the data holds nothing but NaN; check the input")
    channels = usable_channels(total, bad, repeated=sigma is not None)
    scatter = total["scatter"][np.ix_(channels, channels)]
    if count and sigma is None and 0 < count <= channels.size + 1:
        raise QwpipeError(
            f"{count:.0f} pixels are too few to estimate the noise of {channels.size} channels; "
            "give sigma, or use method: directional"
        )
    spread = np.sqrt(np.diag(scatter))
    correlation = scatter / np.outer(spread, spread)
    if not channels.size:
        return Subspace(channels, np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros(0))
    with one_thread():
        if sigma is None:
            values, vectors = np.linalg.eigh(correlation)
            inverse = (vectors**2 / np.maximum(values, 1e-14)).sum(axis=1)
            noise = spread / np.sqrt(inverse * (count - channels.size))
        else:
            noise = np.full(channels.size, sigma)
        values, vectors = np.linalg.eigh(correlation * np.outer(spread / noise, spread / noise) / count)
    edge = margin * (1 + np.sqrt(channels.size / count)) ** 2
    kept = min(rank, channels.size) if rank else max(1, int((values > edge).sum()))
    basis = np.ascontiguousarray(vectors[:, ::-1][:, :kept])
    return Subspace(
        channels, total["mean"][channels], noise, basis, _excess(values[::-1][:kept], channels.size / count)
    )


def _excess(values: np.ndarray, ratio: float) -> np.ndarray:
    """By the spiked covariance model: an eigenvalue, less the signal that its eigenvector really catches."""
    values = np.maximum(values, (1 + np.sqrt(ratio)) ** 2)
    middle = (values - 1 - ratio) / 2
    signal = middle + np.sqrt(np.maximum(middle**2 - ratio, 0))
    return np.sqrt(1 + ratio + ratio / signal + ratio * (signal + 1) / (signal + ratio))


def denoise_spectra(
    cube: np.ndarray,
    model: Subspace,
    strength: float,
    clean: Callable[[np.ndarray], None],
    narrow: Callable[[np.ndarray], np.ndarray] | None = None,
) -> None:
    """Denoise a contiguous (pixels..., channel) without gaps, in place.

    `clean` denoises a stack with unit noise in place. With `narrow`, what that removes is put back at rare pixels too,
    and `narrow` picks, from all that was removed, the flat indices to put back whole.
    """
    spectra, grid = cube.reshape(-1, cube.shape[-1]), cube.shape[:-1]
    mean, sigma, basis, excess = (a.astype(cube.dtype) for a in (model.mean, model.sigma, model.basis, model.excess))
    columns = slice(None) if model.channels.size == cube.shape[-1] else model.channels
    pieces = [slice(start, start + ROWS) for start in range(0, len(spectra), ROWS)]
    components, left = np.empty((basis.shape[1], len(spectra)), cube.dtype), np.empty(len(spectra))
    with one_thread():
        for piece in pieces:
            white = (spectra[piece, columns] - mean) / sigma
            projected = white @ basis
            components[:, piece] = (projected / excess).T
            white -= projected @ basis.T
            spectra[piece, columns], left[piece] = white, np.einsum("ij,ij->i", white, white)
        rare, gains = _rare(left.reshape(grid), basis.shape[0] - basis.shape[1], strength)
        noisy, found = components.copy(), rare[:0]
        clean(components.reshape(-1, *grid))
        if narrow:
            for piece in pieces:
                spectra[piece, columns] += (noisy[:, piece] - components[:, piece]).T @ (basis * excess).T
            found = narrow(cube[..., columns])
        residue = (spectra[rare][:, columns] * gains[:, None]).astype(cube.dtype)
        pixels, channels = np.divmod(found, len(sigma))
        kept, both = spectra[pixels, model.channels[channels]], np.isin(pixels, rare)
        residue[np.searchsorted(rare, pixels[both]), channels[both]] = 0
        for piece in pieces:
            spectra[piece, columns] = components[:, piece].T @ ((basis * excess).T * sigma) + mean
    spectra[np.ix_(rare, model.channels)] += residue * sigma
    spectra[pixels, model.channels[channels]] += kept * sigma[channels]


def _rare(energy: np.ndarray, freedom: int, strength: float) -> tuple[np.ndarray, np.ndarray]:
    """The pixels whose residual spectrum is more than noise, and the share of it to put back.

    Under noise alone its energy is χ² with `freedom` degrees. A fainter target shows in the mean of that
    over three pixels each way, and its own pixels then need only stand out a little.
    """
    if not freedom:
        return np.zeros(0, np.intp), np.zeros(0)
    ratio = energy / (freedom * max(strength, 1) ** 2)

    def score(ratio: np.ndarray, degrees: int) -> np.ndarray:  # Wilson and Hilferty's normal approximation
        return (np.cbrt(ratio) - 1 + 2 / (9 * degrees)) * np.sqrt(4.5 * degrees)

    alone = score(ratio, freedom)
    together = score(scipy.ndimage.uniform_filter(ratio, 3), freedom * 3**ratio.ndim)
    rare = np.flatnonzero((alone > _RARE_SCORE) | ((together > _RARE_SCORE) & (alone > 1)))
    return rare, np.sqrt(1 - 1 / ratio.ravel()[rare])
