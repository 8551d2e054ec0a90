"""What a stream does in the store, with two workers on one Redis."""

import asyncio
import concurrent.futures
import json
import threading

import numpy as np
import pytest

from mdm_core import Batch, BatchError, Estimator, Receipt, Spec
from service.settings import Settings
from service.store import (
    BadName,
    Fed,
    Feed,
    LimitReached,
    SpecConflict,
    StreamNotFound,
    Streams,
    Unavailable,
)
from service.store.cache import Cache
from tests.support.gateways import LEVEL, assert_matches_library, level_samples

pytestmark = pytest.mark.anyio

SPEC = Spec.parse(LEVEL)
TWO_CHANNELS = Spec.parse({"model": {"preset": "level", "axes": 2}})


async def estimate(streams, stream_id):
    return json.loads((await streams.estimate(stream_id)).json)


def calls(server):
    stats = server.client.info("commandstats")
    return {name.removeprefix("cmdstat_"): stats[name]["calls"] for name in stats}


async def test_creating_again_keeps_the_data_and_another_spec_conflicts(streams):
    assert await streams.create("a", SPEC)
    await streams.push("a", Batch([1.0, 2.0]))

    assert not await streams.create("a", Spec.parse(LEVEL | {"method": "efficient"}))
    with pytest.raises(SpecConflict):
        await streams.create("a", TWO_CHANNELS)
    assert (await streams.describe("a")).counters.samples == 2


async def test_of_racing_creators_exactly_one_makes_the_stream(streams, other):
    made = await asyncio.gather(*(worker.create("a", SPEC) for worker in [streams, other] * 5))
    assert sum(made) == 1


async def test_a_deleted_stream_leaves_nothing_and_no_cache_revives_it(server, streams, other):
    await streams.create("a", SPEC)
    await streams.push("a", Batch(level_samples(1, 400)))
    await streams.estimate("a")
    await other.delete("a")

    for call in (streams.estimate, streams.describe, streams.history, streams.reset, other.delete):
        with pytest.raises(StreamNotFound):
            await call("a")
    with pytest.raises(StreamNotFound):
        await streams.push("a", Batch(1.0))
    assert server.client.keys() == []


async def test_a_batch_is_judged_by_the_current_spec_not_a_cached_one(streams, other):
    await streams.create("a", SPEC)
    await streams.push("a", Batch([1.0]))
    await other.delete("a")
    await other.create("a", TWO_CHANNELS)

    assert (await streams.push("a", Batch([[1.0, 2.0]]))).samples == 1


async def test_a_refused_batch_changes_nothing(server, streams):
    await streams.create("a", SPEC)
    await streams.push("a", Batch([1.0, 2.0]))
    before = server.client.hgetall("mdm:{stream:a}")

    with pytest.raises(BatchError):
        await streams.push("a", Batch([3.0, np.inf]))
    assert server.client.hgetall("mdm:{stream:a}") == before


async def test_reset_forgets_data_history_and_bad_rows(streams):
    await streams.create("a", SPEC)
    z = level_samples(2, 500)
    await streams.feed_many({"a": Feed(500, lambda e, **_: Fed(e.update(z), 3, "not a number"))})
    before = await streams.describe("a")
    assert (before.status, before.bad_rows, before.last_reason) == ("ready", 3, "not a number")

    await streams.reset("a")

    after = await streams.describe("a")
    assert (after.status, after.bad_rows, after.last_reason) == ("warming_up", 0, None)
    assert after.created == before.created
    await streams.push("a", Batch(z[:300], seq=0))
    assert [point["samples"] for point in await streams.history("a")] == [300]
    assert_matches_library(await estimate(streams, "a"), z[:300])


async def test_the_etag_changes_with_every_change_and_only_then(streams, other):
    async def recreate(stream_id):
        await other.delete(stream_id)
        await other.create(stream_id, SPEC)

    await streams.create("a", SPEC)
    etags = [(await streams.estimate("a")).etag]
    for change in (recreate, lambda name: other.push(name, Batch(1.0)), other.reset):
        assert await other.estimate("a", known=etags) == (etags[-1], None)
        await change("a")
        tagged = await streams.estimate("a", known=etags)
        assert tagged.json is not None
        etags.append(tagged.etag)
    assert len(set(etags)) == 4


async def test_estimates_for_different_intervals_are_kept_apart(streams):
    await streams.create("a", Spec.parse({"model": {"preset": "level"}}))
    await streams.push("a", Batch(level_samples(3, 400)))
    one, two = [await streams.estimate("a", dt) for dt in (1.0, 2.0)]

    assert one.etag != two.etag
    assert json.loads(two.json)["Q"][0][0] == pytest.approx(2 * json.loads(one.json)["Q"][0][0])


async def test_a_push_and_an_unchanged_poll_are_one_command_each(server, streams, monkeypatch):
    await streams.create("a", SPEC)
    await streams.push("a", Batch(1.0))
    server.client.config_resetstat()
    await streams.push("a", Batch(2.0))
    # The script's own read and write are counted too.
    assert calls(server) == {"config|resetstat": 1, "evalsha": 1, "hmget": 1, "hset": 1}

    first = await streams.estimate("a")
    server.client.config_resetstat()
    monkeypatch.delattr(Estimator, "estimate")
    assert await streams.estimate("a") == first
    assert calls(server) == {"config|resetstat": 1, "hmget": 1}


async def test_many_senders_on_one_stream_all_succeed_in_some_order(streams, other):
    await streams.create("a", SPEC)
    batches = np.split(level_samples(4, 1200), 400)
    workers = [streams, other] * 200
    receipts = await asyncio.gather(
        *(worker.push("a", Batch(z)) for worker, z in zip(workers, batches, strict=True))
    )

    order = np.argsort([receipt.samples for receipt in receipts])
    assert_matches_library(await estimate(other, "a"), np.concatenate([batches[i] for i in order]))


async def test_a_slow_batch_is_not_starved_by_quick_ones(streams, other):
    await streams.create("a", SPEC)
    loop, tries = asyncio.get_running_loop(), []

    def overtaken(estimator, **_):
        """Another worker tries to push during every try, and wins unless held back."""
        tries.append(asyncio.run_coroutine_threadsafe(other.push("a", Batch(1.0)), loop))
        concurrent.futures.wait(tries, timeout=0.1)
        return Fed(estimator.update([2.0] * 100))

    outcome = (await streams.feed_many({"a": Feed(100, overtaken)}))["a"]
    await asyncio.gather(*map(asyncio.wrap_future, tries))

    assert outcome.receipt.accepted == 100
    assert (await streams.describe("a")).counters.samples == 100 + len(tries)


async def test_the_claim_of_a_dead_worker_runs_out(server, streams):
    await streams.create("a", SPEC)
    seconds, microseconds = server.client.time()
    claim = f"0123456789abcdef {seconds * 1000 + microseconds // 1000} 200"
    server.client.hset("mdm:{stream:a}", "claim", claim)

    assert (await streams.push("a", Batch(1.0))).samples == 1
    assert not server.client.hexists("mdm:{stream:a}", "claim")


async def test_heavy_work_holds_up_neither_the_loop_nor_other_streams(streams):
    await streams.create("heavy", SPEC)
    await streams.create("light", SPEC)
    may_finish = threading.Event()

    def long_batch(estimator, **_):
        assert may_finish.wait(60)
        return Fed(estimator.update([1.0]))

    heavy = asyncio.create_task(streams.feed_many({"heavy": Feed(10**5, long_batch)}))
    for _ in range(5):
        await streams.push("light", Batch(1.0))
    await streams.check_ready()
    assert not heavy.done()
    may_finish.set()
    assert (await heavy)["heavy"].receipt.samples == 1


async def test_each_of_many_streams_has_its_own_outcome(streams):
    for name in ("good", "bad", "busy"):
        await streams.create(name, SPEC)
    batches = {"good": Batch([1.0, 2.0]), "bad": Batch([[1.0, 2.0]]), "busy": Batch(1.0)}
    _, outcomes = await asyncio.gather(
        streams.push("busy", Batch(0.0)),
        streams.push_many(batches | {"absent": Batch(1.0), "\n": Batch(1.0)}),
    )

    kinds = [Receipt, BatchError, Receipt, StreamNotFound, BadName]
    assert [type(outcome) for outcome in outcomes.values()] == kinds
    assert (outcomes["good"].samples, outcomes["busy"].samples) == (2, 2)


async def test_a_watcher_sees_changes_by_another_worker_and_the_end(streams, other):
    await streams.create("a", SPEC)
    estimates = streams.watch("a")
    assert json.loads((await anext(estimates)).json)["samples"] == 0

    await other.push("a", Batch([1.0, 2.0]))
    assert json.loads((await anext(estimates)).json)["samples"] == 2
    await other.delete("a")
    with pytest.raises(StreamNotFound):
        await anext(estimates)


async def test_the_list_gives_the_status_that_the_estimate_has(streams):
    await streams.create("a", SPEC)
    seen = set()
    for z in level_samples(5, 40):
        await streams.push("a", Batch(z))
        (listed,) = (await streams.page()).streams
        assert listed.status == (await estimate(streams, "a"))["status"]
        seen.add(listed.status)
    assert seen == {"warming_up", "ready"}


async def test_an_id_left_in_the_index_by_a_crash_is_dropped(server, streams):
    await streams.create("a", SPEC)
    server.client.zadd("mdm:index", {"half made": 0})

    page = await streams.page()
    assert ([each.id for each in page.streams], page.total) == (["a"], 1)


async def test_the_stream_limit_holds_under_a_race_and_frees_up(server):
    async with Streams(Settings(redis_url=server.url, max_streams=3)) as streams:
        made = await asyncio.gather(
            *(streams.create(f"s{i}", SPEC) for i in range(8)), return_exceptions=True
        )
        assert sum(isinstance(each, LimitReached) for each in made) == 5
        kept = f"s{made.index(True)}"
        assert not await streams.create(kept, SPEC)
        await streams.delete(kept)
        assert await streams.create("next", SPEC)


@pytest.mark.parametrize("name", ["", ".", "..", "a\nb", "a\0", "\ud800", "x" * 201])
async def test_an_unusable_id_is_refused(streams, name):
    with pytest.raises(BadName):
        await streams.create(name, SPEC)


async def test_templates_are_shared_between_workers(streams, other):
    assert await streams.templates.put("imu", {"spec": 1})
    assert not await streams.templates.put("imu", {"spec": LEVEL})
    assert await other.templates.all() == {"imu": {"spec": LEVEL}}
    assert await other.templates.delete("imu")
    assert await streams.templates.get("imu") is None


def test_the_cache_drops_the_least_recently_used_to_stay_in_bounds():
    cache = Cache(35_000)
    for key in "abc":
        cache.put(key, key, 10_000)
    cache.get("a")
    cache.put("d", "d", 10_000)
    assert [cache.get(key) for key in "abcd"] == ["a", None, "c", "d"]


async def test_samples_of_a_failed_commit_do_not_linger_in_the_worker(server, streams):
    await streams.create("a", SPEC)
    await streams.push("a", Batch(1.0))
    server.client.config_set("maxmemory", 1)
    with pytest.raises(Unavailable):
        await streams.push("a", Batch([2.0, 3.0]))
    server.client.config_set("maxmemory", 0)

    assert (await streams.push("a", Batch([2.0, 3.0]))).samples == 3
