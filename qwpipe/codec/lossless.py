"""Samples stored exactly: the steps between neighbours, byte plane by byte plane, deflated.

Regular trace headers and map coordinates have nearly constant steps, and so cost next to nothing.
"""

import numpy as np

from qwpipe.codec import stream
from qwpipe.codec.stream import Reader, require

_DECIMALS = 6
_TRIED = 2**16  # samples, on which the axis of the steps is chosen


def encode(block: np.ndarray) -> bytes:
    """`block` is 3D."""
    decimals, whole = _as_integers(block)
    part = whole[: max(8, _TRIED // whole[0].size), : max(8, _TRIED // 4 // whole.shape[2]), :_TRIED]
    way = min(range(4), key=lambda way: len(stream.planes(_steps(part, way))))
    return stream.numbers(decimals, way) + stream.planes(_steps(whole, way))


def decode(reader: Reader, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    decimals, way = reader.number(1 + _DECIMALS if dtype.kind == "f" else 0), reader.number(3)
    order = _order(way)
    steps = reader.planes(int(np.prod(shape)), f"u{dtype.itemsize}").reshape([shape[axis] for axis in order])
    whole = np.cumsum(stream.signed(steps), axis=-1, dtype=f"i{dtype.itemsize}") if way else steps
    whole = np.ascontiguousarray(whole.transpose(np.argsort(order)))
    require(dtype.kind != "b" or whole.view(np.uint8).max(initial=0) <= 1, "it holds more than true and false")
    return _from_decimals(whole.view(f"i{dtype.itemsize}"), decimals - 1, dtype) if decimals else whole.view(dtype)


def _order(way: int) -> list[int]:
    """Way 0 takes no steps; way n takes them along axis n − 1, which is put last."""
    return sorted(range(3), key=lambda axis: axis == way - 1)


def _steps(whole: np.ndarray, way: int) -> np.ndarray:
    lines = whole.transpose(_order(way))
    return stream.unsigned(np.diff(lines, prepend=lines.dtype.type(0))) if way else lines


def _as_integers(block: np.ndarray) -> tuple[int, np.ndarray]:
    """1 + the decimals that make floats whole, and those numbers; or 0, and the samples' own bits."""
    bits = block.view(f"i{block.dtype.itemsize}")
    for decimals in range(_DECIMALS + 1) if block.dtype.kind == "f" else ():
        if all(_whole_numbers(part, decimals) is not None for part in (block.reshape(-1)[::997], block)):
            return decimals + 1, np.asarray(_whole_numbers(block, decimals))
    return 0, bits


def _whole_numbers(values: np.ndarray, decimals: int) -> np.ndarray | None:
    with np.errstate(all="ignore"):
        whole = np.rint(values.astype(float) * 10**decimals).astype(f"i{values.dtype.itemsize}")
    same = _from_decimals(whole, decimals, values.dtype).view(whole.dtype) == values.view(whole.dtype)
    return whole if same.all() else None


def _from_decimals(whole: np.ndarray, decimals: int, dtype: np.dtype) -> np.ndarray:
    return (whole.astype(float) / 10**decimals).astype(dtype)
