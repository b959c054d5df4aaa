"""What a command tells of its result."""

import json
import os
import warnings
from pathlib import Path

import numba
import numpy as np
import pytest
import xarray as xr
from numba.core import event

import qwpipe
from qwpipe import QwpipeError, _jit
from qwpipe.cli import messages
from tests.cli.running import command


@pytest.mark.parametrize("words", ["destripe in.zarr out.zarr", "run p.yaml"])
def test_report_writes_a_page_and_is_checked_before_any_work(line, words):
    Path("p.yaml").write_text("source: in.zarr\nsteps: [save: out.zarr]")
    with pytest.raises(QwpipeError, match=r"--report: .*end its name in \.html"):
        command(f"{words} --report qc.txt")
    assert sorted(os.listdir()) == ["in.zarr", "p.yaml"]
    command(f"{words} --report qc.html")
    assert "out.zarr" in Path("qc.html").read_text()


def share(path):
    return [entry["removed_share"] for entry in json.loads(qwpipe.read(path).attrs["qwpipe_measured"])]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("denoise", {"sigma": 0.5, "tile": 32}), ("fan_filter", {"dip": (30, 60)}), ("destripe", {})],
)
def test_each_removing_step_records_its_share(line, name, arguments):
    line = line.load()
    line[5, 7:20] = np.nan
    qwpipe.write(getattr(qwpipe, name)(line, **arguments), "out.zarr")
    removed = line - qwpipe.read("out.zarr")
    assert share("out.zarr") == [pytest.approx(np.sqrt(np.nansum(removed**2) / np.nansum(line**2)), rel=1e-4)]


def test_the_share_of_a_scene_is_about_the_mean_of_each_channel():
    values = np.random.default_rng(0).normal(1000 + 100 * np.arange(6), 1, (40, 36, 6)).astype("f4")
    scene = xr.DataArray(values, dims=("y", "x", "channel"))
    qwpipe.write(qwpipe.destripe(scene + np.sin(np.arange(36) ** 2)[:, None]), "out.zarr")
    scene = scene + np.sin(np.arange(36) ** 2)[:, None]
    removed, varying = scene - qwpipe.read("out.zarr"), scene - scene.mean(("y", "x"))
    assert share("out.zarr") == [pytest.approx(float(np.sqrt((removed**2).sum() / (varying**2).sum())), rel=1e-4)]


@pytest.fixture
def printed(monkeypatch, capsys):
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    monkeypatch.setattr(messages.log, "handlers", [])
    level = messages.log.level
    messages.install()
    yield capsys.readouterr
    messages.log.setLevel(level)


def test_the_summary_tells_of_this_run_alone(line, printed):
    command("destripe in.zarr a.zarr")
    printed()
    command("denoise a.zarr b.zarr --noise global")
    out, noise = printed().out, json.loads(qwpipe.read("b.zarr").attrs["qwpipe_measured"])[-1]
    assert "Data        48 " in out and "Method      denoise: " in out and "destripe" not in out
    assert f"noise of RMS {noise['sigma']:.3g}" in out
    assert f"denoise removed {noise['removed_share']:.1%} of the RMS" in out


@pytest.mark.parametrize("flag", ["", "--quiet"])
def test_a_doubt_is_told_once_even_when_quiet(printed, flag):
    np.save("in.npy", np.random.default_rng(0).normal(size=(20, 20, 20)).astype("f4"))
    command(f"destripe in.npy out.npy {flag}")
    out, err = printed()
    assert (out + err).count("nothing shows whether") == 1 and err.startswith("Warning: ")
    assert (out == "") is bool(flag)


def test_only_a_real_compilation_is_told_and_only_once(monkeypatch, caplog):
    def doubled(value):
        return 2 * value

    doubled.__module__ = "qwpipe._jit"
    compiled = numba.njit(doubled)
    with caplog.at_level("INFO", "qwpipe"):
        with event.install_listener("numba:compile", _jit._Notice()):
            monkeypatch.setattr(_jit._NOTICE, "said", True)
            compiled(1), compiled(1.0)
        with event.install_listener("numba:compile", _jit._Notice()):
            compiled(2)
    assert caplog.text.count("Compiling kernels") == 1


def test_gathers_tell_their_noise_and_auxiliary_traces_hide_no_share():
    values = np.random.default_rng(0).normal(0, 2, (96, 128)).astype("f4")
    traces = xr.DataArray(values, dims=("trace", "time"))
    qwpipe.write(qwpipe.denoise(traces.assign_coords(gather=("trace", np.arange(96) // 48))), "a.zarr")
    assert json.loads(qwpipe.read("a.zarr").attrs["qwpipe_measured"])[0]["sigma"] == pytest.approx(2, rel=0.05)
    qwpipe.write(qwpipe.denoise(traces.assign_coords(auxiliary=("trace", np.arange(96) < 9)), sigma=1), "b.zarr")
    removed = values - qwpipe.read("b.zarr").values
    assert share("b.zarr") == [pytest.approx(np.linalg.norm(removed) / np.linalg.norm(values), rel=1e-4)]
