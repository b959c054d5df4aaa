"""The steps of a pipeline. Each is a model of its arguments, which calls the function of the same name."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from pydantic import model_validator

from qwpipe.api import thresholding, transforming
from qwpipe.pipeline.fields import AnyCase, Levels, Model, Sizes, Text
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


@dataclass(frozen=True)
class Setting:
    """What a step may use beside the data."""

    tiling: Tiling
    save: Callable[[Any, "Save"], None]


class Step(Model, ABC):
    name: ClassVar[str]

    @abstractmethod
    def apply(self, data: Any, setting: Setting) -> Any:
        """The lazy result. Nothing is computed."""


class TiledStep(Step, Tiling):
    def tiling(self, setting: Setting) -> dict[str, Any]:
        return setting.tiling.given() | self.given(*Tiling.model_fields)


class TransformKeys(Model):
    transform: Annotated[Literal["qwp"], AnyCase] | None = None
    """The family. Default: qwp."""
    levels: Levels | None = None
    """One level, several as in `[3, 4]`, or one per axis as in `[[4, 4, 2]]`."""
    spline: Annotated[Literal["polynomial", "discrete"], AnyCase] | None = None
    """For the spline packets. Default: polynomial."""
    order: int | None = None
    """The spline's order; even for discrete splines. Default: 4."""

    def chosen_transform(self) -> Transform:
        return transform_from(self.given(*TransformKeys.model_fields))


class Forward(TiledStep, TransformKeys):
    """Transform samples to coefficients."""

    name = "forward"

    def apply(self, data: Any, setting: Setting) -> Any:
        return transforming.forward(data, self.chosen_transform(), **self.tiling(setting))


class Threshold(Step):
    """Shrink small coefficients to zero. Give one of value, sigmas and keep."""

    name = "threshold"
    rule: Annotated[Literal["soft", "hard", "garrote"], AnyCase] = "soft"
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

    def apply(self, data: Any, setting: Setting) -> Any:
        setting.save(data, self)
        return data


STEPS: dict[str, type[Step]] = {step.name: step for step in (Forward, Threshold, Inverse, Save)}
