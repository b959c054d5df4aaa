"""Turns a pipeline into a job by calling the API, which checks every step before any work is done."""

import importlib.metadata
import json
import platform
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import xarray as xr

from qwpipe._version import __version__
from qwpipe.api import files
from qwpipe.errors import QwpipeError
from qwpipe.execution.executors import choose_executor
from qwpipe.execution.job import Job
from qwpipe.execution.targets import PIPELINE_KEY, Target
from qwpipe.pipeline.document import Document, Place
from qwpipe.pipeline.schema import Pipeline, Source, validate
from qwpipe.pipeline.steps import Save, Setting

_LIBRARIES = ("numpy", "scipy", "numba", "xarray", "dask", "zarr")


@dataclass
class Built:
    document: Document
    pipeline: Pipeline
    source: xr.DataArray | xr.DataTree
    job: Job
    outputs: list[tuple[Place, Save, Target]] = field(default_factory=list)

    def check(self) -> None:
        """Report an existing output, or too low a memory limit, with its line."""
        for place, _, target in self.outputs:
            with self.document.at(place):
                self.job.check_existing(target)
        with self.document.at(("execution", "memory")):
            self.job.peak()


def build(document: Document, *, overwrite: bool = False) -> Built:
    pipeline = validate(document)
    with document.at(("execution",)):
        settings = pipeline.execution
        job = Job(choose_executor(settings.workers, settings.memory, settings.scheduler), overwrite=overwrite)
    with document.at(("source",), ("source", "synthetic")):
        data = open_source(pipeline.source)
    built = Built(document, pipeline, data, job)
    record = json.dumps({"pipeline": pipeline.resolved(), "versions": versions()})

    def save(place: Place, data: Any, step: Save) -> None:
        marked = data.copy(deep=False)
        marked.attrs = data.attrs | {PIPELINE_KEY: record}
        options = {
            key: value for key, value in step.given().items() if key not in ("path", "format", "storage_options")
        }
        target = job.add(files.prepare_save(marked, step.path, step.format, step.storage_options, options))
        built.outputs.append((place, step, target))

    steps, deferred = pipeline.actions(), []

    def save_last(place: Place, data: Any, step: Save) -> None:
        deferred.append((place, data, step))

    for number, step in enumerate(steps):
        place = ("steps", number, step.name)
        with document.at(place, ("tiling",)):
            data = step.apply(data, Setting(pipeline.tiling, partial(save, place), partial(save_last, place)))
    if not isinstance(steps[-1], Save):
        raise QwpipeError(
            document.error(
                place,
                f"the result of {steps[-1].name} would be lost; add a step '- save: result.zarr' after it",
            )
        )
    for item in deferred:
        with document.at(item[0]):
            save(*item)
    return built


def open_source(source: Source) -> Any:
    if source.synthetic:
        return files.arrange(source.synthetic.recipe().build(), source.dims, source.select)
    return files.read(**source.given())


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"qwpipe": __version__, "python": platform.python_version()} | libraries
