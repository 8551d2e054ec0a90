import pytest

from service.settings import Settings
from service.store import Streams
from tests.support.servers import RedisServer


@pytest.fixture
def server(tmp_path):
    with RedisServer(tmp_path / "redis") as server:
        yield server


@pytest.fixture
async def streams(server):
    async with Streams(Settings(redis_url=server.url, redis_timeout=30)) as streams:
        yield streams


@pytest.fixture
async def other(server):
    """A second worker on the same Redis."""
    async with Streams(Settings(redis_url=server.url, redis_timeout=30)) as streams:
        yield streams
