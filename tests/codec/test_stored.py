"""Compressed stores of the past decode to the same bits for ever."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import qwpipe
from tests.helpers import ROOT


@pytest.fixture(autouse=True)
def stores(in_empty_folder):
    """Written once, each with what it then decoded to; never write them again."""
    with zipfile.ZipFile(ROOT / "tests/stores/format_2.zip") as archive:
        archive.extractall()


@pytest.mark.parametrize("name", ["survey", "scene", "precise"])
def test_stores_of_format_2_decode_to_the_same_bits(name):
    expected = np.load(f"{name}.npy")
    np.testing.assert_array_equal(qwpipe.read(f"{name}.zarr").values, expected, strict=True)
    np.testing.assert_array_equal(xr.open_dataarray(f"{name}.zarr", engine="zarr").values, expected, strict=True)


def test_and_keep_their_headers():
    qwpipe.write(qwpipe.read("survey.zarr"), "back.sgy")
    assert Path("back.sgy").read_bytes() == Path("survey.sgy").read_bytes()
