"""A SEG-Y or Seismic Unix file as a labelled, lazy array that carries every header byte with it."""

import base64
import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError, check_choice
from qwpipe.io.segy import samples, traces
from qwpipe.io.segy import words as w
from qwpipe.io.segy.layout import FileLayout, segy_layout, su_layout, windows
from qwpipe.io.segy.padding import pack_padding
from qwpipe.io.segy.scanning import scan
from qwpipe.io.sources import BYTE_ORDERS, lazy_variable

# What export needs: an attribute for the file, and coordinates for the traces.
FILE_KEY, HEADER, NUMBER, DEAD_SAMPLES = "segy_file", "segy_header", "segy_trace", "segy_dead_samples"


def read(
    at: Location,
    *,
    keys: Mapping[str, Any] | None = None,
    gathers: str | int | None = None,
    domain: str = "time",
    byte_order: str | None = None,
    sample_format: str | None = None,
) -> xr.DataArray:
    return _label(at, open_layout(at, False, byte_order, sample_format), keys, gathers, domain)


def read_su(
    at: Location,
    *,
    keys: Mapping[str, Any] | None = None,
    gathers: str | int | None = None,
    domain: str = "time",
    byte_order: str | None = None,
) -> xr.DataArray:
    return _label(at, open_layout(at, True, byte_order, None), keys, gathers, domain)


def open_layout(at: Location, su: bool, byte_order: str | None, sample_format: str | None) -> FileLayout:
    endian = None if byte_order is None else BYTE_ORDERS[check_choice("byte_order", byte_order, BYTE_ORDERS)]
    code = None if sample_format is None else samples.NAMES[check_choice("sample_format", sample_format, samples.NAMES)]
    return su_layout(at, endian) if su else segy_layout(at, endian, code)


def _label(at: Location, layout: FileLayout, keys: Mapping[str, Any] | None, gathers: Any, domain: str) -> xr.DataArray:
    domain = check_choice("domain", domain, ("time", "depth"))
    if keys is not None and (not isinstance(keys, Mapping) or domain in keys):
        raise QwpipeError(
            f"keys is {keys!r}; give a header byte for each dimension, as in {{inline: 9, crossline: 21}}"
        )
    survey = scan(
        at, layout, None if keys is None else {name: w.trace_word(name, key) for name, key in keys.items()}, gathers
    )
    geometry = survey.geometry
    dims, where = tuple(geometry.axes), (at, layout, geometry)
    with open(at.url, "rb") as file:
        head = file.read(layout.start)
        file.seek(layout.end)
        trailer = file.read()
    feet = bool(head) and w.UNITS.get(np.frombuffer(head, np.uint8), layout.endian) == 2
    length_unit = "ft" if feet else "m"
    units = {"units": "ms" if domain == "time" else length_unit} if layout.interval else {}
    axis = survey.delay + np.arange(layout.samples) * (layout.interval / 1000 or 1)
    coords: dict[str, Any] = {**geometry.axes, **survey.coords, domain: (domain, axis, units)}
    coords[HEADER] = lazy_variable(dims, traces.Headers(*where))
    coords[NUMBER] = lazy_variable(dims, traces.Numbers(*where))
    if survey.dead_hold_samples:
        coords[DEAD_SAMPLES] = lazy_variable(dims, traces.DeadSamples(*where))
    first = next(windows(at, layout, 1000))
    if head and any(word.get(first, layout.endian).any() for word in (w.CDP_X, w.CDP_Y)):
        for name, word in (("cdp_x", w.CDP_X), ("cdp_y", w.CDP_Y)):
            coords[name] = lazy_variable(dims, traces.MapCoordinate(*where, word))
    gaps = survey.dead > 0 or math.prod(geometry.shape) > layout.traces - geometry.padding.size
    past = {
        "head": pack(head),
        "trailer": pack(trailer),
        "endian": layout.endian,
        "format": layout.code,
        "traces": layout.traces,
        "cells": math.prod(geometry.shape),
        "dead": survey.dead,
        "axis": [survey.delay, layout.interval, layout.samples],
        "keys": {name: [word.byte, word.kind] for name, word in geometry.keys.items()},
        **pack_padding(at, layout, geometry.padding),
    }
    data = lazy_variable((*dims, domain), traces.TraceSamples(*where, gaps))
    return xr.DataArray(data, coords, name="amplitude", attrs={FILE_KEY: json.dumps(past)})


def pack(raw: bytes) -> str:
    return base64.b64encode(zlib.compress(raw)).decode()


def unpack(text: str) -> bytes:
    return zlib.decompress(base64.b64decode(text))
