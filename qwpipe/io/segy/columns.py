"""The words that place a trace, each as a column with a value for every trace of the file."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from qwpipe.engine.locations import Location
from qwpipe.io.segy import words as w
from qwpipe.io.segy.layout import FileLayout, windows

RECORD, CHANNEL, SOURCE_POINT, STACKED = w.Word(9), w.Word(13), w.Word(17), w.Word(33, "i2")
SOURCE, RECEIVER, COORDINATE_UNITS = (w.Word(73), w.Word(77)), (w.Word(81), w.Word(85)), w.Word(89, "i2")
_POSITIONS = (*SOURCE, *RECEIVER, w.CDP_X, w.COORDINATE_SCALAR, COORDINATE_UNITS)
FIELD_WORDS = (RECORD, CHANNEL, SOURCE_POINT, w.CDP, STACKED, w.INLINE, w.CROSSLINE, *_POSITIONS)

# The codes of byte 29: time breaks, upholes, sweeps, gun and vibrator signals, and tables; and what sensors record.
_AUXILIARY = [*range(4, 11), *range(18, 25)]
_SEISMIC = [0, 1, *range(11, 18), 25]
_METRES_PER_DEGREE = 111_195
_PER_DEGREE = {2: 3600, 3: 1}  # by the code of byte 89


class Columns:
    """A word that never varies takes no memory. One that was not asked for beforehand costs another pass."""

    def __init__(self, at: Location, layout: FileLayout, words: Iterable[w.Word]) -> None:
        self.at, self.layout = at, layout
        self._expected = list(dict.fromkeys(words))
        self._columns: dict[w.Word, np.ndarray] = {}
        self.blank = np.zeros(layout.traces, bool)

    def add(self, first: int, headers: np.ndarray) -> None:
        self.blank[first : first + len(headers)] = is_blank(headers)
        self._keep(first, headers, self._expected)

    def _keep(self, first: int, headers: np.ndarray, words: Iterable[w.Word]) -> None:
        for word in words:
            values = word.get(headers, self.layout.endian)
            column = self._columns.setdefault(word, np.broadcast_to(values[0], self.layout.traces))
            if not column.flags.writeable and (values != column[0]).any():
                column = self._columns[word] = column.copy()
            if column.flags.writeable:
                column[first : first + len(values)] = values

    def __getitem__(self, word: w.Word) -> np.ndarray:
        if word not in self._columns:
            missing, first = {word, *FIELD_WORDS} - set(self._columns), 0
            for rows in windows(self.at, self.layout):
                self._keep(first, np.array(rows[:, : w.TRACE_HEADER_BYTES]), missing)
                first += len(rows)
        return self._columns[word]

    def file_word(self, word: w.Word) -> int:
        """A word of the binary header; 0 in a Seismic Unix file, which has none."""
        if not self.layout.start:
            return 0
        return int(word.get(np.frombuffer(self.at.read(0, w.FILE_HEADER_BYTES), np.uint8), self.layout.head_endian))

    @cached_property
    def dead(self) -> np.ndarray:
        return np.asarray(self[w.TRACE_ID] == w.DEAD)

    @cached_property
    def auxiliary(self) -> np.ndarray:
        """Where most traces are not marked as seismic, byte 29 does not hold the standard's codes."""
        codes = self[w.TRACE_ID]
        if not varies(codes) or 2 * np.isin(codes, _SEISMIC).sum() < np.count_nonzero(~self.dead):
            return np.broadcast_to(False, codes.shape)
        return np.isin(codes, _AUXILIARY)

    @cached_property
    def live(self) -> np.ndarray:
        """The traces whose headers can be trusted: those of the others are often left blank."""
        live = ~(self.dead | self.auxiliary | self.blank)
        return live if live.any() else ~live

    @cached_property
    def states_offsets(self) -> bool:
        return varies(self[w.OFFSET][self.live])

    @cached_property
    def offsets(self) -> np.ndarray | None:
        """Those of byte 37, or else the distances from source to receiver; None if neither vary."""
        if self.states_offsets:
            return self[w.OFFSET]
        if not all(any(self[word].any() for word in place) for place in (SOURCE, RECEIVER)):
            return None
        scalar = self[w.COORDINATE_SCALAR]
        east, north = (w.scaled(self[b].astype(float) - self[a], scalar) for a, b in zip(SOURCE, RECEIVER, strict=True))
        if (unit := int(self[COORDINATE_UNITS][self.live.argmax()])) in _PER_DEGREE:
            latitude = w.scaled(self[SOURCE[1]], scalar) / _PER_DEGREE[unit]
            if np.abs(latitude).max() <= 90:  # or else they are lengths after all
                metres = _METRES_PER_DEGREE / _PER_DEGREE[unit] / (0.3048 if self.length_unit == "ft" else 1)
                east, north = east * np.cos(np.radians(latitude)) * metres, north * metres
        distances = np.hypot(east, north).astype(np.float32)
        return distances if varies(distances[self.live]) else None

    @property
    def length_unit(self) -> str:
        return "ft" if self.file_word(w.UNITS) == 2 else "m"


def is_blank(headers: np.ndarray) -> np.ndarray:
    """Which headers hold nothing but zeros, sequence numbers and the time axis."""
    return np.asarray(~np.logical_or.reduce([headers[:, part].any(axis=1) for part in np.s_[8:108, 118:214, 216:]]))


def varies(values: np.ndarray) -> bool:
    return bool(values.size and values.min() < values.max())


def changes(*columns: np.ndarray) -> np.ndarray:
    """Whether each row begins a run of equal rows."""
    begins = np.zeros(columns[0].size, bool)
    begins[:1] = True
    for column in columns:
        begins[1:] |= column[1:] != column[:-1]
    return begins


def packed(*columns: np.ndarray) -> np.ndarray:
    """One number for each row, which sorts as the rows do, and much faster."""
    key, size = np.zeros(columns[0].size, np.int64), 1
    for column in filter(varies, columns):
        values = column.view(np.int32) if column.dtype.kind == "f" else column  # distances, which are not negative
        low, span = int(values.min()), int(values.max()) - int(values.min()) + 1
        if size * span >= 2**62:
            key, size = groups(key).astype(np.int64), key.size
        key *= span
        key += values
        key -= low
        size *= span
    return key


def groups(*columns: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct row, in the order of the rows' values."""
    key = packed(*columns)
    order = np.argsort(key)
    numbers = np.empty(order.size, np.int32)
    numbers[order] = np.cumsum(changes(key[order]), dtype=np.int32) - 1
    return numbers


def distinct(*columns: np.ndarray) -> int:
    """How many different rows there are."""
    key = packed(*columns)
    key.sort()
    return int(changes(key).sum())
