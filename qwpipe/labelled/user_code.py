"""A fingerprint of a user's function, so that an edited one never resumes old work."""

import functools
import inspect
import sys
import sysconfig
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from dask.base import tokenize

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})


def fingerprint(function: Callable[..., Any]) -> str:
    """Covers the code as it is loaded, its arguments and closure, and the helpers and global values that it names.

    Of an installed library it covers the version.
    """
    return str(tokenize(function, list(_facts(function, (), set()))))


def _facts(item: Any, names: tuple[str, ...], seen: set[tuple[int, tuple[str, ...]]]) -> Iterator[object]:
    """`names` are those that the code which refers to `item` looks up, and so perhaps in `item`."""
    if not (callable(item) or isinstance(item, ModuleType)):
        yield tokenize(item)
        item = type(item)
    if (id(item), names) in seen:
        return
    seen.add((id(item), names))
    item = getattr(item, "py_func", item)  # what Numba compiled
    parts: list[Any] = []
    if isinstance(item, functools.partial):
        parts = [item.func, *item.args, *item.keywords.values()]
    elif isinstance(item, MethodType):
        parts = [item.__func__, item.__self__]
    elif _is_installed(item):
        yield _library_version(item)
    elif isinstance(item, FunctionType):
        codes = list(_codes(item.__code__))
        yield [(code.co_code, code.co_names, _constants(code)) for code in codes]
        names = tuple(name for code in codes for name in code.co_names)
        parts = [item.__globals__[name] for name in names if name in item.__globals__]
        parts += [item.__defaults__, item.__kwdefaults__, *_closure(item)]
    elif isinstance(item, ModuleType):
        parts = [vars(item)[name] for name in names if name in vars(item)]
    elif isinstance(item, type):
        members = (getattr(value, "__func__", value) for value in vars(item).values())
        parts = [*item.__bases__, *(m for m in members if isinstance(m, FunctionType | int | float | str | tuple))]
    else:
        parts = [type(item)]
    if callable(item) and hasattr(item, "__wrapped__"):
        parts.append(item.__wrapped__)
    for part in parts:
        yield from _facts(part, names, seen)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _constants(code: CodeType) -> list[object]:
    plain = (constant for constant in code.co_consts if not isinstance(constant, CodeType))
    return [sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value) for value in plain]


def _closure(function: FunctionType) -> list[Any]:
    try:
        return [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # a name that is not yet assigned
        return []


def _is_installed(item: Any) -> bool:
    module = inspect.getmodule(item)
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.partition(".")[0] in {"qwpipe", *sys.stdlib_module_names}:
        return True
    return str(getattr(module, "__file__", "")).startswith(_INSTALLED)


def _library_version(item: Any) -> tuple[str, str, str]:
    package = getattr(inspect.getmodule(item), "__name__", "").partition(".")[0]
    return package, str(getattr(sys.modules.get(package), "__version__", "")), str(getattr(item, "__name__", ""))
