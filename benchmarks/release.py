"""The default denoising of a large cube, and a small job, beside version 0.1 from the repository's history."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import qwpipe
from benchmarks.common import ROOT, load, table
from benchmarks.processes import scratch_folder, watch
from benchmarks.restoration import CUBE
from qwpipe.labelled.scoring import snr

RELEASE, SHAPE = "8f945d1", (300, 400, 600)


def _seconds(code: Path, *arguments: object) -> float:
    """Of `qwpipe denoise` from the folder `code`, on one core."""
    core = str(min(os.sched_getaffinity(0)))
    command = ("taskset", "-c", core, "env", f"PYTHONPATH={code}", sys.executable, "-m", "qwpipe", "denoise")
    return watch(*command, *arguments, "--workers", 1, "--overwrite").seconds


def speed() -> str:
    cube = load(CUBE)
    truth = np.pad(cube / cube.std(), [(0, n - m) for n, m in zip(SHAPE, cube.shape, strict=True)], "symmetric")
    noisy = xr.DataArray(
        truth + np.random.default_rng(0).standard_normal(SHAPE, np.float32), dims=["inline", "crossline", "time"]
    )
    rows = []
    with scratch_folder():
        os.mkdir("old")
        archive = subprocess.run(
            ["git", "archive", RELEASE, "qwpipe"], cwd=ROOT, check=True, capture_output=True
        ).stdout
        subprocess.run(["tar", "-x", "-C", "old"], input=archive, check=True)
        qwpipe.write(noisy, "in.zarr")
        qwpipe.write(noisy[:32, :32, :64], "small.zarr")
        for name, code in (("0.1", Path("old").resolve()), (qwpipe.__version__, ROOT)):
            small = min(_seconds(code, "small.zarr", "out.zarr") for _ in range(4))  # the first compiles
            seconds = _seconds(code, "in.zarr", "out.zarr")
            rows.append([name, seconds, snr(truth, qwpipe.read("out.zarr").values), small])
    cells = [
        [n, f"{truth.nbytes / s / 1e6:.1f}", f"{rows[0][1] / s:.2f}", f"{db:.3f}", f"{t:.2f}"] for n, s, db, t in rows
    ]
    return table(["Version", "MB/s", "Speed over 0.1", "SNR, dB", "A cube of 32 × 32 × 64, s"], cells)


TABLES = [speed]
