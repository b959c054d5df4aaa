"""Noise as imaging spectrometers have it: quality beside published methods, and time."""

from functools import partial

import numpy as np

import qwpipe
from benchmarks import field_peers
from benchmarks.common import load, table, timed
from benchmarks.noise_models import SPECTRAL
from benchmarks.restoration import psnr

_OTHERS = ("hydice_urban", "enmap_potsdam", "Indian_pines_corrected")
_denoise = partial(qwpipe.denoise, method="subspace")


def _scene(name: str) -> np.ndarray:
    x = load(f"hyperspectral/{name}.npy")
    return x / x.max()


def quality() -> str:
    x, rows = _scene("jasper_ridge"), []
    for kind, add in SPECTRAL.items():
        noisy = add(x, 1)
        ours = [f"{psnr(x, y, peak=1):.2f}" for y in (noisy, _denoise(noisy, noise="global"), _denoise(noisy))]
        peers = (field_peers.l1_hymixde(noisy), field_peers.hyminor(noisy))
        rows.append([f"`{kind}`", *ours, *(why if y is None else f"{psnr(x, y, peak=1):.2f}" for y, why in peers)])
    return table(["Noise", "Input", '`noise="global"`', "Default", "L1HyMixDe", "HyMiNoR"], rows)


def scenes() -> str:
    rows = []
    for name in _OTHERS:
        x = _scene(name)
        noisy = (add(x, 1) for add in SPECTRAL.values())
        scores = ([psnr(x, _denoise(y, noise=noise), peak=1) for noise in ("global", "auto")] for y in noisy)
        rows.append([name, *(f"{before:.1f} → {after:.1f}" for before, after in scores)])
    return table(["Scene", *(f"`{kind}`" for kind in SPECTRAL)], rows)


def times() -> str:
    small, rows = _scene("jasper_ridge"), []
    for x, turns in ((small, 5), (np.pad(small, ((0, 300), (0, 300), (0, 0)), "symmetric"), 2)):
        ratios = []
        for add in SPECTRAL.values():
            noisy = add(x, 1)
            seconds = [[timed(partial(_denoise, noisy, noise=n))[1] for n in ("auto", "global")] for _ in range(turns)]
            ratios.append(f"{np.divide(*np.min(seconds, axis=0)):.2f}")
        rows.append([" × ".join(map(str, x.shape)), *ratios])
    return table(["Jasper Ridge", *(f"`{kind}`" for kind in SPECTRAL)], rows)


TABLES = [quality, scenes, times]
