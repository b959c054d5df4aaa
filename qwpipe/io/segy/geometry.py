"""The grid of a survey, built from the words of all its trace headers."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qwpipe.engine.arrays import Region
from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError
from qwpipe.io.segy import words as w
from qwpipe.io.segy.columns import FIELD_WORDS, Columns
from qwpipe.io.segy.gathers import NONE, check_gathers, find_gathers
from qwpipe.io.segy.layout import FileLayout, windows

_SPARSEST = 10  # cells for each trace
_USUAL_PAIRS = [(189, 193), (9, 21), (5, 21), (9, 13), (17, 13), (181, 185), (221, 21)]


@dataclass(frozen=True, eq=False)
class Geometry:
    """Which trace is in which cell. Runs of evenly spaced trace numbers keep a sorted survey's table small."""

    axes: dict[str, np.ndarray]
    keys: dict[str, w.Word]
    starts: np.ndarray
    firsts: np.ndarray
    steps: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(values.size for values in self.axes.values())

    def traces(self, region: Region) -> np.ndarray:
        """The number of the trace in each cell of `region`, or -1."""
        cells = np.ravel_multi_index(np.ix_(*(np.arange(part.start, part.stop) for part in region)), self.shape)
        run = np.searchsorted(self.starts, cells, "right") - 1
        return self.firsts[run] + self.steps[run] * (cells - self.starts[run])


class GridBuilder:
    """Collects the words that place the traces, as `scanning` passes over their headers."""

    def __init__(self, at: Location, layout: FileLayout, keys: Mapping[str, w.Word] | None, gathers: Any) -> None:
        self._at, self._layout, self._gathers = at, layout, check_gathers(gathers)
        named = self._gathers not in (None, NONE)
        if keys and named:
            raise QwpipeError("keys puts the traces on a grid, and gathers leaves them in file order; give one of them")
        self._given = keys is not None or named
        self._keys = dict(keys or {}) if self._given else _default_keys(at, layout)
        words = [*self._keys.values(), w.TRACE_ID, w.OFFSET, *[self._gathers] * isinstance(self._gathers, w.Word)]
        self._columns = Columns(at, layout, [*words, *FIELD_WORDS])

    def add(self, first: int, headers: np.ndarray) -> None:
        self._columns.add(first, headers)

    def finish(self) -> tuple[Geometry, dict[str, Any]]:
        """The grid, and further coordinates of its traces."""
        at, layout, columns = self._at, self._layout, self._columns
        values = {name: columns[word] for name, word in self._keys.items()}
        try:
            geometry = (_grid if self._given else _default_grid)(at, layout, self._keys, values)
        except QwpipeError:
            if self._given or not ((coords := find_gathers(columns, self._gathers)) or self._gathers == NONE):
                raise
            geometry = _grid(at, layout, {}, {})
        else:
            coords = {} if geometry.keys else find_gathers(columns, self._gathers)
        dims, numbers = tuple(geometry.axes), geometry.traces(tuple(slice(0, n) for n in geometry.shape))
        if columns.auxiliary.any():
            coords["auxiliary"] = (dims, columns.auxiliary[numbers] & (numbers >= 0))
        wanted = "gather" in coords or (columns.states_offsets and (self._given or not geometry.keys))
        if wanted and "offset" not in dims and columns.offsets is not None:
            offsets = columns.offsets[numbers]
            offsets = np.where(numbers < 0, np.nan, offsets) if (numbers < 0).any() else offsets
            coords["offset"] = (dims, offsets, {"units": columns.length_unit})
        return geometry, coords


def likely_keys(at: Location, layout: FileLayout) -> dict[w.Word, np.ndarray]:
    """The words that behave like line numbers in the first traces: few values, evenly spaced, and repeated."""
    headers = np.concatenate([np.array(rows[:, : w.TRACE_HEADER_BYTES]) for rows in windows(at, layout, 20_000)])
    found = {}
    for word in dict.fromkeys([*w.STANDARD_WORDS, w.Word(221)]):
        values = word.get(headers, layout.endian).astype(np.int64)
        distinct = np.unique(values)
        if 1 < distinct.size < max(len(values), 3) and _axis_length(distinct) <= 2 * distinct.size:
            found[word] = values
    return found


def advice(at: Location, layout: FileLayout) -> str:
    """The pairs of words that make a sound grid, as the option that selects them."""
    pairs = _likely_pairs(at, layout)[:3]
    hints = " or ".join(f"keys: {{inline: {a.byte}, crossline: {b.byte}}}" for a, b in pairs)
    likely = (
        f"the line numbers are likely at {hints}"
        if pairs
        else "name the header bytes that number the traces, as in keys: {shot: 9, receiver: 13}"
    )
    return (
        f"{likely}; keys: {{}} reads the traces in file order, and qwpipe info lists the candidates "
        "(on the command line: --keys 9,21 or --keys none)"
    )


def _likely_pairs(at: Location, layout: FileLayout) -> list[tuple[w.Word, w.Word]]:
    found = {word: values for word, values in likely_keys(at, layout).items() if not _swapped(values)}
    pairs = []
    for (a, first), (b, second) in itertools.combinations(list(found.items())[:24], 2):
        cells = _axis_length(np.unique(first)) * _axis_length(np.unique(second))
        if cells <= 3 * first.size and np.unique((first << 32) + second).size == first.size:
            pairs.append((b, a) if (b.byte, a.byte) in _USUAL_PAIRS else (a, b))
    return sorted(pairs, key=lambda pair: (pair[0].byte, pair[1].byte) not in _USUAL_PAIRS)


def _swapped(values: np.ndarray) -> bool:
    """Whether these are small numbers that were written in the other byte order."""
    return bool(values.any() and not (values & 0xFFFFFF).any())


def _default_keys(at: Location, layout: FileLayout) -> dict[str, w.Word]:
    inline, crossline = w.INLINE, w.CROSSLINE
    headers = next(windows(at, layout, 1000))
    if _swapped(inline.get(headers, layout.endian)) and (pairs := _likely_pairs(at, layout)):
        inline, crossline = pairs[0]
        warnings.warn(
            f"bytes 189 and 193 of {at} hold no plausible line numbers, so bytes {inline.byte} and {crossline.byte} "
            "are used; give keys to choose others",
            stacklevel=2,
        )
    return {"inline": inline, "crossline": crossline, "offset": w.OFFSET}


def _default_grid(
    at: Location, layout: FileLayout, keys: dict[str, w.Word], columns: dict[str, np.ndarray]
) -> Geometry:
    """A cube, with offsets if its traces need them; or plain traces, for a line and where there are no line numbers."""
    inline, crossline = columns["inline"], columns["crossline"]
    varying = [values for values in (inline, crossline) if values.min() < values.max()]
    # A line may also cross the survey's grid at an angle, and then both numbers step along it.
    is_line = any(np.all(steps > 0) or np.all(steps < 0) for steps in map(np.diff, varying))
    if not varying or is_line or (len(varying) == 1 and np.unique(varying[0]).size == layout.traces):
        usual = [(a, b) for a, b in ([] if varying else _likely_pairs(at, layout)) if (a.byte, b.byte) in _USUAL_PAIRS]
        if usual:
            warnings.warn(
                f"{at} is read as plain traces, as bytes 189 and 193 do not vary; {advice(at, layout)}",
                stacklevel=2,
            )
        return _grid(at, layout, {}, {})
    lines = {name: keys[name] for name in ("inline", "crossline")}
    try:
        return _grid(at, layout, lines, columns)
    except _Duplicates:
        if columns["offset"].min() == columns["offset"].max():
            raise
    return _grid(at, layout, keys, columns)


class _Duplicates(QwpipeError):
    pass


def _grid(at: Location, layout: FileLayout, keys: dict[str, w.Word], columns: dict[str, np.ndarray]) -> Geometry:
    if not keys:
        return Geometry({"trace": np.arange(layout.traces)}, {}, *np.array([[0], [0], [1]]))
    distinct = {name: np.unique(columns[name]).astype(np.int64) for name in keys}
    # A line with no traces still takes its place; other keys, such as offsets, need not be evenly spaced.
    lengths = {name: _axis_length(v) if name in ("inline", "crossline") else v.size for name, v in distinct.items()}
    found = ", ".join(f"{name} {v[0]} to {v[-1]} at byte {keys[name].byte}" for name, v in distinct.items())
    if (cells := math.prod(lengths.values())) > _SPARSEST * layout.traces:
        raise QwpipeError(
            f"{at}: {layout.traces:,} traces on a grid of {cells:,} cells ({found}) is implausibly sparse; {advice(at, layout)}"
        )
    axes = {
        name: np.linspace(v[0], v[-1], lengths[name]).round().astype(np.int64) if lengths[name] > v.size else v
        for name, v in distinct.items()
    }
    table: np.ndarray = np.full(cells, -1, np.int32 if layout.traces < 2**31 else np.int64)
    for first in range(0, layout.traces, 2**20):
        places = [np.searchsorted(axes[name], columns[name][first : first + 2**20]) for name in keys]
        table[np.ravel_multi_index(places, list(lengths.values()))] = first + np.arange(places[0].size)
    if duplicates := layout.traces - np.count_nonzero(table >= 0):
        raise _Duplicates(
            f"{at}: {duplicates:,} of {layout.traces:,} traces are duplicates of another's position ({found}); {advice(at, layout)}"
        )
    return Geometry(axes, keys, *_runs(table))


def _axis_length(distinct: np.ndarray) -> int:
    return int((distinct[-1] - distinct[0]) // np.gcd.reduce(np.diff(distinct))) + 1 if distinct.size > 1 else 1


def _runs(table: np.ndarray) -> Sequence[np.ndarray]:
    steps = np.diff(table, append=table[-1:])
    starts = np.append(0, np.flatnonzero(steps[1:] != steps[:-1]) + 1)
    return starts, table[starts].astype(np.int64), steps[starts].astype(np.int64)
