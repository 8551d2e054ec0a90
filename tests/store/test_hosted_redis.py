"""What a Redis that is shared, hosted or guarded by others demands of the service."""

import pytest
from redis import ResponseError

from mdm_core import Spec
from service.settings import Settings
from service.store import Streams, Unavailable
from service.store.redis.failures import PERMISSIONS
from tests.store.test_readiness import BINARIES, MANUAL, as_user
from tests.support.gateways import LEVEL
from tests.support.servers import RedisCluster, RedisServer

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize("binary", BINARIES)
def test_the_manuals_user_cannot_harm_the_servers_other_users(tmp_path, binary):
    assert PERMISSIONS in MANUAL
    harmful = ["FLUSHALL", "FLUSHDB", "SWAPDB 0 1", "KEYS *", "CLIENT KILL ID 1", "CLIENT PAUSE 1"]
    harmful += ["SCRIPT FLUSH", "FUNCTION FLUSH", "CONFIG SET save 1", "GET other", "DEL other"]
    with RedisServer(tmp_path, binary) as server:
        as_user(server.url, [server], PERMISSIONS)

        def is_allowed(command):
            try:
                return server.client.acl_dryrun("mdm", *command.split()) == b"OK"
            except ResponseError as error:
                raise AssertionError(command) from error

        assert is_allowed("DEL mdm:index") and is_allowed("WAIT 1 1")
        assert [command for command in harmful if is_allowed(command)] == []


async def test_every_script_is_given_a_key(server, streams):
    server.client.config_set("slowlog-log-slower-than", 0)
    server.client.config_set("slowlog-max-len", 1000)
    await streams.check_ready()
    await streams.create("a", Spec.parse(LEVEL))
    await streams.estimates(stale_ok=True)

    commands = [entry["command"].split() for entry in server.client.slowlog_get(1000)]
    assert {command[2] for command in commands if command[0] == b"EVALSHA"} == {b"1"}
    assert not [
        command
        for command in commands
        if command[0] == b"EVAL" and b"mdm:" not in b" ".join(command)
    ]


async def test_readiness_asks_every_primary(tmp_path):
    with RedisCluster(tmp_path, replicas=False) as cluster:
        async with Streams(Settings(redis_url=cluster.url, redis_timeout=30)) as streams:
            for node in cluster.nodes:
                await streams.check_ready()
                node.client.config_set("maxmemory", 1)
                with pytest.raises(Unavailable, match="full"):
                    await streams.check_ready()
                node.client.config_set("maxmemory", 0)


async def test_a_sentinel_can_have_a_user_name(tmp_path, server):
    config = {"sentinel monitor": f"mdm 127.0.0.1 {server.port} 1"}
    with RedisServer(tmp_path / "sentinel", sentinel=True, **config) as sentinel:
        sentinel.client.execute_command("ACL", "SETUSER", "asker", "on", ">p w", "+@all")
        sentinel.client.execute_command("ACL", "SETUSER", "default", "off")
        url = f"redis+sentinel://127.0.0.1:{sentinel.port}/mdm?sentinel_password=p%20w"
        async with Streams(Settings(redis_url=url)) as streams:
            with pytest.raises(Unavailable):
                await streams.check_ready()
        async with Streams(Settings(redis_url=f"{url}&sentinel_username=asker")) as streams:
            await streams.check_ready()
            assert await streams.create("a", Spec.parse(LEVEL))
