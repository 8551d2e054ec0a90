"""Everything that can be done with streams, as one object for the routes to call."""

import struct
from collections.abc import AsyncIterator, Container, Mapping
from typing import Any, Self

from mdm_core import Batch, Estimate, Estimator, MdmError, Receipt, Spec
from service.settings import Settings
from service.store.errors import (
    BadName,
    DamagedStream,
    SpecConflict,
    StoreError,
    StreamNotFound,
    unwrap,
)
from service.store.layout import history, keys, stream_hash
from service.store.layout.index import Index
from service.store.layout.stream_hash import StoredStream
from service.store.layout.templates import Templates
from service.store.reads.descriptions import Description, Page, Summaries, describe
from service.store.reads.estimates import Estimates, TaggedEstimate
from service.store.redis.database import Database, Script
from service.store.threads import off_loop
from service.store.writes.commits import Committer, Outcome
from service.store.writes.edits import Fed, Feed, Reset, new_stream

_CREATE = Script("""
if redis.call('EXISTS', KEYS[1]) == 1 then
  local held = redis.call('HMGET', KEYS[1], 'format', 'version', 'state', 'info')
  if held[1] then redis.call('HSET', KEYS[1], 'format', held[1]) end  -- for WAIT to wait on
  return held
end
redis.call('HSET', KEYS[1], 'format', ARGV[1], 'version', ARGV[2], 'state', ARGV[3],
           'info', ARGV[4])
return 1
""")


class Streams:
    """Use as `async with Streams(settings) as streams`. Redis need not be up yet.

    Any method may raise BadName or Unavailable, and those that read a stream also
    StreamNotFound or DamagedStream.
    """

    def __init__(self, settings: Settings) -> None:
        self._database = Database(settings)
        self._index = Index(self._database, settings.max_streams)
        percent = settings.cache_bytes // 100
        self._committer = Committer(self._database, 55 * percent, 15 * percent)
        self._estimates = Estimates(self._database, 25 * percent)
        self._summaries = Summaries(5 * percent)
        self.templates = Templates(self._database)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._database.close()

    async def check_ready(self) -> None:
        """Raise Unavailable unless Redis would take a write."""
        await self._database.check_writable()

    async def count(self) -> int:
        return await self._index.count()

    async def create(self, stream_id: str, spec: Spec) -> bool:
        """Tell whether the stream is new. Raise SpecError, SpecConflict or LimitReached."""
        key = keys.key_of(stream_id)
        new = await off_loop(lambda: new_stream(Estimator(spec)))
        await self._index.reserve(stream_id)
        command = _CREATE(key, stream_hash.FORMAT, new.version, new.state, new.info_json)
        (reply,) = await self._database.run([command], durable=True)
        if reply != 1:
            old: StoredStream = unwrap(stream_hash.decode(stream_id, reply))
            if not await off_loop(_same_spec, stream_id, old, new):
                raise SpecConflict(stream_id)
        await self._index.add(stream_id)
        return bool(reply == 1)

    async def delete(self, stream_id: str) -> None:
        """Works on a damaged stream too, and while Redis is full."""
        existed = await self._database.call(("DEL", keys.key_of(stream_id)), durable=True)
        await self._index.remove(stream_id)
        if not existed:
            raise StreamNotFound(stream_id)

    async def reset(self, stream_id: str) -> None:
        keys.check_name(stream_id)
        unwrap(await self._committer.commit(stream_id, Reset()))

    async def push(self, stream_id: str, batch: Batch) -> Receipt:
        """Apply a batch whole, or raise BatchError and apply none of it."""
        keys.check_name(stream_id)
        fed: Fed = unwrap(await self._committer.commit(stream_id, Feed.of(batch)))
        return fed.receipt

    async def push_many(
        self, batches: Mapping[str, Batch]
    ) -> dict[str, Receipt | StoreError | MdmError]:
        """Push to many streams. Errors are returned, each under its stream."""
        outcomes = await self.feed_many({name: Feed.of(batch) for name, batch in batches.items()})
        return {
            name: outcome.receipt if isinstance(outcome, Fed) else outcome
            for name, outcome in outcomes.items()
        }

    async def feed_many(self, feeds: Mapping[str, Feed]) -> dict[str, Outcome]:
        """As `push_many`, for samples that can only be shaped with the stream's spec in hand."""
        outcomes: dict[str, Outcome] = {}
        for name in feeds:
            try:
                keys.check_name(name)
            except BadName as error:
                outcomes[name] = error
        named = {name: feed for name, feed in feeds.items() if name not in outcomes}
        outcomes.update(await self._committer.commit_many(named))
        return {name: outcomes[name] for name in feeds}

    async def estimate(
        self, stream_id: str, dt: float | None = None, known: Container[str] = ()
    ) -> TaggedEstimate:
        """The estimate as JSON, which is left out if its ETag is among `known`."""
        return await self._estimates.get(stream_id, dt, known)

    def watch(self, stream_id: str, dt: float | None = None) -> AsyncIterator[TaggedEstimate]:
        """The estimate now and after changes by any worker. Outlasts outages of Redis."""
        return self._estimates.watch(stream_id, dt)

    async def snapshot(self, stream_id: str, dt: float | None = None) -> tuple[Spec, Estimate]:
        """A spec and an estimate that belong together."""
        stored = await stream_hash.read_one(self._database, stream_id)
        estimator = await off_loop(stored.estimator, stream_id)
        return estimator.spec, await off_loop(estimator.estimate, dt)

    async def history(self, stream_id: str) -> list[dict[str, Any]]:
        """Past estimates, oldest first, and the present one last."""
        (reply,) = await self._database.run([stream_hash.read_command(stream_id, "history")])
        stored: StoredStream = unwrap(stream_hash.decode(stream_id, reply))
        return await off_loop(_points, stream_id, stored, reply[-1] or b"")

    async def describe(self, stream_id: str) -> Description:
        stored = await stream_hash.read_one(self._database, stream_id)
        return await off_loop(describe, stream_id, stored)

    async def page(self, cursor: str | None = None, limit: int = 100, search: str = "") -> Page:
        """Streams in order of id. Only a `next_cursor` of None means that there are no more."""
        ids, next_cursor = await self._index.page(cursor or "", limit, search)
        found: dict[str, StoredStream | DamagedStream] = {}
        for stream_id, each in zip(ids, await stream_hash.read(self._database, ids), strict=True):
            if isinstance(each, StreamNotFound):
                await self._index.remove(stream_id)
            else:
                found[stream_id] = each if isinstance(each, DamagedStream) else unwrap(each)
        return Page(await self._summaries.of(found), next_cursor, await self.count())


def _same_spec(stream_id: str, old: StoredStream, new: StoredStream) -> bool:
    return old.estimator(stream_id).spec.to_dict() == new.estimator(stream_id).spec.to_dict()


def _points(stream_id: str, stored: StoredStream, packed: bytes) -> list[dict[str, Any]]:
    estimate = stored.estimator(stream_id).estimate()
    names = [parameter.name for parameter in estimate.parameters]
    try:
        past = history.unpack(packed, names)
    except struct.error:
        raise DamagedStream(stream_id, "its history is damaged") from None
    present = history.unpack(history.pack(estimate, stored.info.updated), names)
    earlier = [point for point in past if point["samples"] < estimate.samples]
    return earlier + present if estimate.samples else []
