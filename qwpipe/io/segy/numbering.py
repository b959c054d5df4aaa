"""Where each trace goes in an exported file, and headers for the traces that the input did not have."""

import numpy as np

from qwpipe.io.segy import words as w

_COORDINATES = (73, 77, 81, 85, 181, 185)


def renumber(numbers: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The place of each `present` cell in the new file, or -1, keeping the order of the old `numbers`.

    In a sorted file new traces take their place in the sort, so that it still loads as a cube. Otherwise
    they go to the end.
    """
    trends = [_trend(numbers, axis) for axis in range(numbers.ndim)]
    order = sorted(range(numbers.ndim), key=lambda axis: -abs(trends[axis]))
    flips = tuple(slice(None, None, -1 if trends[axis] < 0 else 1) for axis in order)
    places = np.full(numbers.shape, -1, numbers.dtype)
    old, there, new = (array.transpose(order)[flips] for array in (numbers, present, places))
    kept = old[old >= 0]
    if (kept[1:] > kept[:-1]).all():
        new[there] = np.arange(np.count_nonzero(there), dtype=places.dtype)
    else:
        ranks = np.empty_like(kept)
        ranks[np.argsort(kept, kind="stable")] = np.arange(kept.size, dtype=places.dtype)
        new[old >= 0] = ranks
        new[there & (old < 0)] = kept.size + np.arange(np.count_nonzero(there) - kept.size)
    return places


def _trend(numbers: np.ndarray, axis: int) -> float:
    """The usual step in trace number along an axis, from up to a hundred lines."""
    lines = np.moveaxis(numbers, axis, -1)
    lines = (
        lines[np.unravel_index(np.arange(0, lines[..., 0].size, 1 + lines[..., 0].size // 100), lines.shape[:-1])]
        if lines.ndim > 1
        else lines[None]
    )
    steps = np.concatenate([np.diff(line[line >= 0]) / np.diff(np.flatnonzero(line >= 0)) for line in lines])
    return float(np.median(steps)) if steps.size else 0.0


def fit_words(headers: np.ndarray, cells: np.ndarray, endian: str) -> np.ndarray:
    """For each standard word, its value as a linear function of the cell: (word, 1 + axis), NaN if it is none.

    That covers line numbers, their copies at other bytes, and map coordinates, which need only be close.
    """
    design = np.column_stack([np.ones(len(cells)), cells])
    rules = np.full((len(w.STANDARD_WORDS), design.shape[1]), np.nan)
    for rule, word in zip(rules, w.STANDARD_WORDS, strict=True):
        values = word.get(headers, endian).astype(float)
        fitted = np.linalg.lstsq(design, values)[0]
        slack = 0.5 * np.abs(fitted[1:]).max() + 1 if word.byte in _COORDINATES else 0.01
        if np.abs(design @ fitted - values).max() <= slack or word.byte in _COORDINATES:
            rule[:] = fitted
    return rules


def new_headers(
    template: np.ndarray, rules: np.ndarray, cells: np.ndarray, places: np.ndarray, endian: str
) -> np.ndarray:
    """A live trace's header, with the words that follow the grid moved to `cells`."""
    headers = np.tile(template, (len(cells), 1))
    for rule, word in zip(rules, w.STANDARD_WORDS, strict=True):
        if not np.isnan(rule[0]):
            limits = np.iinfo(word.kind)
            word.put(headers, endian, np.clip(np.rint(rule[0] + cells @ rule[1:]), limits.min, limits.max))
        elif word in (w.LINE_SEQUENCE, w.FILE_SEQUENCE):
            word.put(headers, endian, places + 1)
    w.TRACE_ID.put(headers, endian, w.LIVE)
    return headers
