import logging
import uuid

import pytest

from qwpipe.engine.locations import Location

SECRET = "dummy-secret-0451"


@pytest.fixture(scope="module")
def endpoint():
    """A moto server on loopback."""
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    options = {"key": "dummy-key-0451", "secret": SECRET, "endpoint_url": endpoint}
    at = Location.of(f"s3://test-{uuid.uuid4().hex}", options)
    at.fs.mkdir(at.url)
    return at
