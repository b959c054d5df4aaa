"""Runs a pipeline."""

import copy
import logging
import os
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from qwpipe.api import scoring
from qwpipe.errors import QwpipeError
from qwpipe.execution.progress import Progress
from qwpipe.execution.sizes import format_duration, format_size
from qwpipe.io.locations import Location, redact
from qwpipe.pipeline.builder import Built, build
from qwpipe.pipeline.document import Document, load
from qwpipe.report import page

log = logging.getLogger("qwpipe")


def run(
    pipeline: str | os.PathLike[str] | Mapping[str, Any],
    *,
    set: Sequence[str] = (),
    workers: int | None = None,
    memory: str | float | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> None:
    """Run a pipeline, as ``qwpipe run`` does. Progress goes to the logger ``qwpipe``.

    Parameters
    ----------
    pipeline : path or dict
        A YAML file, or the same content as plain data.
    set : sequence of str
        Overrides, such as ``["steps.threshold.sigmas=3"]``.
    workers, memory, scheduler : optional
        In place of the pipeline's ``execution``; see `write`.
    overwrite : bool
        Replace earlier outputs, once the new ones are whole.
    """
    document = prepare(pipeline, set, workers=workers, memory=memory, scheduler=scheduler)
    execute(build(document, overwrite=overwrite), Progress())


def prepare(
    pipeline: str | os.PathLike[str] | Mapping[str, Any], overrides: Sequence[str] = (), **execution: Any
) -> Document:
    """The document of a pipeline, with the user's overrides applied."""
    if not isinstance(pipeline, str | os.PathLike | Mapping):
        raise QwpipeError(f"the pipeline is a {type(pipeline).__name__}; give the path of a YAML file, or a dict")
    document = Document("", _plain(pipeline)) if isinstance(pipeline, Mapping) else load(pipeline)
    for assignment in [overrides] if isinstance(overrides, str) else overrides:
        document.override(assignment)
    for key, value in execution.items():
        if value is not None:
            document.assign(["execution", key], value, f"--{key}")
    return document


def execute(built: Built, progress: Progress) -> None:
    built.check()
    began, truth = time.monotonic(), built.truth()
    pages: list[tuple[Location, str]] = []
    scores: dict[Location, tuple[float, ...]] = {}

    def inspect(known: Mapping[str, Any]) -> None:
        facts = {
            "Input": redact(built.pipeline.source.path or "synthetic"),
            "Time": describe_cost(built, time.monotonic() - began),
        }
        for at, target, given in built.reports:
            outputs = {"Output": built.job.stored(target, known)}
            pages.append(
                (
                    at,
                    page.render(
                        built.source, outputs, truth if given is None else given, facts | {"Output": str(target.at)}
                    ),
                )
            )
        for place, _, target in built.outputs:
            data = target.save.data
            restored = (
                isinstance(data, xr.DataArray) and data.name == built.source.name and data.data is not built.source.data
            )
            if truth is not None and place[-1] == "save" and restored and data.sizes == truth.sizes:
                reference, arrays = scoring.spread_samples(truth), (built.source, built.job.stored(target, known))
                scores[target.at] = tuple(scoring.snr(reference, scoring.spread_samples(array)) for array in arrays)

    built.job.run(progress, inspect if built.reports or truth is not None else None)
    for target in built.job.targets:
        log.info("Wrote %s", target.at)
        if target.at in scores:
            log.info("SNR against the known truth: %.2f dB before, %.2f dB after", *scores[target.at])
    for at, text in pages:
        page.save_page(at, text)
        log.info("Report: %s", at)


def describe_cost(built: Built, seconds: float) -> str:
    executor = built.job.executor
    return f"{format_duration(seconds)} on {executor.name}; memory {format_size(built.job.peak())} projected{_measured_peak()}"


def _measured_peak() -> str:
    if sys.platform == "win32":
        return ""
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f", {format_size(peak)} at this process's peak"


def _plain(value: Any) -> Any:
    """A copy as a YAML file would give it: lists for tuples, and text for paths."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else copy.copy(value)
