"""Turns a pipeline into a job by calling the API, which checks every step before any work is done."""

import importlib.metadata
import json
import platform
import sys
import time
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from qwpipe._version import __version__
from qwpipe.api import files
from qwpipe.api.samples import HISTORY_KEY
from qwpipe.api.selecting import take_part
from qwpipe.api.transforming import inverse
from qwpipe.errors import QwpipeError
from qwpipe.execution.executors import choose_executor
from qwpipe.execution.job import Job
from qwpipe.execution.sizes import format_duration, format_size
from qwpipe.execution.targets import PIPELINE_KEY, DataTarget, PageTarget
from qwpipe.io.locations import redact
from qwpipe.pipeline.document import Document, Place
from qwpipe.pipeline.schema import Source, validate
from qwpipe.pipeline.steps import Report, Save, Setting, Step
from qwpipe.report import page

_LIBRARIES = ("numpy", "scipy", "numba", "xarray", "dask", "zarr")


@dataclass(frozen=True)
class Trial:
    """In place of the pipeline's own outputs: only `out`, from the part `picks`, with the tiles of the full run."""

    picks: Mapping[Hashable, range] = field(default_factory=dict)
    tilings: Mapping[int, dict[str, Any]] = field(default_factory=dict)
    out: str | None = None


class Built(Setting):
    """A pipeline whose steps have been applied, lazily."""

    def __init__(self, document: Document, trial: Trial | None, overwrite: bool) -> None:
        self.document, self.pipeline, self._trial = document, validate(document), trial
        self.tiling = self.pipeline.tiling
        with document.at(("execution",)):
            settings = self.pipeline.execution
            self.job = Job(choose_executor(settings.workers, settings.memory, settings.scheduler), overwrite=overwrite)
        with document.at(("source",), ("source", "synthetic")):
            self.source = open_source(self.pipeline.source)
        self.outputs: list[tuple[Place, Save, DataTarget]] = []
        self.reports: list[tuple[Place, PageTarget]] = []
        self.began = time.monotonic()
        self.tilings: dict[int, dict[str, Any]] = {}
        """What each tiled step, by its number, made of the tiling options."""
        self._record = json.dumps({"pipeline": self.pipeline.resolved(), "versions": versions()})
        self._last: list[tuple[Place, Any, Save | Report]] = []
        self._place: Place = ()
        self._apply(self.pipeline.actions())

    def _apply(self, steps: list[Step]) -> None:
        data, trial = self._part(self.source), self._trial
        for number, step in enumerate(steps):
            self._place = ("steps", number, step.name)
            step = step.model_copy(update=trial.tilings.get(number)) if trial else step
            with self.document.at(self._place, ("tiling",)):
                before, data = data, step.apply(data, self)
            entry = json.loads(data.attrs.get(HISTORY_KEY, "[{}]"))[-1] if data is not before else {}
            if "tile" in entry and "tile" in type(step).model_fields:
                self.tilings[number] = {
                    key: dict(zip(entry["dims"], entry[key], strict=True)) for key in ("tile", "halo")
                }
        if trial and trial.out:
            data = inverse(data) if isinstance(data, xr.DataTree) else data
            if not isinstance(data, xr.DataArray) or data.dims != self.source.dims:
                raise QwpipeError(
                    f"a preview compares samples with the source, but {steps[-1].name} makes something else"
                )
            self._add(data, Save(path=trial.out))
        if not trial and not isinstance(steps[-1], Save | Report):
            message = f"the result of {steps[-1].name} would be lost; add a step '- save: result.zarr' after it"
            raise QwpipeError(self.document.error(self._place, message))
        for place, data, last in self._last:
            self._place = place
            with self.document.at(place):
                self._add(data, last) if isinstance(last, Save) else self._add_report(data, last)

    def save(self, data: Any, step: Save) -> None:
        if not self._trial:
            self._add(data, step)

    def at_end(self, data: Any, step: Save | Report) -> None:
        if not self._trial:
            self._last.append((self._place, data, step))

    def load(self, path: str) -> Any:
        return self._part(files.read(path))

    def _part(self, data: Any) -> Any:
        """A trial's part of the source, or of a mask on the same grid."""
        if not (self._trial and self._trial.picks):
            return data
        names = data.dims if set(data.dims) <= set(self.source.dims) else self.source.dims
        pairs = zip(data.dims, names, strict=False)
        return take_part(
            data, {own: self._trial.picks[dim] for own, dim in pairs if data.sizes[own] == self.source.sizes[dim]}
        )

    def _add(self, data: Any, step: Save) -> None:
        marked = data.copy(deep=False)
        marked.attrs = data.attrs | {PIPELINE_KEY: self._record}
        options = {
            key: value for key, value in step.given().items() if key not in ("path", "format", "storage_options")
        }
        target = self.job.add(files.prepare_save(marked, step.path, step.format, step.storage_options, options))
        self.outputs.append((self._place, step, target))

    def _add_report(self, data: Any, step: Report) -> None:
        if (
            not isinstance(data, xr.DataArray)
            or not isinstance(self.source, xr.DataArray)
            or data.sizes != self.source.sizes
        ):
            raise QwpipeError(
                "report compares samples with a source of the same size; put it after inverse, or use qwpipe report"
            )
        saved = [
            t for _, _, t in self.outputs if isinstance(t.save.data, xr.DataArray) and t.save.data.data is data.data
        ]
        if not saved:
            raise QwpipeError("report shows a saved result; put a save step just before it")
        truth = files.read(step.truth) if step.truth else self.truth()

        def render(known: Mapping[str, Any]) -> str:
            facts = {"Input": redact(self.pipeline.source.path or "synthetic"), "Output": str(saved[0].at)}
            outputs = {"Output": self.job.stored(saved[0], known)}
            return page.render(self.source, outputs, truth, facts | {"Time": self.cost()})

        target = PageTarget(page.report_location(step.path), render, page.is_report)
        self.job.add_target(target)
        self.reports.append((self._place, target))

    def cost(self) -> str:
        """The time and the memory taken so far, in words."""
        time_taken, projected = format_duration(time.monotonic() - self.began), format_size(self.job.peak())
        return f"{time_taken} on {self.job.executor.name}; memory {projected} projected{_measured_peak()}"

    def truth(self) -> xr.DataArray | None:
        source = self.pipeline.source
        return (
            files.arrange(source.synthetic.recipe().truth().build(), source.dims, source.select)
            if source.synthetic
            else None
        )

    def check(self) -> None:
        """Report an existing output, or too low a memory limit, with its line."""
        for place, target in [*((place, target) for place, _, target in self.outputs), *self.reports]:
            with self.document.at(place):
                self.job.check_existing(target)
        with self.document.at(("execution", "memory")):
            self.job.peak()


def build(document: Document, trial: Trial | None = None, *, overwrite: bool = False) -> Built:
    return Built(document, trial, overwrite)


def open_source(source: Source) -> Any:
    if source.synthetic:
        return files.arrange(source.synthetic.recipe().build(), source.dims, source.select)
    return files.read(**source.given())


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"qwpipe": __version__, "python": platform.python_version()} | libraries


def _measured_peak() -> str:
    if sys.platform == "win32":
        return ""
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f", {format_size(peak)} at this process's peak"
