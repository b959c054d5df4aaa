"""The types that the parts of the schema share."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


class Model(BaseModel):
    """No unknown keys, and no text taken for a number. The docstring under a field is its description."""

    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True, allow_inf_nan=False)

    def given(self, *names: str) -> dict[str, Any]:
        """The fields that have a value, by default all of them, as plain data."""
        return self.model_dump(include=set(names) or None, exclude_none=True)


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


AnyCase = BeforeValidator(_lower)
Text = Annotated[str, Field(min_length=1)]
Sizes = int | list[int] | dict[str, int]
Levels = int | list[int | list[int]]
