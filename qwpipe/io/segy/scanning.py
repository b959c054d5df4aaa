"""The one pass over all trace headers."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qwpipe.engine.locations import Location
from qwpipe.io.segy import words as w
from qwpipe.io.segy.geometry import Geometry, GridBuilder
from qwpipe.io.segy.layout import FileLayout, windows


@dataclass(frozen=True, eq=False)
class Survey:
    """What one pass over the trace headers found."""

    geometry: Geometry
    coords: dict[str, Any]
    delay: float
    dead: int
    dead_hold_samples: bool


def scan(at: Location, layout: FileLayout, keys: Mapping[str, w.Word] | None, gathers: Any) -> Survey:
    grid = GridBuilder(at, layout, keys, gathers)
    delays, dead, dead_hold_samples, first = set(), 0, False, 0
    for rows in windows(at, layout):
        headers = np.array(rows[:, : w.TRACE_HEADER_BYTES])
        grid.add(first, headers)
        # Seismic Unix keeps other things where SEG-Y has the scalar.
        scalar = w.TIME_SCALAR.get(headers, layout.endian) * bool(layout.start)
        scalar[~np.isin(np.abs(scalar), (10, 100, 1000, 10000))] = 1
        is_dead = w.TRACE_ID.get(headers, layout.endian) == w.DEAD
        delays |= set(np.unique(w.scaled(w.DELAY.get(headers, layout.endian), scalar)[~is_dead]).tolist())
        dead += int(is_dead.sum())
        dead_hold_samples = dead_hold_samples or bool(rows[is_dead, layout.header_bytes :].any())
        first += len(rows)
    if len(delays) > 1:
        warnings.warn(
            f"the traces of {at} start at different times ({min(delays):g} to {max(delays):g}); they are lined up "
            "by sample, and the time coordinate is that of the earliest",
            stacklevel=2,
        )
    return Survey(*grid.finish(), min(delays, default=0.0), dead, dead_hold_samples)
