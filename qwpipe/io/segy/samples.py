"""SEG-Y's sample formats, to and from NumPy's."""

import numpy as np

from qwpipe._jit import kernel
from qwpipe.errors import QwpipeError

IBM, IEEE, DOUBLE = 1, 5, 6
FORMATS = {
    1: "f4",
    2: "i4",
    3: "i2",
    5: "f4",
    6: "f8",
    7: "i3",
    8: "i1",
    9: "i8",
    10: "u4",
    11: "u2",
    12: "u8",
    15: "u3",
    16: "u1",
}
NAMES = {"ibm": 1, "float32": 5, "float64": 6, "int32": 2, "int16": 3, "int8": 8}

# The value of a fraction's last bit, by sign and exponent. Unnormalised numbers need no special care.
_IBM_UNIT = np.concatenate([sign * 2.0 ** (4 * (np.arange(128) - 64) - 24) for sign in (1, -1)])


def sample_bytes(code: int) -> int:
    return int(FORMATS[code][1])


def sample_dtype(code: int) -> np.dtype:
    return np.dtype(FORMATS[code].replace("3", "4"))


def format_name(code: int) -> str:
    return (
        "IBM float"
        if code == IBM
        else f"{sample_bytes(code) * 8}-bit {'IEEE float' if code in (IEEE, DOUBLE) else 'integer'}"
    )


def decode(raw: np.ndarray, code: int, endian: str, out: np.ndarray) -> None:
    """Convert rows of bytes, (trace, byte), to rows of samples."""
    if code == IBM:
        words = raw.view(np.uint32)
        if not _from_ibm(words, not np.dtype(endian + "u4").isnative, _IBM_UNIT, out):
            raise QwpipeError(
                "the file holds IBM floats beyond 3.4e38, so its samples are probably in another format; "
                "name it with the option sample_format, such as float32"
            )
    elif sample_bytes(code) == 3:
        triples = raw.reshape(len(raw), -1, 3)[..., :: 1 if endian == ">" else -1]
        padded = np.concatenate([triples, np.zeros_like(triples[..., :1])], axis=-1)
        out[...] = padded.view(sample_dtype(code).newbyteorder(">"))[..., 0] >> 8
    else:
        out[...] = raw.view(endian + FORMATS[code])


@kernel
def _from_ibm(words: np.ndarray, swap: bool, unit: np.ndarray, out: np.ndarray) -> bool:
    overflow = False
    line = np.empty(words.shape[1], np.uint32)
    for row in range(words.shape[0]):
        for n in range(line.size):
            line[n] = words[row, n]
        target = out[row]
        for n in range(line.size):
            word = line[n]
            if swap:
                word = np.uint32((word >> 24) | ((word >> 8) & 0xFF00) | ((word << 8) & 0xFF0000) | (word << 24))
            value = np.float32(np.int32(word & 0xFFFFFF) * unit[np.uint32(word >> 24)])
            overflow |= abs(value) == np.inf
            target[n] = value
    return not overflow
