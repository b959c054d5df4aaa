"""Bytes on disk and speed of a compressed store, beside SPERR, ZFP and SZ3 at the same SNR."""

import io
import math
import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask
import h5py
import hdf5plugin
import numpy as np
import scipy.optimize
import xarray as xr

import qwpipe
from benchmarks.common import load, table, timed
from benchmarks.restoration import CUBE, PENOBSCOT, VOLVE

LEVELS = (20, 30, 40)
SEISMIC = {
    "SEISMIC3D [:64, 50:146, 100:228]": (CUBE, np.s_[:64, 50:146, 100:228]),
    "Penobscot [:384, 200:712]": (PENOBSCOT, np.s_[:384, 200:712]),
    "stack_kumano": ("seismic/stack_kumano.npy", np.s_[:]),
    "marine_shots_64x64 [..., :192]": ("gathers/marine_shots_64x64.npy", np.s_[..., :192]),
    "Volve": (VOLVE, np.s_[:]),
    "stack_opunake": ("seismic/stack_opunake.npy", np.s_[:]),
    "land_easttexas_18shots": ("gathers/land_easttexas_18shots.npy", np.s_[:]),
    "das_terra15_event": ("gathers/das_terra15_event.npy", np.s_[:]),
}
SCENES = {"Jasper Ridge": "hyperspectral/jasper_ridge.npy", "EnMAP Potsdam": "hyperspectral/enmap_potsdam.npy"}


@dataclass(frozen=True)
class Setting:
    """An HDF5 filter, and the unit in which it is given the samples."""

    options: Mapping[str, Any]
    unit: float = 1.0

    def write(self, x: np.ndarray, target: Path | io.BytesIO) -> None:
        with h5py.File(target, "w", libver="latest") as file:  # the layout with the least overhead
            file.create_dataset("x", data=x if self.unit == 1 else x / self.unit, chunks=x.shape, **self.options)

    def read(self, source: Path | io.BytesIO) -> np.ndarray:
        with h5py.File(source) as file:
            return file["x"][...] if self.unit == 1 else file["x"][...] * self.unit


# A mode turns the data and a coarseness, which is about the error over the data's RMS, into a setting.
Mode = Callable[[np.ndarray, float], Setting]


def _sperr_psnr(x: np.ndarray, coarseness: float) -> Setting:
    psnr = 20 * math.log10(np.ptp(x) / (coarseness * _rms(x)))
    return Setting(hdf5plugin.Sperr(peak_signal_to_noise_ratio=max(psnr, 1), swap=True))


def _sperr_rate(x: np.ndarray, coarseness: float) -> Setting:
    return Setting(hdf5plugin.Sperr(rate=math.log2(1 + 0.1 / coarseness), swap=True))


def _zfp(x: np.ndarray, coarseness: float) -> Setting:
    # ZFP rounds a tolerance down to a power of two. Scaling the samples instead lets it meet any SNR closely.
    return Setting(hdf5plugin.Zfp(accuracy=1), 16 * coarseness * _rms(x))


def _sz3(x: np.ndarray, coarseness: float) -> Setting:
    return Setting(hdf5plugin.SZ3(absolute=2 * coarseness * _rms(x)))


PEERS: dict[str, list[Mode]] = {"SPERR": [_sperr_psnr, _sperr_rate], "ZFP": [_zfp], "SZ3": [_sz3]}


def _rms(x: np.ndarray) -> float:
    return math.sqrt(np.mean(np.square(x, dtype=float)))


def _snr(x: np.ndarray, made: np.ndarray) -> float:
    return 20 * math.log10(_rms(x) / max(_rms(x - made), 1e-30))


def _tuned(x: np.ndarray, level: float, mode: Mode) -> tuple[int, Setting]:
    """The size and the setting of the smallest file that reaches `level`, which it then exceeds by about 0.01 dB."""
    reached = []

    def excess(decibels: float) -> float:
        setting, file = mode(x, 10 ** (-decibels / 20)), io.BytesIO()
        setting.write(x, file)
        if (above := _snr(x, setting.read(file)) - level) >= 0:
            reached.append((file.getbuffer().nbytes, setting))
        return above

    scipy.optimize.brentq(excess, level - 50, level + 40, xtol=0.01)
    return min(reached, key=lambda found: found[0])


def _labelled(x: np.ndarray, last: str = "time") -> xr.DataArray:
    across = ("y", "x") if last == "band" else ("inline", "crossline") if x.ndim == 3 else ("trace",)
    return xr.DataArray(np.ascontiguousarray(x), dims=(*across, last))


def _bits(data: xr.DataArray, level: float) -> list[float]:
    """For each sample: ours, and then each peer's in its best mode."""
    with tempfile.TemporaryDirectory() as folder:
        qwpipe.write(data, store := Path(folder, "x.zarr"), snr=level)
        assert _snr(data.values, qwpipe.read(store).values) >= level
        ours = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
    theirs = [min(_tuned(data.values, level, mode)[0] for mode in modes) for modes in PEERS.values()]
    return [8 * count / data.size for count in (ours, *theirs)]


def _cells(*columns: np.ndarray) -> list[str]:
    return [" / ".join(f"{value:.2f}" for value in column) for column in columns]


def size() -> str:
    rows, ratios = [], []
    for name, (file, part) in SEISMIC.items():
        data = _labelled(load(file)[part])
        bits = np.array([_bits(data, level) for level in LEVELS]).T
        ratios.append(bits[0] / bits[1])
        rows.append([name, *_cells(*bits, ratios[-1])])
    rows.append(["Mean", "", *[""] * len(PEERS), *_cells(np.mean(ratios, axis=0))])
    for name, file in SCENES.items():
        bits = np.array([_bits(_labelled(load(file), "band"), 40)]).T
        rows.append([f"{name}, 40 dB", *_cells(*bits, bits[0] / bits[1])])
    return table(["Bits for each sample at 20 / 30 / 40 dB", "qwpipe", *PEERS, "qwpipe ÷ SPERR"], rows)


def _seconds(data: xr.DataArray, level: float, repeats: int) -> dict[str, np.ndarray]:
    """To write and to read. Each peer has its first mode, and its tuning is not timed."""
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        stores = (Path(folder, f"{n}.zarr") for n in range(repeats))
        writing = timed(lambda: qwpipe.write(data, next(stores), snr=level, workers=1), repeats)[1]
        seconds = {"qwpipe": np.array([writing, timed(lambda: qwpipe.read(Path(folder, "0.zarr")).values, repeats)[1]])}
        for name, modes in PEERS.items():
            setting, file = _tuned(data.values, level, modes[0])[1], Path(folder, f"{name}.h5")
            works = partial(setting.write, data.values, file), partial(setting.read, file)
            seconds[name] = np.array([timed(work, repeats)[1] for work in works])
    return seconds


def _keep_to_one_core() -> None:
    """Zarr's own threads would use a second one. Only Linux allows this."""
    core = min(os.sched_getaffinity(0))
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), {core})


def speed() -> str:
    _keep_to_one_core()
    cube, rows = load(CUBE), []
    for name, x in (
        ("SEISMIC3D and its mirror image", np.concatenate([cube, cube[::-1]])),
        ("Penobscot", load(PENOBSCOT)),
    ):
        seconds = _seconds(_labelled(x), 30, repeats=4)
        for coder, taken in seconds.items():
            rates, leads = x.nbytes / 1e6 / taken, seconds["SPERR"] / taken
            cells = [cell for rate, lead in zip(rates, leads, strict=True) for cell in (f"{rate:.0f}", f"{lead:.1f}×")]
            rows.append([f"{name}, {x.nbytes / 1e6:.1f} MB", coder, *cells])
    return table(["Data, 30 dB", "Coder", "Writing, MB/s", "÷ SPERR", "Reading, MB/s", "÷ SPERR"], rows)


TABLES = [size, speed]
