"""Small hyperspectral inputs that are laid out like real products. All hold the same noisy scene.

Each builder takes a folder and a `Scene`; its docstring gives the right result. "The reference gain" is what
`denoise` gains against `Scene.clean` on the plain ENVI file that `reference` writes.
"""

import h5netcdf
import h5py
import numpy as np
import rasterio
import rasterio.control
import rasterio.rpc
import scipy.io
import scipy.ndimage
import tifffile

SIGMA = 0.02
PLACE = {"crs": "EPSG:32611", "transform": rasterio.Affine(30, 0, 400000, 0, -30, 3800000)}


class Scene:
    """Fields with sharp edges and pixel-scale texture, mixed from five smooth spectra, and a dark lake."""

    def __init__(self, cube=None):
        rng = np.random.default_rng(1)
        if cube is None:
            ny, nx, nb = 48, 40, 60
            spectra = scipy.ndimage.gaussian_filter1d(rng.normal(size=(5, nb)), 4, axis=1)
            spectra = 0.08 + 0.5 * (spectra - spectra.min()) / np.ptp(spectra)
            spectra[0] *= 0.08
            fields = scipy.ndimage.gaussian_filter(rng.normal(size=(ny, nx, 5)), (4, 4, 0)).argmax(-1)
            shares = np.eye(5)[fields] + 0.1 * rng.random((ny, nx, 5)) * (fields > 0)[..., None]
            cube = shares / shares.sum(-1, keepdims=True) @ spectra
        self.clean = (0.6 * cube / cube.max() + 0.08).astype("f4")
        self.noisy = self.clean + rng.normal(0, SIGMA, cube.shape).astype("f4")
        self.ny, self.nx, self.nb = cube.shape
        self.nm = np.linspace(400, 2450, self.nb).round(2)
        self.water = (abs(self.nm - 1390) < 45) | (abs(self.nm - 1880) < 60)
        y, x = np.indices(cube.shape[:2])
        self.outside = (x < 0.2 * (self.ny - y)) | (x > self.nx - 0.2 * y)  # the wedges beside a flight line

    def counts(self, dtype="i2"):
        return np.rint(self.noisy * 1e4).clip(1 if dtype[0] == "u" else None, None).astype(dtype)


def braces(values, separator=", "):
    return "{" + separator.join(map(str, values)) + "}"


def write_envi(path, cube, keys="", interleave="bil", suffix=".img", encoding="utf-8"):
    code = {"i2": 2, "f4": 4, "u2": 12}[cube.dtype.str[1:]]
    cube.transpose({"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]).tofile(path.with_suffix(suffix))
    lines, samples, bands = cube.shape
    path.write_text(
        f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {bands}\nheader offset = 0\nfile type = ENVI Standard\n"
        f"data type = {code}\ninterleave = {interleave}\nbyte order = 0\n{keys}\n",
        encoding,
    )


def open_tiff(path, cube, **options):
    height, width, count = cube.shape
    out = rasterio.open(path, "w", driver="GTiff", height=height, width=width, count=count, dtype=cube.dtype, **options)
    out.write(np.moveaxis(cube, -1, 0))
    return out


def reference(folder, s):
    """The noisy scene in plain ENVI."""
    write_envi(folder / "reference.hdr", s.noisy, f"wavelength = {braces(s.nm)}")


def emit(folder, s):
    """EMIT L2A: reflectance(downtrack, crosstrack, bands); wavelengths and the list of good ones in a group.

    qwpipe denoise emit.nc out.nc
    Right: the subspace method and the reference gain; the bands of -0.01 stay -0.01; the output has the
    wavelengths, FWHM and longitude/latitude.
    """
    cube = s.noisy.copy()
    cube[..., s.water], cube[20:23] = -0.01, -9999
    with h5netcdf.File(folder / "emit.nc", "w") as f:
        f.dimensions = {"downtrack": s.ny, "crosstrack": s.nx, "bands": s.nb}
        f.create_variable("reflectance", tuple(f.dimensions), data=cube, fillvalue=np.float32(-9999))
        bands, location = f.create_group("sensor_band_parameters"), f.create_group("location")
        for name, values in {"wavelengths": s.nm, "fwhm": np.full(s.nb, 8.5), "good_wavelengths": ~s.water}.items():
            bands.create_variable(name, ("bands",), data=values.astype("f4"))
        for name, values in zip(("lat", "lon"), np.indices((s.ny, s.nx)) * 5e-4 + 30, strict=True):
            location.create_variable(name, ("downtrack", "crosstrack"), data=values)


def prisma(folder, s):
    """PRISMA L2D: unnamed axes in the order (line, band, sample), 0 outside the swath, and some empty bands.

    qwpipe denoise prisma.he5 out.tif --variable VNIR_Cube [--method subspace]
    Right: the reference gain, in a TIFF with one band for each wavelength; or a refusal that asks for the band axis.
    """
    cube = s.counts("u2")
    cube[s.outside], cube[..., :3] = 0, 0
    with h5py.File(folder / "prisma.he5", "w") as f:
        fields = f.create_group("HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields")
        fields["VNIR_Cube"] = fields["SWIR_Cube"] = cube.transpose(0, 2, 1)
        fields["VNIR_PIXEL_L2_ERR_MATRIX"] = np.zeros((s.ny, s.nb, s.nx), "u1")
        f.attrs.update({"List_Cw_Vnir": s.nm.astype("f4"), "L2ScaleVnirMin": 0.0, "L2ScaleVnirMax": 6.5535})


def neon(folder, s):
    """NEON AOP: int16 (y, x, band) with unnamed axes, and the attributes Data_Ignore_Value and Scale_Factor.

    qwpipe denoise neon.h5 out.tif
    Right: the reference gain; every -9999 stays -9999 and is declared no-data; wavelengths and map position are kept.
    """
    cube = s.counts()
    cube[s.outside] = -9999
    with h5py.File(folder / "neon.h5", "w") as f:
        group = f.create_group("SITE/Reflectance")
        data = group.create_dataset("Reflectance_Data", data=cube, compression="gzip")
        data.attrs.update({"Data_Ignore_Value": -9999.0, "Scale_Factor": 10000.0, "Interleave": np.bytes_("BSQ")})
        group["Metadata/Spectral_Data/Wavelength"] = s.nm
        group["Metadata/Coordinate_System/EPSG Code"] = np.bytes_("32611")
        group["Metadata/Coordinate_System/Map_Info"] = np.bytes_("UTM, 1, 1, 400000, 3800000, 1, 1, 11, North, WGS-84")


def pace(folder, s):
    """PACE OCI L2: packed Rrs(number_of_lines, pixels_per_line, wavelength_3d), whose coordinates are in other groups.

    qwpipe denoise pace.nc out.nc --variable Rrs
    Right: the reference gain; wavelengths, latitude and longitude in the output; valid_min and valid_max, which
    count packed integers, are unpacked or dropped along with scale_factor.
    """
    packed = np.rint((s.noisy / 10 - 0.05) / 2e-6).clip(-30000, 25000).astype("i2")
    packed[s.outside] = -32767
    with h5netcdf.File(folder / "pace.nc", "w") as f:
        f.dimensions = {"number_of_lines": s.ny, "pixels_per_line": s.nx, "wavelength_3d": s.nb}
        dims, group = tuple(f.dimensions), f.create_group("geophysical_data")
        for name in ("Rrs", "Rrs_unc"):
            variable = group.create_variable(name, dims, data=packed, fillvalue=np.int16(-32767))
            variable.attrs.update({"scale_factor": np.float32(2e-6), "add_offset": np.float32(0.05)})
            variable.attrs.update({"valid_min": np.int16(-30000), "valid_max": np.int16(25000)})
        f.create_group("sensor_band_parameters").create_variable("wavelength_3d", dims[2:], data=s.nm)
        navigation = f.create_group("navigation_data")
        for name, values in zip(("latitude", "longitude"), np.indices((s.ny, s.nx)) * 0.01 + 30, strict=True):
            navigation.create_variable(name, dims[:2], data=values)


def rioxarray_band_first(folder, s):
    """A GeoTIFF for rioxarray, whose arrays are (band, y, x), with no-data in the attribute _FillValue unless masked=True.

    qwpipe.denoise(rioxarray.open_rasterio("rio.tif"))                        # also with masked=True
    qwpipe.denoise(rioxarray.open_rasterio("rio.tif", masked=True), method="subspace")
    Right: all give what `qwpipe denoise rio.tif out.tif` gives, and -32768 stays no-data.
    """
    cube = s.counts()
    cube[s.outside] = -32768
    with open_tiff(folder / "rio.tif", cube, nodata=-32768, **PLACE) as out:
        for band, nm in enumerate(s.nm, 1):
            out.update_tags(band, wavelength=str(nm), wavelength_units="Nanometers")


def tiff_pages(folder, s):
    """One TIFF page for each band.

    qwpipe denoise pages.tif out.tif [--method subspace]
    Right: the reference gain, or a note that the pages were not taken as a spectrum.
    """
    tifffile.imwrite(folder / "pages.tif", np.moveaxis(s.counts("u2"), -1, 0), photometric="minisblack")


def npy_band_first(folder, s):
    """A (band, y, x) array, as rasterio and PyTorch hold them.

    qwpipe denoise first.npy out.npy --dims channel,y,x
    Right: the reference gain. `read(dims=...)` names the axes, so a user expects --dims to do the same.
    """
    np.save(folder / "first.npy", np.moveaxis(s.noisy, -1, 0))


def matlab(folder, s):
    """MATLAB files: version 5, and version 7.3, which is HDF5 behind 512 bytes of text, with its axes reversed.

    qwpipe denoise v5.mat out.hdr; qwpipe denoise v73.mat out.hdr
    Right: read as (y, x, channel), or a refusal that says that .mat is not read and how to convert it.
    """
    scipy.io.savemat(folder / "v5.mat", {"cube": s.noisy})
    with h5py.File(folder / "v73.mat", "w", userblock_size=512) as f:
        f["cube"] = s.noisy.T
        f["cube"].attrs["MATLAB_class"] = np.bytes_("single")
    with open(folder / "v73.mat", "r+b") as f:
        f.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def undeclared_fill(folder, s):
    """An ENVI flight line whose margins hold -9999, with no `data ignore value`.

    qwpipe denoise undeclared.hdr out.hdr
    Right: the margins stay exactly -9999, and there is an option that names the no-data value.
    """
    write_envi(folder / "undeclared.hdr", np.where(s.outside[..., None], np.float32(-9999), s.noisy))


def tiff_with_envi_header(folder, s):
    """A GeoTIFF whose wavelengths and bad bands are in an ENVI header beside it, with `file type = TIFF`.

    qwpipe denoise side.tif out.tif          # Right: the output has the wavelengths and the bad-band list.
    qwpipe denoise side.hdr out.hdr          # Right: reads side.tif, or says to name it.
    qwpipe denoise both.tif.hdr out.hdr      # Right: the samples of both.tif, not its bytes taken as a raw cube.
    """
    cube = s.counts()
    for image, header in (("side.tif", "side.hdr"), ("both.tif", "both.tif.hdr")):
        open_tiff(folder / image, cube, interleave="band", **PLACE).close()
        (folder / header).write_text(
            f"ENVI\nsamples = {s.nx}\nlines = {s.ny}\nbands = {s.nb}\nheader offset = 0\nfile type = TIFF\ndata type = 2\n"
            f"interleave = bsq\nbyte order = 0\nwavelength = {braces(s.nm)}\nbbl = {braces(1 - s.water)}\n"
        )


def camera_header(folder, s):
    """A camera's header, with its settings in comment lines and an underscore in a key of its own.

    qwpipe denoise camera.raw out.hdr
    Right: the comments and the key `frame_period` are in out.hdr as they were.
    """
    write_envi(folder / "camera.hdr", s.counts("u2"), ";Exposure (ms) = 5\nframe_period = 8", suffix=".raw")


def odd_optional_keys(folder, s):
    """Intact samples, under headers with one faulty optional key each.

    qwpipe denoise commas.hdr out.hdr; likewise none.hdr and brace.hdr
    Right: commas and none are denoised, with a warning, or refused in words that show the faulty value;
    in brace, the unclosed description does not silently swallow the bad-band list.
    """
    write_envi(folder / "commas.hdr", s.noisy, "wavelength = " + braces(f"{nm:.2f}".replace(".", ",") for nm in s.nm))
    write_envi(folder / "none.hdr", s.noisy, "data ignore value = None")
    write_envi(folder / "brace.hdr", s.noisy, f"description = {{edited\nbbl = {braces(1 - s.water)}")


def envi_part(folder, s):
    """ENVI keys that refer to pixel or band positions.

    qwpipe.write(qwpipe.read("tied.hdr", select={"x": [10, 30], "y": [20, 40]}), "out.hdr")
    Right: x start = 111, y start = 221, and the first tie point at (-9, -19).
    qwpipe.write(qwpipe.read("tied.hdr").isel(channel=slice(None, None, -1)), "out.hdr")
    Right: the gains are reversed, like the wavelengths.
    """
    keys = f"x start = 101\ny start = 201\ngeo points = {{1, 1, 50, 10, {s.nx}, 1, 50, 10.1, 1, {s.ny}, 49.9, 10}}\n"
    keys += f"wavelength = {braces(s.nm)}\ndata reflectance gain values = {braces(range(1, s.nb + 1))}"
    write_envi(folder / "tied.hdr", s.counts(), keys)


def tiff_control_points(folder, s):
    """Level-1 GeoTIFFs, placed by ground control points or by rational polynomials.

    qwpipe denoise gcps.tif out.tif; qwpipe denoise rpcs.tif out.tif
    Right: rasterio shows the same .gcps and .rpcs for the output.
    """
    corners = [(0, 0, 10, 50), (0, s.nx, 10.1, 50), (s.ny, 0, 10, 49.9)]
    points = [rasterio.control.GroundControlPoint(*corner) for corner in corners]
    open_tiff(folder / "gcps.tif", s.noisy, crs="EPSG:4326", gcps=points).close()
    one, east, north = np.eye(20)[:3]
    down, across = s.ny / 2, s.nx / 2
    model = rasterio.rpc.RPC(0, 1, 50, 1, [*one], [*-north], down, down, 10, 1, [*one], [*east], across, across)
    open_tiff(folder / "rpcs.tif", s.noisy, rpcs=model).close()


def tiff_to_netcdf(folder, s):
    """An ordinary GeoTIFF, to be written as NetCDF.

    qwpipe denoise plain.tif out.nc
    Right: GDAL opens out.nc with one band for each channel; it needs the order (channel, y, x), which CF recommends.
    """
    open_tiff(folder / "plain.tif", s.noisy, **PLACE).close()


def write_cf(path, cube, **attrs):
    with h5netcdf.File(path, "w") as f:
        f.dimensions = dict(zip(("y", "x", "channel"), cube.shape, strict=True))
        f.create_variable("r", tuple(f.dimensions), data=cube).attrs.update(attrs)


def cf_valid_range(folder, s):
    """Packed reflectance with a valid range in packed units, and -9999 outside the swath.

    qwpipe denoise valid.nc out.nc
    Right: netCDF4.Dataset("out.nc")["r"][:] masks the same samples as for the input. Samples outside the valid
    range are missing (CF 2.5.1), and the range does not outlive the packing (CF 8.1).
    """
    cube = s.counts().clip(1)
    cube[s.outside] = -9999
    write_cf(folder / "valid.nc", cube, scale_factor=np.float32(1e-4), valid_min=np.int16(1), valid_max=np.int16(10000))


def cf_grids(folder, s):
    """CF grids of (wavelength, lat, lon), and of (wavelength, y, x) with a grid mapping that has no WKT.

    qwpipe denoise latlon.nc out.tif; qwpipe denoise utm.nc out.tif
    Right: the reference gain, and the geotransform and CRS that GDAL reads from the input.
    """
    north, east = -np.arange(s.ny), np.arange(s.nx)
    grids = {
        "latlon": {
            "lat": (50 + 0.01 * north, "latitude", "degrees_north"),
            "lon": (10 + 0.01 * east, "longitude", "degrees_east"),
        },
        "utm": {
            "y": (3799985 + 30.0 * north, "projection_y_coordinate", "m"),
            "x": (400015 + 30.0 * east, "projection_x_coordinate", "m"),
        },
    }
    for name, plane in grids.items():
        axes = {"wavelength": (s.nm, "radiation_wavelength", "nm")} | plane
        with h5netcdf.File(folder / f"{name}.nc", "w") as f:
            f.attrs["Conventions"] = "CF-1.8"
            f.dimensions = {dim: len(values) for dim, (values, _, _) in axes.items()}
            for dim, (values, standard, units) in axes.items():
                f.create_variable(dim, (dim,), data=values).attrs.update({"standard_name": standard, "units": units})
            data = f.create_variable("r", tuple(axes), data=np.moveaxis(s.noisy, -1, 0))
            if name == "utm":
                data.attrs["grid_mapping"] = "crs"
                f.create_variable("crs", (), "i4").attrs.update(
                    grid_mapping_name="transverse_mercator",
                    longitude_of_central_meridian=-117.0,
                    latitude_of_projection_origin=0.0,
                    scale_factor_at_central_meridian=0.9996,
                    false_easting=500000.0,
                    false_northing=0.0,
                    semi_major_axis=6378137.0,
                    inverse_flattening=298.257223563,
                )
