"""Fixtures for all tests. The servers are shared, so give each stream an id of its own."""

import pytest

from tests.support.servers import RedisServer, Service


@pytest.fixture(scope="session")
def service_url(tmp_path_factory):
    """A running `mdm serve` with default settings."""
    with Service(tmp_path_factory.mktemp("service")) as service:
        yield service.url


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    """A running Valkey, for an app or a store inside the test's own process."""
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server.url


@pytest.fixture(scope="session")
def anyio_backend():
    return "asyncio"
