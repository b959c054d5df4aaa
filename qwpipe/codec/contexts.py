"""The size that a coefficient is expected to have, from those before it. Integers only.

Coefficients come row by row of a 3D array. Each leaves two numbers for later ones, in sixteenths: its size, and a blend
of that with what was expected of it, which carries the sizes of all that came before.
"""

import numpy as np

from qwpipe._jit import inlined, kernel

SIZE, BLEND = 0, 1
# Which number; then the steps in the window and the band of the first axis, and of the second; then that in the row.
NEIGHBOURS = np.array(
    [
        (SIZE, 0, 0, 0, -1, 0),
        (BLEND, 0, 0, 0, -1, 0),
        (BLEND, 0, 0, 0, -1, 1),
        (SIZE, 0, 0, 0, -2, 0),
        (BLEND, 0, 0, -1, 0, 0),
        (SIZE, 0, -1, 0, 0, 0),
        (BLEND, 0, -1, 0, 0, 0),
        (BLEND, 0, -1, 0, 1, 0),
        (SIZE, 0, -2, 0, 0, 0),
        (BLEND, -1, 0, 0, 0, 0),
    ]
)
ABOVE = len(NEIGHBOURS)
WEIGHTS = ABOVE + 3
"""The last three, in 256ths, are for the row itself: the two bands before, and the same band of the window before."""
USUAL_WEIGHTS = np.array([18, 30, 12, 12, 30, 20, 34, 20, 12, 26, 24, 4, 14])
LARGEST = 2**14  # a size counts as no more
CONTEXTS = 24
_TOP = 2**14  # an expected size of 4, from which the lowest bits are sent as they are


def history(shape: tuple[int, ...]) -> np.ndarray:
    """(which number, first axis, second axis, row), with one spare place at the end of each row."""
    return np.zeros((2, shape[0], shape[1], shape[2] + 1), np.int32)


@inlined
def _has(index: int, length: int, bands: int, windows: int, step: int) -> bool:
    return 0 <= index % bands + step < bands and 0 <= index + windows * bands < length


@kernel
def find_rows(past: np.ndarray, bands: np.ndarray, i: int, j: int, places: np.ndarray) -> None:
    """Where in the flat `past` each neighbour's row starts, or -1."""
    _, first, second, width = past.shape
    for n in range(ABOVE):
        which, window_0, band_0, window_1, band_1, along = NEIGHBOURS[n]
        places[n] = -1
        if _has(i, first, bands[0], window_0, band_0) and _has(j, second, bands[1], window_1, band_1):
            row = (which * first + i + window_0 * bands[0] + band_0) * second + j + window_1 * bands[1] + band_1
            places[n] = row * width + along


@kernel
def expect_row(past: np.ndarray, places: np.ndarray, weights: np.ndarray, scaled: np.ndarray, out: np.ndarray) -> None:
    """What earlier rows say, in 4096ths. The weights of those that are absent go to the others, in `scaled`."""
    flat, present = past.reshape(-1), 0
    for n in range(WEIGHTS):
        scaled[n] = weights[n] if n >= ABOVE or places[n] >= 0 else 0
        present += scaled[n]
    total = weights.sum()
    for n in range(WEIGHTS):
        scaled[n] = scaled[n] * total // max(present, 1)
    out[:] = 0
    for n in range(ABOVE):
        if scaled[n]:
            row, weight = flat[places[n] :], np.int32(scaled[n])
            for k in range(len(out)):
                out[k] += weight * row[k]


@inlined
def expected_at(above: np.ndarray, sizes: np.ndarray, k: int, band: int, bands: int, scaled: np.ndarray) -> int:
    last = sizes[np.uintp(k - bands)] if k >= bands else above[np.uintp(k)] >> 8
    one = sizes[np.uintp(k - 1)] if band > 0 else last
    two = sizes[np.uintp(k - 2)] if band > 1 else one
    return above[np.uintp(k)] + scaled[ABOVE] * one + scaled[ABOVE + 1] * two + scaled[ABOVE + 2] * last


@inlined
def context_of(expected: int) -> tuple[int, int]:
    """The context, two to an octave; and how many low bits go as they are."""
    shift = 0
    while expected >= _TOP:
        expected, shift = expected >> 1, shift + 1
    context = _BY_SIZE[np.uintp(expected >> 3)]
    return context + 2 * (shift > 0), shift


@inlined
def remember(past: np.ndarray, i: int, j: int, k: int, size: int, expected: int) -> None:
    sixteenths = min(size, LARGEST) << 4
    past[SIZE, i, j, np.uintp(k)] = sixteenths
    past[BLEND, i, j, np.uintp(k)] = min((3 * expected + (sixteenths << 8) + 512) >> 10, LARGEST << 4)


def _context(eighth: int) -> int:
    octave = eighth.bit_length()
    return eighth if eighth < 2 else 2 * octave - 2 + (eighth >> (octave - 2) & 1)


_BY_SIZE = np.array([_context(n) for n in range(_TOP >> 3)], np.uint8)
