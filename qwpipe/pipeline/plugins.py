"""Steps that other packages provide, by entry point. A pipeline can name only what is installed."""

import importlib.metadata
import inspect
from collections.abc import Mapping
from typing import Any

import xarray as xr

from qwpipe.errors import QwpipeError, suggest

GROUP = "qwpipe.steps"


def apply_plugin(name: str, data: Any, arguments: Mapping[str, Any]) -> Any:
    installed = importlib.metadata.entry_points(group=GROUP)
    if name not in installed.names:
        known = (
            suggest(name, sorted(installed.names))
            if installed.names
            else f"install a package with an entry point in {GROUP}"
        )
        raise QwpipeError(f"no plugin has the name {name!r}; {known}")
    function = installed[name].load()
    try:
        inspect.signature(function).bind(data, **arguments)
    except TypeError as error:
        raise QwpipeError(
            f"the arguments do not fit plugin {name}: {error}; it takes {inspect.signature(function)}"
        ) from None
    result = function(data, **arguments)
    if not isinstance(result, xr.DataArray | xr.Dataset | xr.DataTree):
        raise QwpipeError(
            f"plugin {name} returned a {type(result).__name__}; it must return the data, as an xarray object"
        )
    return result
