"""The steps of a pipeline. Each is a model of its arguments, which calls the function of the same name."""

from abc import ABC, abstractmethod
from typing import Annotated, Any, ClassVar, Literal

from pydantic import model_validator

from qwpipe.api import attributes, basis, deblurring, denoising, fans, files, inpainting, thresholding, transforming
from qwpipe.pipeline.fields import AnyCase, Levels, Model, Sizes, Text
from qwpipe.pipeline.plugins import apply_plugin
from qwpipe.transforms import transform_from
from qwpipe.transforms.base import Transform


class Tiling(Model):
    """How steps cut the data into tiles. A step's own keys take precedence."""

    dims: list[Text] | Text | None = None
    """One to three dimensions to transform. Default: the last three."""
    tile: Sizes | None = None
    """A tile's core in samples: one number, a list, or a mapping by dimension."""
    halo: Sizes | None = None
    """The neighbours added on each side, in the same forms."""
    boundary: Annotated[Literal["symmetric", "periodic"], AnyCase] | None = None
    """How the data is extended past its ends. Default: symmetric."""


class Setting(ABC):
    """What a step may use beside the data."""

    tiling: Tiling

    @abstractmethod
    def save(self, data: Any, step: "Save") -> None: ...

    @abstractmethod
    def at_end(self, data: Any, step: "Save | Report") -> None:
        """For a by-product: made after all else, it reads what the saves stored."""

    @abstractmethod
    def load(self, path: str) -> Any:
        """An array on the source's grid, such as a mask."""


class Step(Model, ABC):
    name: ClassVar[str]

    @abstractmethod
    def apply(self, data: Any, setting: Setting) -> Any:
        """The lazy result. Nothing is computed."""


class TiledStep(Step, Tiling):
    def tiling(self, setting: Setting) -> dict[str, Any]:
        return setting.tiling.given() | self.given(*Tiling.model_fields)


class TransformKeys(Model):
    """Keys of the steps that take a transform. Without `levels`, restoration picks levels that suit each axis."""

    transform: Annotated[Literal["qwp", "wp", "cwp", "dtcwpt", "twfpd"], AnyCase] | None = None
    """The family. Default: qwp."""
    levels: Levels | None = None
    """One level, several as in `[3, 4]`, or one per axis as in `[[4, 4, 2]]`. For twfpd, the depth."""
    spline: Annotated[Literal["polynomial", "discrete"], AnyCase] | None = None
    """For the spline packets. Default: polynomial."""
    order: int | None = None
    """The spline's order; even for discrete splines. Default: 4."""

    first_filter: list[float] | None = None
    """dtcwpt: the orthonormal low-pass filter of the first stage. Default: db5."""
    qshift_filter: list[float] | None = None
    """dtcwpt: that of the low-pass chains. Default: Kingsbury's Q-shift of length 14."""
    packet_filter: list[float] | None = None
    """dtcwpt: that of all other steps. Default: db5."""
    real: bool | None = None
    """dtcwpt: the real oriented form."""
    directions: list[list[int]] | None = None
    """twfpd: integer vectors. Default: the axes and the diagonals."""
    moments: int | list[int] | None = None
    """twfpd: the vanishing moments along each direction. Default: 1."""
    dilation: int | None = None
    """twfpd: the factor between levels. Default: the smallest that allows the directions."""
    cosets: list[list[int]] | None = None
    """twfpd: a representative of each coset. Default: chosen."""
    synthesis: Annotated[Literal["standard", "pyramid"], AnyCase] | None = None
    """twfpd: `pyramid` ignores the directional bands. Default: standard."""

    def chosen_transform(self) -> Transform:
        return transform_from(self.given(*TransformKeys.model_fields))


class Restoring(TiledStep, TransformKeys):
    def arguments(self, setting: Setting, *others: str) -> dict[str, Any]:
        """The step's keys as the function's arguments, but for `others`."""
        shared = {*Tiling.model_fields, *TransformKeys.model_fields, *others}
        chosen = self.given(*TransformKeys.model_fields)
        transform = self.chosen_transform() if self.levels is not None else chosen or None
        own = {key: value for key, value in self.given().items() if key not in shared}
        return own | self.tiling(setting) | {"transform": transform}


class Forward(TiledStep, TransformKeys):
    """Transform samples to coefficients."""

    name = "forward"

    def apply(self, data: Any, setting: Setting) -> Any:
        return transforming.forward(data, self.chosen_transform(), **self.tiling(setting))


class Threshold(Step):
    """Shrink small coefficients to zero. Give one of value, sigmas and keep."""

    name = "threshold"
    rule: Annotated[Literal["soft", "hard", "garrote", "bivariate"], AnyCase] = "soft"
    """What happens to the coefficients above the threshold."""
    value: float | None = None
    """The threshold itself."""
    sigmas: float | None = None
    """The threshold as a multiple of the noise's RMS in each band."""
    keep: float | None = None
    """The fraction of coefficients to keep, over the whole array."""
    sigma: float | None = None
    """With sigmas: the deviation of white noise. Default: estimated for each temporal band."""
    levels: Levels | None = None
    """Threshold only these levels."""
    bands: list[int | list[int]] | None = None
    """Threshold only these bands, as in `[[0, 1], [2, 5]]`."""
    branches: list[Text] | Text | None = None
    """Threshold only these branches, as in `["+"]`."""

    def apply(self, data: Any, setting: Setting) -> Any:
        return thresholding.threshold(data, **self.given())


class Inverse(Step):
    """Rebuild samples from coefficients."""

    name = "inverse"

    def apply(self, data: Any, setting: Setting) -> Any:
        return transforming.inverse(data)


class BestBasis(Step):
    """Choose one basis for the whole array among the levels of the coefficients."""

    name = "best_basis"
    cost: Annotated[Literal["l1", "entropy"], AnyCase] = "l1"
    """What the best basis minimises."""
    basis: Annotated[Literal["best", "wavelet", "level"], AnyCase] = "best"
    """The best basis, the wavelet basis, or one whole level."""
    level: int | list[int] | None = None
    """For `basis: level`. Default: the deepest."""

    def apply(self, data: Any, setting: Setting) -> Any:
        return basis.best_basis(data, **self.given())


class Denoise(Restoring):
    """Remove random noise. No key is needed."""

    name = "denoise"
    sigma: float | None = None
    """The deviation of white noise. Default: estimated for each temporal band or channel."""
    strength: float = 1.0
    """Multiplies the noise level: above 1 removes more."""
    quality: Annotated[Literal["best", "fast"], AnyCase] = "best"
    """`fast` makes one pass through one level."""
    method: Annotated[Literal["auto", "directional", "subspace"], AnyCase] = "auto"
    """`auto` picks `subspace` for a `channel` dimension of 16 or more."""
    noise: Annotated[Literal["global", "local"], AnyCase] = "global"
    """`local` lets the estimate vary smoothly over the data, as with depth."""
    rank: int | None = None
    """For `subspace`: the spectral components to keep. Default: those above the noise."""
    removed: Text | None = None
    """A file or store in which to save what was removed."""

    def apply(self, data: Any, setting: Setting) -> Any:
        result, removed = denoising.denoise(data, return_removed=True, **self.arguments(setting, "removed"))
        if self.removed:
            setting.at_end(removed, Save(path=self.removed))
        return result


class Inpaint(Restoring):
    """Fill dead traces, missing pixels, stripes and gaps."""

    name = "inpaint"
    mask: Text | None = None
    """A file that is nonzero where a sample, or a whole trace, is missing. NaN always is."""
    sigma: float | Annotated[Literal["auto"], AnyCase] = 0.0
    """The deviation of noise in the known samples, or `auto`. At 0 they come back untouched."""
    outside: bool = False
    """Also fill the cells outside the survey's outline."""
    iterations: int | None = None
    """More help with wide gaps. Default: 24."""

    def apply(self, data: Any, setting: Setting) -> Any:
        sigma = None if self.sigma == "auto" else self.sigma
        return inpainting.inpaint(
            data, mask=self.mask and setting.load(self.mask), sigma=sigma, **self.arguments(setting, "mask", "sigma")
        )


class Deblur(Restoring):
    """Undo a known blur, and fill what is missing."""

    name = "deblur"
    kernel: Text | list[float] | list[list[float]] | list[list[list[float]]]
    """The point-spread function: a file, or nested lists."""
    mask: Text | None = None
    """As for `inpaint`."""
    sigma: float | None = None
    """The deviation of the noise. Default: estimated."""
    lam: float | None = None
    """With `mu`, in place of `sigma`: the weight of the coefficients' l1 norm."""
    mu: float | None = None
    """With `lam`: the Bregman penalty."""
    iterations: int | None = None
    """Bregman steps. Default: from 30 for noisy data to 90 for exact data."""
    cg_iterations: int | None = None
    """The most conjugate-gradient steps in each. Default: 40."""

    def apply(self, data: Any, setting: Setting) -> Any:
        return deblurring.deblur(
            data,
            files.read(self.kernel) if isinstance(self.kernel, str) else self.kernel,
            mask=self.mask and setting.load(self.mask),
            **self.arguments(setting, "kernel", "mask"),
        )


class FanFilter(Restoring):
    """Reject or keep the bands that lie in all of the given ranges."""

    name = "fan_filter"
    action: Annotated[Literal["reject", "keep"], AnyCase] = "reject"
    """What happens to those bands."""
    dip: list[float] | None = None
    """`[low, high]` in degrees from flat."""
    slope: list[float] | None = None
    """`[low, high]` in the coordinates' units, such as ms per metre."""
    azimuth: list[float] | None = None
    """In 3D, `[low, high]` of the down-dip direction, in degrees."""
    frequency: list[float] | None = None
    """`[low, high]` along the time axis, in Hz where it has a unit of time."""
    taper: float = 0.2
    """The share of a range's width over which the filter fades out."""
    window: dict[str, list[float]] | None = None
    """Filter only within `[first, last]` of these dimensions."""

    def apply(self, data: Any, setting: Setting) -> Any:
        return fans.fan_filter(data, **self.arguments(setting))


class Attributes(TiledStep):
    """Make volumes of dip, azimuth, anisotropy, and amplitude by frequency band."""

    name = "attributes"
    which: list[Text] | Text | None = None
    """Some of those four. Several can be saved to Zarr only. Default: all."""
    radius: float = 5.0
    """The deviation of the window, in samples."""
    frequency_bands: int = 8
    """A power of two."""
    sigma: float | None = None
    """The deviation of white noise. Default: estimated."""

    def apply(self, data: Any, setting: Setting) -> Any:
        return attributes.attributes(data, **self.given() | self.tiling(setting))


class BandEnergy(Step):
    """Reduce coefficients to the mean energy of each band in each tile."""

    name = "band_energy"
    level: int | list[int] | None = None
    """Needed where there are several."""

    def apply(self, data: Any, setting: Setting) -> Any:
        return attributes.band_energy(data, **self.given())


class Plugin(Step):
    """A step that an installed package provides."""

    name = "plugin"
    use: Text
    """The name of its entry point."""
    arguments: dict[str, Any] | None = None
    """Passed to its function."""

    def apply(self, data: Any, setting: Setting) -> Any:
        return apply_plugin(self.use, data, self.arguments or {})


class PathModel(Model):
    """May be written as its path alone."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value


class Save(Step, PathModel):
    """Write the data as it is at this point. Later steps read it back instead of computing it again."""

    name = "save"
    path: Text
    """The file or store. Its suffix chooses the format."""
    format: Annotated[Text, AnyCase] | None = None
    """Needed only where the name does not show it."""
    storage_options: dict[str, Any] | None = None
    """Passed to fsspec for a URL; never stored or logged."""
    sample_format: Annotated[Literal["ibm", "float32", "float64", "int32", "int16", "int8"], AnyCase] | None = None
    """SEG-Y. Default: the input's, or float32 where that is an integer format that cannot hold the samples."""
    interleave: Annotated[Literal["bsq", "bil", "bip"], AnyCase] | None = None
    """ENVI. Default: the suffix's, or the input's, or bsq."""
    value_range: list[float] | None = None
    """PNG: the values of black and white, for data that did not come as 8 or 16 bits."""

    def apply(self, data: Any, setting: Setting) -> Any:
        setting.save(data, self)
        return data


class Report(Step, PathModel):
    """Write a QC page that compares the source with the result just saved."""

    name = "report"
    path: Text
    """An HTML file."""
    truth: Text | None = None
    """A file with the clean data, for SNR, PSNR and SSIM. A synthetic source knows its own."""

    def apply(self, data: Any, setting: Setting) -> Any:
        setting.at_end(data, self)
        return data


STEPS: dict[str, type[Step]] = {
    step.name: step
    for step in (
        Denoise,
        Inpaint,
        Deblur,
        FanFilter,
        Attributes,
        Forward,
        Threshold,
        BestBasis,
        BandEnergy,
        Inverse,
        Plugin,
        Save,
        Report,
    )
}
