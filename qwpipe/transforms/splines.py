"""The orthonormal two-channel filters that come from discrete and polynomial splines."""

from dataclasses import dataclass

import numpy as np

from qwpipe.errors import QwpipeError, check_choice, check_integer
from qwpipe.transforms.axis import Network
from qwpipe.transforms.packets import PacketTransform

SPLINES = ("polynomial", "discrete")
MAX_ORDER = 64


def spline_filters(spline: str, order: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The DFTs of the low-pass β and the high-pass α over `length` bins.

    With b(ω) = cos^p(ω/2) for discrete splines and b(ω) = Σ B_p(k/2) e^{-iωk} for polynomial ones,
    β(ω) = √2 b(ω) / √(b(ω)² + b(ω+π)²) and α(ω) = e^{iω} β(ω+π). b is evaluated as a function of ω, so
    the filters stay exact where `length` is shorter than the spline's support.
    """
    omega = 2 * np.pi * np.arange(length) / length
    b = np.cos(omega / 2) ** order if spline == "discrete" else _polynomial_symbol(order, omega)
    low = np.sqrt(2) * b / np.hypot(b, np.roll(b, length // 2))
    return low, np.exp(1j * omega) * np.roll(low, length // 2)


def _polynomial_symbol(order: int, omega: np.ndarray) -> np.ndarray:
    at = np.arange(-order, order + 1) / 2
    spline = np.maximum(1 - np.abs(at), 0)
    for p in range(3, order + 1):  # Cox and de Boor's recurrence, on the half-integers
        spline = ((p / 2 + at) * np.roll(spline, -1) + (p / 2 - at) * np.roll(spline, 1)) / (p - 1)
    return sum((2 * spline[order + k] * np.cos(k * omega) for k in range(1, order)), np.full(omega.size, spline[order]))


@dataclass(frozen=True)
class SplinePackets(PacketTransform):
    """Packets whose stages all use one pair of spline filters."""

    spline: str = "polynomial"
    order: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "spline", check_choice("spline", self.spline, SPLINES))
        object.__setattr__(self, "order", check_integer("order", self.order, 2, MAX_ORDER))
        if self.spline == "discrete" and self.order % 2:
            raise QwpipeError(
                f"order {self.order} is odd; discrete splines have even orders "
                f"(use {self.order - 1} or {self.order + 1})"
            )

    def _tree(self, weights: np.ndarray, level: int) -> Network:
        """The packet tree, with every waveform's spectrum multiplied by `weights`."""
        length = weights.size
        network = Network(length, np.where(weights == 0, -1, np.arange(length)))
        for stage in range(level):
            low, high = spline_filters(self.spline, self.order, length >> stage)
            if stage == 0:
                low, high = low * weights, high * weights
            for start in range(0, length, length >> stage):
                network.split(start, low, high)
        return network


def complement(length: int) -> np.ndarray:
    """What turns a packet's spectrum into its complementary packet's: the Hilbert transform, but 1 at 0 and π."""
    factor = np.where(np.arange(length) < length // 2, -1j, 1j)
    factor[[0, length // 2]] = 1
    return factor
