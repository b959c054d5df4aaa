"""A slow decoder of lossy chunks that follows docs/store.md line by line, and shares no code with the product's."""

import io
import itertools
import math
import struct
import zlib

import numpy as np

NEIGHBOURS = [
    ("S", 0, 0, 0, -1, 0), ("M", 0, 0, 0, -1, -1), ("M", 0, 0, 0, -1, 1), ("S", 0, 0, 0, -2, 0),
    ("M", 0, 0, -1, 0, 0), ("M", 0, 0, -1, 1, 0), ("S", 0, -1, 0, 0, 0), ("M", 0, -1, 0, 0, -1),
    ("M", 0, -1, 0, 0, 1), ("M", 0, -1, 0, 1, 0), ("S", 0, -2, 0, 0, 0), ("M", -1, 0, 0, 0, 0),
]  # fmt: skip


class Fields(io.BytesIO):
    def number(self):
        byte = self.read(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * self.number()

    def real(self):
        return struct.unpack("<d", self.read(8))[0]

    def blob(self):
        return self.read(self.number())

    def planes(self, dtype):
        planes = np.frombuffer(zlib.decompress(self.blob(), -15), np.uint8).reshape(np.dtype(dtype).itemsize, -1)
        return np.frombuffer(planes.T.tobytes(), np.dtype(dtype).newbyteorder("<"))

    def signed(self, dtype):
        return np.array([n // 2 if n % 2 == 0 else -(n + 1) // 2 for n in self.planes(dtype).tolist()])


def decode(data, shape, dtype):
    fields, out = Fields(data), np.zeros(shape, dtype)
    assert (fields.number(), fields.number()) == (1, 1)
    marks = None
    if fields.number():
        fields.number()
        values, marks = fields.planes(dtype), np.repeat(fields.planes("u1"), fields.planes("u4")).reshape(shape)
    starts, lengths = ([fields.number() for _ in range(3)] for _ in range(2))
    offset, step, lean, real = fields.real(), fields.real(), fields.number(), [np.float32, np.float64][fields.number()]
    axes = [read_axis(fields, length) for length in lengths]
    q = coefficients(fields, [(windows, bands) for windows, bands, _ in axes])
    block = np.where(abs(q) == 1, q * (1 - lean / 256), q).astype(real)
    for axis in (2, 1, 0):
        block = np.moveaxis(synthesis(np.moveaxis(block, axis, 0), lengths[axis], *axes[axis]), 0, axis)
    block = block.astype(float) * step + offset
    if fields.number():
        unit = fields.real()
        places = np.unravel_index(np.cumsum(fields.planes("u4")), lengths)
        block[places] += fields.signed("u4") * unit
    if out.dtype.kind != "f":
        block = np.rint(block).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    out[tuple(slice(a, a + n) for a, n in zip(starts, lengths, strict=True))] = block
    if marks is not None:
        out[marks > 0] = values[marks[marks > 0] - 1]
    assert not fields.read()
    return out


def read_axis(fields, length):
    windows, bands = fields.number(), fields.number()
    if windows:
        return windows, bands, None
    bits = fields.planes("u1")
    return 1, bands, np.cumsum(fields.signed("u2").reshape(bands, length), axis=1).astype("i2") / 2.0 ** bits[:, None]


def frequencies(codes):
    shares = [(8 + (code - 1) % 8) << (code - 1) // 8 if code else 0 for code in codes]
    counts = [max(share * 4096 // sum(shares), 1) if share else 0 for share in shares]
    counts[counts.index(max(counts))] += 4096 - sum(counts)
    return counts


def coefficients(fields, axes):
    table = fields.planes("u1").tolist()
    weights, counts = table[:12], [frequencies(table[12 + 20 * c : 32 + 20 * c]) for c in range(24)]
    words, plain = np.frombuffer(fields.blob(), "<u2").tolist()[::-1], int.from_bytes(fields.blob(), "little")
    state, (first, second, third) = words.pop() << 16 | words.pop(), (bands for _, bands in axes)
    q = np.zeros([windows * bands for windows, bands in axes], int)
    past = {name: np.zeros((*q.shape[:2], q.shape[2] + 1), int) for name in "SM"}

    def bits(count):
        nonlocal plain
        value, plain = plain % 2**count, plain >> count
        return value

    for i, j in np.ndindex(q.shape[:2]):
        present = [
            (weight, past[name][i + w0 * first + b0, j + w1 * second + b1], along)
            for weight, (name, w0, b0, w1, b1, along) in zip(weights, NEIGHBOURS, strict=True)
            if 0 <= i % first + b0 < first
            and 0 <= j % second + b1 < second
            and i // first + w0 >= 0
            and j // second + w1 >= 0
        ]
        total, expected = sum(weight for weight, _, _ in present), []
        for k in range(q.shape[2]):
            e = sum(weight * sum(weights) // total * int(row[k + along]) for weight, row, along in present if weight)
            shift = (e >> 14).bit_length()
            x = e >> shift + 3
            context = (x if x < 2 else 2 * x.bit_length() - 2 + (x >> x.bit_length() - 2) % 2) + 2 * (shift > 0)
            ends = list(itertools.accumulate(counts[context]))
            token = next(t for t, end in enumerate(ends) if state % 4096 < end)
            state = counts[context][token] * (state // 4096) + state % 4096 - (ends[token] - counts[context][token])
            state = state << 16 | words.pop() if state < 65536 else state
            size = (token + (bits(24 - shift) if token == 19 else 0) << shift) + bits(shift)
            q[i, j, k] = -size if size and bits(1) else size
            expected.append(e)
        s = past["S"][i, j, :-1] = 16 * np.minimum(abs(q[i, j]), 16384)
        d = np.pad((s[third:] - s[: len(s) - third]) // 2, third)
        past["M"][i, j, :-1] = np.minimum((np.array(expected) // 64 + 4 * s + d[third:] - d[:-third] + 4) // 8, 262144)
    assert state == 65536 and not words and not plain
    return q


def synthesis(c, length, windows, bands, vectors):
    def rounded(value):
        return c.dtype.type(round(value * 2**24) / 2**24)

    edges, x = [p * length // windows for p in range(windows + 1)], np.zeros((length, *c.shape[1:]), c.dtype)
    for p, (start, stop) in enumerate(itertools.pairwise(edges)):
        n, is_last = stop - start, p == windows - 1
        for b, t in np.ndindex(min(bands, n), n):
            cosine = math.sqrt((1 if is_last and not b else 2) / n) * math.cos(
                math.pi / n * (b + (not is_last) / 2) * (t + 0.5)
            )
            x[start + t] += c[p * bands + b] * (rounded(cosine) if vectors is None else c.dtype.type(vectors[b, t]))
    reach = length // windows // 2
    for edge, n in itertools.product(edges[1:-1], range(reach)):
        u = math.pi / 4 * (1 + (n + 0.5) / reach)
        angle = u / 2 + math.pi / 4 * math.sin(u) ** 2
        sine, cosine, left, right = (
            rounded(math.sin(angle)),
            rounded(math.cos(angle)),
            x[edge - 1 - n].copy(),
            x[edge + n].copy(),
        )
        x[edge - 1 - n], x[edge + n] = sine * left + cosine * right, sine * right - cosine * left
    return x
