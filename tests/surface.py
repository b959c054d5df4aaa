"""The public surface, as a sorted list of facts. ``python -m tests.surface`` prints it."""

import inspect
import json
import re
import subprocess
import sys

import xarray as xr

import qwpipe


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            yield f"{name}(**)"
            continue
        yield f"{name}({parameter.name})"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name}({parameter.name}) at position {place}"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}) is optional"


def python_facts():
    items = {name: getattr(qwpipe, name) for name in qwpipe.__all__} | {"qwp": type(xr.DataTree().qwp)}
    for name, item in items.items():
        yield name
        if callable(item) and item is not qwpipe.QwpipeError:
            yield from _arguments(name, item)
            for method, function in inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else ():
                yield from () if method.startswith("_") else _arguments(f"{name}.{method}", function)


def flag_facts(run):
    listing = run("--help")
    yield from (f"qwpipe {flag}" for flag in re.findall(r"--[\w-]+", listing))
    for name in re.findall(r"^  ([a-z][\w-]*)  ", listing, re.MULTILINE):
        text = run(name, "--help")
        yield f"qwpipe {name}"
        yield from (f"qwpipe {name} {flag}" for flag in re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE))


def key_facts(schema, node=None, path="pipeline"):
    node = schema if node is None else node
    if "$ref" in node:
        node = schema["$defs"][node["$ref"].rpartition("/")[2]]
    for member in node.get("anyOf", ()):
        yield from key_facts(schema, member, path)
    if node.get("type", "null") != "null":
        yield f"{path}: {node['type']}"
    for choice in node.get("enum", [node["const"]] if "const" in node else ()):
        yield f"{path} = {choice}"
    for key, child in node.get("properties", {}).items():
        yield from () if key in node.get("required", ()) else [f"{path}.{key} is optional"]
        yield from key_facts(schema, child, f"{path}.{key}")
    for part in ("items", "additionalProperties"):
        if isinstance(node.get(part), dict):
            yield from key_facts(schema, node[part], f"{path}[]")


def facts(run):
    """`run` gives the output of a command."""
    return sorted({*python_facts(), *flag_facts(run), *key_facts(json.loads(run("schema")))})


if __name__ == "__main__":
    print("\n".join(facts(lambda *words: subprocess.check_output([sys.executable, "-m", "qwpipe", *words], text=True))))
