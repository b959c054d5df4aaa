"""The methods that qwpipe's inpainting is compared with."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.interpolate
from curvelets.numpy import UDCT

_STEPS = 100


def linear(x: np.ndarray, dead: np.ndarray) -> np.ndarray:
    """Linear interpolation between traces; in a cube, over a triangulation of the live ones."""
    live, wanted = np.argwhere(~dead), np.argwhere(dead)
    out = x.copy()
    if dead.ndim == 1:
        out[dead] = np.stack([np.interp(wanted[:, 0], live[:, 0], row) for row in x[~dead].T], axis=1)
    else:
        inside, nearest = (
            scipy.interpolate.griddata(live, x[~dead], wanted, method) for method in ("linear", "nearest")
        )
        out[dead] = np.where(np.isnan(inside), nearest, inside)
    return out


def fk_pocs(x: np.ndarray, dead: np.ndarray) -> np.ndarray:
    return _pocs(x, dead, scipy.fft.rfftn, lambda z: scipy.fft.irfftn(z, x.shape))


def curvelet_pocs(x: np.ndarray, dead: np.ndarray) -> np.ndarray:
    frame = UDCT(x.shape, num_scales=4)
    return _pocs(x, dead, lambda x: frame.vect(frame.forward(x)), lambda z: frame.backward(frame.struct(z)))


def _pocs(x: np.ndarray, dead: np.ndarray, analyze: Callable, synthesize: Callable) -> np.ndarray:
    """Projection onto convex sets with a hard threshold that falls geometrically, from the linear interpolation."""
    out = linear(x, dead)
    peak = np.abs(analyze(out)).max()
    for level in np.geomspace(0.3, 1e-4, _STEPS) * peak:
        z = analyze(out)
        out[dead] = synthesize(np.where(np.abs(z) > level, z, 0)).real[dead]
    return out
