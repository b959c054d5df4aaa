"""The spline packets by their definition: every waveform written out, and every coefficient an inner product."""

import itertools
import math
from fractions import Fraction

import numpy as np


def b_spline(order, x):
    """The centred B-spline, from truncated powers, in exact arithmetic."""
    terms = (
        (-1) ** k * math.comb(order, k) * max(x + Fraction(order, 2) - k, 0) ** (order - 1) for k in range(order + 1)
    )
    return float(sum(terms) / math.factorial(order - 1))


def low_pass(spline, order, omega):
    def b(w):
        if spline == "discrete":
            return np.cos(w / 2) ** order
        return sum(b_spline(order, Fraction(k, 2)) * np.exp(-1j * w * k) for k in range(-order, order + 1)).real

    return np.sqrt(2) * b(omega) / np.sqrt(b(omega) ** 2 + b(omega + np.pi) ** 2)


def packets(spline, order, level, length):
    """ψ and φ, each (band, sample)."""
    omega = 2 * np.pi * np.arange(length) / length
    spectra = [np.ones(length)]
    for m in range(level):
        beta = low_pass(spline, order, 2**m * omega)
        alpha = np.exp(1j * 2**m * omega) * low_pass(spline, order, 2**m * omega + np.pi)
        spectra = [spectra[r // 2] * (beta if r % 2 == r // 2 % 2 else alpha) for r in range(2 ** (m + 1))]
    s = np.array([1 if n in (0, length // 2) else -1j if n < length // 2 else 1j for n in range(length)])
    return np.fft.ifft(spectra).real, np.fft.ifft(s * spectra).real


def inner_products(x, waveforms):
    """(band..., position...), from a (band, sample) table for each axis."""
    z = x
    for table in waveforms:
        shifts = np.array([np.roll(table, k, axis=1) for k in range(0, table.shape[1], len(table))])
        z = np.tensordot(z, shifts.conj().transpose(2, 1, 0), (0, 0))
    return z.transpose(*range(0, z.ndim, 2), *range(1, z.ndim, 2))


def dual_tree(x, pairs):
    """(branch, band..., position...), from the real and imaginary waveforms of each axis."""
    branches = itertools.product([1], *[[1, -1]] * (x.ndim - 1))
    return np.array(
        [
            inner_products(x, [a + sign * 1j * b for (a, b), sign in zip(pairs, signs, strict=True)])
            for signs in branches
        ]
    )


def qwp(x, levels, spline, order):
    return dual_tree(x, [packets(spline, order, level, n) for level, n in zip(levels, x.shape, strict=True)])
