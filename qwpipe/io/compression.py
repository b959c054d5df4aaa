"""What a compressed array came to: tallied chunk by chunk as it is written, recorded in its store, and put in words."""

import json
import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from qwpipe.codec.chunks import Error
from qwpipe.engine.sizes import format_size


@dataclass(frozen=True)
class Tally:
    size: float = 0
    """Bytes in files."""
    signal: float = 0
    energy: float = 0
    """Of the error. Both are roots, which do not overflow."""
    worst: float = 0
    """The largest ratio of `energy` to `signal` in a chunk."""
    largest: float = 0

    @classmethod
    def of(cls, size: int, error: Error) -> "Tally":
        return cls(size, error.signal, error.energy, error.energy / (error.signal or math.inf), error.largest)

    def __add__(self, other: "Tally") -> "Tally":
        roots = math.hypot(self.signal, other.signal), math.hypot(self.energy, other.energy)
        return Tally(self.size + other.size, *roots, max(self.worst, other.worst), max(self.largest, other.largest))

    def numbers(self) -> np.ndarray:
        return np.array(astuple(self), float)

    def record(self, nbytes: int) -> dict[str, Any]:
        """An SNR is None where there is no error."""
        return {
            "bytes": int(self.size),
            "ratio": float(f"{nbytes / self.size:.4g}"),
            "snr": _decibels(self.energy / (self.signal or math.inf)),
            "worst_snr": _decibels(self.worst),
            "largest_error": float(self.largest),
        }


def in_words(bound: Mapping[str, float], record: Mapping[str, Any] | None) -> str:
    limits = {"snr": "an SNR of {:g} dB in each chunk", "tolerance": "an error of {:g} in each sample"}
    text = "to " + " and ".join(limits[key].format(value) for key, value in bound.items())
    text = "without loss" if bound.get("tolerance") == 0 else text
    if record is None:
        return text
    text += f": ratio {record['ratio']:,.1f}, {format_size(record['bytes'])} of samples; "
    if record["snr"] is None:
        return text + "no error"
    reached = f"SNR {record['snr']:.2f} dB, {record['worst_snr']:.2f} dB in the worst chunk"
    return f"{text}{reached}; largest error {record['largest_error']:.6g}"


def compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def _decibels(ratio: float) -> float | None:
    return round(-20 * math.log10(ratio), 2) if 0 < ratio < math.inf else None
