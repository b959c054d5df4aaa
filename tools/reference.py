"""Rewrites the key tables of docs/pipelines.md from the schema: ``python tools/reference.py``."""

from pathlib import Path

from qwpipe import steps
from qwpipe.pipeline import keys, schema
from qwpipe.pipeline.steps import OWN, TilingKeys, group_of, model_of

PAGE = Path(__file__).parent.parent / "docs/pipelines.md"
MARK = "<!-- What follows is written by tools/reference.py. -->\n"
BLOCKS = {
    "source": schema.SourceKeys,
    "synthetic": schema.Synthetic,
    "execution": schema.Execution,
    "tiling": TilingKeys,
    "transform": keys.TransformKeys,
}


def section(title, model):
    groups = {key: None if title in BLOCKS else group_of(title, key) for key in model.model_fields}
    lines = [f"### `{title}`", "", model.__doc__, ""]
    if shared := sorted(set(groups.values()) - {None}):
        lines += [f"Also takes the keys of {' and '.join(f'[`{name}`](#{name})' for name in shared)}.", ""]
    rows = [row(key, field) for key, field in model.model_fields.items() if not groups[key]]
    return lines + (["| Key | Meaning | Choices |", "|---|---|---|", *rows, ""] if rows else [])


def row(key, field):
    meaning = keys.meaning_of(field).replace("``", "`").replace("|", "\\|")
    return f"| `{key}` | {meaning} | {', '.join(f'`{choice}`' for choice in keys.choices_of(field.annotation))} |"


def page():
    lines = ["## Keys", "", *(line for item in BLOCKS.items() for line in section(*item))]
    lines += ["## Steps", "", *(line for name in [*steps.NAMES, *OWN] for line in section(name, model_of(name)))]
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + "\n" + "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
