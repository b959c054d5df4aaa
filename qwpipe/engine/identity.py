"""The identity of a lazy computation: one digest, the same in every process, for fusing, caching and resuming."""

import dataclasses
import functools
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np


class Node(ABC):
    """A piece of a lazy computation."""

    label: str
    unseen: str | None = None
    """What the result depends on that its token cannot cover, in words for the user."""

    @abstractmethod
    def definition(self) -> object:
        """Everything that decides the result."""

    def parents(self) -> Sequence["Node"]:
        """The nodes that it is computed from."""
        return ()

    @functools.cached_property
    def token(self) -> str:
        """Equal for two nodes only if work done for one serves the other, while their files stay as they are."""
        return f"{self.label}-{digest(self.definition())}"


def lineage(roots: Iterable[Node]) -> list[Node]:
    """Every node that `roots` depend on, and themselves, earlier ones first."""
    found: dict[str, Node] = {}
    visited: set[int] = set()

    def visit(node: Node) -> None:
        if id(node) not in visited:
            visited.add(id(node))
            for parent in node.parents():
                visit(parent)
            found.setdefault(node.token, node)

    for root in roots:
        visit(root)
    return list(found.values())


def digest(value: object) -> str:
    """Hash plain data, arrays, dataclasses, module-level functions and nodes."""
    state = hashlib.sha256()

    def feed(item: Any) -> None:
        if isinstance(item, Node):
            item = item.token
        if isinstance(item, functools.partial):
            feed((item.func, item.args, item.keywords))
        elif isinstance(item, Mapping):
            feed(sorted(item.items(), key=lambda pair: str(pair[0])))
        elif isinstance(item, list | tuple):
            state.update(b"[%d" % len(item))
            for entry in item:
                feed(entry)
        elif isinstance(item, np.ndarray) and item.dtype.kind in "OT":
            feed(item.tolist())
        elif isinstance(item, np.ndarray):
            feed((item.dtype.str, item.shape))
            for piece in np.nditer(item, ["external_loop", "buffered", "zerosize_ok"], order="C", buffersize=2**18):
                state.update(np.ascontiguousarray(piece).view(np.uint8).data)
        elif dataclasses.is_dataclass(item) and not isinstance(item, type):
            feed((type(item), [getattr(item, field.name) for field in dataclasses.fields(item)]))
        elif hasattr(item, "__qualname__"):
            feed(f"{item.__module__}.{item.__qualname__}")
        else:
            state.update(repr(item).encode(errors="backslashreplace") + b"\0")

    feed(value)
    return state.hexdigest()[:32]
