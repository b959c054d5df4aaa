"""What a command tells of its result."""

import os
from pathlib import Path

import pytest

import qwpipe
from qwpipe import QwpipeError
from qwpipe.cli import app
from tests.helpers import cube


def command(line):
    app.main(line.split(), standalone_mode=False)


@pytest.fixture
def line():
    qwpipe.write(cube(48, 64), "in.zarr")
    return qwpipe.read("in.zarr")


@pytest.mark.parametrize("words", ["destripe in.zarr out.zarr", "run p.yaml"])
def test_report_writes_a_page_and_is_checked_before_any_work(line, words):
    Path("p.yaml").write_text("source: in.zarr\nsteps: [save: out.zarr]")
    with pytest.raises(QwpipeError, match=r"--report: .*end its name in \.html"):
        command(f"{words} --report qc.txt")
    assert sorted(os.listdir()) == ["in.zarr", "p.yaml"]
    command(f"{words} --report qc.html")
    assert "out.zarr" in Path("qc.html").read_text()
