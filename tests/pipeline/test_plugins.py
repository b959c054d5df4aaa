import json
from pathlib import Path

import numpy as np
import pytest

import qwpipe
from qwpipe import QwpipeError
from qwpipe.cli import app
from qwpipe.pipeline.schema import json_schema
from tests.helpers import install_plugin

CODE = '''
from typing import Annotated, Literal
from pydantic import Field

def gain(data, *, by: Annotated[float, Field(gt=0, le=10)] = 2.0, unit: Literal["dB", "linear"] = "linear", name=None):
    """Multiply the samples.

    Parameters
    ----------
    by : float
        The factor.
    """
    return data * (10 ** (by / 20) if unit == "dB" else by)

def nothing(data, **anything):
    return None
'''


@pytest.fixture(autouse=True)
def installed(monkeypatch):
    entries = ("gain = gains:gain", "denoise = gains:gain", "nothing = gains:nothing", "broken = absent:step")
    install_plugin(monkeypatch, "gains", CODE, *entries)
    np.save("in.npy", np.ones((3, 4)))


def run(step):
    Path("p.yaml").write_text(f"source: in.npy\nsteps:\n  - {step}\n  - save: out.npy\n")
    qwpipe.run("p.yaml")
    return np.load("out.npy").mean()


@pytest.mark.parametrize(
    ("step", "factor"),
    [("gain", 2), ("gain: {by: 6, unit: DB, name: [1]}", 10**0.3), ("plugin: {use: denoise, arguments: {by: 3}}", 3)],
)
def test_a_plugin_is_a_step(step, factor):
    assert run(step) == pytest.approx(factor)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("gain: {bye: 3}", "unknown key 'bye'; did you mean 'by'"),
        ("gain: {by: 11}", "by is 11.0; give a finite number"),
        ("gain: {by: 0}", "by is 0.0; give a finite number"),
        ("gain: {unit: bel}", "unit is 'bel'; give 'dB' or 'linear'"),
        ("plugin: {use: gain, arguments: {by: much}}", "by is 'much'"),
        ("plugin: {use: gain, arguments: {bye: 3}}", "the arguments do not fit plugin gain"),
        ("plugin: {use: 'os:system'}", "no plugin has the name 'os:system'"),
        ("nothing: {any: 1}", "plugin nothing returned a NoneType"),
        ("broken", "plugin broken cannot be loaded"),
    ],
)
def test_a_mistake_is_reported_with_its_line(step, message):
    with pytest.raises(QwpipeError, match=f"p.yaml:3: {message}"):
        run(step)


def test_a_plugin_has_a_schema_and_a_command(capsys):
    with pytest.warns(UserWarning, match="broken cannot be loaded"):
        assert '"description": "The factor.", "maximum": 10' in json.dumps(json_schema())
    app.main(["gain", "--help"], standalone_mode=False)
    assert "The factor. Default: 2.0." in capsys.readouterr().out
    app.main(["gain", "in.npy", "out.npy", "--by", "5"], standalone_mode=False)
    assert np.load("out.npy").mean() == 5
