"""Files of gathers: speed beside a section of as many samples, and memory beside the number of gathers."""

from functools import partial

import numpy as np
import xarray as xr

import qwpipe
from benchmarks.common import table, timed
from benchmarks.processes import COMMAND, scratch_folder, watch


def _gathers(count: int, fold: int, length: int) -> xr.DataArray:
    time, offset = np.arange(length), np.arange(fold)[:, None]
    one = sum(np.sinc((time - np.hypot(start, offset)) / 3) for start in range(20, length, 45)).astype(np.float32)
    values = np.tile(one, (count, 1)) + np.random.default_rng(0).standard_normal((count * fold, length), np.float32) / 5
    coords = {
        "gather": ("trace", np.arange(count * fold) // fold),
        "offset": ("trace", np.tile(25 * offset[:, 0], count)),
    }
    return xr.DataArray(values, coords, ["trace", "time"])


def _denoise(data: xr.DataArray) -> None:
    qwpipe.write(qwpipe.denoise(data), "out.zarr", workers=1, overwrite=True)


def speed() -> str:
    rows = []
    with scratch_folder():
        for fold, length in ((24, 250), (30, 750), (60, 1500), (120, 1500), (240, 2000)):
            data = _gathers(4_000_000 // (fold * length), fold, length)
            noise = data.copy(data=np.random.default_rng(1).standard_normal(data.shape, np.float32) / 5)
            section = (
                noise + np.sin(np.add.outer(np.arange(len(data)) / 20, np.arange(length) / 2)).astype(np.float32) / 4
            )
            ours, whole = (timed(partial(_denoise, x), 2)[1] for x in (data, section.drop_vars("gather")))
            rows.append([f"{fold} × {length}", f"{whole / ours:.2f}"])
    return table(["Gather, traces × samples", "Speed over that of a section"], rows)


def memory() -> str:
    rows = []
    with scratch_folder():
        for count in (10_000, 100_000):
            qwpipe.write(_gathers(count, 8, 64), "in.zarr", overwrite=True)
            run = watch(COMMAND, "denoise", "in.zarr", "out.zarr", "--quality", "fast", "--sigma", 0.2, "--overwrite")
            rows.append([f"{count:,}", f"{run.peak / 1e6:.0f}"])
    return table(["Gathers of 8 × 64", "Peak memory, MB"], rows)


TABLES = [speed, memory]
