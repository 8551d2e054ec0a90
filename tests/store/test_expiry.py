"""Streams that expire, and the index, the count, backups and replicas that must follow them."""

import asyncio

import pytest

from mdm_core import Batch, Spec
from service.cli import main
from service.settings import Settings
from service.store import StreamNotFound, Streams
from service.store.layout import index
from tests.support.gateways import LEVEL
from tests.support.servers import RedisServer, wait_for

pytestmark = pytest.mark.anyio

KEY = "mdm:{stream:a}"


def expiring(seconds):
    return Spec.parse(LEVEL | {"expire_after": seconds})


async def test_an_idle_stream_goes_and_frees_its_place(server):
    async with Streams(Settings(redis_url=server.url, max_streams=2, redis_timeout=30)) as streams:
        await streams.create("lasting", Spec.parse(LEVEL))
        await streams.create("a", expiring(0.05))
        wait_for(lambda: not server.client.exists(KEY))

        assert await streams.create("next", expiring(0.05))
        wait_for(lambda: not server.client.exists("mdm:{stream:next}"))
        assert await streams.count() == 1
        with pytest.raises(StreamNotFound):
            await streams.push("a", Batch(1.0))
        assert sorted(server.client.keys()) == [b"mdm:index", b"mdm:{stream:lasting}"]


async def test_only_a_push_a_reset_or_a_new_term_restarts_the_clock(server, streams):
    async def restarts(change):
        server.client.expire(KEY, 500)
        await change
        return server.client.ttl(KEY) > 900

    await streams.create("a", expiring(1000))
    assert await restarts(streams.push("a", Batch(1.0)))
    assert await restarts(streams.reset("a"))
    assert not await restarts(streams.estimate("a"))
    assert not await restarts(streams.create("a", expiring(1000)))
    assert not await restarts(streams.patch("a", {"half_life": 100}))
    assert await restarts(streams.patch("a", {"expire_after": 2000}))

    await streams.patch("a", {"expire_after": None})
    await streams.push("a", Batch(1.0))
    assert await streams.count() == 1
    assert (server.client.ttl(KEY), server.client.zcard("mdm:expiring")) == (-1, 0)


async def test_a_shortened_term_is_swept_in_time_without_being_asked(server, monkeypatch):
    monkeypatch.setattr(index, "_SWEEP_EVERY_SECONDS", 0.02)
    async with Streams(Settings(redis_url=server.url, redis_timeout=30)) as streams:
        await streams.create("a", expiring(1000))
        assert await streams.count() == 1
        await streams.patch("a", {"expire_after": 0.1})
        await asyncio.to_thread(wait_for, lambda: server.client.keys() == [])


async def test_a_stream_made_anew_during_a_sweep_stays_listed(server, streams, other, monkeypatch):
    await streams.create("a", expiring(0.001))
    wait_for(lambda: not server.client.exists(KEY))
    run = streams._index._run

    async def overtaken(commands):
        if commands and commands[0][0] == "ZREM":
            await other.create("a", expiring(1000))
        return await run(commands)

    monkeypatch.setattr(streams._index, "_run", overtaken)
    assert await streams.count() == server.client.zcard("mdm:expiring") == 1


async def test_a_restored_stream_gets_a_whole_term(tmp_path, server, streams):
    async def mdm(command):
        arguments = [command, str(tmp_path / "backup.gz"), "--redis-url", server.url]
        assert await asyncio.to_thread(main, arguments) == 0

    await streams.create("a", expiring(1000))
    server.client.expire(KEY, 500)
    await mdm("backup")
    server.client.flushall()
    await mdm("restore")

    assert 900 < server.client.ttl(KEY) <= 1000
    assert server.client.zrange("mdm:expiring", 0, -1) == [b"a"]


async def test_expiry_goes_on_after_a_failover(tmp_path, server, streams):
    with RedisServer(tmp_path / "replica", replicaof=f"127.0.0.1 {server.port}") as replica:
        wait_for(replica.is_in_sync)
        await streams.create("kept", expiring(1000))
        await streams.create("a", expiring(0.5))
        wait_for(lambda: replica.client.zcard("mdm:expiring") == 2)
        server.client.execute_command("FAILOVER")
        wait_for(lambda: replica.is_primary() and not replica.client.exists(KEY))

        async with Streams(Settings(redis_url=replica.url, redis_timeout=30)) as promoted:
            assert await promoted.count() == 1
        assert replica.client.ttl("mdm:{stream:kept}") > 900
