import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.helpers import ROOT

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

DATA = (ROOT / os.environ.get("QWPIPE_DATA", "../shared/data")).resolve()


def pytest_addoption(parser):
    parser.addoption("--slurm", action="store_true", help="run the tests that submit jobs to SLURM")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slurm") and not item.config.getoption("--slurm"):
        pytest.skip("needs a SLURM of its own; run `make test-slurm`")


@pytest.fixture(scope="session")
def data() -> Path:
    if not DATA.is_dir():
        pytest.skip("the public data sets are absent; point QWPIPE_DATA at them (see datasets/README.md)")
    return DATA


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
