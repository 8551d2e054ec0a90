"""The same store on one server, behind Sentinel and on a cluster, with Valkey and with Redis."""

import json

import pytest

from mdm_core import Batch, Spec
from service.settings import Settings, SettingsError
from service.store import Streams, Unavailable
from tests.support.gateways import LEVEL, assert_matches_library, level_samples
from tests.support.proxy import Proxy
from tests.support.servers import SYSTEM_REDIS, RedisCluster, RedisSentinel, RedisServer, wait_for

pytestmark = pytest.mark.anyio

SPEC = Spec.parse(LEVEL)
AWKWARD_IDS = ["}", "{}", "a}{b", "a/b c", "<b>温度</b>", "*", "mdm:index"]
NO_REDIS = pytest.mark.skipif(not SYSTEM_REDIS, reason="redis-server is not installed")


@pytest.mark.parametrize("binary", [None, pytest.param(SYSTEM_REDIS, marks=NO_REDIS)], ids=str)
@pytest.mark.parametrize("topology", [RedisServer, RedisSentinel, RedisCluster])
async def test_streams_work_on_every_topology(tmp_path, topology, binary):
    ids = sorted([*AWKWARD_IDS, *(f"Sensor-{i}" for i in range(300))])
    z = level_samples(1, 300)
    with topology(tmp_path, binary) as redis:
        replicas = int(topology is not RedisServer)
        settings = Settings(redis_url=redis.url, redis_timeout=30)
        strict = settings.model_copy(update={"wait_replicas": replicas})
        async with Streams(settings) as streams, Streams(strict) as waiting:
            await waiting.check_ready()
            for name in ids:
                await streams.create(name, SPEC)
            # No server has seen the commit script yet.
            first = await streams.push_many(dict.fromkeys(ids, Batch(z[:2])))
            second = await waiting.push_many(dict.fromkeys(ids, Batch(z[2:3])))
            assert {(first[name].samples, second[name].samples) for name in ids} == {(2, 3)}
            for name in AWKWARD_IDS:
                await waiting.push(name, Batch(z[3:]))
                assert_matches_library(json.loads((await streams.estimate(name)).json), z)

            assert await listed(streams, "") == ids
            assert await listed(streams, "sor-1") == [name for name in ids if "sor-1" in name]
            assert await listed(streams, "SENSOR-299") == ["Sensor-299"]
        if topology is RedisCluster:
            assert min(node.client.dbsize() for node in redis.primaries) > len(ids) / 5


async def listed(streams, search):
    ids, cursor = [], None
    while True:
        page = await streams.page(cursor, 37, search)
        ids += [each.id for each in page.streams]
        if (cursor := page.next_cursor) is None:
            return ids


@pytest.mark.parametrize("wait_replicas", [0, 1])
async def test_a_stream_follows_its_slot_to_another_node(tmp_path, wait_replicas):
    z = level_samples(2, 300)
    with RedisCluster(tmp_path) as cluster:
        settings = Settings(redis_url=cluster.url, redis_timeout=30, wait_replicas=wait_replicas)
        async with Streams(settings) as streams:
            await streams.create("a", SPEC)
            await streams.push("a", Batch(z[:100]))
            move_slot_of("mdm:{stream:a}", cluster.primaries)
            await streams.push("a", Batch(z[100:]))
            assert_matches_library(json.loads((await streams.estimate("a")).json), z)


def move_slot_of(key, nodes):
    def ask(node, *words):
        return node.client.execute_command("CLUSTER", *words)

    slot = ask(nodes[0], "KEYSLOT", key)
    target, _, source = nodes = sorted(nodes, key=lambda node: ask(node, "COUNTKEYSINSLOT", slot))
    ask(target, "SETSLOT", slot, "IMPORTING", ask(source, "MYID"))
    ask(source, "SETSLOT", slot, "MIGRATING", ask(target, "MYID"))
    source.client.migrate("127.0.0.1", target.port, key, 0, 30_000)
    for node in nodes:
        ask(node, "SETSLOT", slot, "NODE", ask(target, "MYID"))


async def test_a_write_that_no_replica_holds_is_not_acknowledged(server, streams):
    await streams.create("a", SPEC)
    settings = Settings(redis_url=server.url, wait_replicas=1, redis_timeout=1)
    async with Streams(settings) as strict:
        for _ in range(2):  # A resend is only duplicates, and must not pass for that.
            with pytest.raises(Unavailable):
                await strict.push("a", Batch([1.0], seq=0))
        with pytest.raises(Unavailable):
            await strict.check_ready()


async def test_a_failover_behind_one_address_is_followed(tmp_path, server):
    with (
        RedisServer(tmp_path / "replica", replicaof=f"127.0.0.1 {server.port}") as replica,
        Proxy(server.port, b"") as address,
    ):
        wait_for(replica.is_in_sync)
        url = f"redis://127.0.0.1:{address.port}"
        async with Streams(Settings(redis_url=url, redis_timeout=30)) as streams:
            await streams.create("a", SPEC)
            await streams.push("a", Batch(1.0))
            server.client.execute_command("FAILOVER")
            wait_for(lambda: replica.is_primary() and server.is_in_sync())
            address.target_port = replica.port

            with pytest.raises(Unavailable):
                await streams.push("a", Batch(2.0))
            assert (await streams.push("a", Batch(2.0))).samples == 2


async def test_a_password_is_taken_from_the_url(tmp_path):
    with RedisServer(tmp_path, requirepass="p@ss/word") as server:
        url = server.url.replace("//", "//:{}@")
        async with Streams(Settings(redis_url=url.format("p%40ss%2Fword"))) as streams:
            await streams.check_ready()
        async with Streams(Settings(redis_url=url.format("wrong"))) as streams:
            with pytest.raises(Unavailable, match="password"):
                await streams.check_ready()


@pytest.mark.parametrize(
    "url",
    [
        "localhost:6379",
        "http://:hunter2@localhost",
        "redis://:hunter2@localhost:port",
        "redis://:hunter2@localhost?colour=red",
        "redis+ring://:hunter2@localhost",
        "redis+sentinel://:hunter2@localhost",
        "redis+cluster://:hunter2@",
        "redis+cluster://:hunter2@localhost?db=1",
    ],
)
def test_a_malformed_url_is_refused_without_being_repeated(url):
    with pytest.raises(SettingsError, match="redis\\+cluster://") as caught:
        Streams(Settings(redis_url=url))
    assert "hunter2" not in str(caught.value)
