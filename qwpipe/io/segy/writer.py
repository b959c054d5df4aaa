"""Export to SEG-Y and Seismic Unix, with every header byte of the array's past if it has one."""

import itertools
import json
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from qwpipe._version import __version__
from qwpipe.engine.arrays import Region, extent
from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError, check_choice
from qwpipe.io.exports import EXPORT_BYTES, Export, Pieces, holds_exactly
from qwpipe.io.roles import temporal_axis
from qwpipe.io.segy import numbering, padding, samples
from qwpipe.io.segy import words as w
from qwpipe.io.segy.layout import is_revision_2
from qwpipe.io.segy.reader import DEAD_SAMPLES, FILE_KEY, HEADER, NUMBER, unpack
from qwpipe.io.sources import RawSource

_KEYS = (w.INLINE, w.CROSSLINE, w.OFFSET)
_FITTED = 500  # traces of each piece from which the headers of new ones are worked out


class SegyExport(Export):
    """Piece 0 decides the sample format and each trace's place, and leaves that in the folder for the others."""

    su = False

    def __init__(self, array: xr.DataArray, name: str, *, sample_format: str | None = None) -> None:
        if (not 2 <= array.ndim <= 4 and HEADER not in array.coords) or array.dtype.kind == "c":
            raise QwpipeError(
                f"{name} takes real traces over one to three dimensions, not {array.dtype} in {dict(array.sizes)}"
            )
        self.past: dict[str, Any] = {}
        along = array.dims[temporal_axis(array)]
        if FILE_KEY in array.attrs and {HEADER, NUMBER} <= set(array.coords):
            self.past = json.loads(array.attrs[FILE_KEY])
            rest = [dim for dim in array.dims if dim not in array[HEADER].dims]
            if len(rest) != 1:
                raise QwpipeError(
                    f"{name} takes one trace for each header, but the data has {dict(array.sizes)}; write it to .zarr"
                )
            along = rest[0]
        array = array.expand_dims("trace") if array.ndim == 1 else array
        super().__init__(array.transpose(..., along), name)
        self.array.encoding["chunks"] = array.encoding.get("chunks") if along == array.dims[-1] else None
        self.asked = sample_format and samples.NAMES[check_choice("sample_format", sample_format, samples.NAMES)]
        self.axis = _sample_axis(self.array, name, self.past)
        self.head = unpack(self.past["head"]) if self.past and not self.su else b""
        was_su = bool(self.past) and not unpack(self.past["head"])
        usual_endian = "<" if self.su else ">"
        self.endian = self.past["endian"] if self.head or (was_su and self.su) else usual_endian
        self.header_bytes = self.array[HEADER].dtype.itemsize if self.head else w.TRACE_HEADER_BYTES
        self.changed_axis = not self.past or list(self.axis) != self.past["axis"] or self.su != was_su
        if self.changed_axis:
            self._put_axis(np.zeros((1, w.TRACE_HEADER_BYTES), np.uint8))  # to fail now, if it does not fit
        self.pieces = Pieces(self.array, range(self.array.ndim)[::-1], whole_axes=[-1])
        self.count = 1 + len(self.pieces)
        piece = math.prod(self.pieces.block[:-1]) * (self.axis[2] * max(array.dtype.itemsize, 4) + self.header_bytes)
        self.memory = max(4 * piece, EXPORT_BYTES) + 16 * math.prod(self.array.shape[:-1]) * bool(self.past)

    @property
    def nbytes(self) -> int:
        return math.prod(self.array.shape[:-1]) * (self.header_bytes + self.axis[2] * max(self.array.dtype.itemsize, 4))

    def write(self, folder: str, piece: int) -> None:
        path = os.path.join(folder, self.name)
        if piece == 0:
            self._begin(path)
            return
        with np.load(path + ".state.npz") as saved:
            state = dict(saved)
        region, code = self.pieces[piece - 1], int(state["code"])
        places = self._places(path, region[:-1]).ravel()
        if (wanted := np.flatnonzero(places >= 0)).size:
            wanted = wanted[np.argsort(places[wanted], kind="stable")]
            rows, places = self._traces(region, wanted, places[wanted], code, state), places[wanted]
            with open(path, "r+b") as file:
                for run in np.split(np.arange(places.size), np.flatnonzero(np.diff(places) != 1) + 1):
                    file.seek(int(state["start"]) + int(places[run[0]]) * rows.shape[1])
                    file.write(rows[run[0] : run[-1] + 1].data)

    def _begin(self, path: str) -> None:
        code, count = self._sample_format(), math.prod(self.array.shape[:-1])
        state: dict[str, Any] = {"code": code}
        spots = np.zeros(0, int)
        if self.past:
            places, spots, state["template"], state["rules"] = self._survey()
            count = int(max(places.max(), spots.max(initial=0))) + 1
            with open(path + ".places", "wb") as file:
                file.write(places.astype(np.int32, copy=False).data)
        head = b"" if self.su else self._file_header(code, count)
        with open(path, "wb") as file:
            file.write(head)
            file.truncate(len(head) + count * (self.header_bytes + self.axis[2] * samples.sample_bytes(code)))
            for spot, row in zip(spots, self._padding(code), strict=False):
                file.seek(len(head) + int(spot) * row.size)
                file.write(row.data)
            file.seek(0, os.SEEK_END)
            file.write(unpack(self.past["trailer"]) if self.head else b"")
        np.savez(path + ".state.npz", start=len(head), **state)

    def _padding(self, code: int) -> Iterator[np.ndarray]:
        """The traces that had no cell in the grid. Their samples become zeros if the axis or the format is new."""
        for headers, stored in padding.padding_traces(self.past):
            rows = np.zeros((len(headers), self.header_bytes + self.axis[2] * samples.sample_bytes(code)), np.uint8)
            rows[:, : self.header_bytes] = self._converted(headers)
            if self.changed_axis:
                self._put_axis(rows[:, : self.header_bytes])
            elif code == self.past["format"]:
                rows[:, self.header_bytes :] = stored
            yield from rows

    def _sample_format(self) -> int:
        """The input's, unless that is an integer format that cannot hold these samples."""
        if self.su or self.asked:
            return int(self.asked or samples.IEEE)
        code = self.past.get("format") or samples.code_of(self.array.dtype)
        if code in (samples.IBM, samples.IEEE, samples.DOUBLE):
            return int(code)
        pieces = (self.array.variable[region].values for region in self.pieces)
        live = (values[~np.isnan(values).all(axis=-1)] for values in pieces)
        same = self.array.dtype == samples.sample_dtype(code) and samples.sample_bytes(code) != 3
        return (
            int(code) if same or all(holds_exactly(values, samples.limits(code)) for values in live) else samples.IEEE
        )

    def _survey(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The places in the file of each cell and of the padding; and a header and rules from which to make those of new traces."""
        shape = self.array.shape[:-1]
        numbers, present = np.empty(shape, np.int32), np.empty(shape, bool)
        for region in self.pieces:
            numbers[region[:-1]] = found = self._per_trace(NUMBER, region)
            present[region[:-1]] = found >= 0
            if (found < 0).any():
                present[region[:-1]] |= ~np.isnan(self.array.variable[region].values).all(axis=-1)
        if not (numbers >= 0).any():
            raise QwpipeError(
                f"{self.name} would hold none of the input's traces; select a part of the survey that has some"
            )
        template, rules = np.zeros(0, np.uint8), np.zeros(0)
        if np.count_nonzero(present) > np.count_nonzero(numbers >= 0):
            headers, cells = [], []
            for region in itertools.islice(self.pieces, 0, None, 1 + len(self.pieces) // 40):
                live = np.argwhere(numbers[region[:-1]] >= 0)
                live = live[np.unique(np.linspace(0, len(live) - 1, min(len(live), _FITTED)).astype(int))]
                headers.append(self._headers(region).reshape(*extent(region[:-1]), -1)[tuple(live.T)])
                cells.append(live + [part.start for part in region[:-1]])
            sample = np.concatenate(headers)
            template, rules = sample[len(sample) // 2], numbering.fit_words(sample, np.concatenate(cells), self.endian)
        places = numbering.renumber(numbers, present)
        return places, padding.make_room(self.past, numbers, places), template, rules

    def _places(self, path: str, region: Region) -> np.ndarray:
        shape = self.array.shape[:-1]
        if self.past:
            return RawSource(Location(path + ".places"), shape, np.dtype(np.int32), 0, range(len(shape))).read(region)
        return np.asarray(np.ravel_multi_index(np.ix_(*(np.r_[part] for part in region)), shape))

    def _per_trace(self, name: Any, region: Region) -> np.ndarray:
        dims = self.array.dims[:-1]
        part = self.array[name].variable.isel(dict(zip(dims, region, strict=False)), missing_dims="ignore")
        return np.ascontiguousarray(part.set_dims(dict(zip(dims, extent(region), strict=False))).values)

    def _headers(self, region: Region) -> np.ndarray:
        raw = self._per_trace(HEADER, region)
        return self._converted(raw.view(np.uint8).reshape(raw.size, -1))

    def _converted(self, stored: np.ndarray) -> np.ndarray:
        headers = np.array(stored[:, : self.header_bytes])
        if self.past["endian"] != self.endian:
            for word in w.STANDARD_WORDS:
                word.put(headers, self.endian, word.get(headers, self.past["endian"]))
        return headers

    def _traces(
        self, region: Region, wanted: np.ndarray, places: np.ndarray, code: int, state: dict[str, Any]
    ) -> np.ndarray:
        """The bytes of the `wanted` traces of a piece."""
        values = self.array.variable[region].values.reshape(-1, self.axis[2])
        values = values if np.array_equal(wanted, np.arange(len(values))) else values[wanted]
        cells = np.column_stack(np.unravel_index(wanted, extent(region[:-1]))) + [part.start for part in region[:-1]]
        empty = np.isnan(values[:, 0])
        empty[empty] = np.isnan(values[empty]).all(axis=-1)
        headers = (
            self._kept_headers(region, wanted, cells, places, state)
            if self.past
            else self._fresh_headers(region, wanted, places)
        )
        if self.changed_axis:
            self._put_axis(headers)
        kinds = w.TRACE_ID.get(headers, self.endian)
        # A live trace of NaN is left as it was in a file that can hold NaN.
        dead = empty & ((kinds == w.DEAD) | (not self.past) | (code not in (samples.IEEE, samples.DOUBLE)))
        w.TRACE_ID.put(headers, self.endian, np.where(dead, w.DEAD, np.where(kinds == w.DEAD, w.LIVE, kinds)))
        rows = np.empty((len(values), self.header_bytes + self.axis[2] * samples.sample_bytes(code)), np.uint8)
        rows[:, : self.header_bytes] = headers
        try:
            samples.encode(values, code, self.endian, rows[:, self.header_bytes :])
        except QwpipeError as error:
            raise QwpipeError(f"{self.name}: {error}") from None
        rows[dead, self.header_bytes :] = 0
        if DEAD_SAMPLES in self.array.coords and dead.any() and not self.changed_axis and code == self.past["format"]:
            kept = self._per_trace(DEAD_SAMPLES, region)
            rows[dead, self.header_bytes :] = kept.view(np.uint8).reshape(kept.size, -1)[wanted[dead]]
        return rows

    def _kept_headers(
        self, region: Region, wanted: np.ndarray, cells: np.ndarray, places: np.ndarray, state: dict[str, Any]
    ) -> np.ndarray:
        headers = self._headers(region)[wanted]
        new = self._per_trace(NUMBER, region).ravel()[wanted] < 0
        if new.any():
            made = numbering.new_headers(state["template"], state["rules"], cells[new], places[new], self.endian)
            for name, word in self.past["keys"].items():
                if name in self.array.coords:
                    w.Word(*word).put(made, self.endian, self._per_trace(name, region).ravel()[wanted[new]])
            headers[new] = made
        return headers

    def _fresh_headers(self, region: Region, wanted: np.ndarray, places: np.ndarray) -> np.ndarray:
        headers = np.zeros((wanted.size, w.TRACE_HEADER_BYTES), np.uint8)
        for word in (w.LINE_SEQUENCE, w.FILE_SEQUENCE, w.CDP):
            word.put(headers, self.endian, places + 1)
        w.TRACE_ID.put(headers, self.endian, w.LIVE)
        dims = self.array.dims[:-1]
        by_name = dict(zip(("inline", "crossline", "offset"), _KEYS, strict=True))
        for dim, word in zip(dims, _KEYS if len(dims) > 1 else [w.CDP], strict=False):
            word = (
                by_name[str(dim)] if len(dims) > 1 and set(dims) <= set(by_name) and "offset" not in dims[:2] else word
            )
            labels = self.array[dim].values
            numbered = (
                dim in self.array.coords and labels.dtype.kind in "iuf" and holds_exactly(labels, (-(2**31), 2**31 - 1))
            )
            line = (labels if numbered else np.arange(1, labels.size + 1))[region[dims.index(dim)]]
            word.put(headers, self.endian, line[np.unravel_index(wanted, extent(region[:-1]))[dims.index(dim)]])
        if {"cdp_x", "cdp_y"} <= set(self.array.coords):
            w.COORDINATE_SCALAR.put(headers, self.endian, -100)
            for name, word in (("cdp_x", w.CDP_X), ("cdp_y", w.CDP_Y)):
                word.put(
                    headers, self.endian, np.rint(100 * np.nan_to_num(self._per_trace(name, region).ravel()[wanted]))
                )
        return headers

    def _put_axis(self, headers: np.ndarray) -> None:
        delay, interval, count = self.axis
        factor = next((n for n in (1, 10, 100, 1000) if abs(delay * n - round(delay * n)) < 1e-6), 1000)
        if not (
            count < 2**16
            and interval < 2**16
            and abs(interval - round(interval)) < 1e-3
            and abs(delay * factor) < 2**15
        ):
            raise QwpipeError(
                f"{self.name} cannot hold {count} samples from {delay:g} every {interval / 1000:g}: SEG-Y has room for 65,535 "
                "samples, a whole number of microseconds up to 65,535, and a delay of five digits; write to .zarr"
            )
        w.TRACE_SAMPLES.put(headers, self.endian, count)
        w.TRACE_INTERVAL.put(headers, self.endian, round(interval))
        if not self.past or delay != self.past["axis"][0] or self.su:
            w.DELAY.put(headers, self.endian, round(delay * (1 if self.su else factor)))
            if not self.su:
                w.TIME_SCALAR.put(headers, self.endian, -factor if factor > 1 else 1)

    def _file_header(self, code: int, count: int) -> bytes:
        head = np.frombuffer(self.head or _text_header(self.array) + bytes(400), np.uint8).copy()
        w.FORMAT.put(head, self.endian, code)
        if not self.head:
            w.MAJOR_REVISION.put(head, self.endian, 1)
            w.FIXED_LENGTH.put(head, self.endian, 1)
        changes: list[tuple[w.Word, float]] = [
            (w.SAMPLES, self.axis[2]),
            (w.INTERVAL, round(self.axis[1])),
        ] * self.changed_axis
        later = [(w.LONG_SAMPLES, self.axis[2]), (w.LONG_INTERVAL, self.axis[1])] * self.changed_axis + [
            (w.TRACE_COUNT, count)
        ]
        changes += [(word, value) for word, value in later if is_revision_2(head) and word.get(head, self.endian)]
        for word, value in changes:
            word.put(head, self.endian, value)
        return head.tobytes()


class SuExport(SegyExport):
    su = True

    def __init__(self, array: xr.DataArray, name: str) -> None:
        super().__init__(array, name)


def _sample_axis(array: xr.DataArray, name: str, past: dict[str, Any]) -> tuple[float, float, int]:
    """The delay in milliseconds, the interval in microseconds, and the number of samples."""
    axis, count = array[array.dims[-1]], array.shape[-1]
    values = axis.values.astype(float) if axis.dtype.kind in "iuf" else np.arange(count, dtype=float)
    values = values * (1000 if axis.attrs.get("units") in ("s", "seconds") else 1)
    if (
        past
        and past["axis"][2] == count
        and np.allclose(values, past["axis"][0] + np.arange(count) * (past["axis"][1] / 1000 or 1))
    ):
        return tuple(past["axis"])
    step = (values[-1] - values[0]) / (count - 1) if count > 1 else 1.0
    if step <= 0 or not np.allclose(np.diff(values), step, rtol=1e-3):
        raise QwpipeError(
            f"{name} needs evenly spaced, rising {array.dims[-1]} coordinates; resample, or write to .zarr"
        )
    return float(values[0]), step * 1000, count


def _text_header(array: xr.DataArray) -> bytes:
    lines = [f"Written by qwpipe {__version__}", *(f"{dim}: {size}" for dim, size in array.sizes.items())]
    lines.append("Inline at byte 189, crossline at 193, offset at 37" if array.ndim > 2 else "Trace number at byte 21")
    lines += [""] * (38 - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    cards = (f"C{n:2} {line}"[:80].ljust(80) for n, line in enumerate(lines, 1))
    return "".join(c if c.isprintable() else " " for card in cards for c in card).encode("cp037", "replace")
