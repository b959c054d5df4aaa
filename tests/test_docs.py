"""The manual's examples run, and its references match the code."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import typer

import qwpipe
from qwpipe import QwpipeError
from qwpipe.cli import app
from qwpipe.pipeline import steps
from tests.helpers import ROOT, cli, cube, write_cube

PAGES = [ROOT / "README.md", ROOT / "datasets/README.md", *sorted((ROOT / "docs").glob("*.md"))]
matplotlib.use("agg")


def blocks(name):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / name).read_text(), re.DOTALL)


def command(line):
    assert typer.main.get_command(app).main(shlex.split(line, comments=True)[1:], standalone_mode=False) is None


@pytest.mark.parametrize(
    ("name", "made"),
    [("docs/seismic.md", "dip.sgy"), ("docs/hyperspectral.md", "restored.tif"), ("docs/python.md", "basis.png")],
)
def test_the_walk_throughs_run(name, made):
    names = {}
    for language, text in blocks(name):
        if language == "yaml":
            Path(text.split()[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        else:
            for line in text.splitlines():
                command(line)
    assert Path(made).stat().st_size


def test_the_readmes_line_for_a_survey():
    write_cube("survey.sgy", cube(9, 9, 40).values)
    (line,) = [
        line for _, text in blocks("README.md") for line in text.splitlines() if line.startswith(".venv/bin/qwpipe")
    ]
    command(line)
    assert qwpipe.read("clean.sgy").shape == (9, 9, 40)


def test_the_pipelines_and_the_plugin_of_the_reference(monkeypatch):
    (_, first), (_, code), (_, declaration), (_, second) = blocks("docs/pipelines.md")
    write_cube("survey.sgy", 50 * cube(4, 9, 200).values)
    Path("first.yaml").write_text(first)
    Path("second.yaml").write_text(second)
    qwpipe.run("first.yaml")
    with pytest.raises(QwpipeError, match="no plugin has the name 'os:system'"):
        qwpipe.run("second.yaml", set=["plugin.use=os:system"])
    Path("my_steps.py").write_text(code)
    Path("my_steps-1.dist-info").mkdir()
    Path("my_steps-1.dist-info/METADATA").write_text("Name: my_steps\nVersion: 1\n")
    Path("my_steps-1.dist-info/entry_points.txt").write_text(
        declaration.replace("project.entry-points.", "").replace('"', "")
    )
    monkeypatch.syspath_prepend(".")
    with pytest.raises(QwpipeError, match="do not fit plugin agc"):
        qwpipe.run("second.yaml", set=["plugin.arguments.lenght=3"])
    qwpipe.run("second.yaml")
    assert np.std(qwpipe.read("balanced.sgy").values) == pytest.approx(1, abs=0.05)


def test_the_reference_is_that_of_the_schema():
    assert runpy.run_path(str(ROOT / "tools/reference.py"))["page"]() == (ROOT / "docs/pipelines.md").read_text(), (
        "run tools/reference.py"
    )


@pytest.mark.parametrize("name", [name for name in steps.STEPS if name in qwpipe.__all__])
def test_a_step_takes_the_arguments_of_its_function(name):
    arguments = set(list(inspect.signature(getattr(qwpipe, name)).parameters)[1:])
    keys = set(steps.STEPS[name].model_fields)
    keys -= set(steps.TransformKeys.model_fields) - {"transform"} if "transform" in keys else set()
    assert {key.removeprefix("return_") for key in arguments} == keys


def test_every_public_name_and_page_is_listed_and_every_link_holds():
    assert all(f"`{name}`" in (ROOT / "docs/python.md").read_text() for name in qwpipe.__all__ if name != "__version__")
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[2:])
    for page in PAGES:
        assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^)#]+)", page.read_text())), page


def test_help_has_an_example_for_each_command_and_loads_no_numerical_library():
    assert all("Example" in item.help for item in typer.main.get_command(app).commands.values())
    assert cli("--version") == f"qwpipe {qwpipe.__version__}\n"
    code = "import sys; sys.argv = ['qwpipe']; import qwpipe.cli; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
