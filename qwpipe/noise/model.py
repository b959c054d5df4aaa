"""Noise, and what it amounts to in each band of a transform."""

import math
from dataclasses import dataclass

import numpy as np

from qwpipe.transforms.plan import Key, Plan


@dataclass(frozen=True)
class Noise:
    """Noise by its standard deviation in equal bands from zero to Nyquist: each as if it were white."""

    sigma: tuple[float, ...]

    @property
    def rms(self) -> float:
        return math.hypot(*self.sigma) / math.sqrt(len(self.sigma))

    def scaled(self, factor: float) -> "Noise":
        return Noise(tuple(sigma * factor for sigma in self.sigma))

    def deviation(self, plan: Plan, key: Key, axis: int = -1) -> np.ndarray:
        """The RMS of the noise's coefficients over (branch, band...) of a level; `axis` is the temporal one."""
        power = plan.power(key, axis % len(plan.shape))
        peak = max(self.sigma) or 1.0
        centres = (np.arange(len(self.sigma)) + 0.5) / len(self.sigma)
        density = np.interp(np.linspace(0, 1, power.shape[-1]), centres, np.array(self.sigma) / peak) ** 2
        return peak * np.broadcast_to(
            np.sqrt((power * density).sum(axis=-1)), plan.levels[key].shape[: -len(plan.shape)]
        )
