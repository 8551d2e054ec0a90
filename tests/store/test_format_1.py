"""Streams stored in format 1 must stay readable by every later release.

`python -m tests.store.test_format_1` writes the fixture. Do that for a new format only, under a
new name, and keep the old files.
"""

import asyncio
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

BACKUP = Path(__file__).with_name("format_1.jsonl.gz")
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
async def test_streams_of_format_1_go_on_where_they_stopped(server, streams):
    assert await asyncio.to_thread(main, ["restore", str(BACKUP), "--redis-url", server.url]) == 0

    for name, (spec, stored) in STREAMS.items():
        assert (await streams.history(name))[0]["samples"] == 50
        assert (await streams.push(name, samples(stored - 10, 1000))).duplicates == 10
        estimator = Estimator(spec)
        estimator.apply(samples(0, 1000))
        served = json.loads((await streams.estimate(name)).json)["parameters"]
        # A later release may weight samples a little differently from the one that wrote these.
        for each, expected in zip(served, estimator.estimate().parameters, strict=True):
            assert each["raw"] == pytest.approx(expected.raw, abs=0.1 * expected.std_error)


async def fill(url):
    async with Streams(Settings(redis_url=url)) as streams:
        for name, (spec, stored) in STREAMS.items():
            await streams.create(name, Spec.parse(spec))
            for start in range(0, stored, 50):
                await streams.push(name, samples(start, start + 50))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder) as redis:
        asyncio.run(fill(redis.url))
        main(["backup", str(BACKUP), "--redis-url", redis.url])
