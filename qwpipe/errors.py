"""The one exception that users can cause, and the argument checks that raise it."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class QwpipeError(Exception):
    """A mistake in the input or the settings. The message names the cause and the remedy."""


def suggest(word: object, known: Iterable[object]) -> str:
    """Name the closest of the `known` words, if one is close, and list them all."""
    words = [str(item) for item in known]
    close = difflib.get_close_matches(str(word).lower(), words, n=2)
    hint = f"did you mean {' or '.join(map(repr, close))}? " if close else ""
    return f"{hint}Choose from: {', '.join(words)}" if hint else f"choose from: {', '.join(words)}"


def require(module: str, extra: str) -> Any:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise QwpipeError(
            f"this needs {module}, which is not installed; run: pip install {module.partition('.')[0]} "
            f"(or install qwpipe with its extra [{extra}])"
        ) from None


def check_choice(name: str, value: object, known: Iterable[str]) -> str:
    """Return `value` in lower case, if it is one of `known`."""
    words = list(known)
    if isinstance(value, str) and value.lower() in words:
        return value.lower()
    raise QwpipeError(f"unknown {name} {value!r}; {suggest(value, words)}")


def check_integer(name: str, value: Any, low: float, high: float = math.inf) -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise QwpipeError(f"{name} is {value!r}; give a whole number {_span(low, high)}")
    return int(value)


def check_number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """Return `value` as a float, if it is a finite number from `low` to `high`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not math.isfinite(value) or not low <= value <= high:
        raise QwpipeError(f"{name} is {value!r}; give a finite number {_span(low, high)}".rstrip())
    return float(value)


def _span(low: float, high: float) -> str:
    if high < math.inf:
        return f"from {low:g} to {high:g}"
    return f"of at least {low:g}" if low > -math.inf else ""
