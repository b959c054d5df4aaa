"""The QC report: one HTML file that needs nothing else."""

import base64
import html
import io
import itertools
import json
import os
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from qwpipe._attributes import HISTORY_KEY, MEASURED_KEY, PIPELINE_KEY
from qwpipe._version import __version__
from qwpipe.engine.locations import Location, redact, storage_errors
from qwpipe.errors import QwpipeError
from qwpipe.io.synthetic.recipes import recipe_of
from qwpipe.labelled import files
from qwpipe.labelled.samples import Samples
from qwpipe.report.comparison import Comparison, load_box

_START = '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="qwpipe">'
_STYLE = """
body {font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1300px; margin: 2em auto; padding: 0 1em}
h2 {font-size: 1.1em; margin: 1.8em 0 0.3em} img {max-width: 100%}
table {border-collapse: collapse} td, th {text-align: left; padding: 0.2em 1.5em 0.2em 0; border-bottom: 1px solid #ddd}
pre {background: #f5f5f5; padding: 1em; white-space: pre-wrap; overflow-wrap: anywhere}
"""


def write_report(
    before: Any, after: Any, path: str | os.PathLike[str], *, truth: Any = None, overwrite: bool = False
) -> None:
    """Write a page that shows what a step did: sections, spectra, the noise estimate, and leaked signal.

    It looks at a box of a few million samples from the middle, so for stored data it takes seconds at any size.

    Parameters
    ----------
    before, after : DataArray, array_like or path
        The input and the output, of one shape.
    path : str or path
        The HTML file.
    truth : DataArray, array_like or path, optional
        Adds SNR, PSNR and SSIM. A synthetic stack knows its own.
    overwrite : bool
        Replace an earlier report.
    """
    at, given = check_report_path(path, overwrite), {"Input": before, "Output": after, "Truth": truth}
    facts = {name: redact(os.fspath(item)) for name, item in given.items() if isinstance(item, str | os.PathLike)}
    before, after, truth = (
        None if item is None else Samples.as_given(files.read(item) if name in facts else item, "report").array
        for name, item in given.items()
    )
    if (
        truth is None
        and HISTORY_KEY not in before.attrs
        and (recipe := recipe_of(before.attrs))
        and recipe.shape == before.shape
    ):
        truth = recipe.truth().build()
    save_page(at, render(before, {"Output": after}, truth, facts))


def report_location(path: str | os.PathLike[str]) -> Location:
    at = Location.of(path)
    if not at.is_local or at.suffix not in (".html", ".htm"):
        raise QwpipeError(f"a report is a local HTML file, not {at}; end its name in .html")
    return at


def is_report(at: Location) -> bool:
    return not at.is_folder() and at.read(0, len(_START)) == _START.encode()


def check_report_path(path: str | os.PathLike[str], overwrite: bool) -> Location:
    at = report_location(path).followed()
    if at.exists() and not overwrite:
        raise QwpipeError(f"{at} already exists; name another report, or replace it with --overwrite (overwrite=True)")
    if at.exists() and not is_report(at):
        raise QwpipeError(f"{at} is not a report of qwpipe, so it is never overwritten; name another")
    return at


def save_page(at: Location, page: str) -> None:
    with storage_errors(f"writing {at} failed", [at]):
        at.write([page.encode(errors="replace")])


def render(
    before: xr.DataArray, outputs: Mapping[str, xr.DataArray], truth: xr.DataArray | None, facts: Mapping[str, str]
) -> str:
    """The page for one output, or for several side by side."""
    import matplotlib  # which takes a while

    from qwpipe.report import figures

    box, known = load_box(before, before), None if truth is None else load_box(truth, before)
    cases = {name: Comparison(box, load_box(after, before), known) for name, after in outputs.items()}
    shown = " × ".join(f"{dim} {float(box[dim][0]):.8g} to {float(box[dim][-1]):.8g}" for dim in box.dims)
    facts = {
        **facts,
        "Size": " × ".join(f"{dim} {n:,}" for dim, n in before.sizes.items()),
        "Shown and measured": shown,
    }
    scores = {name: case.scores() for name, case in cases.items()}
    body = [_table([name, text] for name, text in facts.items()), "<h2>Measures</h2>"]
    body.append(
        _table(
            [["", *scores], *([key, *(found[key] for found in scores.values())] for key in next(iter(scores.values())))]
        )
    )
    attrs = next(iter(outputs.values())).attrs
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        if len(cases) == 1:
            drawn = figures.all_figures(next(iter(cases.values())), json.loads(attrs.get(MEASURED_KEY, "[]")))
        else:
            leaks = (
                (f"{title}: {name}", figure) for name, case in cases.items() for title, figure in figures.leakage(case)
            )
            drawn = itertools.chain(figures.sections(box, {name: case.after for name, case in cases.items()}), leaks)
        for title, figure in drawn:
            figure.savefig(picture := io.BytesIO(), format="png", dpi=96)
            source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
            body.append(f'<h2>{html.escape(title)}</h2><img alt="{html.escape(title)}" src="{source}">')
    for title, key in (("The resolved pipeline", PIPELINE_KEY), ("History", HISTORY_KEY)):
        if key in attrs:
            body.append(f"<h2>{title}</h2><pre>{html.escape(_outline(json.loads(attrs[key])))}</pre>")
    head = f'{_START}<meta name="viewport" content="width=device-width"><title>qwpipe report</title><style>{_STYLE}</style></head>'
    return "\n".join([head, f"<body><h1>qwpipe {__version__} report</h1>", *body, "</body></html>\n"])


def _table(rows: Iterable[Iterable[str]]) -> str:
    cells = (
        f"<tr><th>{html.escape(first)}</th>{''.join(f'<td>{html.escape(text)}</td>' for text in rest)}</tr>"
        for first, *rest in rows
    )
    return f"<table>{''.join(cells)}</table>"


def _outline(value: Any, depth: int = 0) -> str:
    """YAML, with a line for each of the outer entries."""
    if isinstance(value, dict) and depth < 2 and value:
        return "".join(f"\n{'  ' * depth}{key}: {_outline(item, depth + 1)}" for key, item in value.items())[
            depth == 0 :
        ]
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "".join(f"\n{'  ' * depth}- {json.dumps(item, ensure_ascii=False)}" for item in value)[depth == 0 :]
    return json.dumps(value, ensure_ascii=False)
