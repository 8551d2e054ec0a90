"""No batch works without end, or for a stream or a sender that has gone."""

import asyncio
import re
import threading
import time

import numpy as np
import pytest

from mdm_core import Batch, Estimator, Spec, TooMuchWork
from service.settings import Settings
from service.store import Fed, Feed, StreamNotFound, StreamReset, Streams, Unavailable
from service.store.layout import history
from service.store.writes import commits
from tests.support.gateways import LEVEL, level_samples

pytestmark = pytest.mark.anyio

SPEC = Spec.parse(LEVEL)
WIDE_WINDOW = Spec.parse({"model": {"preset": "level"}, "window": 256})


class Endless:
    """A batch that is applied again and again, until the core stops it."""

    def __init__(self):
        self.started, self.ended = threading.Event(), threading.Event()

    def __call__(self, estimator, **limits):
        self.started.set()
        try:
            for _ in range(3000):
                estimator.apply(Batch(level_samples(1, 1000)), **limits)
                time.sleep(0.02)
        finally:
            self.ended.set()

    async def start(self, streams):
        await streams.create("a", SPEC)
        await streams.push("a", Batch(1.0))
        task = asyncio.create_task(streams.feed_many({"a": Feed(10**6, self)}))
        assert await asyncio.to_thread(self.started.wait, 60)
        return task


@pytest.mark.parametrize("same_worker", [True, False])
@pytest.mark.parametrize(("action", "error"), [("delete", StreamNotFound), ("reset", StreamReset)])
async def test_work_stops_with_its_stream(streams, other, same_worker, action, error):
    work = Endless()
    pushing = await work.start(streams)

    await getattr(streams if same_worker else other, action)("a")

    assert isinstance((await pushing)["a"], error)
    assert await asyncio.to_thread(work.ended.wait, 30)
    await streams.create("a", SPEC)
    assert (await streams.push("a", Batch(1.0))).samples == 1


async def test_work_stops_when_its_request_is_cancelled(streams):
    work = Endless()
    (await work.start(streams)).cancel()

    assert await asyncio.to_thread(work.ended.wait, 30)
    assert (await streams.push("a", Batch(1.0))).samples == 2


async def test_a_reset_before_a_slow_batch_does_not_stop_it(streams, other):
    await streams.create("a", SPEC)
    await streams.push("a", Batch(1.0))
    await other.reset("a")  # which this worker's cache does not know

    def slow(estimator, **limits):
        time.sleep(0.4)
        return Fed(estimator.apply(Batch([1.0, 2.0]), **limits))

    assert (await streams.feed_many({"a": Feed(100, slow)}))["a"].receipt.samples == 2


async def test_a_reset_waits_for_no_claim(server, streams):
    await streams.create("a", SPEC)
    server.client.hset("mdm:{stream:a}", "claim", f"0123 {int(1000 * time.time())} 999999")
    await streams.reset("a")
    assert (await streams.push("a", Batch(1.0))).samples == 1


async def test_too_much_work_is_refused_with_a_size_that_does(server):
    z = level_samples(1, 200_000)
    z[::20] = np.nan
    async with Streams(Settings(redis_url=server.url, max_work_seconds=0.1)) as streams:
        await streams.create("a", SPEC)
        with pytest.raises(TooMuchWork) as caught:
            await streams.push("a", Batch(z))

        size = int(re.search(r"at most ([\d,]+)", str(caught.value))[1].replace(",", ""))
        assert (await streams.push("a", Batch(z[:size]))).samples == size


async def test_a_request_for_many_streams_starts_no_slow_work_once_late(streams, monkeypatch):
    monkeypatch.setattr(commits, "_MANY_STREAMS_SECONDS", 0)
    await streams.create("a", SPEC)

    outcomes = await streams.push_many({"a": Batch([1.0] * 100)})
    assert isinstance(outcomes["a"], Unavailable)
    assert (await streams.describe("a")).counters.samples == 0


async def test_only_little_work_is_done_on_the_event_loop(streams, monkeypatch):
    def noting(estimator, batch, **limits):
        receipt = apply(estimator, batch, **limits)
        on_loop.append(threading.current_thread() is loop_thread)
        return receipt

    on_loop, loop_thread, apply = [], threading.current_thread(), Estimator.apply
    monkeypatch.setattr(history, "is_due", lambda *_: False)
    z = level_samples(1, 50_000)
    for name, spec in {"plain": SPEC, "wide": WIDE_WINDOW}.items():
        await streams.create(name, spec)
        await streams.push(name, Batch(z[:300]))
    monkeypatch.setattr(Estimator, "apply", noting)

    for batch in [1.0, z[:2000], np.where(z > 0, np.nan, z)]:
        await streams.push("plain", Batch(batch))
    await streams.push("wide", Batch([None, *z[:63, 0]]))
    await streams.push("wide", Batch(1.0))  # which sets off the work on those that waited
    assert on_loop == [True, True, False, True, False]
