import os
import shutil

import numpy as np
import pytest

import qwpipe
from qwpipe import QwpipeError
from tests.helpers import cube, noise


@pytest.mark.parametrize("shape", [(8, 9), (10, 10)])
@pytest.mark.parametrize("suffix", ["zarr", "npy", "sgy", "hdr", "tif", "nc"])
def test_an_array_whose_file_was_replaced_raises(suffix, shape):
    qwpipe.write(cube(10, 10), f"a.{suffix}")
    old = qwpipe.read(f"a.{suffix}")
    qwpipe.write(cube(*shape, seed=1), f"a.{suffix}", overwrite=True)
    with pytest.raises(QwpipeError, match="since it was opened; open it again"):
        old.compute()
    assert np.array_equal(qwpipe.read(f"a.{suffix}").squeeze(), cube(*shape, seed=1))


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_that_was_removed_does_not_read_as_fill_values(version):
    cube(10, 10).to_zarr("a.zarr", zarr_format=version, consolidated=False)
    old = qwpipe.read("a.zarr")
    shutil.rmtree("a.zarr")
    with pytest.raises(QwpipeError, match="since it was opened"):
        old.compute()


def test_a_file_that_was_rewritten_in_place_is_followed_only_in_the_same_layout():
    np.save("a.npy", noise(4, 6))
    os.utime("a.npy", (0, 0))
    old = qwpipe.read("a.npy")
    np.save("a.npy", noise(4, 6, seed=1))
    assert np.array_equal(old, noise(4, 6, seed=1))
    np.save("a.npy", noise(6, 4))
    with pytest.raises(QwpipeError, match="since it was opened"):
        old.compute()


def test_a_sound_shard_of_another_size_is_reported():
    qwpipe.write(cube(10, 10), "a.zarr")
    qwpipe.write(cube(8, 9), "b.zarr")
    shutil.copy("b.zarr/amplitude/c/0/0", "a.zarr/amplitude/c/0/0")
    with pytest.raises(QwpipeError, match="does not have the size"):
        qwpipe.read("a.zarr").compute()
