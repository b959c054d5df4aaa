"""Runs the installed command, and watches the memory of its whole process tree."""

import contextlib
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

from qwpipe.engine.sizes import parse_size

COMMAND = str(Path(sys.executable).parent / "qwpipe")


@dataclass
class Run:
    seconds: float
    peak: int
    """The largest sum of resident sets, sampled every 50 ms; at least the kernel's own figure for one process."""
    output: str

    @property
    def rate(self) -> float:
        """The bytes a second that the command reports for its last pass: without the start-up and earlier passes."""
        return parse_size(re.findall(r"([\d.]+ .?B)/s, took", self.output)[-1])


def watch(*arguments: object) -> Run:
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen([*map(str, arguments)], stdout=log, stderr=subprocess.STDOUT)
        children, samples = [], itertools.count()
        while process.status() != psutil.STATUS_ZOMBIE:
            with contextlib.suppress(psutil.Error, OSError):
                if next(samples) % 10 == 0:  # the search would take a part of a core from the run
                    children = process.children(recursive=True)
                peak = max(peak, sum(member.memory_info().rss for member in [process, *children]))
                for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
                    peak = max(peak, int(line.split()[1]) * 1024) if line.startswith("VmHWM") else peak
            time.sleep(0.05)
        seconds = time.perf_counter() - start
        log.seek(0)
        if process.wait():
            sys.exit(log.read())
        return Run(seconds, peak, log.read())


def pipeline(source: object, steps: list, out: str = "out.zarr") -> str:
    Path("p.yaml").write_text(json.dumps({"source": source, "steps": [*steps, {"save": out}]}))
    return "p.yaml"


def remove(*paths: str) -> None:
    for path in paths:
        shutil.rmtree(path) if os.path.isdir(path) else os.remove(path)
    os.sync()


@contextlib.contextmanager
def scratch_folder() -> Iterator[None]:
    """Under $TMPDIR, which needs room for the data."""
    with tempfile.TemporaryDirectory(prefix="qwpipe-bench-") as folder, contextlib.chdir(folder):
        yield
