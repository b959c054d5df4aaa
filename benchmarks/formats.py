"""SEG-Y in and out, on 2 GB of IBM floats in the page cache."""

import filecmp
import os
import shutil

import numpy as np
import segyio

import qwpipe
from benchmarks.common import table, timed
from benchmarks.processes import COMMAND, remove, scratch_folder, watch


def segy() -> str:
    def theirs() -> np.ndarray:
        with segyio.open("a.sgy", ignore_geometry=True) as file:
            return file.trace.raw[:]

    def copy() -> None:
        shutil.copyfile("a.sgy", "copy.sgy")
        with open("copy.sgy", "rb") as file:
            os.fsync(file.fileno())

    with scratch_folder():
        watch(COMMAND, "synth", "seismic", "a.sgy", "--shape", "600,540,1500", "--set", "steps.save.sample_format=ibm")
        megabytes = os.path.getsize("a.sgy") / 1e6
        reads = {
            "segyio, `trace.raw[:]`": theirs,
            "`qwpipe.read(...).values`, with the scan of the headers": lambda: qwpipe.read("a.sgy").values,
        }
        rows = [[name, f"{megabytes / timed(read, 3)[1]:.0f}", ""] for name, read in reads.items()]
        rows.append(["A plain file copy, flushed", f"{megabytes / timed(copy)[1]:.0f}", ""])
        remove("copy.sgy")
        for name, paths in (("to Zarr", ("a.sgy", "b.zarr")), ("back to SEG-Y", ("b.zarr", "c.sgy"))):
            run = watch(COMMAND, "convert", *paths, "--memory", "1GB")
            rows.append(
                [f"`qwpipe convert` {name}, `--memory 1GB`", f"{megabytes / run.seconds:.0f}", f"{run.peak / 1e6:.0f}"]
            )
        if not filecmp.cmp("a.sgy", "c.sgy", shallow=False):
            raise SystemExit("the round trip changed the file")
    return table(["Work", "MB/s", "Peak memory, MB"], rows)


TABLES = [segy]
