"""Spectral factorisation: the Fejér–Riesz factors of polynomials in sin²(t/2)."""

import math

import numpy as np


def minimum_phase(roots: np.ndarray) -> np.ndarray:
    """The real filter b with Σb = 1 whose |b(t)|² is the polynomial in y = sin²(t/2) with these `roots`.

    It is multiplied out on the unit circle, which stays accurate for any number of roots.
    """
    middle = 1 - 2 * np.asarray(roots, complex)
    zeros = middle + np.sqrt(middle**2 - 1)
    zeros = np.where(np.abs(zeros) > 1, 1 / zeros, zeros)
    delay = np.exp(-2j * np.pi * np.arange(zeros.size + 1) / (zeros.size + 1))
    return np.fft.ifft(np.prod((1 - zeros[:, None] * delay) / (1 - zeros[:, None]), axis=0)).real


def daubechies(moments: int) -> np.ndarray:
    """The orthonormal low-pass filter with that many vanishing moments and the fewest taps."""
    remainder = np.roots([math.comb(moments - 1 + k, k) for k in reversed(range(moments))])
    return np.sqrt(2) * minimum_phase(np.append(np.ones(moments), remainder))
