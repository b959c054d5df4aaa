"""Rewrites the key tables of docs/pipelines.md from the schema: ``python tools/reference.py``."""

from pathlib import Path

from qwpipe.pipeline import schema, steps

PAGE = Path(__file__).parent.parent / "docs/pipelines.md"
MARK = "<!-- What follows is written by tools/reference.py. -->\n"
SHARED = {"tiling": steps.Tiling, "transform": steps.TransformKeys}


def section(title, model):
    inherited = {name: group for name, group in SHARED.items() if issubclass(model, group) and model is not group}
    lines = [f"### `{title}`", "", model.__doc__, ""]
    if inherited:
        lines += [f"Also takes the keys of {' and '.join(f'[`{name}`](#{name})' for name in inherited)}.", ""]
    rows = []
    for key, field in model.model_fields.items():
        if not any(key in group.model_fields for group in inherited.values()):
            default = (
                "" if field.default is None or field.is_required() else f" Default: `{str(field.default).lower()}`."
            )
            choices = ", ".join(f"`{choice}`" for choice in _choices(field.annotation))
            rows.append(f"| `{key}` | {'Required. ' * field.is_required()}{field.description}{default} | {choices} |")
    return lines + (["| Key | Meaning | Choices |", "|---|---|---|", *rows, ""] if rows else [])


def _choices(annotation):
    return (
        [annotation]
        if isinstance(annotation, str)
        else [c for part in getattr(annotation, "__args__", ()) for c in _choices(part)]
    )


def page():
    blocks = {"source": schema.Source, "synthetic": schema.Synthetic, "execution": schema.Execution} | SHARED
    lines = ["## Keys", "", *(line for item in blocks.items() for line in section(*item))]
    lines += ["## Steps", "", *(line for item in steps.STEPS.items() for line in section(*item))]
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + "\n" + "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
