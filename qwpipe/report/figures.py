"""The figures of a report."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from qwpipe.labelled import units
from qwpipe.report.comparison import Comparison

Titled = tuple[str, Figure]
_COLOURS = {"Input": "0.55", "Output": "tab:blue", "Removed": "tab:orange", "Truth": "tab:green"}


def panels(columns: int, height: float = 4.2, rows: int = 1, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((min(4.3 * columns + 0.8, 22), height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def slices(array: xr.DataArray) -> list[xr.DataArray]:
    """The middle slice across each axis, as (horizontal, vertical)."""
    if array.ndim < 3:
        return [array.T if array.ndim == 2 and array.dims[0] in ("y", "dim_0") and _is_image(array) else array]
    cuts = [array.isel({dim: size // 2}) for dim, size in array.sizes.items()]
    return [cut.T if cut.dims == ("y", "x") else cut for cut in cuts]


def _is_image(array: xr.DataArray) -> bool:
    """Unlabelled data is drawn as a picture if it is mostly positive, and otherwise as traces."""
    return array.dims[0] == "y" or bool(np.nanmean(array.values < 0) < 0.2)


def place(cut: xr.DataArray) -> str:
    return ", ".join(f"{name} {float(coord):.8g}" for name, coord in cut.coords.items() if not coord.ndim)


def colour_scale(array: xr.DataArray) -> tuple[float, float]:
    values = array.values[~np.isnan(array.values)]
    low, high = np.percentile(values, [1, 99]) if values.size else (-1, 1)
    reach = max(abs(low), abs(high)) or 1
    return (-reach, reach) if low < 0 < high or low == high else (low, high)


def draw(axes: Any, cut: xr.DataArray, title: str, limits: Sequence[float], colours: str = "gray") -> Any:
    """The second dimension runs downward."""
    axes.set(title=title, xlabel=units.label(cut, cut.dims[0]))
    if cut.ndim == 1:
        return axes.plot(cut[cut.dims[0]], cut, linewidth=0.7)
    (left, right), (top, bottom) = (
        (float(cut[dim][0]) - units.spacing(cut, dim) / 2, float(cut[dim][-1]) + units.spacing(cut, dim) / 2)
        for dim in cut.dims[:2]
    )
    axes.set_ylabel(units.label(cut, cut.dims[1]))
    axes.set_facecolor("#f3d9ea")  # shows through where there is no data
    values = np.swapaxes(cut.values, 0, 1)
    return axes.imshow(
        values,
        colours,
        vmin=limits[0],
        vmax=limits[1],
        extent=(left, right, bottom, top),
        aspect="auto",
        interpolation="antialiased",
    )


def sections(before: xr.DataArray, outputs: Mapping[str, xr.DataArray]) -> Iterator[Titled]:
    """Input, output and removed part on one colour scale. Several outputs go side by side, over what each removed."""
    upright = before.ndim == 2 and slices(before)[0].dims != before.dims
    for n, first in enumerate(slices(before)):
        low, high = colour_scale(first)
        middle = (low + high) / 2
        if before.ndim > 2:
            cuts = {name: slices(after)[n] for name, after in outputs.items()}
        else:
            cuts = {name: after.T if upright else after for name, after in outputs.items()}
        figure, grid = (
            panels(3, sharex=True, sharey=True)
            if len(cuts) == 1
            else panels(1 + len(cuts), rows=2, sharex=True, sharey=True)
        )
        image = draw(grid[0, 0], first, "Input", (low, high))
        for column, (name, cut) in enumerate(cuts.items(), 1):
            draw(grid[0, column], cut, name, (low, high))
            title = f"Removed, around {middle:.3g}" if middle else "Removed"
            draw(
                grid[0, 2] if len(cuts) == 1 else grid[1, column],
                cut.copy(data=first.values - cut.values + middle),
                title,
                (low, high),
            )
        if len(cuts) > 1:
            grid[1, 0].remove()
        for axes in figure.axes:
            axes.label_outer()
        if first.ndim > 1:
            figure.colorbar(image, ax=figure.axes, shrink=0.8, pad=0.01)
        yield place(first) or "The data", figure


def false_colour(data: Comparison) -> Iterator[Titled]:
    count = data.before.shape[-1]
    usable = np.flatnonzero(np.nan_to_num(data.before.values).std(axis=(0, 1)) > 0)
    picks = (usable if usable.size else np.arange(count))[
        (np.array([0.75, 0.4, 0.1]) * (usable.size or count)).astype(int)
    ]
    limits = np.array([colour_scale(data.before[..., k]) for k in picks]).T
    figure, grid = panels(3, sharex=True, sharey=True)
    for axes, (name, array) in zip(grid[0], _parts(data).items(), strict=True):
        shown = (array[..., picks] - (limits.mean(axis=0) * (name != "Removed"))) / (limits[1] - limits[0]) + 0.5
        draw(
            axes,
            shown.clip(0, 1)
            .fillna(1)
            .transpose(array.dims[1], array.dims[0], ...)
            .assign_coords(array[..., picks].coords),
            name,
            (0, 1),
        )
        axes.label_outer()
    yield f"False colour, from {', '.join(f'{v:.8g}' for v in data.before[data.before.dims[-1]].values[picks])}", figure
    figure, grid = panels(3, 3.2)
    for axes, share in zip(grid[0], (0.25, 0.5, 0.75), strict=True):
        pixel = tuple(int(share * n) for n in data.before.shape[:2])
        for name, scene in {"Input": data.before, "Truth": data.truth, "Output": data.after}.items():
            if scene is not None:
                axes.plot(scene[scene.dims[-1]], scene[pixel], label=name, color=_COLOURS[name], linewidth=1)
        axes.set(title=place(data.before[pixel]), xlabel=units.label(data.before, data.before.dims[-1]))
    grid[0, 0].legend()
    yield "Sample spectra", figure


def spectra(data: Comparison) -> Iterator[Titled]:
    """Along the last axis, and over the frequency plane of the last two; for a scene, of its two map axes."""
    parts = {
        name: array.transpose(array.dims[-1], ...) if data.is_spectral else array
        for name, array in _parts(data).items()
    }
    sample = parts["Input"]
    (factor, unit), length = units.frequency_unit(sample, sample.dims[-1]), sample.shape[-1]
    frequency, count = np.fft.rfftfreq(length) * factor, min(sample.ndim, 2)
    powers = {name: _power(array.values, count) for name, array in parts.items()}
    figure, grid = panels(1, 3.2)
    figure.set_figwidth(9)
    peak = powers["Input"].reshape(-1, frequency.size).mean(axis=0).max() or 1
    for name, power in powers.items():
        grid[0, 0].plot(
            frequency,
            _decibels(power.reshape(-1, frequency.size).mean(axis=0) / peak),
            label=name,
            color=_COLOURS[name],
        )
    grid[0, 0].set(xlabel=f"frequency along {sample.dims[-1]} ({unit})", ylabel="dB", ylim=(-60, 3))
    grid[0, 0].legend()
    yield "Amplitude spectra", figure
    if count == 2:
        across, wave_unit = units.frequency_unit(sample, sample.dims[-2])
        wavenumber = np.fft.fftshift(np.fft.fftfreq(sample.shape[-2])) * across
        coords = {
            "wavenumber": ("wavenumber", wavenumber, {"units": wave_unit}),
            "frequency": ("frequency", frequency, {"units": unit}),
        }
        figure, grid = panels(3, sharex=True, sharey=True)
        for axes, (name, power) in zip(grid[0], powers.items(), strict=True):
            plane = xr.DataArray(
                _decibels(np.fft.fftshift(power, 0) / (powers["Input"].max() or 1)), coords, list(coords)
            )
            image = draw(axes, plane, name, (-60, 0), "magma")
            axes.label_outer()
        figure.colorbar(image, ax=grid[0], shrink=0.8, pad=0.01, label="dB")
        yield f"f-k spectra over {sample.dims[-2]} and {sample.dims[-1]}", figure


def noise_levels(data: Comparison, measured: Sequence[Mapping[str, Any]]) -> Iterator[Titled]:
    """What the run estimated, if it recorded that."""
    dim = data.before.dims[-1]
    factor, unit = units.frequency_unit(data.before, dim)
    for record in measured:
        curves = [key for key in ("sigma_by_band", "sigma_by_channel", "sigma_at_sample") if key in record]
        if not curves:
            continue
        figure, grid = panels(len(curves), 3.0)
        figure.set_figwidth(9)
        for axes, key in zip(grid[0], curves, strict=True):
            sigma = np.array(record[key], float)
            if key == "sigma_by_band":
                axes.stairs(sigma, np.linspace(0, factor / 2, sigma.size + 1), fill=True, color=_COLOURS["Removed"])
            else:
                axes.plot(record.get("at_sample", np.arange(sigma.size)), sigma, color=_COLOURS["Removed"])
            axes.set(
                xlabel=f"frequency ({unit})" if key == "sigma_by_band" else f"index along {dim}",
                ylabel="σ",
                ylim=(0, None),
            )
        yield "The noise estimate", figure


def noise_maps(data: Comparison, measured: Sequence[Mapping[str, Any]]) -> Iterator[Titled]:
    """The RMS that was removed over the whole array, for each pair of its dimensions."""
    for found in (record["map"] for record in measured if "map" in record):
        energy = np.square(found["rms"])
        pairs = list(itertools.combinations(range(energy.ndim), 2))[-3:]
        figure, grid = panels(len(pairs), 3.4)
        for axes, (across, down) in zip(grid[0], pairs, strict=True):
            rms = np.sqrt(energy.mean(axis=tuple(set(range(energy.ndim)) - {across, down})))
            mesh = axes.pcolormesh(found["edges"][across], found["edges"][down], rms.T, cmap="magma", vmin=0)
            axes.set(xlabel=f"index along {found['dims'][across]}", ylabel=f"index along {found['dims'][down]}")
            axes.invert_yaxis()
            figure.colorbar(mesh, label="RMS removed")
        yield "Where the noise was", figure


def leakage(data: Comparison) -> Iterator[Titled]:
    correlation = data.leakage()
    cuts = slices(correlation) if correlation.ndim == 3 else [correlation.transpose(*slices(data.before)[0].dims)]
    figure, grid = panels(len(cuts))
    for axes, cut in zip(grid[0], cuts, strict=True):
        image = draw(axes, cut, place(cut), (-1, 1), "RdBu_r")
    if correlation.ndim > 1:
        figure.colorbar(image, ax=grid[0], shrink=0.8, pad=0.01, label="local correlation")
    yield "Signal leaking into the removed part (red)", figure


def all_figures(data: Comparison, measured: Sequence[Mapping[str, Any]]) -> Iterator[Titled]:
    first = false_colour(data) if data.is_spectral else ()
    return itertools.chain(
        first,
        sections(data.before, {"Output": data.after}),
        leakage(data),
        spectra(data),
        noise_levels(data, measured),
        noise_maps(data, measured),
    )


def _parts(data: Comparison) -> dict[str, xr.DataArray]:
    return {"Input": data.before, "Output": data.after, "Removed": data.removed}


def _power(values: np.ndarray, count: int) -> np.ndarray:
    """The mean power over the last `count` axes, under a Hann window, of up to 16 slices."""
    stack = np.nan_to_num(values.reshape(-1, *values.shape[-count:]))
    stack = stack[:: 1 + len(stack) // 16]
    stack = stack - stack.mean(axis=tuple(range(1, stack.ndim)), keepdims=True)
    for axis in range(1, stack.ndim):
        stack = stack * np.hanning(stack.shape[axis] + 2)[1:-1].reshape(-1, *(1,) * (stack.ndim - axis - 1))
    return (np.abs(np.fft.rfftn(stack, axes=range(1, stack.ndim))) ** 2).mean(axis=0)


def _decibels(ratio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(ratio, 1e-12))
