"""A transform's filters for one block shape, and the coefficients that they make."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qwpipe import _buffers
from qwpipe.errors import QwpipeError, check_integer, suggest

Key = int | tuple[int, ...]
"""Names a level: its depth, or its depth along each axis."""


@dataclass(frozen=True)
class Level:
    """The coefficients of one level of a block: (branch, band..., position...)."""

    branches: tuple[str, ...]
    bands: tuple[int, ...]
    positions: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype
    frequency: np.ndarray
    """(branch, band..., axis): the signed centre of each band, in cycles per sample."""
    two_sided: bool = False
    """Whether each band holds the mirror images of its frequency too, so that its direction has no sign."""
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    """More coordinates, over the bands."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.branches), *self.bands, *self.positions)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def direction(self) -> np.ndarray:
        """(branch, band...): the `dip_of` each band."""
        return np.abs(dip_of(self.frequency)) if self.two_sided else dip_of(self.frequency)

    @property
    def azimuth(self) -> np.ndarray:
        return azimuth_of(self.frequency) % (180 if self.two_sided else 360)


def dip_of(wave: np.ndarray) -> np.ndarray:
    """The dip of the wavefronts of wave vectors, (..., axis), in degrees from flat.

    In 2D it is positive where they reach later samples of the last axis as the first index grows; in 3D it has
    no sign, and `azimuth_of` has the side.
    """
    slope = _slope(wave)
    across = slope[..., 0] if slope.shape[-1] == 1 else np.linalg.norm(slope, axis=-1)
    return np.degrees(np.arctan2(across, np.abs(wave[..., -1])))


def azimuth_of(wave: np.ndarray) -> np.ndarray:
    """In 3D, the down-dip direction, in degrees from the first axis towards the second."""
    slope = _slope(wave)
    return np.degrees(np.arctan2(slope[..., 1], slope[..., 0])) % 360


def _slope(wave: np.ndarray) -> np.ndarray:
    return np.where(wave[..., -1:] < 0, wave[..., :-1], -wave[..., :-1])


class Part(NamedTuple):
    """One branch of one level of a stack of blocks: `values` is (batch, band..., position...)."""

    key: Key
    branch: int
    values: np.ndarray


class Plan(ABC):
    """A transform's filters for one block shape and precision. Immutable, and shared between threads.

    Blocks come in stacks, (batch, *shape). `split` and `merge` stream the coefficients part by part, so a
    method that changes each part in turn never holds them all.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    levels: dict[Key, Level]
    gain: float
    """Σ|Z|² over all levels, divided by Σx²."""
    independent_branches: bool = False
    """Whether each branch adds the same to a block at every level, so that each may have a basis of its own."""
    order: list[tuple[Key, int]]
    """The level and branch of each part, in the order of `split`."""

    @abstractmethod
    def split(self, stack: np.ndarray, out: Mapping[Key, np.ndarray] | None = None) -> Iterator[Part]:
        """Yield the parts, which the caller may change; into `out`, (branch, batch, ...), if given."""

    @abstractmethod
    def merge(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        """Rebuild the stack from the values of all parts, in `order`."""

    @abstractmethod
    def power(self, key: Key, axis: int) -> np.ndarray:
        """Broadcasts to (branch, band..., bin): each waveform's energy in the real-FFT bins of one axis.

        Summed over bins, it is the mean |Z|² of white noise of unit variance.
        """

    @abstractmethod
    def workspace(self) -> int:
        """Bytes that `split` or `merge` holds for one block, beside the block and the parts."""

    def analyze(self, stack: np.ndarray) -> dict[Key, np.ndarray]:
        """All coefficients, as (batch, branch, band..., position...) for each level."""
        out = {
            key: _buffers.empty((level.shape[0], len(stack), *level.shape[1:]), level.dtype)
            for key, level in self.levels.items()
        }
        for _ in self.split(stack, out):
            pass
        return {key: values.swapaxes(0, 1) for key, values in out.items()}

    def synthesize(self, coefficients: Mapping[Key, np.ndarray]) -> np.ndarray:
        """The inverse of `analyze`."""
        return self.merge(coefficients[key][:, branch] for key, branch in self.order)


def locate(level: Level, branch: str | None, band: Sequence[int] | int) -> tuple[int, ...]:
    """The indices of a branch and a band. The branch may be left out where there is only one."""
    if branch is None and len(level.branches) == 1:
        branch = level.branches[0]
    if branch not in level.branches:
        raise QwpipeError(f"there is no branch {branch!r}; {suggest(branch, level.branches)}")
    indices = np.atleast_1d(np.asarray(band, object)).tolist()
    if len(indices) != len(level.bands):
        raise QwpipeError(f"band is {band!r}; give {len(level.bands)} indices, below {level.bands}")
    checked = (check_integer("a band index", i, 0, n - 1) for i, n in zip(indices, level.bands, strict=True))
    return (level.branches.index(branch), *checked)


def fold_spectrum(energy: np.ndarray) -> np.ndarray:
    """Add the negative frequencies of the last axis to the positive ones."""
    length = energy.shape[-1]
    folded = energy[..., : length // 2 + 1].copy()
    folded[..., 1 : (length + 1) // 2] += energy[..., : length // 2 : -1]
    return folded
