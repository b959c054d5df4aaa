"""A tree of two-channel filter banks along one axis, from a spectrum to (band, position) and back."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from qwpipe import _buffers
from qwpipe.transforms.butterflies import RADICES, sweep
from qwpipe.transforms.lanes import WIDTH

_POSITIONS_TOGETHER = 4


class Network:
    """The butterflies of one axis, collected in the order in which analysis applies them.

    They act in place on rows of spectral bins. Row r starts as bin ``bins[r]``, or as zero where that is
    negative; rows past `length` repeat the first ones, for a second tree. A split leaves the low-pass child in
    the first half of its parent's rows and the high-pass child in the second, so the bands end up in the first
    `length` rows, in the tree's natural order.
    """

    def __init__(self, length: int, bins: np.ndarray) -> None:
        self.length = length
        self.bins = bins
        self.pairs: list[np.ndarray] = []
        self.matrices: list[np.ndarray] = []

    def mix(self, first: np.ndarray, second: np.ndarray, matrices: np.ndarray) -> None:
        """Replace rows `first` and `second` by their product with 2×2 `matrices`."""
        self.pairs.append(np.stack([first, second], axis=-1))
        self.matrices.append(np.broadcast_to(matrices, (first.size, 2, 2)))

    def split(self, start: int, low: np.ndarray, high: np.ndarray) -> None:
        """Correlate the node at row `start` with two filters, given by their DFTs, and decimate by two."""
        half = low.size // 2
        rows = start + np.arange(half)
        responses = np.stack([low, high]).conj().reshape(2, 2, half) / 2
        self.mix(rows, rows + half, responses.transpose(2, 0, 1))


@dataclass(frozen=True)
class _Program:
    """One direction of a bank. Rows are named by where they start in the buffer."""

    spectral: np.ndarray  # rows, over their bins, over whether they are mirrored
    spatial: np.ndarray  # rows, over their bands, over their positions
    blank: np.ndarray
    twins: np.ndarray
    pairs: np.ndarray
    matrices: np.ndarray
    roots: np.ndarray


class AxisBank:
    """A `Network` compiled for one precision.

    Arrays on the spectral side are (outer, bin, done bands, done positions), and on the other side
    (outer, band, done bands, position, done positions), where "done" are the axes transformed earlier.
    The band FFTs are unnormalised; `scales` multiplies the analysis and its adjoint.

    Spectra come in a stack, of which one `slot` is meant. With `halved` they end at the Nyquist bin, and bin −k
    is the conjugate of bin k in the slot as far from the stack's other end.
    """

    def __init__(
        self, network: Network, level: int, dtype: np.dtype, scales: tuple[float, float], halved: bool
    ) -> None:
        self.length, self.bands = network.length, 2**level
        self.positions = self.length // self.bands
        self._moves = functools.lru_cache(16)(self._find_moves)
        self._radices, digits = _factorise(self.positions)
        # Band lengths with a prime factor above 7 leave their FFT to SciPy.
        self._own_fft = int(np.prod(self._radices)) == self.positions

        rows = np.arange(network.bins.size)
        node, position = np.divmod(rows, self.positions)
        # A spare row after each node keeps the rows that butterflies join out of the same cache sets.
        starts = (rows + node * (1 - self.positions % 2)) * WIDTH
        self._size, self._band_starts = starts[-1] + WIDTH, starts[: self.length : self.positions].copy()
        band, place = np.divmod(rows[: self.length], self.positions)
        first = (band ^ (band >> 1)) * self.positions  # a band's place in the tree is the Gray code of its number
        scrambled = np.argsort(digits)
        mirrored = halved & (network.bins > self.length // 2)
        bins = np.where(mirrored, self.length - network.bins, network.bins)
        used = np.lexsort((bins[: self.length], mirrored[: self.length]))  # in the order of memory
        used = used[bins[used] >= 0]
        twins = np.stack([rows % self.length, rows], axis=-1)[self.length :]

        pairs, analysis, adjoint = _butterflies(network, self.positions, scales)
        roots = np.exp(2j * np.pi * np.arange(self.positions) / self.positions)
        self._forward = _Program(
            np.stack([starts, bins, mirrored])[:, used],
            np.stack([starts[first + scrambled[place]], band, place]),
            starts[bins < 0],
            starts[twins],
            starts[pairs],
            np.ascontiguousarray(analysis, dtype),
            roots.astype(dtype),
        )
        # The adjoint's FFT comes first and scrambles the rows, so its butterflies look them up.
        moved = starts[rows - position + scrambled[position]]
        self._adjoint = _Program(
            np.stack([moved, bins, mirrored])[:, used],
            np.stack([starts[first + place], band, place]),
            starts[self.length :],
            moved[twins],
            moved[pairs[::-1]],
            np.ascontiguousarray(adjoint[::-1].conj().transpose(0, 2, 1), dtype),
            roots.conj().astype(dtype),
        )

    def analyze(self, spectra: np.ndarray, out: np.ndarray, slot: int = 0) -> None:
        """Fill `out` with the coefficients."""
        self._sweep(False, spectra, slot, out)
        if not self._own_fft:
            out[...] = scipy.fft.ifft(out, axis=3, norm="forward")

    def add_adjoint(self, coefficients: np.ndarray, spectra: np.ndarray, slot: int = 0) -> None:
        """Add the adjoint of `analyze` to `spectra`."""
        if not self._own_fft:
            coefficients = np.ascontiguousarray(scipy.fft.fft(coefficients, axis=3))
        self._sweep(True, spectra, slot, coefficients)

    def _sweep(self, adjoint: bool, spectra: np.ndarray, slot: int, coefficients: np.ndarray) -> None:
        spectral, spatial, settings = self._moves(adjoint, spectra.shape, slot)
        sides = (spectra.reshape(-1), *spectral), (coefficients.reshape(-1), *spatial)
        sweep(*sides[adjoint], *sides[not adjoint], *settings, adjoint, _buffers.zeros([self._size], spectra.dtype))

    def _find_moves(self, adjoint: bool, shape: tuple[int, ...], slot: int) -> tuple[tuple[Any, ...], ...]:
        """The arguments of `sweep` for each side, and those that say what to compute."""
        program = self._adjoint if adjoint else self._forward
        slots, outer, bins, bands, inner = shape
        cells = bands * inner
        rows, number, mirrored = program.spectral
        places = (np.where(mirrored, slots - 1 - slot, slot) * (outer * bins) + number) * cells
        spectral = (np.stack([rows, places]), np.array([bands, inner, bins * cells, inner]))
        conjugated = rows[mirrored != 0]
        rows, band, position = program.spatial
        places = band * (self.positions * cells) + position * inner
        spatial = (np.stack([rows, places]), np.array([bands, inner, self.length * cells, self.positions * inner]))
        mixing = (program.blank, conjugated, program.twins, program.pairs, program.matrices)
        return spectral, spatial, (outer * cells, *mixing, self._band_starts, self._radices, program.roots)


def _butterflies(network: Network, positions: int, scales: tuple[float, float]) -> tuple[np.ndarray, ...]:
    """The pairs of rows, and their matrices at each of `scales`.

    Butterflies join only rows of one position, so positions are taken a few at a time, which stay in the first cache.
    """
    pairs, matrices = np.concatenate(network.pairs), np.concatenate(network.matrices).astype(complex)
    order = np.argsort(pairs[:, 0] % positions // _POSITIONS_TOGETHER, kind="stable")
    pairs, matrices = pairs[order], matrices[order]
    # Scaling each row where a butterfly first reads it costs nothing at run time.
    fresh = np.zeros(pairs.size, bool)
    fresh[np.unique(pairs, return_index=True)[1]] = True
    return pairs, *(matrices * np.where(fresh, scale, 1).reshape(-1, 1, 2) for scale in scales)


def is_quick(positions: int) -> bool:
    """Whether a band of this length has an FFT in the sweep itself."""
    return positions == 1 or bool(_factorise(positions)[0].size)


def _factorise(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The radices of an FFT and the output that it leaves in each row; no radices if they do not suffice."""
    radices, rest = [], length
    for radix in RADICES:
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1:
        return np.zeros(0, np.intp), np.arange(length)
    return np.array(radices, np.intp), np.arange(length).reshape(radices[::-1]).T.ravel()
