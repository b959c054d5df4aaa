"""The worker processes that a command starts share its terminal: one of them tells of compiling, and none of Ctrl-C."""

import contextlib
import functools
import logging
import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

from qwpipe.cli import messages

_compiling = logging.getLogger("qwpipe.compiling")
_MARK = "qwpipe.compiling-mark"


@contextlib.contextmanager
def set_up(executor: str) -> Iterator[None]:
    if executor != "processes":
        yield
        return
    import dask

    preloads = [*dask.config.get("distributed.worker.preload", []), __name__]
    with tempfile.TemporaryDirectory(prefix="qwpipe-") as folder:
        mark = None if messages.is_quiet() else os.path.join(folder, "said")
        _compiling.addFilter(is_first := functools.partial(_is_first, mark))
        try:
            with dask.config.set({"distributed.worker.preload": preloads, _MARK: mark}):
                yield
        finally:
            _compiling.removeFilter(is_first)


def dask_setup(worker: Any) -> None:
    """dask calls this in each worker process as it starts."""
    import dask

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command ends its workers, once their tiles are recorded
    _compiling.addFilter(functools.partial(_is_first, dask.config.get(_MARK, None)))
    _compiling.addHandler(logging.StreamHandler(sys.stdout))
    _compiling.setLevel(logging.INFO)


def _is_first(mark: str | None, record: logging.LogRecord) -> bool:
    """Only one process can make the folder `mark`."""
    if mark:
        with contextlib.suppress(OSError):
            os.mkdir(mark)
            return True
    return False
