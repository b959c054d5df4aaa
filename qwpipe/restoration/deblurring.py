"""Deconvolution with missing samples, by split Bregman iterations with conjugate gradients."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from qwpipe.restoration import gains, shrinkage
from qwpipe.restoration.noise import Noise
from qwpipe.transforms.base import Transform
from qwpipe.transforms.plan import Key

_SOLVED = 1e-6  # of the first residual's energy
_DAMPING = 0.01  # keeps the preconditioner from boosting what the gaps, not the blur, decide
_FIRST, _LAST = 1.0, 0.25  # shrinkage levels for exact data, in its standard deviations
_LEAST_NOISE = 1.4e-3  # of the data's: even exact samples leave the system ill-conditioned
_PENALTY = 0.3


@dataclass(frozen=True)
class Bregman:
    fixed: tuple[float, float] | None
    """λ and μ, to minimise ½‖P(K u − f)‖² + λ‖Z(u)‖₁; None for the contextual shrinkage at a falling level."""
    iterations: int
    cg_iterations: int


def deblur_stack(
    stack: np.ndarray, known: np.ndarray, kernel: np.ndarray, transform: Transform, sigma: float, scheme: Bregman
) -> np.ndarray:
    """Restore a stack whose unknown samples were bridged. `sigma` and λ are in its own units.

    Each iteration solves (K*PK + μ) u = K*P f + μ F(d − b), then sets d = shrink(Z(u) + b) and b += Z(u) − d.
    """
    plan = transform.plan(stack.shape[1:], stack.dtype)
    spread = float(stack[known].std()) if known.any() else 0.0
    blur = _Blur(kernel, known, stack)
    data = blur.adjoint(stack)
    unit = {key: Noise((1.0,)).deviation(plan, key) for key in plan.levels}
    bregman = {
        part: np.zeros((len(stack), *plan.levels[part[0]].shape[1:]), plan.levels[part[0]].dtype) for part in plan.order
    }

    memory, schedule = _schedule(scheme, sigma, spread, float(known.mean()), blur.peak)

    def update(level: float, key: Key, branch: int, values: np.ndarray) -> np.ndarray:
        b = bregman[key, branch]
        values += b
        b[...] = values
        if scheme.fixed is None:
            gains.contextual(values, len(plan.shape), level * unit[key][branch])
        else:
            shrinkage.shrink(values, np.full(unit[key].shape[1:], level), "soft")
        b -= values
        b *= memory
        values -= b
        return values

    u = stack / blur.peak * (1 if kernel.sum() >= 0 else -1)
    target = u.copy()
    for level, mu in schedule:
        blur.solve(u, data + mu * target, mu, scheme.cg_iterations)
        target = plan.merge(itertools.starmap(lambda *part, level=level: update(level, *part), plan.split(u)))
    return u


def _schedule(
    scheme: Bregman, sigma: float, spread: float, share: float, gain: float
) -> tuple[float, list[tuple[float, float]]]:
    """How much of b each iteration keeps, and each one's shrinkage level and penalty.

    `spread` and `share` are of the known samples. b adds back what the shrinkage took, which suits exact data;
    with noise and an adaptive shrinkage it would add back the noise, so it fades as the noise grows.
    """
    if scheme.fixed:
        return 1.0, [(scheme.fixed[0] / scheme.fixed[1], scheme.fixed[1])] * scheme.iterations
    if not spread:
        return 1.0, []
    least = _LEAST_NOISE * spread / math.sqrt(share)
    sigma = math.hypot(sigma, least)
    memory = (least / sigma) ** 2
    last, penalty = max(sigma, _LAST * max(memory, 0.1) * spread), _PENALTY * (1 + memory / 3)
    levels = np.geomspace(max(_FIRST * spread, last), last, scheme.iterations).tolist()
    return memory, [(level / gain, penalty * (gain * sigma / level) ** 2) for level in levels]


class _Blur:
    """Periodic convolution K, followed by the loss P of the unknown samples."""

    def __init__(self, kernel: np.ndarray, known: np.ndarray, stack: np.ndarray) -> None:
        self.shape, self.axes, self.known = stack.shape[1:], tuple(range(1, stack.ndim)), None if known.all() else known
        wrapped = np.zeros(self.shape, stack.dtype)
        np.add.at(
            wrapped,
            np.ix_(*((np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, self.shape, strict=True))),
            kernel,
        )
        self.response = scipy.fft.rfftn(wrapped)
        self.power = np.abs(self.response) ** 2
        self.peak = float(np.sqrt(self.power.max()))

    def _filter(self, stack: np.ndarray, response: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.rfftn(stack, axes=self.axes)
        spectrum *= response
        return scipy.fft.irfftn(spectrum, self.shape, axes=self.axes, overwrite_x=True)

    def adjoint(self, stack: np.ndarray) -> np.ndarray:
        return self._filter(stack if self.known is None else stack * self.known, self.response.conj())

    def solve(self, u: np.ndarray, right: np.ndarray, mu: float, steps: int) -> None:
        """Improve `u` in place. With nothing missing, the system is diagonal in the spectrum."""
        if self.known is None:
            u[...] = self._filter(right, 1 / (self.power + mu))
            return

        def apply(x: np.ndarray) -> np.ndarray:
            return self.adjoint(self._filter(x, self.response)) + mu * x

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return (a * b).sum(axis=self.axes, keepdims=True)

        def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.divide(a, b, out=np.zeros_like(a), where=b > 0)

        # With the known samples spread evenly, the system would be this filter's inverse.
        inverse = 1 / (self.power * float(self.known.mean()) + mu + _DAMPING * self.peak**2)
        residual = right - apply(u)
        direction = self._filter(residual, inverse)
        energy = first = dot(residual, direction)
        for _ in range(steps):
            image = apply(direction)
            step = ratio(energy, dot(direction, image))
            u += step * direction
            residual -= step * image
            better = self._filter(residual, inverse)
            energy, before = dot(residual, better), energy
            if (energy <= _SOLVED * first).all():
                break
            direction *= ratio(energy, before)
            direction += better
