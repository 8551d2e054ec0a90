"""Readiness fails whenever a write would, and the manual's Redis permissions are enough."""

import asyncio
import re
import resource
from pathlib import Path

import pytest
from redis import Redis

from mdm_core import Batch, Spec
from service.cli import main
from service.settings import Settings
from service.store import Streams, Unavailable
from service.store.redis.embedded import embedded_server
from tests.support.gateways import LEVEL, level_samples
from tests.support.servers import SYSTEM_REDIS, RedisCluster, RedisServer

pytestmark = pytest.mark.anyio

SPEC = Spec.parse(LEVEL | {"expire_after": 1000})
MANUAL = (Path(__file__).parents[2] / "docs/operations.md").read_text("utf-8")
NO_REDIS = pytest.mark.skipif(not SYSTEM_REDIS, reason="redis-server is not installed")
BINARIES = [pytest.param(None, id="valkey"), pytest.param(SYSTEM_REDIS, id="redis", marks=NO_REDIS)]


def as_user(url, nodes, rules):
    for node in nodes:
        node.client.execute_command("ACL", "SETUSER", "mdm", "reset", "on", ">pw", *rules.split())
    return Settings(redis_url=url.replace("//", "//mdm:pw@"), redis_timeout=30)


@pytest.mark.parametrize("binary", BINARIES)
@pytest.mark.parametrize("is_cluster", [False, True])
async def test_the_manuals_permissions_are_enough(tmp_path, binary, is_cluster):
    (rules,) = re.findall(r"ACL SETUSER mdm on >\S+ (.*)", MANUAL)
    redis = RedisCluster(tmp_path, binary, False) if is_cluster else RedisServer(tmp_path, binary)
    with redis:
        if is_cluster:
            settings = as_user(redis.url, redis.nodes, rules + " +cluster|slots")
        else:
            settings = as_user(redis.url, [redis], rules)
        async with Streams(settings) as one, Streams(settings) as two:
            await one.check_ready()
            await one.templates.put("imu", {"spec": LEVEL})
            await one.create("a", SPEC)
            # Contention takes the commit through its claims.
            await asyncio.gather(*(each.push("a", Batch([1.0] * 70)) for each in [one, two] * 10))
            assert (await two.history("a"))[-1]["samples"] == 1400
            await one.patch("a", {"expire_after": None})
            await one.reset("a")
            assert (await two.page()).total == 1
            for command in ("backup", "restore"):
                arguments = [command, str(tmp_path / "b.gz"), "--redis-url", settings.redis_url]
                assert await asyncio.to_thread(main, arguments) == 0
            await two.delete("a")


@pytest.mark.parametrize("binary", BINARIES)
async def test_a_user_who_cannot_write_is_not_ready(tmp_path, binary):
    with RedisServer(tmp_path, binary) as server:
        for rules in [
            "~* +@read +@scripting +@connection",
            "%R~* +@all",
            "~other:* +@all",
            "~mdm:index ~mdm:templates +@all",
            "~mdm:{stream:* +@all",
            "~* +@all -@scripting",
            "~* +@all -evalsha",
            "~* +@all -pexpire",
        ]:
            async with Streams(as_user(server.url, [server], rules)) as streams:
                with pytest.raises(Unavailable):
                    await streams.create("a", SPEC)
                with pytest.raises(Unavailable, match=r"lacks a permission.*\+@write"):
                    await streams.check_ready()
            server.client.flushall()


async def test_one_node_of_a_cluster_is_not_taken_for_a_server(tmp_path):
    with RedisCluster(tmp_path, replicas=False) as cluster:
        for node in cluster.nodes:
            async with Streams(Settings(redis_url=node.url, redis_timeout=30)) as streams:
                with pytest.raises(Unavailable, match=r"redis\+cluster://"):
                    await streams.check_ready()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@pytest.mark.parametrize("fsync", ["everysec", "always"])
async def test_a_full_disk_loses_no_acknowledged_batch(tmp_path, fsync):
    """To the server, a limit on the size of its files is a full disk."""
    batches, acknowledged = level_samples(1, 500).reshape(-1, 5, 1), 0
    with embedded_server(tmp_path, fsync) as url, Redis.from_url(url) as client:
        async with Streams(Settings(redis_url=url, redis_timeout=30)) as streams:
            await streams.create("a", SPEC)
            resource.prlimit(client.info()["process_id"], resource.RLIMIT_FSIZE, (30_000, 30_000))
            with pytest.raises(Unavailable, match="disk" if fsync == "everysec" else None):
                for batch in batches:
                    acknowledged = (await streams.push("a", Batch(batch))).samples
            if fsync == "everysec":  # The other server ends, and its successor has no limit.
                with pytest.raises(Unavailable, match="disk"):
                    await streams.check_ready()
                assert (await streams.estimate("a")).json

    with embedded_server(tmp_path, fsync) as url:
        async with Streams(Settings(redis_url=url, redis_timeout=30)) as streams:
            assert (await streams.describe("a")).counters.samples == acknowledged > 0


async def test_a_full_disk_is_noticed_before_any_write_has_failed(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with embedded_server(tmp_path, "everysec") as url:
        async with Streams(Settings(redis_url=url, data_dir=tmp_path)) as streams:
            await streams.check_ready()
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
            try:
                with pytest.raises(Unavailable, match="disk"):
                    await streams.check_ready()
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
