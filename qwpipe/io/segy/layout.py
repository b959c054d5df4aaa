"""Where things are in a SEG-Y or Seismic Unix file, worked out from its headers and checked against its size."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError
from qwpipe.io.segy import words as w
from qwpipe.io.segy.samples import FORMATS, IEEE, sample_bytes

_MAX_TEXTS = 2000  # extended text headers or trailers, which are carried as an attribute


@dataclass(frozen=True)
class FileLayout:
    endian: str
    code: int
    """The sample format."""
    samples: int
    interval: float
    """In microseconds or millimetres; 0 if the file does not say."""
    start: int
    """The first trace's offset; 0 in a Seismic Unix file."""
    header_bytes: int
    traces: int

    @property
    def trace_bytes(self) -> int:
        return self.header_bytes + self.samples * sample_bytes(self.code)

    @property
    def end(self) -> int:
        return self.start + self.traces * self.trace_bytes


def segy_layout(at: Location, endian: str | None, code: int | None) -> FileLayout:
    size = os.path.getsize(at.url)
    with open(at.url, "rb") as file:
        head = _bytes(file, 0, w.FILE_HEADER_BYTES)
        if size < w.FILE_HEADER_BYTES + w.TRACE_HEADER_BYTES:
            raise QwpipeError(f"{at} has only {size:,} bytes, too few for SEG-Y headers and a trace; is it truncated?")
        order = endian or byte_order(head)
        code = code or int(w.FORMAT.get(head, order))
        if code not in FORMATS:
            raise QwpipeError(
                f"{at} has sample format code {code} at byte 3225, which qwpipe does not read; if it is SEG-Y, "
                "give sample_format (such as ibm), and if it is Seismic Unix, give format: su"
            )
        # Before revision 2 these bytes were unassigned, and some writers left text in them.
        modern = is_revision_2(head)
        start = int(w.FIRST_TRACE.get(head, order)) if modern else 0
        start = start or _after_texts(at, file, head, order, size)
        if not w.FILE_HEADER_BYTES <= start <= min(size - w.TRACE_HEADER_BYTES, w.TEXT_BYTES * _MAX_TEXTS):
            raise QwpipeError(f"{at} claims that its traces start at byte {start:,} of {size:,}; its header is damaged")
        first = _bytes(file, start, w.TRACE_HEADER_BYTES)
    stated = [int(w.LONG_SAMPLES.get(head, order)) * modern, int(w.SAMPLES.get(head, order))]
    counts = [n for n in (*stated, int(w.TRACE_SAMPLES.get(first, order))) if n > 0]
    if not counts:
        raise QwpipeError(f"{at} gives no number of samples, at byte 3221 or at byte 115 of its first trace")
    header_bytes = w.TRACE_HEADER_BYTES * (1 + (_extra_headers(head, order) if modern else 0))
    trailers, total = (int(word.get(head, order)) * modern for word in (w.TRAILERS, w.TRACE_COUNT))
    for samples in counts:
        trace_bytes = header_bytes + samples * sample_bytes(code)
        traces, rest = divmod(size - start - max(trailers, 0) * w.TEXT_BYTES, trace_bytes)
        if trailers < 0 and 0 < total <= traces:  # an unknown number of trailers follows a known number of traces
            traces, rest = total, (size - start - total * trace_bytes) % w.TEXT_BYTES
        layout = FileLayout(order, code, samples, _interval(head, first, order, modern), start, header_bytes, traces)
        if traces > 0 and not rest and total in (0, traces) and size - layout.end <= w.TEXT_BYTES * _MAX_TEXTS:
            return layout
    trace_bytes = header_bytes + counts[0] * sample_bytes(code)
    raise QwpipeError(
        f"{at} holds {(size - start) / trace_bytes:,.2f} traces of {counts[0]:,} samples ({trace_bytes:,} bytes each)"
        + (f", where its header says {total:,}" if total else "")
        + "; it is truncated, its header is wrong, or its traces vary in length, which qwpipe does not read"
    )


def su_layout(at: Location, endian: str | None) -> FileLayout:
    """Seismic Unix files do not mark their byte order, so take the one in which the traces fit the file."""
    size, found = os.path.getsize(at.url), []
    with open(at.url, "rb") as file:
        first = _bytes(file, 0, w.TRACE_HEADER_BYTES)
        for order in endian or "<>":
            samples, interval = (int(word.get(first, order)) for word in (w.TRACE_SAMPLES, w.TRACE_INTERVAL))
            traces, rest = divmod(size, w.TRACE_HEADER_BYTES + 4 * samples)
            layout = FileLayout(order, IEEE, samples, interval, 0, w.TRACE_HEADER_BYTES, traces)
            if samples and traces and not rest:
                last = _bytes(file, size - layout.trace_bytes, w.TRACE_HEADER_BYTES)
                found += [layout] * int(w.TRACE_SAMPLES.get(last, order) == samples)
    if len(found) != 1:
        raise QwpipeError(
            f"{at} fits both byte orders; give byte_order: big or little"
            if found
            else f"{at} is not a whole number of Seismic Unix traces in either byte order; is it truncated, or SEG-Y?"
        )
    return found[0]


def byte_order(head: np.ndarray) -> str:
    """No valid format code is also valid with its bytes swapped."""
    return "<" if int(w.FORMAT.get(head, "<")) in FORMATS or w.BYTE_ORDER.get(head, "<") == 0x01020304 else ">"


def is_revision_2(head: np.ndarray) -> bool:
    return bool(w.MAJOR_REVISION.get(head, ">") == 2)


def _extra_headers(head: np.ndarray, order: str) -> int:
    wide = int(w.EXTRA_HEADERS_20.get(head, order))
    return (
        wide
        if 0 <= wide < 2**16 and w.MINOR_REVISION.get(head, order) == 0
        else int(w.EXTRA_HEADERS_21.get(head, order))
    )


def _interval(head: np.ndarray, first: np.ndarray, order: str, modern: bool) -> float:
    precise = float(w.LONG_INTERVAL.get(head, order)) if modern else 0.0
    stated = [int(w.INTERVAL.get(head, order)), int(w.TRACE_INTERVAL.get(first, order))]
    # The word was signed before revision 2, so a huge value is believed only if there is no other.
    plausible = [value for value in stated if 0 < value < 2**15]
    return precise if 0 < precise < 1e12 else (plausible or [max(stated)])[0]


def _after_texts(at: Location, file: BinaryIO, head: np.ndarray, order: str, size: int) -> int:
    count = int(w.EXTENDED_TEXTS.get(head, order))
    if count >= 0:
        start = w.FILE_HEADER_BYTES + count * w.TEXT_BYTES
        if count and w.MAJOR_REVISION.get(head, order) == 0 and (start > size or count > _MAX_TEXTS):
            return w.FILE_HEADER_BYTES  # revision 0 left the word unassigned
        return start
    for start in range(w.FILE_HEADER_BYTES, min(size, w.TEXT_BYTES * _MAX_TEXTS), w.TEXT_BYTES):
        block = _bytes(file, start, w.TEXT_BYTES).tobytes()
        if any("((seg:endtext))" in block.decode(code).lower().replace(" ", "") for code in ("latin-1", "cp037")):
            return start + w.TEXT_BYTES
    raise QwpipeError(f"{at} announces extended text headers at byte 3505, but no ((SEG: EndText)) ends them")


def _bytes(file: BinaryIO, offset: int, count: int) -> np.ndarray:
    file.seek(offset)
    return np.frombuffer(file.read(count).ljust(count, b"\0"), np.uint8)


def windows(at: Location, layout: FileLayout, count: int | None = None) -> Iterator[np.ndarray]:
    """The first `count` traces as rows of bytes, mapped a few at a time, so that only touched pages are read."""
    total, step = min(count or layout.traces, layout.traces), max(1, 2**25 // layout.trace_bytes)
    for first in range(0, total, step):
        shape = (min(step, total - first), layout.trace_bytes)
        yield np.asarray(np.memmap(at.url, np.uint8, "r", layout.start + first * layout.trace_bytes, shape))
