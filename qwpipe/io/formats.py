"""The table of file formats, and the choice of one for a path."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from qwpipe.errors import QwpipeError, check_choice, suggest
from qwpipe.io.locations import Location


@dataclass(frozen=True)
class Format:
    """A module, with the names of its `Export` class and of its function ``read(at, *, options...)``."""

    name: str
    module: str
    suffixes: tuple[str, ...]
    export: str | None = None
    reader: str = "read"

    def load(self, member: str) -> Any:
        return getattr(importlib.import_module(f"qwpipe.io.{self.module}"), member)

    def call(self, function: Callable[..., Any], *args: Any, options: Mapping[str, Any]) -> Any:
        """Call a reader or an export with options that the user gave."""
        parameters = inspect.signature(function).parameters.values()
        known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        for key in options:
            if key not in known:
                raise QwpipeError(
                    f"{self.name} files take no option {key!r}; {suggest(key, known) if known else 'remove it'}"
                )
        return function(*args, **options)


ZARR = Format("zarr", "zarr_store", (".zarr",))
FORMATS = [
    ZARR,
    Format("npy", "npy", (".npy",), "NpyExport"),
    Format("segy", "segy.reader", (".sgy", ".segy")),
]


def choose_format(at: Location, name: str | None, *, writing: bool) -> Format:
    """The format that was named, or else the one that the suffix, or an existing file, shows."""
    formats = {f.name: f for f in FORMATS if not writing or f is ZARR or f.export}
    if name is not None:
        found = formats[check_choice("format", name, formats)]
    elif not writing and at.is_folder():
        found = ZARR
    elif matches := [f for f in formats.values() if at.suffix in f.suffixes]:
        found = matches[0]
    else:
        suffixes = ", ".join(suffix for f in formats.values() for suffix in f.suffixes)
        raise QwpipeError(
            f"cannot tell the format of {at} from its name; end it in one of {suffixes}, "
            f"or give format: {', '.join(formats)}"
        )
    if found is not ZARR and not at.is_local:
        raise QwpipeError(f"{at}: only Zarr stores can be at a URL; use a local path for {found.name} files")
    return found
