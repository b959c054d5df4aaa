"""S3, against a moto server on loopback, with dummy keys."""

import logging

import numpy as np
import pytest
import xarray as xr

import qwpipe
from qwpipe import QwpipeError
from qwpipe.engine.locations import redact
from qwpipe.engine.workspace import Workspace
from tests.engine import jobs
from tests.engine.conftest import SECRET
from tests.helpers import cube

pytestmark = pytest.mark.xdist_group("s3")


def test_stores_go_in_and_out(bucket):
    options, x = {"storage_options": bucket.options}, cube(9, 30, 40)
    x.to_zarr(f"{bucket}/theirs.zarr", consolidated=False, **options)
    qwpipe.write(
        qwpipe.forward(qwpipe.read(f"{bucket}/theirs.zarr", **options), tile=24), f"{bucket}/c.zarr", **options
    )
    qwpipe.write(qwpipe.inverse(qwpipe.read(f"{bucket}/c.zarr", **options)), f"{bucket}/back.zarr", **options)
    xr.testing.assert_allclose(xr.open_zarr(f"{bucket}/back.zarr", **options).amplitude, x, atol=1e-5)
    assert bucket.children() == ["back.zarr", "c.zarr", "theirs.zarr"]
    with pytest.raises(QwpipeError, match="never overwritten"):
        qwpipe.write(x, f"{bucket}/theirs.zarr", overwrite=True, **options)
    (bucket / "back.zarr/amplitude/c/0/1/1").remove()
    with pytest.raises(QwpipeError, match="amplitude/c/0/1/1 is missing"):
        qwpipe.read(f"{bucket}/back.zarr", **options).compute()


def test_a_run_resumes_over_an_old_result_and_leaks_no_secret(bucket, monkeypatch, caplog):
    jobs.prepare()
    options, out = {"storage_options": dict(bucket.options)}, f"{bucket}/out.zarr"
    qwpipe.write(qwpipe.read("in.npy"), f"{bucket}/in.zarr", **options)
    qwpipe.write(cube(3, 4), out, **options)
    pipeline = {
        "source": {"path": f"{bucket}/in.zarr"} | options,
        "tiling": {"tile": 24},
        "steps": ["forward", {"threshold": {"keep": 0.2}}, "inverse", {"save": {"path": out} | options}],
    }
    tiles = jobs.Tiles(monkeypatch)
    tiles.reset(11)
    with caplog.at_level(logging.INFO, "qwpipe"):
        with pytest.raises(KeyboardInterrupt):
            qwpipe.run(pipeline, workers=1, overwrite=True)
        assert qwpipe.read(out, **options).shape == (3, 4)
        tiles.reset()
        qwpipe.run(pipeline, overwrite=True)
    expected = qwpipe.inverse(qwpipe.threshold(qwpipe.forward(np.load("in.npy"), tile=24), keep=0.2))
    assert tiles.count == 16 - 11 and np.array_equal(qwpipe.read(out, **options), expected)
    assert "resuming" in caplog.text and "0451" not in caplog.text
    assert not any(b"dummy-" in content for content in bucket.fs.cat(out, recursive=True, on_error="omit").values())


def test_a_second_run_is_refused_until_a_lost_machines_lock_lapses(bucket, monkeypatch):
    with Workspace(bucket / "a.zarr", "other").claim():
        with pytest.raises(QwpipeError, match="another run"):
            qwpipe.write(cube(3, 4), f"{bucket}/a.zarr", storage_options=bucket.options)
        monkeypatch.setattr("qwpipe.engine.locks._machine", lambda: "elsewhere")
        with pytest.raises(QwpipeError, match="its lock lapses"):
            qwpipe.write(cube(3, 4), f"{bucket}/a.zarr", storage_options=bucket.options)
        monkeypatch.setattr("qwpipe.engine.locks._STALE_SECONDS", 0)
        qwpipe.write(cube(3, 4), f"{bucket}/a.zarr", storage_options=bucket.options)


def test_errors_hold_no_secret(bucket):
    for source in (
        {"path": f"{bucket}/none.zarr", "storage_options": dict(bucket.options)},
        {"path": "a.zarr", "storage_options": SECRET},
    ):
        with pytest.raises(QwpipeError) as error:
            qwpipe.run({"source": source, "steps": [{"save": "b.zarr"}]})
        assert SECRET not in str(error.value)
    assert redact("see s3://me:pw@bucket/a.zarr?sig=x now") == "see s3://***@bucket/a.zarr?*** now"
