"""Filter banks and transforms of one block in memory."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from qwpipe.errors import QwpipeError, check_choice, suggest
from qwpipe.transforms.base import Transform
from qwpipe.transforms.dtcwpt import DTCWPT
from qwpipe.transforms.qwp import QWP
from qwpipe.transforms.twfpd import TWFPD
from qwpipe.transforms.wp import WP

FAMILIES: dict[str, type[Transform]] = {"qwp": QWP, "wp": WP, "cwp": WP, "dtcwpt": DTCWPT, "twfpd": TWFPD}
_PRESETS = {"cwp": {"complementary": True}}


def transform_from(settings: Mapping[str, Any]) -> Transform:
    """Build a transform from its name, under ``transform``, and its arguments."""
    arguments = dict(settings)
    name = check_choice("transform", arguments.pop("transform", "qwp"), FAMILIES)
    known = [field.name for field in fields(FAMILIES[name])]
    for key in arguments:
        if key not in known:
            raise QwpipeError(f"transform {name} takes no {key!r}; {suggest(key, known)}")
    return FAMILIES[name](**arguments | _PRESETS.get(name, {}))


def check_transform(transform: Any) -> Transform:
    if isinstance(transform, str | Mapping):
        return transform_from({"transform": transform} if isinstance(transform, str) else transform)
    if not isinstance(transform, Transform):
        raise QwpipeError(f"transform is {transform!r}; give one such as qwpipe.QWP(levels=3), or a family's name")
    return transform
