from uuid import uuid4

import pytest

from tests.support.http import LEVEL, connect, ok


@pytest.fixture(scope="session")
def http(service_url):
    with connect(service_url) as client:
        yield client


@pytest.fixture
def name():
    """An id that no other test uses."""
    return f"api-{uuid4().hex}"


@pytest.fixture
def create(http):
    """Create a stream, and return its path."""

    def create(spec=LEVEL):
        path = f"/v1/streams/api-{uuid4().hex}"
        ok(http.put(path, json=spec), 201)
        return path

    return create
