"""One block in memory, float32, one thread."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pywt
import scipy.fft
from curvelets.numpy import UDCT

import qwpipe
from benchmarks.common import table, timed


def packets(x: np.ndarray, level: int) -> Any:
    """PyWavelets' real packets with every node of a level computed."""
    kind = pywt.WaveletPacket2D if x.ndim == 2 else pywt.WaveletPacketND
    tree = kind(x, "sym8", mode="periodization", maxlevel=level)
    tree.get_level(level)
    return tree


def speed() -> str:
    rows = []
    for shape, level in (((1024, 1024), 4), ((128, 128, 128), 3)):
        x = np.random.default_rng(0).normal(size=shape).astype(np.float32)
        rows += _rows(x, level)
    return table(["Block", "Transform", "Analysis, ms", "÷ FFT", "Synthesis, ms", "÷ FFT"], rows)


def _rows(x: np.ndarray, level: int) -> list[list[str]]:
    qwp, curvelet, complex_x = qwpipe.QWP(levels=level), UDCT(x.shape, num_scales=4), x.astype(np.complex64)
    methods: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
        "complex64 `scipy.fft.fftn`": (lambda _: scipy.fft.fftn(complex_x), scipy.fft.ifftn),
        f"`QWP(levels={level})`": (qwp.analyze, qwp.synthesize),
        "PyWavelets' packets, sym8": (lambda x: packets(x, level), lambda tree: tree.reconstruct(update=False)),
        "`curvelets` UDCT, 4 scales": (curvelet.forward, curvelet.backward),
    }
    # In rounds, so that a slow spell of the machine falls on all alike.
    times = np.full((len(methods), 2), np.inf)
    for _ in range(4):
        for n, (analyze, synthesize) in enumerate(methods.values()):
            z, there = timed(lambda analyze=analyze: analyze(x), 3)
            back = timed(lambda synthesize=synthesize, z=z: synthesize(z), 3)[1]
            times[n] = np.minimum(times[n], [there, back])
    size = "×".join(map(str, x.shape))
    return [
        [size, name, *(text for t in pair for text in (f"{t * 1e3:.1f}", f"{t / times[0, 0]:.2f}"))]
        for name, pair in zip(methods, times, strict=True)
    ]


TABLES = [speed]
