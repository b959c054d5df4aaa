"""Timing, tables, and the public data sets."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import qwpipe

ROOT = Path(__file__).parent.parent
DATA = (ROOT / os.environ.get("QWPIPE_DATA", "../shared/data")).resolve()


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the shortest of `repeats` times."""
    best = np.inf
    for _ in range(repeats):
        result = None  # free the last one first
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return result, best


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def data_file(name: str) -> Path:
    if not (DATA / name).exists():
        sys.exit(f"skipped: {name} is absent; point QWPIPE_DATA at the data sets (see datasets/README.md)")
    return DATA / name


def load(name: str) -> np.ndarray:
    return np.asarray(qwpipe.read(data_file(name)), np.float32)
