"""Quantised coefficients to bytes and back, with integers only.

A size is a token, coded by rANS with the frequencies of its context, and some plain bits: its lowest ones, the rest of
a size beyond the last token, and the sign.
"""

import numpy as np

from qwpipe import _buffers
from qwpipe._jit import inlined, kernel
from qwpipe.codec import contexts, stream
from qwpipe.codec.contexts import CONTEXTS, COUNT, context_of, expect_row, remember_row
from qwpipe.codec.stream import Reader, require

LARGEST = 2**24
"""Every size is below this."""
TOKENS = 20
_BITS = 12  # of the frequencies
_TOTAL, _LOW = 1 << _BITS, 1 << 16
_HEAVIEST = 256  # the sum of the weights, at which an expected size still fits 27 bits
_PAD = 16  # bytes, more than one coefficient can take of either stream


def encode(values: np.ndarray, bands: np.ndarray) -> bytes:
    """`values` are 3D int32, and `bands` says how many each axis has in a window."""
    weights = contexts.USUAL_WEIGHTS
    symbols, plain = np.empty(values.size, np.uint16), _buffers.empty([values.size + 1], np.uint32)
    used = _tokenise(values, bands, weights, contexts.history(values.shape), symbols, plain)
    codes = _codes(_count(symbols).reshape(CONTEXTS, TOKENS))
    words = np.empty(values.size + 3, np.uint16)
    first = _encode(symbols, *_frequencies(codes), words)
    tables = stream.planes(np.concatenate([weights.astype(np.uint8), codes.ravel()]))
    return (
        tables
        + stream.blob(words[first:].astype("<u2").tobytes())
        + stream.blob(plain[: used // 4 + 1].astype("<u4").tobytes()[:used])
    )


def decode(reader: Reader, shape: tuple[int, ...], bands: np.ndarray) -> np.ndarray:
    weights, codes = np.split(reader.planes(COUNT + CONTEXTS * TOKENS, np.uint8), [COUNT])
    require(weights.sum(dtype=int) <= _HEAVIEST, "its weights are too large")
    counts, starts = _frequencies(codes.reshape(CONTEXTS, TOKENS))
    coded, plain = reader.blob(), reader.blob()
    require(len(coded) >= 4 and len(coded) % 2 == 0, "its tokens are cut short")
    words, bits = (np.frombuffer(bytearray(part) + bytes(_PAD), np.uint8) for part in (coded, plain))
    tokens = np.repeat(np.tile(np.arange(TOKENS, dtype=np.uint8), CONTEXTS), counts).reshape(CONTEXTS, _TOTAL)
    values, past = _buffers.empty(shape, np.int32), contexts.history(shape)
    streams = (words.view("<u2").astype(np.uint16, copy=False), len(coded) // 2, bits, len(plain))
    sound = _decode(*streams, tokens, counts, starts, bands, weights.astype(np.int64), past, values)
    require(sound, "its coefficients do not end where its bytes do")
    return values


def _codes(counts: np.ndarray) -> np.ndarray:
    """A byte for each count, on a scale of eight to the octave; coarser for rare tokens, which then deflate."""
    shares = counts / np.maximum(counts.max(axis=1, keepdims=True), 1)
    codes = np.rint(129 + 8 * np.log2(np.maximum(shares, 2.0**-16)))
    coarse = np.where(counts < 30, 8, np.where(counts < 300, 2, 1))
    return ((counts > 0) * (1 + np.rint((codes - 1) / coarse) * coarse)).astype(np.uint8)


def _frequencies(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat, by context and token: the frequencies, which add up to `_TOTAL` in a context, and where each one starts."""
    steps = codes.astype(np.int64) - 1
    shares = np.where(codes > 0, (8 + (steps & 7)) << (steps.clip(0) >> 3), 0)
    counts = np.where(codes > 0, np.maximum(shares * _TOTAL // np.maximum(shares.sum(axis=1, keepdims=True), 1), 1), 0)
    counts[np.arange(CONTEXTS), counts.argmax(axis=1)] += _TOTAL - counts.sum(axis=1)
    return counts.ravel(), (np.cumsum(counts, axis=1) - counts).ravel()


@kernel
def _count(symbols: np.ndarray) -> np.ndarray:
    counts = np.zeros(CONTEXTS * TOKENS, np.int64)
    for symbol in symbols:
        counts[symbol] += 1
    return counts


@kernel
def _tokenise(
    values: np.ndarray, bands: np.ndarray, weights: np.ndarray, past: np.ndarray, symbols: np.ndarray, plain: np.ndarray
) -> int:
    """Fill `past`, `symbols` with context · TOKENS + token, and `plain`; return how many bytes of that are used."""
    work, expected = np.empty((2, COUNT), np.int64), np.empty(values.shape[2], np.int32)
    held, count, used, done = np.int64(0), np.int64(0), 0, 0
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            expect_row(past, bands, weights, i, j, work, expected)
            row = values[i, j]
            for k in range(len(row)):
                size = np.int64(abs(row[k]))
                context, shift = context_of(expected[k])
                token = min(size >> shift, TOKENS - 1)
                symbols[np.uintp(done + k)] = context * TOKENS + token
                if token == TOKENS - 1:
                    held, count = held | ((size >> shift) - token) << count, count + 24 - shift
                held, count = held | (size & ((1 << shift) - 1)) << count, count + shift
                held, count = held | np.int64(row[k] < 0) << count, count + (size > 0)
                if count >= 32:
                    plain[np.uintp(used)], held, count, used = held, held >> 32, count - 32, used + 1
            remember_row(past, bands[2], i, j, row, expected)
            done += len(row)
    plain[used] = held
    return int(4 * used + (count + 7) // 8)


@kernel
def _encode(symbols: np.ndarray, counts: np.ndarray, starts: np.ndarray, words: np.ndarray) -> int:
    """Backwards, into the end of `words`; returns where they begin."""
    state, at = np.uint32(_LOW), len(words)
    for n in range(len(symbols) - 1, -1, -1):
        count = np.uint32(counts[symbols[n]])
        full = state >> (32 - _BITS) >= count
        words[np.uintp(at - 1)] = state
        state, at = np.uint32(state >> 16 * full), at - int(full)
        whole = np.uint32(state // count)
        state = np.uint32(state + whole * (_TOTAL - count) + starts[symbols[n]])
    words[at - 1], words[at - 2] = state & 0xFFFF, state >> 16
    return at - 2


@inlined
def _peek(plain: np.ndarray, bit: int) -> np.int64:
    """At least 25 bits from there on."""
    at = np.uintp(bit >> 3)
    low = np.int64(plain[at]) | np.int64(plain[at + np.uintp(1)]) << 8
    return (low | np.int64(plain[at + np.uintp(2)]) << 16 | np.int64(plain[at + np.uintp(3)]) << 24) >> (bit & 7)


@kernel
def _decode(
    words: np.ndarray,
    word_count: int,
    plain: np.ndarray,
    byte_count: int,
    tokens: np.ndarray,
    counts: np.ndarray,
    starts: np.ndarray,
    bands: np.ndarray,
    weights: np.ndarray,
    past: np.ndarray,
    values: np.ndarray,
) -> bool:
    """Tells whether both streams were used up exactly. Neither is read beyond its padding."""
    work, expected = np.empty((2, COUNT), np.int64), np.empty(values.shape[2], np.int32)
    state, at, bit = np.int64(words[0]) << 16 | np.int64(words[1]), 2, 0
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            expect_row(past, bands, weights, i, j, work, expected)
            row = values[i, j]
            for k in range(len(row)):
                context, shift = context_of(expected[k])
                slot = state & (_TOTAL - 1)
                token = np.int64(tokens[np.uintp(context), np.uintp(slot)])
                symbol = np.uintp(context * TOKENS + token)
                state = counts[symbol] * (state >> _BITS) + slot - starts[symbol]
                refill = state < _LOW
                state, at = (state << 16 | np.int64(words[np.uintp(at)])) if refill else state, at + refill
                bits = _peek(plain, bit)
                if token == TOKENS - 1:
                    token, bit, bits = token + (bits & ((1 << 24 - shift) - 1)), bit + 24 - shift, bits >> 24 - shift
                size = token << shift | bits & ((1 << shift) - 1)
                row[k], bit = -size if bits >> shift & 1 else size, bit + shift + (size > 0)
                if at > word_count or bit > 8 * byte_count:
                    return False
            remember_row(past, bands[2], i, j, row, expected)
    return state == _LOW and at == word_count and (bit + 7) >> 3 == byte_count
