"""Samples and text in the form that the page holds them. assets/samples.js reads it."""

import base64
import json
from typing import Any

import numpy as np

_RUN, _STEPS, _MISSING = 32, 253, 255


def packed(values: np.ndarray) -> dict[str, Any]:
    """A byte for each sample of a plane, between limits that each run of 32 along a line has for itself.

    So the weak end of a raw trace is as exact as its first break, and a gain can bring it up. Zero stays zero.
    """
    lines, length = values.shape
    scale = float(np.nan_to_num(np.fmax.reduce(np.abs(values), axis=None))) or 1.0
    values, starts = values / scale, np.arange(0, length, _RUN)
    low, high = (np.nan_to_num(extreme.reduceat(values, starts, axis=1)) for extreme in (np.fmin, np.fmax))
    step = ((high - low) / _STEPS).astype("<f4")
    divisor = np.where(step > 0, step, 1)
    low = np.where((low < 0) & (step > 0), np.floor(low / divisor) * step, low).astype("<f4")
    run = np.arange(length) // _RUN
    codes = np.rint((values - low[:, run]) / divisor[:, run]).clip(0, _MISSING - 1)
    data = low.tobytes() + step.tobytes() + np.nan_to_num(codes, nan=_MISSING).astype(np.uint8).tobytes()
    return {"shape": [lines, length], "scale": scale, "data": base64.b64encode(data).decode()}


def packed_size(lines: int, length: int) -> int:
    """In characters."""
    return lines * (length + 8 * -(-length // _RUN)) * 4 // 3 + 80


def packed_axis(label: str, values: np.ndarray) -> dict[str, Any]:
    """An even axis by its first value and its step, another by all its values, and a nearly even one by both."""
    values = np.asarray(values, float)
    step = (values[-1] - values[0]) / (values.size - 1) if values.size > 1 else 1.0
    error = np.abs(values - values[0] - step * np.arange(values.size)).max() / abs(step) if step else np.inf
    axis = {"label": label, "count": values.size}
    if error < 0.25:
        axis |= {"first": values[0], "step": step}
    if error > 1e-3:
        axis["values"] = [float(f"{value:.8g}") for value in values]
    return axis


def as_json(content: Any) -> str:
    """In ASCII and without `<`, so that no name can end the script element that holds it."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def shortened(text: Any, longest: int = 100) -> str:
    text = str(text)
    return text if len(text) <= longest else text[:longest] + "…"
