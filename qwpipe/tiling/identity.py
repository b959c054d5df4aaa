"""Digests of lazy computations that are the same in every process."""

import dataclasses
import functools
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from qwpipe._version import __version__


class Node(ABC):
    """A piece of a lazy computation."""

    label: str

    @abstractmethod
    def definition(self) -> object:
        """Everything that decides the result and is known without reading data."""

    def state(self) -> object:
        """What changes when the data under this node does. May take a listing or a read."""
        return self.definition()

    @functools.cached_property
    def token(self) -> str:
        """Names the node in graphs."""
        return f"{self.label}-{digest(self.definition())}"

    @functools.cached_property
    def fingerprint(self) -> str:
        """Equal for two nodes only if work done for one serves the other."""
        return digest((__version__, self.state()), deep=True)


def digest(value: object, *, deep: bool = False) -> str:
    """Hash plain data, arrays, dataclasses, module-level functions and nodes."""
    state = hashlib.sha256()

    def feed(item: Any) -> None:
        if isinstance(item, Node):
            item = item.fingerprint if deep else item.token
        if isinstance(item, functools.partial):
            feed((item.func, item.args, item.keywords))
        elif isinstance(item, Mapping):
            feed(sorted(item.items(), key=lambda pair: str(pair[0])))
        elif isinstance(item, list | tuple):
            state.update(b"[%d" % len(item))
            for entry in item:
                feed(entry)
        elif isinstance(item, np.ndarray):
            feed((item.dtype.str, item.shape))
            for piece in np.nditer(item, ["external_loop", "buffered", "zerosize_ok"], order="C"):
                state.update(np.ascontiguousarray(piece).view(np.uint8).data)
        elif dataclasses.is_dataclass(item) and not isinstance(item, type):
            feed((type(item), [getattr(item, field.name) for field in dataclasses.fields(item)]))
        elif hasattr(item, "__qualname__"):
            feed(f"{item.__module__}.{item.__qualname__}")
        else:
            state.update(repr(item).encode(errors="backslashreplace") + b"\0")

    feed(value)
    return state.hexdigest()[:32]
