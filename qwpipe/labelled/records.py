"""The history and the measured records in words: in full for ``info``, and in brief at the end of a run."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from qwpipe._attributes import HISTORY_KEY, MEASURED_KEY
from qwpipe.io.roles import describe_roles, spectral_axis
from qwpipe.io.segy.overview import describe_geometry

_FAULTS = ("stripes_along", "impulse_share", "dead_share")
_FAINT = 0.05  # stripes below this share of the noise are not worth a line
_DETAILS = ("step", "tile", "halo", "boundary")


def summarise(source: Any, attrs: Mapping[Any, Any]) -> list[str]:
    """What `source` was taken for, and what the steps that led from it to a result with `attrs` did and found."""
    lines, is_scene = [], False
    if isinstance(source, xr.DataArray):
        is_scene = spectral_axis(source) is not None
        sizes = " x ".join(f"{size:,} {dim}" for dim, size in source.sizes.items())
        lines.append(f"Data        {sizes}; {describe_roles(source)}")
        lines += describe_geometry(source)
    for entry in _added(HISTORY_KEY, source.attrs, attrs):
        settings = in_words({key: value for key, value in entry.items() if key not in _DETAILS and value is not False})
        lines.append(f"Method      {entry['step']}" + f": {settings}" * bool(settings))
    for entry in _added(MEASURED_KEY, source.attrs, attrs):
        if found := [*_levels(entry), *_findings(entry)]:
            lines.append(f"Found       {'; '.join(found)}")
        if removed := _removed(entry, " about each channel's mean" * is_scene):
            lines.append(f"Result      {entry.get('step', entry.get('quantity'))} {removed[0]}")
    return [printable(line) for line in lines]


def _added(key: str, before: Mapping[Any, Any], after: Mapping[Any, Any]) -> list[dict[str, Any]]:
    earlier, entries = (json.loads(attrs.get(key, "[]")) for attrs in (before, after))
    return list(entries[len(earlier) :] if entries[: len(earlier)] == earlier else entries)


def in_full(entry: Mapping[str, Any]) -> list[str]:
    """One entry of either record."""
    if entry.get("quantity") == "sensor":
        return _findings(entry)
    worded = ("map", *_FAULTS, "removed_share", "erratic_share", "protected_share")
    rest = {key: value for key, value in entry.items() if key not in worded}
    return [in_words(rest), *_findings(entry), *_removed(entry), *_profiles(entry)]


def printable(line: str) -> str:
    return "".join(c if c.isprintable() else " " for c in line)


def _levels(entry: Mapping[str, Any]) -> list[str]:
    """The chief numbers, which `in_full` shows among all the others."""
    wordings = {
        "sigma": "noise of RMS {:.3g}",
        "rank": "signal in {} spectral components",
        "with_ground_roll": "ground roll in {:,} of the gathers",
        "value": "a threshold of {:.3g}",
    }
    return [text.format(entry[key]) for key, text in wordings.items() if isinstance(entry.get(key), int | float)]


def _findings(entry: Mapping[str, Any]) -> list[str]:
    if entry.get("quantity") == "sensor":
        return _sensor(entry)
    return _faults(entry) if "stripes_along" in entry else []


def _removed(entry: Mapping[str, Any], about: str = "") -> list[str]:
    if "removed_share" not in entry:
        return []
    erratic = f"; {entry['erratic_share']:.1%} as erratic noise" if "erratic_share" in entry else ""
    return [f"removed {entry['removed_share']:.1%} of the RMS{about}{erratic}"]


def _profiles(entry: Mapping[str, Any]) -> list[str]:
    if "map" not in entry:
        return []
    rms, lines = np.array(entry["map"]["rms"]), []
    for axis, (dim, edges) in enumerate(zip(entry["map"]["dims"], entry["map"]["edges"], strict=True)):
        profile = np.sqrt(np.square(np.moveaxis(rms, axis, 0)).reshape(len(edges) - 1, -1).mean(axis=1))
        top = int(profile.argmax())
        most = f"{profile[top]:.3g} at indices {edges[top]} to {edges[top + 1] - 1}"
        lines += [f"RMS removed along {dim}: from {profile.min():.3g}, up to {most}"] * (profile.size > 1)
    return lines


def _sensor(entry: Mapping[str, Any]) -> list[str]:
    if not entry.get("surveyed", True):
        return ["too few pixels or channels, or too little noise, to survey the sensor, so its noise was taken as even"]
    lines = ["photon noise, which grows with the signal"] * entry["photon_noise"]
    if correlation := entry["channel_correlation"]:
        lines.append(
            f"{entry['correlated_channels']} channels share noise with the next: correlation {correlation:.2f}"
        )
    if channels := entry["interpolated_channels"]:
        lines.append(in_words({"interpolated from their neighbours: channels": channels}))
    return lines


def _faults(entry: Mapping[str, Any]) -> list[str]:
    stripes = {dim: rms for dim, rms in entry["stripes_along"].items() if rms > _FAINT * entry["sigma"]}
    shares = {"impulses": entry["impulse_share"], "dead detector elements": entry["dead_share"]}
    return [f"stripes along {dim}, of RMS {rms:.3g}" for dim, rms in stripes.items()] + [
        f"{name}: {100 * share:.2g}% of the samples" for name, share in shares.items() if share
    ]


def in_words(entry: Mapping[str, Any]) -> str:
    def show(value: Any) -> str:
        if isinstance(value, list):
            return "[" + ", ".join(map(show, value[:16])) + ", ..." * (len(value) > 16) + "]"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{key} {show(value)}" for key, value in entry.items())
