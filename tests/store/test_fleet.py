"""Patches, the list's filters, a fleet's estimates, and word of dropped samples."""

import asyncio
import json
import threading

import numpy as np
import pytest

from mdm_core import Batch, Estimator, Spec, SpecError
from service.store.reads import fleet
from tests.support.gateways import LEVEL, assert_matches_library, level_samples

pytestmark = pytest.mark.anyio

SPEC = Spec.parse(LEVEL)
Z = level_samples(1, 400)


async def fill(streams, names):
    for name in names:
        await streams.create(name, SPEC)
        await streams.push(name, Batch(Z[:300]))


async def pages(method, **selection):
    found, cursor = [], None
    while True:
        page = await method(cursor, **selection)
        found.append([each.id for each in page.streams])
        if (cursor := page.next_cursor) is None:
            return found


async def test_a_patch_keeps_the_data_and_the_history(streams, other):
    await fill(streams, "a")
    await streams.push("a", Batch(Z[300:]))
    before, history = await streams.estimate("a"), await streams.history("a")

    await other.patch("a", {"channels": ["depth"], "half_life": 5000})
    await other.patch("a", {"half_life": None, "model": {"dt": None}})

    after = await streams.estimate("a")
    assert after.etag != before.etag
    assert (await streams.spec("a")).to_dict() == SPEC.to_dict() | {"channels": ["depth"]}
    assert_matches_library(json.loads(after.json), Z)
    assert [each["time"] for each in await streams.history("a")] == [h["time"] for h in history]


@pytest.mark.parametrize(
    "patch", [{"model": {"F": [[0.5]]}}, {"model": None}, {"half_life": 1}, {"colour": 1}, [], None]
)
async def test_a_refused_patch_changes_nothing(server, streams, patch):
    await fill(streams, "a")
    before = server.client.hgetall("mdm:{stream:a}")
    with pytest.raises(SpecError):
        await streams.patch("a", patch)
    assert server.client.hgetall("mdm:{stream:a}") == before


async def test_idle_streams_are_listed_over_pages(server, streams, monkeypatch):
    monkeypatch.setattr(fleet, "_STREAMS_PER_READ", 3)
    for name in "abcdefgh":
        await streams.create(name, SPEC)
        info = json.loads(server.client.hget(key := f"mdm:{{stream:{name}}}", "info"))
        server.client.hset(key, "info", json.dumps(info | {"updated": info["updated"] - 1000}))
    await streams.push_many(dict.fromkeys("bcd", Batch(1.0)))
    await streams.patch("e", {"half_life": 100})  # which is no push

    assert await pages(streams.page, limit=2, idle=500) == [["a", "e"], ["f", "g"], ["h"]]
    assert await pages(streams.page, idle=2000) == [[]]
    assert await pages(streams.page, limit=7) == [list("abcdefg"), ["h"]]
    monkeypatch.setattr(fleet, "_FILTER_SECONDS", 0)
    assert await pages(streams.page, idle=500) == [["a"], ["e", "f"], ["g", "h"]]


async def test_the_list_has_the_warnings_that_arose_since_the_last_point(streams, other):
    z = level_samples(2, 4000)
    for name in ("sound", "stuck"):
        await streams.create(name, SPEC)
        await streams.push(name, Batch(z))
    for _ in range(40):  # too few for a history point
        await streams.push("stuck", Batch(np.repeat(z[-1], 15)))
    codes = [
        each["code"] for each in json.loads((await streams.estimate("stuck")).json)["warnings"]
    ]

    assert "stuck_values" in codes
    for wanted in ("any", "stuck_values"):
        (listed,) = (await other.page(warning=wanted)).streams
        assert (listed.id, list(listed.warnings)) == ("stuck", codes)
    assert (await other.page(warning="time_jump")).streams == []


async def test_dropped_samples_reach_the_list_and_the_log_once(streams, other, caplog, monkeypatch):
    async def push(worker, start, count):
        z = level_samples(start, count)
        return await worker.push("a", Batch(z, t=np.arange(start, start + count)))

    async def drop():
        for i, worker in enumerate([streams, other] * 5):
            late = Batch(Z[:10] + i, t=now - 60.5 + np.arange(10) + i / 100)
            assert (await worker.push("a", late)).accepted == 0

    await streams.create("a", Spec.parse({"model": {"preset": "level"}, "lateness": 2}))
    now = (await push(streams, 0, 300)).samples
    await drop()
    with monkeypatch.context() as patched:  # as in a fleet too large to compute its estimates
        patched.setattr(fleet.Fleet, "_refresh", lambda *_: asyncio.sleep(0))
        assert [each.id for each in (await other.page(warning="samples_dropped")).streams] == ["a"]
    (line,) = caplog.records
    assert line.fields == {"stream": "a", "code": "samples_dropped"}
    assert "lateness" in line.message

    now = (await push(streams, now, 100_000)).samples
    assert (await other.page(warning="samples_dropped")).streams == []
    await drop()
    assert len(caplog.records) == 2


async def test_a_fleets_estimates_are_those_of_its_streams(server, streams, monkeypatch):
    await fill(streams, "abc")
    server.client.hset("mdm:{stream:b}", "state", "damaged")
    a, b, c = (await streams.estimates()).streams
    assert (b.id, b.json) == ("b", None)

    monkeypatch.delattr(Estimator, "estimate")  # Nothing has changed, so nothing is computed.
    assert a.json == c.json == (await streams.estimate("a")).json
    assert await pages(streams.estimates, limit=2) == [["a", "b"], ["c"]]
    assert [each.id for each in (await streams.page()).streams] == ["a", "b", "c"]


async def test_out_of_time_a_page_ends_early_or_says_what_is_old(streams, monkeypatch):
    async def scrape():
        page = await streams.estimates(stale_ok=True)
        return [(json.loads(each.json)["samples"], each.current) for each in page.streams]

    monkeypatch.setattr(fleet, "_ESTIMATES_SECONDS", 0)  # which leaves time for one
    await fill(streams, "abc")
    assert await pages(streams.estimates) == [["a"], ["b"], ["c"]]

    await streams.push_many(dict.fromkeys("abc", Batch(Z[300])))
    assert await scrape() == [(301, True), (300, False), (300, False)]
    await streams.push("a", Batch(Z[301]))
    assert await scrape() == [(301, False), (301, True), (300, False)]
    await streams.reset("a")
    await streams.reset("b")
    assert await scrape() == [(0, True), (0, False), (300, False)]


async def test_slow_estimates_hold_up_no_other_stream(streams, monkeypatch):
    slow = [f"slow-{i}" for i in range(40)]  # more than there are threads
    for name in slow:
        await streams.create(name, Spec.parse({"model": {"preset": "level"}, "terms": "auto"}))
    may_finish, estimate = threading.Event(), Estimator.estimate

    def held(estimator, dt=None):
        assert not estimator.spec.terms or may_finish.wait(60)
        return estimate(estimator, dt)

    monkeypatch.setattr(Estimator, "estimate", held)
    polls = asyncio.gather(*map(streams.estimate, slow))
    await fill(streams, "a")
    assert_matches_library(json.loads((await streams.estimate("a")).json), Z[:300])
    assert (await streams.push(slow[0], Batch(1.0))).accepted == 1
    assert not polls.done()
    may_finish.set()
    await polls
