"""Streams stored in any released format must stay readable by every later release.

`python -m tests.store.test_formats` writes the newest format's fixture, and never replaces one.
"""

import asyncio
import base64
import gzip
import json
import tempfile
from pathlib import Path

import numpy as np
import pytest

from mdm_core import Batch, Estimator, Spec
from service.cli import main
from service.settings import Settings
from service.store import Streams
from tests.support.servers import RedisServer

BACKUPS = [Path(__file__).with_name(f"format_{number}.jsonl.gz") for number in (1, 2)]
TRACKER = {"preset": "constant_velocity", "axes": 2}
# Each stream's spec, and how many of its samples are in the fixture.
STREAMS = {
    "young": ({"model": TRACKER}, 100),
    "settled": ({"model": TRACKER, "half_life": 500}, 700),
    "sliding": ({"model": TRACKER, "method": "efficient", "window": 8}, 700),
    "ordinary": ({"model": TRACKER, "method": "ordinary", "window": 8}, 700),
}


def samples(start, stop):
    rng = np.random.RandomState(1)  # whose sequence NumPy promises never to change
    z = rng.normal(size=(1000, 2)).cumsum(axis=0).cumsum(axis=0) + 3 * rng.normal(size=(1000, 2))
    return Batch(z[start:stop], t=np.arange(start, stop) / 2, seq=start)


@pytest.mark.anyio
@pytest.mark.parametrize("backup", BACKUPS, ids=lambda path: path.name)
async def test_restored_streams_go_on_where_they_stopped(server, streams, backup):
    assert await asyncio.to_thread(main, ["restore", str(backup), "--redis-url", server.url]) == 0

    for name, (spec, stored) in STREAMS.items():
        assert (await streams.history(name))[0]["samples"] == 50
        assert (await streams.push(name, samples(stored - 10, 1000))).duplicates == 10
        estimator = Estimator(spec)
        estimator.apply(samples(0, 1000))
        served = json.loads((await streams.estimate(name)).json)["parameters"]
        # A later release may weight samples a little differently from the one that wrote these.
        for each, expected in zip(served, estimator.estimate().parameters, strict=True):
            assert each["raw"] == pytest.approx(expected.raw, abs=0.1 * expected.std_error)


@pytest.mark.anyio
async def test_hashes_of_format_1_are_served_in_place(server, streams):
    """As a Redis holds them after an upgrade, with no restore in between."""
    for line in map(json.loads, gzip.decompress(BACKUPS[0].read_bytes()).splitlines()[1:-1]):
        fields = {name: base64.b64decode(text) for name, text in line["fields"].items()}
        server.client.hset(f"mdm:{{stream:{line['stream']}}}", mapping=fields)
        server.client.zadd("mdm:index", {line["stream"]: 0})

    listed = {each.id: (each.status, each.samples) for each in (await streams.page()).streams}
    assert listed == {name: ("ready", stored) for name, (_, stored) in STREAMS.items()}
    for name, (spec, stored) in STREAMS.items():
        key, past = f"mdm:{{stream:{name}}}", (await streams.history(name))[:-1]
        assert not await streams.create(name, Spec.parse(spec))
        assert server.client.hget(key, "format") == b"1"

        assert (await streams.push(name, samples(stored, 1000))).samples == 1000
        assert server.client.hget(key, "format") == b"2"
        assert server.client.hget(key, "history").startswith(b'{"point":')
        assert (await streams.history(name))[: len(past)] == past != []


async def fill(url):
    async with Streams(Settings(redis_url=url)) as streams:
        for name, (spec, stored) in STREAMS.items():
            await streams.create(name, Spec.parse(spec))
            for start in range(0, stored, 50):
                await streams.push(name, samples(start, start + 50))


if __name__ == "__main__" and not BACKUPS[-1].exists():
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder) as redis:
        asyncio.run(fill(redis.url))
        main(["backup", str(BACKUPS[-1]), "--redis-url", redis.url])
