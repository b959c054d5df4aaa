"""The one pass over all trace headers."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError
from qwpipe.io.segy import words as w
from qwpipe.io.segy.columns import is_blank
from qwpipe.io.segy.fitting import resemble
from qwpipe.io.segy.geometry import Geometry, GridBuilder
from qwpipe.io.segy.layout import FileLayout, advise, bytes_at, windows
from qwpipe.io.segy.timing import Timing, trace_intervals

_AUXILIARY = range(4, 11)  # trace codes of time breaks, sweeps and the like, which may be sampled otherwise


@dataclass
class Span:
    """The least and the greatest value met."""

    low: float = np.inf
    high: float = -np.inf

    def add(self, values: np.ndarray) -> None:
        if values.size:
            self.low, self.high = min(self.low, float(values.min())), max(self.high, float(values.max()))

    @property
    def varies(self) -> bool:
        return self.low < self.high

    @property
    def ends(self) -> tuple[float, float]:
        return (self.low, self.high) if self.low <= self.high else (0.0, 0.0)


@dataclass
class Tally:
    """What the traces say of themselves. The spans are those of live traces."""

    delays: Span = field(default_factory=Span)
    intervals: Span = field(default_factory=Span)
    weights: Span = field(default_factory=Span)
    dead: int = 0
    dead_hold_samples: bool = False


@dataclass(frozen=True, eq=False)
class Survey:
    """What one pass over the trace headers found."""

    geometry: Geometry
    coords: dict[str, Any]
    tally: Tally


def scan(at: Location, layout: FileLayout, timing: Timing, keys: Mapping[str, w.Word] | None, gathers: Any) -> Survey:
    grid, tally, first = GridBuilder(at, layout, keys, gathers), Tally(), 0
    blank_delays = Span()  # those of padding, unless all headers are blank
    leader = bytes_at(at, layout.start, w.TRACE_HEADER_BYTES)
    for rows in windows(at, layout):
        headers = np.array(rows[:, : w.TRACE_HEADER_BYTES])
        _check_headers(at, layout, headers, leader, first)
        grid.add(first, headers)
        kinds = w.TRACE_ID.get(headers, layout.endian)
        is_dead = kinds == w.DEAD
        intervals = trace_intervals(rows[:, : layout.header_bytes], layout.endian)
        delays, blank = timing.delays(headers, layout.endian), is_blank(headers)
        tally.delays.add(delays[~is_dead & ~blank])
        blank_delays.add(delays[blank])
        tally.intervals.add(intervals[~is_dead & (intervals > 0) & ~np.isin(kinds, _AUXILIARY)])
        tally.weights.add(w.WEIGHT.get(headers, layout.endian)[~is_dead])
        tally.dead += int(is_dead.sum())
        tally.dead_hold_samples = tally.dead_hold_samples or bool(rows[is_dead, layout.header_bytes :].any())
        first += len(rows)
    if tally.delays == Span():
        tally.delays = blank_delays
    if tally.delays.varies:
        warnings.warn(
            f"the traces of {at} start at different times ({tally.delays.low:g} to {tally.delays.high:g}); they are "
            "lined up by sample, and the time coordinate is that of the earliest; SEG-Y output keeps each one's own",
            stacklevel=2,
        )
    return Survey(*grid.finish(), tally)


def _check_headers(at: Location, layout: FileLayout, headers: np.ndarray, leader: np.ndarray, first: int) -> None:
    """The layout was chosen from a few headers. Traces of other lengths between those would shift the rest."""
    counts = w.TRACE_SAMPLES.get(headers, layout.endian)
    if w.TRACE_SAMPLES.get(leader, layout.endian) != layout.samples:
        return
    odd = np.flatnonzero((counts != layout.samples) & (counts > 0))
    if not resemble(headers[odd], leader).all():
        sound = first + int(odd[0])
        raise QwpipeError(
            f"{at} has traces of {layout.samples:,} samples only up to trace {sound:,}; it is damaged, or its traces "
            f"vary in length, which qwpipe does not read. To read that far, give {advise('traces', sound)}"
        )
