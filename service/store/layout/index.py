"""The sorted ids of all streams, for paging, searching and the limit on their number.

On a cluster the index and a stream lie in different slots and cannot change together. So an id
is entered before its stream is made and again after, and taken out only while the stream is seen
to be absent. A crash can leave an id without a stream, which listing removes.

Redis itself deletes a stream that expires, and tells nobody. So a second sorted set holds, for
each stream that can expire, the earliest time at which it may have. Pushes do not touch that
set: `sweep` looks at the streams whose time has come, and moves on those that are still alive.
"""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress

from service.store.errors import LimitReached, Unavailable, unwrap
from service.store.layout.keys import EXPIRING, INDEX, key_of
from service.store.redis.database import Database, Script
from service.store.redis.failures import WrongType
from service.store.redis.pipelines import Command

_IDS_PER_READ = 2000
_READS_PER_SEARCH = 50
_IDS_PER_SWEEP = 500
_SWEEP_EVERY_SECONDS = 10.0
_ABSENT = -2  # PTTL's reply for no key; -1 is for a key that does not expire

_RESERVE = Script("""
local id, limit = ARGV[1], tonumber(ARGV[2])
if redis.call('ZSCORE', KEYS[1], id) then return 1 end
if redis.call('ZCARD', KEYS[1]) >= limit then return 0 end
return redis.call('ZADD', KEYS[1], 0, id)
""")


class Index:
    def __init__(self, database: Database, limit: int) -> None:
        self._database = database
        self._limit = limit

    async def reserve(self, stream_id: str) -> None:
        command = _RESERVE(INDEX, stream_id, self._limit)
        if await self._database.call(command):
            return
        await self.sweep()
        if not await self._database.call(command):
            raise LimitReached(
                f"The limit of {self._limit} streams is reached. Delete some, or raise "
                "--max-streams (MDM_MAX_STREAMS)."
            )

    async def add(self, *stream_ids: str) -> None:
        await self._enter(INDEX, stream_ids)

    async def watch_expiry(self, *stream_ids: str) -> None:
        """Have the next sweep look at these. Call it before and after setting a time to live."""
        await self._enter(EXPIRING, stream_ids)

    async def remove(self, stream_id: str) -> None:
        await self._run([("ZREM", key, stream_id) for key in (INDEX, EXPIRING)])
        if await self._database.call(("EXISTS", key_of(stream_id))):
            await self.add(stream_id)
            await self.watch_expiry(stream_id)

    async def count(self) -> int:
        await self.sweep()
        return await self._database.call(("ZCARD", INDEX))

    async def page(self, after: str, limit: int, search: str) -> tuple[list[str], str | None]:
        """Ids that contain `search`, and the id to go on after if there may be more.

        A search stops after a bounded number of ids, so a page can be short.
        """
        found: list[str] = []
        wanted = search.casefold()
        size = _IDS_PER_READ if search else limit + 1
        for _ in range(_READS_PER_SEARCH):
            start = b"(" + after.encode(errors="replace")
            raw = await self._database.call(("ZRANGEBYLEX", INDEX, start, "+", "LIMIT", 0, size))
            ids = [each.decode() for each in raw]
            found += [stream_id for stream_id in ids if wanted in stream_id.casefold()]
            if len(found) > limit:
                return found[:limit], found[limit - 1]
            if len(ids) < size:
                return found, None
            after = ids[-1]
        return found, after

    async def keep_swept(self) -> None:
        """Runs until cancelled, so that a sweep within a request has little left to do."""
        while True:
            await asyncio.sleep(_SWEEP_EVERY_SECONDS)
            await self.sweep(_SWEEP_EVERY_SECONDS)

    async def sweep(self, seconds: float = 1.0) -> None:
        """Take out the ids of expired streams. What cannot be done now is left for later."""
        deadline = time.monotonic() + seconds
        with suppress(Unavailable, WrongType):
            while await self._sweep_some() == _IDS_PER_SWEEP and time.monotonic() < deadline:
                pass

    async def _sweep_some(self) -> int:
        now = time.time()
        due = ("ZRANGEBYSCORE", EXPIRING, "-inf", now, "LIMIT", 0, _IDS_PER_SWEEP)
        ids = [each.decode() for each in await self._database.call(due)]
        times_to_live = [("PTTL", key_of(stream_id)) for stream_id in ids]
        before = await self._run(times_to_live)
        changes: list[Command] = []
        for stream_id, ms in zip(ids, before, strict=True):
            if ms == _ABSENT:
                changes.append(("ZREM", INDEX, stream_id))
            if ms < 0:
                changes.append(("ZREM", EXPIRING, stream_id))
            else:
                changes.append(("ZADD", EXPIRING, now + ms / 1000, stream_id))
        await self._run(changes)

        # A stream may have been made anew, or given less time, since the first look.
        repairs: list[Command] = []
        for stream_id, old, ms in zip(ids, before, await self._run(times_to_live), strict=True):
            if old == _ABSENT != ms:
                repairs.append(("ZADD", INDEX, 0, stream_id))
            if ms >= 0:
                repairs.append(("ZADD", EXPIRING, "LT", now + ms / 1000, stream_id))
        await self._run(repairs)
        return len(ids)

    async def _enter(self, key: str, stream_ids: Sequence[str]) -> None:
        if pairs := [part for stream_id in stream_ids for part in (0, stream_id)]:
            await self._database.call(("ZADD", key, *pairs), durable=True)

    async def _run(self, commands: Sequence[Command]) -> list[int]:
        return [unwrap(reply) for reply in await self._database.run(commands)]
