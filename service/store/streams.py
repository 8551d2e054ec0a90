"""Everything that can be done with streams, as one object for the routes to call."""

import asyncio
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
from service.store.layout.readiness import check_ready
from service.store.layout.stream_hash import StoredStream
from service.store.layout.templates import Templates
from service.store.reads.descriptions import Description, describe
from service.store.reads.estimates import Estimates, FleetEstimate, TaggedEstimate
from service.store.reads.fleet import Fleet, Page, Selection, Summary
from service.store.redis.database import Database, Script
from service.store.threads import off_loop
from service.store.writes.attempt import Outcome
from service.store.writes.commits import Committer
from service.store.writes.edits import Fed, Feed, Patch, Reset, new_stream

_CREATE = Script("""
if redis.call('EXISTS', KEYS[1]) == 1 then
  local held = redis.call('HMGET', KEYS[1], 'format', 'version', 'state', 'info')
  if held[1] then redis.call('HSET', KEYS[1], 'format', held[1]) end  -- for WAIT to wait on
  return held
end
redis.call('HSET', KEYS[1], 'format', ARGV[1], 'version', ARGV[2], 'state', ARGV[3],
           'info', ARGV[4])
if ARGV[5] ~= '0' then redis.call('PEXPIRE', KEYS[1], ARGV[5]) end
return 1
""")


class Streams:
    """Use as `async with Streams(settings) as streams`. Redis need not be up yet.

    Any method may raise BadName or Unavailable, and those that read a stream also
    StreamNotFound or DamagedStream.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._database = Database(settings)
        self._index = Index(self._database, settings.max_streams)
        percent = settings.cache_bytes // 100
        self._committer = Committer(
            self._database, settings.max_work_seconds, 55 * percent, 15 * percent
        )
        self._estimates = Estimates(self._database, 25 * percent, 5 * percent)
        self._fleet = Fleet(self._database, self._index, self._estimates)
        self.templates = Templates(self._database)

    async def __aenter__(self) -> Self:
        self._sweeper = asyncio.create_task(self._index.keep_swept())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._sweeper.cancel()
        await asyncio.wait([self._sweeper])
        await self._database.close()

    async def check_ready(self) -> None:
        """Raise Unavailable unless Redis would take a write."""
        await check_ready(self._database, self._settings)

    async def count(self) -> int:
        return await self._index.count()

    async def create(self, stream_id: str, spec: Spec) -> bool:
        """Tell whether the stream is new. Raise SpecError, SpecConflict or LimitReached."""
        key = keys.key_of(stream_id)
        new = await off_loop(_blank, stream_id, spec)
        await self._index.reserve(stream_id)
        expiring = [stream_id] if spec.expire_after else []
        await self._index.watch_expiry(*expiring)
        fields = (stream_hash.FORMAT, new.version, new.state, new.info_json)
        command = _CREATE(key, *fields, new.info.expire_ms)
        (reply,) = await self._database.run([command], durable=True)
        if reply != 1:
            old: StoredStream = unwrap(stream_hash.decode(stream_id, reply))
            if not await off_loop(_same_spec, stream_id, old, new):
                raise SpecConflict(stream_id)
        await self._index.add(stream_id)
        await self._index.watch_expiry(*expiring)
        return bool(reply == 1)

    async def patch(self, stream_id: str, patch: object) -> None:
        """Apply a JSON merge patch to the spec. Raise SpecError if the data could not stay."""
        keys.check_name(stream_id)
        expiring = [stream_id] if isinstance(patch, dict) and patch.get("expire_after") else []
        await self._index.watch_expiry(*expiring)
        outcome = await self._committer.commit(stream_id, Patch(patch))
        await self._index.watch_expiry(*expiring)
        unwrap(outcome)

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
        """Apply a batch whole, or raise BatchError or StreamReset and apply none of it.

        Cancelling the call stops the work. The batch is then applied whole or not at all.
        """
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

    async def spec(self, stream_id: str) -> Spec:
        stored = await stream_hash.read_one(self._database, stream_id)
        return (await off_loop(stored.estimator, stream_id)).spec

    async def snapshot(self, stream_id: str, dt: float | None = None) -> tuple[Spec, Estimate]:
        """A spec and an estimate that belong together. Others share them, so change neither."""
        stored = await stream_hash.read_one(self._database, stream_id)
        spec, estimate, _ = await self._estimates.snapshot(stream_id, stored, dt)
        return spec, estimate

    async def allan(self, stream_id: str) -> dict[str, Any]:
        """Each channel's measured Allan deviation, and the model's."""
        stored = await stream_hash.read_one(self._database, stream_id)
        snapshot = await self._estimates.snapshot(stream_id, stored)
        return await self._estimates.run(stored, snapshot.estimate.allan)

    async def history(self, stream_id: str) -> list[dict[str, Any]]:
        """Past estimates, oldest first, and the present one last."""
        stored = await stream_hash.read_one(self._database, stream_id, history=True)
        present = (await self._estimates.snapshot(stream_id, stored)).estimate
        try:
            return await off_loop(history.points, stored.history, present, stored.info.updated)
        except history.DamagedHistory:
            raise DamagedStream.unreadable(stream_id, "its history is damaged") from None

    async def describe(self, stream_id: str) -> Description:
        stored = await stream_hash.read_one(self._database, stream_id)
        present = await self._estimates.digest(stream_id, stored)
        return await off_loop(describe, stream_id, stored, present.condition)

    async def page(
        self,
        cursor: str | None = None,
        limit: int = 100,
        search: str = "",
        *,
        idle: float | None = None,
        warning: str | None = None,
        severity: str | None = None,
    ) -> Page[Summary]:
        """Streams in order of id. Only a `next_cursor` of None means that there are no more.

        `idle` keeps those without a push for so many seconds, and `warning` those with a
        warning of this code, or with "any". With `severity` "serious", only such warnings count.
        """
        return await self._fleet.summaries(
            Selection(cursor, limit, search, idle, warning, severity)
        )

    async def estimates(
        self,
        cursor: str | None = None,
        limit: int = 100,
        search: str = "",
        *,
        idle: float | None = None,
        warning: str | None = None,
        severity: str | None = None,
        dt: float | None = None,
        stale_ok: bool = False,
    ) -> Page[FleetEstimate]:
        """The estimates of the streams that `page` would list.

        When time runs out the page ends early, or with `stale_ok` goes on with last known figures.
        """
        selection = Selection(cursor, limit, search, idle, warning, severity)
        return await (self._fleet.scrape if stale_ok else self._fleet.estimates)(selection, dt)


def _blank(stream_id: str, spec: Spec) -> StoredStream:
    try:
        return new_stream(Estimator(spec))
    except MdmError:
        raise
    except Exception as error:  # A gateway's other streams must not share in it.
        raise DamagedStream.of(stream_id, error) from error


def _same_spec(stream_id: str, old: StoredStream, new: StoredStream) -> bool:
    return old.estimator(stream_id).spec.to_dict() == new.estimator(stream_id).spec.to_dict()
