"""`mdm backup` and `mdm restore`, between unlike deployments."""

import asyncio
import gzip
import json

import pytest

from mdm_core import Batch, Spec
from service.cli import main
from service.settings import Settings
from service.store import DamagedStream, Streams
from service.store.redis.embedded import embedded_server
from tests.support.gateways import LEVEL, assert_matches_library, level_samples
from tests.support.servers import SYSTEM_REDIS, RedisCluster

pytestmark = pytest.mark.anyio

SPEC = Spec.parse(LEVEL)
Z = level_samples(1, 700)


async def mdm(*arguments):
    return await asyncio.to_thread(main, [str(each) for each in arguments])


async def test_streams_move_from_a_folder_to_a_cluster_and_back(tmp_path):
    ids, file = [f"{{s}} ü/{i}" for i in range(120)], tmp_path / "backup.gz"
    with embedded_server(tmp_path / "old", "everysec") as url:
        async with Streams(Settings(redis_url=url, redis_timeout=30)) as streams:
            await streams.templates.put("imu", {"spec": LEVEL})
            for name in ids:
                await streams.create(name, SPEC)
            for seq in (0, 300):
                await streams.push(ids[7], Batch(Z[seq : seq + 300], seq=seq))
            history = await streams.history(ids[7])
        assert await mdm("backup", file, "--data-dir", tmp_path / "old") == 0  # while it runs

    with RedisCluster(tmp_path / "cluster", SYSTEM_REDIS, replicas=False) as cluster:
        assert await mdm("restore", file, "--redis-url", cluster.url) == 0
        assert await mdm("backup", file, "--redis-url", cluster.url) == 0
    assert await mdm("restore", file, "--data-dir", tmp_path / "new") == 0

    with embedded_server(tmp_path / "new", "everysec") as url:
        async with Streams(Settings(redis_url=url, redis_timeout=30)) as streams:
            assert [each.id for each in (await streams.page(limit=200)).streams] == sorted(ids)
            assert await streams.templates.all() == {"imu": {"spec": LEVEL}}
            assert await streams.history(ids[7]) == history
            assert (await streams.push(ids[7], Batch(Z[500:], seq=500))).duplicates == 100
            assert_matches_library(json.loads((await streams.estimate(ids[7])).json), Z)


async def test_what_exists_is_replaced_only_on_request(tmp_path, server, streams, capsys):
    place = (tmp_path / "backup.gz", "--redis-url", server.url)
    await streams.create("a", SPEC)
    await streams.push("a", Batch(Z[:5]))
    await mdm("backup", *place)
    await streams.push("a", Batch(Z[5:9]))

    await mdm("restore", *place)
    assert "(--replace overwrites it): a." in capsys.readouterr().out
    assert (await streams.describe("a")).counters.samples == 9
    await mdm("restore", *place, "--replace")
    assert (await streams.push("a", Batch(Z[5:6]))).samples == 6


async def test_a_stream_of_a_newer_format_is_carried_unchanged(tmp_path, server, streams):
    place, held = (
        (tmp_path / "backup.gz", "--redis-url", server.url),
        {b"format": b"3", b"x": b"\xff"},
    )
    server.client.hset("mdm:{stream:a}", mapping=held)
    await mdm("backup", *place)
    server.client.flushall()
    await mdm("restore", *place)

    assert server.client.hgetall("mdm:{stream:a}") == held
    with pytest.raises(DamagedStream, match="format 3"):
        await streams.describe("a")


def rewritten(change):
    return lambda data: gzip.compress(b"".join(change(gzip.decompress(data).splitlines(True))))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-3], "cut short"),
        (lambda data: b"", "cut short"),
        (lambda data: b"time,value\n", "not from `mdm backup`"),
        (rewritten(lambda lines: lines[:-1]), "cut short"),
        (rewritten(lambda lines: [lines[0], *lines[2:]]), "damaged"),
        (rewritten(lambda lines: [b'{"mdm_backup": 3}\n', *lines[1:]]), "format 3"),
    ],
)
async def test_a_bad_file_restores_nothing(tmp_path, server, streams, capsys, spoil, message):
    file = tmp_path / "backup.gz"
    for name in "ab":
        await streams.create(name, SPEC)
    await mdm("backup", file, "--redis-url", server.url)
    server.client.flushall()
    file.write_bytes(spoil(file.read_bytes()))

    assert await mdm("restore", file, "--redis-url", server.url) == 1
    assert message in capsys.readouterr().err
    assert server.client.keys() == []


async def test_a_failed_backup_keeps_the_earlier_one(tmp_path, server, capsys):
    (file := tmp_path / "backup.gz").write_text("earlier")
    server.kill()

    assert await mdm("backup", file, "--redis-url", server.url) == 1
    assert await mdm("backup", file, "--data-dir", tmp_path / "mistyped") == 1
    assert "holds no data" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.glob("backup*")] == ["earlier"]
