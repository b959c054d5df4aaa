import numpy as np
import pytest
import xarray as xr

import qwpipe
from qwpipe import QwpipeError
from tests.helpers import no_compute, noise, relative_error, section


def events(shape, dip, azimuth=0, peak=0.12, every=40):
    """Parallel Ricker wavelets that dip by that many degrees on the sample grid."""
    *lateral, time = np.indices(shape)
    towards = [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))]
    delay = (
        time - np.tan(np.radians(dip)) * sum(c * axis for c, axis in zip(towards, lateral, strict=False))
    ) % every - every / 2
    square = (np.pi * peak * delay) ** 2
    return ((1 - 2 * square) * np.exp(-square)).astype(np.float32)


def decibels(result, reference):
    return 20 * np.log10(np.linalg.norm(result) / np.linalg.norm(reference))


@pytest.mark.parametrize(("kept", "rejected"), [(0, 30), (-15, 15), (10, -20)])
def test_of_two_events_thirty_degrees_apart_one_goes_and_the_other_stays(kept, rejected):
    wanted, unwanted = events((384, 384), kept), events((384, 384), rejected)
    fan, inner = {"dip": (rejected - 12, rejected + 12)}, np.s_[48:-48, 48:-48]
    assert decibels(qwpipe.fan_filter(unwanted, **fan)[inner], unwanted[inner]) < -20
    assert abs(decibels(qwpipe.fan_filter(wanted, **fan), wanted)) < 1
    both = wanted + unwanted
    assert np.allclose(qwpipe.fan_filter(both, **fan) + qwpipe.fan_filter(both, action="keep", **fan), both, atol=1e-5)


def test_slope_frequency_and_window_are_in_the_coordinates_units():
    coords = {
        "offset": ("offset", 12.5 * np.arange(256), {"units": "m"}),
        "time": ("time", 2.0 * np.arange(512), {"units": "ms"}),
    }
    grid = xr.Dataset(coords=coords)
    slow, quick = (np.sin(2 * np.pi * hertz * (grid.time - 0.4 * grid.offset) / 1000) for hertz in (40, 80))
    with no_compute():
        result = qwpipe.fan_filter(slow + quick, slope=(0.25, 0.55), frequency=(25, 55), window={"time": (0, 500)})
    inner = {"offset": slice(600, 2600), "time": slice(150, 450)}
    assert result.dims == ("time", "offset") and relative_error(result.sel(inner), quick.sel(inner)) < 0.05
    assert np.array_equal(result.sel(time=slice(601, None)), (slow + quick).sel(time=slice(601, None)))


def test_stripes_across_the_wrap_and_azimuths_in_three_dimensions():
    stripes = np.broadcast_to(noise(200, 1), (200, 200))
    assert qwpipe.fan_filter(stripes - stripes.mean(), dip=(75, 105)).std() < 0.25 * stripes.std()
    north, east = (events((64, 64, 64), 40, azimuth, 0.2, 16) for azimuth in (0, 90))
    assert (
        relative_error(
            qwpipe.fan_filter(north + east, azimuth=(-35, 35))[16:-16, 16:-16, 16:-16], east[16:-16, 16:-16, 16:-16]
        )
        < 0.25
    )


@pytest.mark.parametrize("dip", [-40, -7, 0, 22, 50])
def test_the_dip_of_noisy_plane_events(dip):
    x = events((160, 200), dip, every=16)
    found = qwpipe.attributes(x + x.std() * noise(160, 200), tile=96)
    assert np.median(np.abs(found.dip - dip)) < 2 and np.median(found.anisotropy) > 0.9
    assert np.median(qwpipe.attributes(noise(160, 200), sigma=0).anisotropy) < 0.2


def test_dip_and_azimuth_of_a_cube_through_a_pipeline():
    x = events((48, 48, 64), 25, 130, every=16)
    x[:4, :4] = np.nan
    np.save("a.npy", x + np.nanstd(x) * noise(48, 48, 64))
    qwpipe.run({"source": "a.npy", "steps": ["attributes", {"save": "a.zarr"}]})
    found = xr.open_zarr("a.zarr").compute()
    assert np.nanmedian(np.abs(found.dip - 25)) < 2 and np.nanmedian(np.abs(found.azimuth - 130)) < 4
    assert all(np.array_equal(np.isnan(v[0] if v.ndim == 4 else v), np.isnan(x)) for v in found.values())
    assert qwpipe.read("a.zarr", variable="amplitude").shape == (8, 48, 48, 64)


def test_spectral_decomposition_is_in_hertz_and_in_the_datas_units():
    time = xr.DataArray(4.0 * np.arange(512), dims="time", attrs={"units": "ms"})
    tones = 3 * np.sin(2 * np.pi * 0.0390625 * time) * (time < 1000) + np.sin(2 * np.pi * 0.0859375 * time)
    amplitude = qwpipe.attributes(tones.assign_coords(time=time), which="amplitude")
    assert amplitude.frequency.units == "Hz"
    assert amplitude.sel(frequency=[39.0625, 85.9375], time=[500, 1500]).values == pytest.approx(
        np.array([[3, 0], [1, 1]]), abs=0.1
    )


def test_band_energies_tell_the_tiles_apart():
    x = np.concatenate([events((64, 64), dip, peak=0.25, every=8) for dip in (35, -35)])
    energy = qwpipe.band_energy(qwpipe.forward(x, tile=64, halo=0))
    by_branch = energy.sum(["tile_dim_1", "band_dim_0", "band_dim_1"]).values
    assert (
        list(energy.tile_dim_0) == [32, 96]
        and by_branch[0, 1] > 10 * by_branch[0, 0]
        and by_branch[1, 0] > 10 * by_branch[1, 1]
    )
    assert by_branch.sum() * 64 == pytest.approx(8 * (x**2).sum(), rel=1e-4)


def test_map_tiles_on_blocks_and_on_coefficients():
    x = section(5, 40, 50)
    doubled, tripled = (
        qwpipe.map_tiles(xr.DataArray(x), lambda block, n=n: block * n, dims=(1, 2), tile=16) for n in (2, 3)
    )
    assert np.allclose(doubled + tripled, 5 * x)
    tree = qwpipe.map_tiles(qwpipe.forward(x, qwpipe.QWP([1, 2]), dims=(1, 2)), lambda values, level: values * level)
    assert relative_error(qwpipe.inverse(tree), 1.5 * x) < 1e-5


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x: qwpipe.fan_filter(x), "needs a range"),
        (lambda x: qwpipe.fan_filter(x, azimuth=(0, 10)), "needs 3 dimensions"),
        (lambda x: qwpipe.fan_filter(x, frequency=(10, 20)), "check their units"),
        (lambda x: qwpipe.fan_filter(x, slope=(2, 1)), "a lower and a higher"),
        (lambda x: qwpipe.fan_filter(x, dip=(0, 30), transform="wp"), "use qwp or dtcwpt"),
        (lambda x: qwpipe.attributes(x, which="azimuth"), "unknown attribute in 2D"),
        (lambda x: qwpipe.attributes(x, frequency_bands=6), "power of two"),
        (lambda x: qwpipe.write(qwpipe.attributes(x), "a.sgy"), "Zarr only"),
        (lambda x: qwpipe.map_tiles(x, np.sum), "returned shape"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(QwpipeError, match=message):
        mistake(noise(40, 50))
