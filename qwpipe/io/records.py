"""The record of a pipeline, in a small file beside an output whose format has no room for it."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

from qwpipe.engine.locations import Location

SUFFIX = ".qwpipe.json"
_PROBE_BYTES = 2**16


def own_records(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """qwpipe's history, measurements and pipeline, which are JSON text."""
    return {key: value for key, value in attrs.items() if str(key).startswith("qwpipe_") and isinstance(value, str)}


def write_record(file: Location, attrs: Mapping[Any, Any]) -> None:
    record = {"file": _mark(file)} | {key: json.loads(text) for key, text in own_records(attrs).items()}
    (file + SUFFIX).write([json.dumps(record, indent=1).encode()], durable=True)


def read_record(file: Location) -> dict[str, str]:
    """Nothing if there is none, or if it belongs to an earlier file of that name."""
    try:
        record = json.loads((file.followed() + SUFFIX).read())
        return (
            own_records({key: json.dumps(value) for key, value in record.items()})
            if record["file"] == _mark(file)
            else {}
        )
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def is_record(at: Location) -> bool:
    return not at.is_folder() and at.read(0, 12) == b'{\n "file": "'


def _mark(file: Location) -> str:
    size = os.path.getsize(file.url)
    probes = (file.read(size * n // 8, size * n // 8 + _PROBE_BYTES) for n in range(8))
    return hashlib.sha256(b"%d" % size + b"".join(probes)).hexdigest()[:32]
