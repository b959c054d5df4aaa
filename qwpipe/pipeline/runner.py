"""Runs a pipeline."""

import copy
import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from qwpipe.api import files, scoring
from qwpipe.errors import QwpipeError
from qwpipe.execution.progress import Progress
from qwpipe.io.formats import ZARR
from qwpipe.pipeline.builder import Built, build
from qwpipe.pipeline.document import Document, load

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
    built.job.run(progress)
    for place, step, target in built.outputs:
        log.info("Wrote %s", target.at)
        data = target.save.data
        if (
            place[-1] == "save"
            and built.pipeline.source.synthetic
            and target.save.format is ZARR
            and isinstance(data, xr.DataArray)
        ):
            _log_snr(built, files.read(step.path, format="zarr", storage_options=step.storage_options))


def _log_snr(built: Built, result: xr.DataArray) -> None:
    source = built.pipeline.source
    assert source.synthetic and isinstance(built.source, xr.DataArray)
    if result.sizes != built.source.sizes or len(built.pipeline.steps) == 1:
        return
    truth = files.arrange(source.synthetic.recipe().truth().build(), source.dims, source.select)
    reference = scoring.spread_samples(truth)
    before, after = (scoring.snr(reference, scoring.spread_samples(array)) for array in (built.source, result))
    log.info("SNR against the known truth: %.2f dB before, %.2f dB after", before, after)


def _plain(value: Any) -> Any:
    """A copy as a YAML file would give it: lists for tuples, and text for paths."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else copy.copy(value)
