"""The text of an ENVI header, and the pairing of header and data file."""

import codecs
import os
import re
import textwrap
from collections.abc import Iterable

import numpy as np

from qwpipe.engine.locations import Location
from qwpipe.errors import QwpipeError

DTYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
"""The axes of (y, x, channel), from slowest to fastest in the file."""
DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi", ".gz")
_MAX_BYTES = 2**23


class Header:
    """Keys in lower case, with their values as text, braces included."""

    def __init__(self, at: Location) -> None:
        self.at = at
        self.fields: dict[str, str] = {}
        raw = at.read(0, _MAX_BYTES + 1)
        try:
            text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
        if len(raw) > _MAX_BYTES or text.lstrip()[:4].upper() != "ENVI":
            raise QwpipeError(f"{at} is not an ENVI header: those are text, and start with the word ENVI")
        lines = iter(re.split(r"\r\n|\r|\n", text.lstrip())[1:])
        for line in lines:
            key, equals, value = line.partition("=")
            if not equals or key.lstrip().startswith(";"):
                continue
            parts, key = [value.strip()], " ".join(key.lower().replace("_", " ").split())
            while parts[0].startswith("{") and "}" not in parts[-1]:
                if (more := next(lines, None)) is None:
                    raise QwpipeError(f"{at}: the brace that opens {key!r} is never closed; is the header truncated?")
                parts.append("" if more.lstrip().startswith(";") else more.rstrip())
            value = "\n".join(parts)
            if value and self.fields.setdefault(key, value) != value and key in _STRUCTURE:
                raise QwpipeError(f"{at} gives {key!r} twice, as {self.fields[key]} and {value}; remove one")

    def text(self, key: str, default: str | None = None) -> str:
        if key not in self.fields and default is None:
            raise QwpipeError(f"{self.at} lacks {key!r}; add it to the header")
        return self.fields.get(key, default or "").strip("{} \n\t")

    def integer(self, key: str, low: int, default: int | None = None) -> int:
        text = self.text(key, None if default is None else str(default)).partition(";")[0].strip()
        if not re.fullmatch(r"\+?[0-9]{1,18}(\.0*)?", text) or int(text.partition(".")[0]) < low:
            raise QwpipeError(f"{self.at}: {key} is {text[:40]!r}; it must be a whole number of at least {low}")
        return int(text.partition(".")[0])

    def items(self, key: str) -> list[str]:
        return [item.strip() for item in self.text(key, "").rstrip(", \n").split(",")] if self.text(key, "") else []

    def numbers(self, key: str, count: int) -> np.ndarray | None:
        if not (items := self.items(key)):
            return None
        try:
            return np.array([float(item) for item in (items if len(items) > 1 else items[0].split())]).reshape(count)
        except ValueError:
            raise QwpipeError(
                f"{self.at}: {key} should be {count} numbers with decimal points, but has {len(items)} items; mend the header"
            ) from None


_STRUCTURE = ("samples", "lines", "bands", "data type", "interleave", "byte order", "header offset")


def header_of(data: Location) -> Location | None:
    """``scene.img.hdr`` or ``scene.hdr``, in any letter case."""
    names = {name.lower(): name for name in reversed(data.parent.children())}
    stems = [data.name, os.path.splitext(data.name)[0]]
    exact = [stem + suffix for stem in stems for suffix in (".hdr", ".HDR") if (data.parent / (stem + suffix)).exists()]
    found = exact or [names[key] for stem in stems if (key := stem.lower() + ".hdr") in names]
    return data.parent / found[0] if found else None


def data_of(header: Location, size: int | None) -> Location:
    """The file beside a header that has its name, with a usual suffix or else with the `size` that it states."""
    stem = os.path.splitext(header.name)[0]
    beside = [header.parent / name for name in header.parent.children() if stem in (name, os.path.splitext(name)[0])]
    beside = [at for at in beside if at.suffix != ".hdr" and not at.is_folder()]
    usual = [at for at in beside if at.name[len(stem) :].lower() in DATA_SUFFIXES]
    fitting = [at for at in beside if os.path.getsize(at.url) == size]
    found = usual if len(usual) == 1 else [at for at in usual if at in fitting] or usual or fitting
    if not found:
        raise QwpipeError(
            f"the data file of {header} is missing: there is no {stem}, {stem}.img, {stem}.dat or the like beside it"
        )
    if len(found) > 1:
        raise QwpipeError(
            f"{header} could belong to {' or '.join(at.name for at in found)}; name the data file instead"
        )
    return found[0]


def listed(items: Iterable[object]) -> str:
    """A value in braces. ENVI has no escapes, so what would end an item or the value is replaced."""
    return (
        "{\n "
        + "\n ".join(
            textwrap.wrap(
                ", ".join(plain(item).replace(" ", "\0") for item in items),
                100,
                break_long_words=False,
                break_on_hyphens=False,
            )
        ).replace("\0", " ")
        + "}"
    )


def plain(item: object) -> str:
    return " ".join(str(item).translate(str.maketrans("{},;\0", "()   ")).split())
