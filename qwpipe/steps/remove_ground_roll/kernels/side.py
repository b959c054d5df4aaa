"""One side of a spread, as the methods take it."""

from dataclasses import dataclass

import numpy as np

from qwpipe.steps.remove_ground_roll.kernels.cells import ramp

LEAD = 0.04  # seconds by which a zero-phase wavelet may begin before its arrival
_ONSET = 0.02  # seconds over which the removal fades in


@dataclass(frozen=True)
class Side:
    """Live traces by rising distance from the source. Times are seconds since the shot."""

    offsets: np.ndarray
    times: np.ndarray
    live: np.ndarray
    """Over (trace, time): which samples were recorded, and not muted."""
    velocity: float

    @property
    def interval(self) -> float:
        return float(self.times[-1] - self.times[0]) / (len(self.times) - 1)

    @property
    def spacing(self) -> float:
        steps = np.diff(self.offsets)
        return float(max(np.median(steps), steps.mean() / 2))

    def cone(self) -> np.ndarray:
        """0 before the fastest ground roll can arrive, and 1 after."""
        return ramp((self.times - self.offsets[:, None] / self.velocity).astype(np.float32), -LEAD, _ONSET - LEAD)
