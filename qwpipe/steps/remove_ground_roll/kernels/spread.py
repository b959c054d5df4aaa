"""A gather's geometry: where its source is, and the runs of traces that lead away from it."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

FEWEST = 6


def sides(offsets: np.ndarray) -> list[np.ndarray]:
    """The indices of the traces of each side of each cable, by rising distance. A trace is in at most one."""
    found = []
    # Zero belongs with the sign of most traces, so that the trace at the source is not left by itself.
    negative = offsets <= 0 if (offsets < 0).sum() > (offsets > 0).sum() else offsets < 0
    for members in (np.flatnonzero(negative), np.flatnonzero(~negative)):
        runs = [members[run] for run in _runs(abs(offsets[members]))]
        long = [run for run in runs if len(run) >= FEWEST]
        if 2 * sum(map(len, long)) <= len(members):  # the order says nothing of the layout
            found.append(members)
            continue
        for run in runs:
            if len(run) < FEWEST:
                nearest = np.argmin([abs(other - run[0]).min() for other in long])
                long[nearest] = np.r_[long[nearest], run]
        found += long
    ordered = [run[np.argsort(abs(offsets[run]), kind="stable")] for run in found]
    return [run for run in ordered if len(run) >= FEWEST and np.ptp(offsets[run]) > 0]


def _runs(distances: np.ndarray) -> list[np.ndarray]:
    """Stretches over which the distances only rise, or only fall."""
    starts, direction = [], 0.0
    for index, step in enumerate(np.sign(np.diff(distances)), 1):
        if step * direction < 0:
            starts.append(index)
            direction = 0.0
        else:
            direction = step or direction
    return np.split(np.arange(len(distances)), starts)


def guess_offsets(traces: np.ndarray, spacing: float) -> np.ndarray:
    """Signed offsets of evenly spaced traces, from the one that is strongest the earliest."""
    count, length = traces.shape
    early = np.square(traces, dtype=float) @ (np.arange(length) + 0.03 * length) ** -4.0
    live = np.flatnonzero(early)
    if not live.size:
        return spacing * np.arange(count)
    level = np.log(early[live])
    # The median passes over wild traces, but flattens the peak, so the traces themselves then place it.
    rough = int(np.argmax(gaussian_filter1d(median_filter(level, 3, mode="nearest"), 1, mode="nearest")))
    near = slice(max(rough - 1, 0), rough + 2)
    source = live[near][np.argmax(level[near])]
    if source < FEWEST // 2 or source >= count - FEWEST // 2:
        return spacing * (np.arange(1, count + 1) if source < count / 2 else np.arange(count, 0, -1))
    return spacing * (np.arange(count) - source)
