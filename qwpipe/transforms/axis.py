"""A tree of two-channel filter banks along one axis, from a spectrum to (band, position) and back."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from qwpipe import _buffers
from qwpipe.transforms.butterflies import RADICES, sweep
from qwpipe.transforms.lanes import WIDTH


class Network:
    """The butterflies of one axis, collected in the order in which analysis applies them.

    They act in place on rows of spectral bins. Row r starts as bin ``bins[r]``, or as zero where that is
    negative. A split leaves the low-pass child in the first half of its parent's rows and the high-pass
    child in the second, so the bands end up in the first `length` rows, in the tree's natural order.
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
    bins: np.ndarray  # per buffer row, or -1
    band: np.ndarray  # per buffer row, or -1
    position: np.ndarray
    pairs: np.ndarray
    matrices: np.ndarray
    roots: np.ndarray


class AxisBank:
    """A `Network` compiled for one precision.

    Arrays on the spectral side are (outer, bin, done bands, done positions), and on the other side
    (outer, band, done bands, position, done positions), where "done" are the axes transformed earlier.
    The band FFTs are unnormalised; `scales` multiplies the analysis and its adjoint.
    """

    def __init__(self, network: Network, level: int, dtype: np.dtype, scales: tuple[float, float]) -> None:
        self.length, self.bands = network.length, 2**level
        self.positions = self.length // self.bands
        self._radices, digits = _factorise(self.positions)
        # Band lengths with a prime factor above 5 leave their FFT to SciPy.
        self._own_fft = int(np.prod(self._radices)) == self.positions

        rows = np.arange(network.bins.size)
        inside = rows < self.length
        order = np.arange(self.bands)
        band = np.where(inside, np.argsort(order ^ (order >> 1))[rows // self.positions % self.bands], -1)
        position = rows % self.positions
        pairs = np.concatenate(network.pairs)
        matrices = np.concatenate(network.matrices).astype(complex)
        # Scaling each row where a butterfly first reads it costs nothing at run time.
        fresh = np.zeros(pairs.size, bool)
        fresh[np.unique(pairs, return_index=True)[1]] = True
        analysis, adjoint = (matrices * np.where(fresh, scale, 1).reshape(-1, 1, 2) for scale in scales)
        roots = np.exp(2j * np.pi * np.arange(self.positions) / self.positions)
        self._forward = _Program(
            network.bins,
            band,
            digits[position],
            pairs,
            np.ascontiguousarray(analysis, dtype),
            roots.astype(dtype),
        )
        # The adjoint's FFT comes first and scrambles the rows, so its butterflies look them up.
        moved = np.where(inside, rows - position + np.argsort(digits)[position], rows)
        bins = np.empty_like(network.bins)
        bins[moved] = network.bins
        transposed = np.ascontiguousarray(adjoint[::-1].conj().transpose(0, 2, 1), dtype)
        self._adjoint = _Program(bins, band, position, moved[pairs[::-1]], transposed, roots.conj().astype(dtype))

    def analyze(self, spectrum: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` with the coefficients."""
        self._sweep(self._forward, spectrum, out)
        if not self._own_fft:
            out[...] = scipy.fft.ifft(out, axis=3, norm="forward")

    def add_adjoint(self, coefficients: np.ndarray, spectrum: np.ndarray) -> None:
        """Add the adjoint of `analyze` to `spectrum`."""
        if not self._own_fft:
            coefficients = np.ascontiguousarray(scipy.fft.fft(coefficients, axis=3))
        self._sweep(self._adjoint, spectrum, coefficients)

    def _sweep(self, program: _Program, spectrum: np.ndarray, coefficients: np.ndarray) -> None:
        outer, bins, bands, inner = spectrum.shape
        cells = bands * inner
        spectral = (spectrum.reshape(-1), program.bins * cells, np.array([bands, inner, bins * cells, inner]))
        rows = program.band * (self.positions * cells) + program.position * inner
        layout = np.array([bands, inner, self.length * cells, self.positions * inner])
        spatial = (coefficients.reshape(-1), np.where(program.band < 0, -1, rows), layout)
        adjoint = program is self._adjoint
        source, target = (spatial, spectral) if adjoint else (spectral, spatial)
        buffer = _buffers.zeros([program.bins.size * WIDTH], spectrum.dtype)
        stages = (program.pairs, program.matrices, self._radices, program.roots)
        sweep(*source, *target, outer * cells, self.length, *stages, adjoint, buffer)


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
