"""The compiled core of every packet transform: butterflies and small FFTs along one axis.

`WIDTH` lines at a time are copied into a buffer that fits the cache, with one row for each frequency bin.
All stages of the tree and the FFTs of the bands run there, so the block crosses memory once per axis.
"""

import numpy as np

from qwpipe._jit import inlined, kernel
from qwpipe.transforms.lanes import WIDTH, conjugate, load, prefetch, store, times_i, transpose, zeros

RADICES = (4, 2, 3, 5, 7)
_COSINES, _SINES = np.cos(2 * np.pi * np.arange(7) / 7), np.sin(2 * np.pi * np.arange(7) / 7)


@inlined
def _locate(first: int, lines: int, layout: np.ndarray, offsets: np.ndarray) -> bool:
    """Find where each line of a group starts, and tell whether they lie side by side."""
    bands, inner, outer_step, band_step = layout[0], layout[1], layout[2], layout[3]
    q, b, o = first % inner, first // inner % bands, first // (inner * bands)
    for lane in range(min(WIDTH, lines - first)):
        offsets[lane] = o * outer_step + b * band_step + q
        q += 1
        if q == inner:
            q, b = 0, b + 1
            if b == bands:
                b, o = 0, o + 1
    return first + WIDTH <= lines and offsets[WIDTH - 1] - offsets[0] == WIDTH - 1


@inlined
def _is_run(places: np.ndarray, first: int) -> bool:
    """Whether `WIDTH` places from `first` on follow each other in memory."""
    if first + WIDTH > places.size:
        return False
    for n in range(1, WIDTH):  # noqa: SIM110  Numba has no all() of a generator
        if places[first + n] != places[first] + n:
            return False
    return True


@kernel
def _gather(
    buffer: np.ndarray, array: np.ndarray, moves: np.ndarray, offsets: np.ndarray, count: int, packed: bool
) -> None:
    rows, places, n = moves[0], moves[1], 0
    while n < rows.size:
        if packed:
            store(buffer, rows[n], load(array, places[n] + offsets[0]))
        elif count == WIDTH and _is_run(places, n):
            transpose(array, offsets, places[n], buffer, rows[n:], 0, False)
            n += WIDTH - 1
        else:
            for lane in range(count):
                buffer[np.uintp(rows[n] + lane)] = array[np.uintp(places[n] + offsets[lane])]
        n += 1


@kernel
def _scatter(
    buffer: np.ndarray, array: np.ndarray, moves: np.ndarray, offsets: np.ndarray, count: int, packed: bool, add: bool
) -> None:
    rows, places, n = moves[0], moves[1], 0
    while n < rows.size:
        if packed:
            at, value = places[n] + offsets[0], load(buffer, rows[n])
            store(array, at, value + load(array, at) if add else value)
        elif count == WIDTH and _is_run(places, n):
            transpose(buffer, rows[n:], 0, array, offsets, places[n], add)
            n += WIDTH - 1
        elif add:
            for lane in range(count):
                array[np.uintp(places[n] + offsets[lane])] += buffer[np.uintp(rows[n] + lane)]
        else:
            for lane in range(count):
                array[np.uintp(places[n] + offsets[lane])] = buffer[np.uintp(rows[n] + lane)]
        n += 1


@kernel
def _conjugate(buffer: np.ndarray, rows: np.ndarray) -> None:
    for row in rows:
        store(buffer, row, conjugate(load(buffer, row)))


@kernel
def _mix(buffer: np.ndarray, pairs: np.ndarray, matrices: np.ndarray, written: tuple, read: tuple) -> None:
    """Multiply each pair of rows by its 2×2 matrix, in place.

    Meanwhile fetch what is `written` and `read` next, each an array, places and a start: the rows are too many
    streams for the processor to foresee.
    """
    (target, ends, end), (source, starts, start) = written, read
    for n in range(pairs.shape[0]):
        if n < ends.size:
            prefetch(target, end + ends[n])
        back = pairs.shape[0] - 1 - n
        if back < starts.size:
            prefetch(source, start + starts[np.uintp(back)])
        i, j = pairs[n, 0], pairs[n, 1]
        a, b = load(buffer, i), load(buffer, j)
        low, high = a * matrices[n, 0, 0] + b * matrices[n, 0, 1], a * matrices[n, 1, 0] + b * matrices[n, 1, 1]
        store(buffer, i, low)
        store(buffer, j, high)


@inlined
def _seven(buffer: np.ndarray, start: int, s: int, roots: np.ndarray, t: np.uintp, sign: float) -> None:
    a, b, c, d = load(buffer, start), load(buffer, start + s), load(buffer, start + 2 * s), load(buffer, start + 3 * s)
    e, f, g = load(buffer, start + 4 * s), load(buffer, start + 5 * s), load(buffer, start + 6 * s)
    bg, cf, de, gb, fc, ed = b + g, c + f, d + e, times_i(b - g), times_i(c - f), times_i(d - e)
    store(buffer, start, a + bg + cf + de)
    for n in range(1, 4):
        even = a + bg * _COSINES[n] + cf * _COSINES[2 * n % 7] + de * _COSINES[3 * n % 7]
        odd = (gb * _SINES[n] + fc * _SINES[2 * n % 7] + ed * _SINES[3 * n % 7]) * sign
        store(buffer, start + n * s, (even + odd) * roots[t * np.uintp(n)])
        store(buffer, start + (7 - n) * s, (even - odd) * roots[t * np.uintp(7 - n)])


@kernel
def _fft(buffer: np.ndarray, first: int, radices: np.ndarray, roots: np.ndarray, sign: float) -> None:
    """Transform ``roots.size`` rows from `first` on in place, leaving them in digit-reversed order."""
    span = roots.size
    for radix in radices:
        part, step = span // radix, roots.size // span
        s = part * WIDTH
        for k in range(part):
            t = np.uintp(k * step)
            for start in range(first + k * WIDTH, first + roots.size * WIDTH, span * WIDTH):
                a, b = load(buffer, start), load(buffer, start + s)
                if radix == 2:
                    store(buffer, start, a + b)
                    store(buffer, start + s, (a - b) * roots[t])
                elif radix == 4:
                    c, d = load(buffer, start + 2 * s), load(buffer, start + 3 * s)
                    p, q, u, v = a + c, a - c, b + d, times_i(b - d) * sign
                    store(buffer, start, p + u)
                    store(buffer, start + s, (q + v) * roots[t])
                    store(buffer, start + 2 * s, (p - u) * roots[t + t])
                    store(buffer, start + 3 * s, (q - v) * roots[t + t + t])
                elif radix == 3:
                    c = load(buffer, start + 2 * s)
                    u, v = b + c, times_i(b - c) * (sign * np.sin(2 * np.pi / 3))
                    p = a - u * 0.5
                    store(buffer, start, a + u)
                    store(buffer, start + s, (p + v) * roots[t])
                    store(buffer, start + 2 * s, (p - v) * roots[t + t])
                elif radix == 7:
                    _seven(buffer, start, s, roots, t, sign)
                else:
                    c, d = load(buffer, start + 2 * s), load(buffer, start + 3 * s)
                    e = load(buffer, start + 4 * s)
                    c1, c2 = np.cos(2 * np.pi / 5), np.cos(4 * np.pi / 5)
                    s1, s2 = sign * np.sin(2 * np.pi / 5), sign * np.sin(4 * np.pi / 5)
                    be, cd, eb, dc = b + e, c + d, times_i(b - e), times_i(c - d)
                    p, q = a + be * c1 + cd * c2, a + be * c2 + cd * c1
                    u, v = eb * s1 + dc * s2, eb * s2 - dc * s1
                    store(buffer, start, a + be + cd)
                    store(buffer, start + s, (p + u) * roots[t])
                    store(buffer, start + 2 * s, (q + v) * roots[t + t])
                    store(buffer, start + 3 * s, (q - v) * roots[t + t + t])
                    store(buffer, start + 4 * s, (p - u) * roots[t + t + t + t])
        span = part


@kernel
def sweep(
    source: np.ndarray,
    source_moves: np.ndarray,
    source_layout: np.ndarray,
    target: np.ndarray,
    target_moves: np.ndarray,
    target_layout: np.ndarray,
    lines: int,
    blank: np.ndarray,
    mirrored: np.ndarray,
    twins: np.ndarray,
    pairs: np.ndarray,
    matrices: np.ndarray,
    bands: np.ndarray,
    radices: np.ndarray,
    roots: np.ndarray,
    adjoint: bool,
    buffer: np.ndarray,
) -> None:
    """Take every line of `source` through the butterflies and then the FFTs of the `bands`, into `target`.

    With `adjoint` the FFTs come first, and the result is added to `target`. Rows are named by where they start
    in the buffer. Moves are rows, over how many elements into its line each lies. `blank` rows start as zero.
    On the spectral side, `mirrored` rows are conjugated, and the second of each of the `twins` copies the first.
    A layout says where lines start: it holds the count of bands and of positions on the axes already done, and
    the steps between outer indices and between those bands.
    """
    starts, ends = np.zeros(WIDTH, np.intp), np.zeros(WIDTH, np.intp)
    # Where a line is contiguous, a group of lines is one stretch of memory.
    contiguous = source_layout[0] * source_layout[1] == 1
    spread, step = (WIDTH, source_layout[2]) if contiguous else (1, 1)
    reads, writes = source_moves[1] * spread, target_moves[1] * spread
    for first in range(0, lines, WIDTH):
        count = min(WIDTH, lines - first)
        _gather(buffer, source, source_moves, starts, count, _locate(first, lines, source_layout, starts))
        for row in blank:
            store(buffer, row, zeros(buffer))
        packed = _locate(first, lines, target_layout, ends)
        written, read = (target, writes, ends[0]), (source, reads, starts[count - 1] + step)
        if adjoint:
            for band in bands:
                _fft(buffer, band, radices, roots, -1.0)
            _mix(buffer, pairs, matrices, written, read)
            for n in range(len(twins)):
                store(buffer, twins[n, 0], load(buffer, twins[n, 0]) + load(buffer, twins[n, 1]))
            _conjugate(buffer, mirrored)
        else:
            _conjugate(buffer, mirrored)
            for n in range(len(twins)):
                store(buffer, twins[n, 1], load(buffer, twins[n, 0]))
            _mix(buffer, pairs, matrices, written, read)
            for band in bands:
                _fft(buffer, band, radices, roots, 1.0)
        _scatter(buffer, target, target_moves, ends, count, packed, adjoint)
